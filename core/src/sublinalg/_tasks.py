"""`approximate` and `cur`: run an algorithm, check its result and report."""

import functools
import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import attrs
import numpy as np

from sublinalg import registry
from sublinalg._as_matrix import as_matrix
from sublinalg._backend import Backend, Job
from sublinalg._budget import distributed_budget, format_bytes, memory_budget
from sublinalg._checking import SAMPLED_VALUE_TOL, CheckSpec, ValueCheck, checked_report
from sublinalg._cur import CUR
from sublinalg._errors import AccuracyWarning, PluginError
from sublinalg._low_rank import LowRank
from sublinalg._matrix import Matrix
from sublinalg._placement import backend_of, for_task, note_read
from sublinalg._report import Report
from sublinalg._request import MUCH_READ, Accuracy, default_check, seed_from, streams
from sublinalg._sources import WRONG_ADJOINT, OperatorSource
from sublinalg.protocols import ErrorEstimate, Goal, LRAAlgorithm, default_value_tol

_AlgorithmSpec: TypeAlias = str | Mapping[str, Any] | LRAAlgorithm | None

# At its widest, a run holds about this many copies of its factors.
_WORKING_COPIES, _CUR_WORKING_COPIES = 3, 5
_ROUNDING_LEVEL = 200  # in units of eps
_BACKEND_CHECKS, _BACKEND_PROBES = ("full", "sampled"), 12


def approximate(
    A: object,
    *,
    rank: int | None = None,
    tol: float | None = None,
    value_tol: float | None = None,
    algorithm: _AlgorithmSpec = None,
    check: CheckSpec = "auto",
    rng: Any = None,
    memory: int | str | None = None,
) -> LowRank:
    """A low-rank approximation of `A`, with a `report` of its error.

    Args:
        A: Anything `as_matrix` takes.
        rank: Without `tol`, the number of leading singular triplets to return; with it, a cap.
            The result has fewer where `A` is, to rounding, of lower rank.
        tol: The relative Frobenius error to reach. With neither `rank` nor `tol`, the square
            root of the dtype's machine epsilon.
        value_tol: The relative error allowed in each singular value, unless rounding leaves more.
            With `rank` alone, by default 1e-6, or 1e-4 in single precision. That default does not
            hold under a sampled check, nor for a named algorithm that does not work to it.
        algorithm: A name, mapping or object. The default, "auto", reads O((m + n) rank) entries
            where it can, and repairs what the check finds. Any other is only checked.
        check: "sampled" is sublinear but can miss isolated entries; "full" reads every entry;
            "auto" is "full" for held or stored data of up to 2**32 entries, for a function of up
            to 2**24 (2**28 if compiled), and once a quarter of the entries have been read anyway.
            Also any estimator, or None for no check.
        rng: Anything `numpy.random.default_rng` takes.
        memory: The budget at which a matrix that is not low rank stops, in bytes or as a size
            like "2GiB". By default, room for rank 512 and at least 512 MiB, but no more than
            half of the machine's memory. On a cluster, a factor that exceeds it stays there.

    Warns:
        AccuracyWarning: `tol` or `value_tol` was missed, or a sampled check at a fixed rank saw
            that the values may be over 1% off. The best result so far is returned.
    """
    algorithm = "auto" if algorithm is None else algorithm
    accuracy = Accuracy(rank=rank, tol=tol, value_tol=value_tol)
    return _run(A, accuracy, algorithm, check, rng, memory, as_cur=False)


def cur(
    A: object,
    *,
    rank: int | None = None,
    tol: float | None = None,
    value_tol: float | None = None,
    algorithm: _AlgorithmSpec = None,
    check: CheckSpec = "auto",
    rng: Any = None,
    memory: int | str | None = None,
) -> CUR:
    """An approximation of `A` by its own columns and rows; the arguments are `approximate`'s.

    The default algorithm, "auto-cur", chooses as many columns and rows as the result's rank. The
    result of one that gives no CUR form goes through `LowRank.to_cur` before it is checked.
    `value_tol` applies to the SVD from which the default chooses them.
    """
    algorithm = "auto-cur" if algorithm in (None, "auto", {"name": "auto"}) else algorithm
    accuracy = Accuracy(rank=rank, tol=tol, value_tol=value_tol)
    return cast(CUR, _run(A, accuracy, algorithm, check, rng, memory, as_cur=True))


def _require_valid(result: object, algorithm: LRAAlgorithm, matrix: Matrix) -> None:
    if not isinstance(result, LowRank) or result.shape != matrix.shape:
        raise PluginError(
            f"{algorithm!r} returned a {type(result).__name__} of shape "
            f"{getattr(result, 'shape', None)}, not a LowRank of shape {matrix.shape}."
        )


def _run(
    source: object,
    accuracy: Accuracy,
    algorithm_spec: Any,
    check_spec: CheckSpec,
    rng: Any,
    memory: object,
    *,
    as_cur: bool,
) -> LowRank:
    algorithm = registry.algorithms.resolve(algorithm_spec)
    matrix = for_task(as_matrix(source))
    backend = _backend_for(matrix, algorithm, as_cur)
    accuracy = accuracy.settled(matrix.shape, matrix.dtype)
    fixed = accuracy.tol is None and getattr(algorithm, "leading_values", False)
    default = default_value_tol(matrix.dtype) if fixed else None
    seed = seed_from(rng)
    algorithm_rng, check_rng = streams(seed)
    check = None
    if check_spec is not None:
        count = None if accuracy.tol else accuracy.rank
        check = ValueCheck(
            matrix, check_spec, check_rng, count=count, asked=accuracy.value_tol, default=default
        )
        if check.auto and backend is not None:
            check.estimator = registry.estimators.resolve(default_check(matrix, by_chunks=True))
    copies = _CUR_WORKING_COPIES if as_cur else _WORKING_COPIES
    sizing = memory, matrix.shape, matrix.dtype, accuracy.rank, copies
    if backend is not None and backend.has_cluster() and _is_backends_own(check):
        budget, max_lines, max_gathered = distributed_budget(*sizing)
    else:
        (budget, max_lines), max_gathered = memory_budget(*sizing), sys.maxsize
    share, value_tol = _sampled_share(matrix, check), accuracy.value_tol or default
    goal = Goal(
        rank=accuracy.rank,
        tol=accuracy.tol,
        max_rank=min(max_lines, *matrix.shape),
        max_lines=max_lines,
        check=check,
        value_tol=value_tol,
        sampled_value_tol=accuracy.value_tol or SAMPLED_VALUE_TOL if share and value_tol else None,
        most_sampled=share * math.prod(matrix.shape),
    )
    in_force = accuracy.value_tol if check is None else check.value_tol

    if backend is None:
        result = algorithm.approximate(matrix, goal, algorithm_rng)
    else:
        result = _on_backend(backend, algorithm, matrix, goal, algorithm_rng, as_cur, max_gathered)
    _require_valid(result, algorithm, matrix)
    described = registry.describe(algorithm)
    # A result of an earlier run says nothing about this one.
    method = (result.report.task is None and result.report.method) or described["name"]
    if as_cur and not isinstance(result, CUR):
        if check is not None and (default or accuracy.value_tol):
            check(result)  # its values are the ones that are held to the tolerance
        result = result.to_cur(matrix, rank=goal.rank, tol=goal.tol and goal.tol / 2)

    report = checked_report(
        matrix,
        result,
        check,
        task="cur" if as_cur else "approximate",
        seed=seed,
        method=method,
        algorithm=described,
        requested_rank=goal.rank,
        tol=goal.tol,
        value_tol=in_force,
        memory=budget,
    )
    if check is not None and (complaint := _complaint(check, result, goal, report)):
        warnings.warn(complaint, AccuracyWarning, stacklevel=3)
        report = attrs.evolve(report, converged=False)
    result = result._finished(report)
    if isinstance(result, CUR):
        result._name_after(matrix)
    return result


def _sampled_share(matrix: Matrix, check: ValueCheck | None) -> float:
    """The share of the entries up to which a method is to skip them."""
    if check is None:
        return MUCH_READ if default_check(matrix) == "sampled" else 0
    # One who names a sampling check wants few reads, so passes wait until they add little.
    return (MUCH_READ if check.auto else 2 * MUCH_READ) if check.samples else 0


def _backend_for(matrix: Matrix, algorithm: LRAAlgorithm, as_cur: bool) -> Backend | None:
    """The backend that stands in for the default algorithm, if the matrix has one."""
    backend, default = backend_of(matrix), "auto-cur" if as_cur else "auto"
    return backend if backend and registry.describe(algorithm)["name"] == default else None


def _is_backends_own(check: ValueCheck | None) -> bool:
    return check is None or registry.describe(check.estimator)["name"] in _BACKEND_CHECKS


def _on_backend(
    backend: Backend,
    algorithm: Any,
    matrix: Matrix,
    goal: Goal,
    rng: np.random.Generator,
    as_cur: bool,
    max_gathered: int,
) -> LowRank:
    """The backend's result. It makes the two plain checks as it goes, and the check is told so."""
    check = cast(ValueCheck | None, goal.check)
    asked: dict[str, Any] = {} if check is None else registry.describe(check.estimator)
    job = Job(
        rank=goal.rank,
        tol=goal.tol,
        max_rank=goal.max_rank,
        max_gathered=max_gathered,
        as_cur=as_cur,
        thorough=asked.get("name") not in (None, "sampled"),
        probes=max(asked["probes"] if asked.get("name") == "full" else 0, _BACKEND_PROBES),
        note=functools.partial(note_read, matrix),
        value_tol=goal.value_tol,
        sampled_value_tol=goal.sampled_value_tol,
        leading=lambda rank: algorithm.leading_vectors(matrix, attrs.evolve(goal, rank=rank), rng),
    )
    outcome = backend.approximate(job, rng)
    result: LowRank = outcome.result
    result = result.found_by(outcome.method)
    if check is None:
        return result
    if own := _is_backends_own(check):
        if outcome.check != asked["name"]:
            check.estimator = registry.estimators.resolve(outcome.check)
            check.widened = check.auto
        check.auto = False
    seen = ErrorEstimate(error=outcome.error) if own else check(result)
    check.of_svd = check.judged(seen, result, outcome.values, outcome.value_limits)
    check.last = result, seen if as_cur else check.of_svd
    if not (check.of_svd.values_met or check.samples or as_cur) and result.rank <= max_gathered:
        return cast(LowRank, algorithm.approximate(matrix, goal, rng))  # it knows more remedies
    return result


def _complaint(check: ValueCheck, result: LowRank, goal: Goal, report: Report) -> str | None:
    if report.converged is False:
        remedy = _remedy(check.matrix, result, goal, report)
        return (
            f"The {report.check} check saw a relative error of {report.error:.2e} at rank "
            f"{result.rank}, above tol={goal.tol:.3g}. {remedy}"
        )
    estimate = (check.of_svd if isinstance(result, CUR) else None) or check(result)
    if estimate.values_met:
        return None
    if estimate.value_error is None:
        return (
            f"The {report.check} check cannot tell whether the singular values are within "
            f'value_tol={check.value_tol:.3g}. Use check="full".'
        )
    above = f", above value_tol={check.value_tol:.3g}" if check.value_tol else ""
    fault = f"The singular values may have a relative error of {estimate.value_error:.1e}{above}."
    if _has_wrong_adjoint(check.matrix, estimate.value_error):
        return f"{fault} {WRONG_ADJOINT}"
    if (report.algorithm or {}).get("name") == report.method and result._value_errors is None:
        return f"{fault} Raise `value_tol`, or use the default algorithm, which works to it."
    if check.samples:
        return f'{fault} Too few entries were read: check="full" takes the passes that they need.'
    if estimate.value_floor < np.finfo(result.dtype).eps * result._spectrum()[:1].sum():
        return f"{fault} A few rows or columns dwarf the others. Scale them, or leave them out."
    return f"{fault} The iteration stopped making progress. Raise `value_tol` or `memory`."


def _has_wrong_adjoint(matrix: Matrix, error: float) -> bool:
    source = matrix._source
    return isinstance(source, OperatorSource) and source.adjoint_mismatch > error / 100


def _remedy(matrix: Matrix, result: LowRank, goal: Goal, report: Report) -> str:
    precision = np.finfo(result.dtype)
    if result.rank == goal.rank and goal.rank < min(result.shape):
        return "The rank cap was reached. Raise `rank` or `tol`."
    if (report.error or 0) <= _ROUNDING_LEVEL * precision.eps:
        wider = ", or give the matrix in double precision" if precision.bits < 64 else ""
        return f"That is the rounding level of {result.dtype}. Raise `tol`{wider}."
    if _has_wrong_adjoint(matrix, report.error or 0):
        return WRONG_ADJOINT
    width = result.rank + (result.discarded.rank if result.discarded else 0)
    if goal.max_rank <= width < min(result.shape):
        return (
            f"The memory budget of {format_bytes(report.memory or 0)} was reached: the matrix is "
            "not of low rank at this tolerance. Raise `tol` or `memory`."
        )
    if (report.algorithm or {}).get("name") in ("auto", "auto-cur"):
        return "Repair did not get there. Raise `tol`, or try algorithm='subspace-iteration'."
    return "Raise `tol`, or use the default algorithm with check='full', which repairs its result."
