"""`lstsq`: run a solver, check its result and report."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import hooks, options, registry
from sublinalg._as_matrix import as_matrix
from sublinalg._budget import default_limit, parse_bytes
from sublinalg._errors import AccuracyWarning, InputError, PluginError
from sublinalg._labels import names
from sublinalg._placement import fold_of, for_task
from sublinalg._request import AUTO, default_check, has_read_much, is_auto, seed_from, streams
from sublinalg._right_hand_side import as_columns, labelled
from sublinalg._solution import Solution, SolutionReport
from sublinalg.regression import Fit, LeastSquaresSolver, Problem, ResidualCheck, ResidualEstimate

_ROUNDING_LEVEL = 100  # in units of eps sqrt(d)
_GROSS_EXCESS = 0.01


@attrs.frozen(kw_only=True)
class Settings:
    tol: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(options.number(above=0))
    )
    ridge: float = attrs.field(default=0.0, validator=options.number())

    def __attrs_post_init__(self) -> None:
        if self.ridge < 0:
            raise InputError(f"ridge must be 0 or more, not {self.ridge}.")


def lstsq(
    A: object,
    b: object,
    *,
    tol: float | None = None,
    ridge: float = 0.0,
    solver: str | Mapping[str, Any] | LeastSquaresSolver | None = None,
    check: str | Mapping[str, Any] | ResidualCheck | None = "auto",
    rng: Any = None,
    memory: int | str | None = None,
) -> Solution:
    """The x that minimizes `norm(A x - b)^2 + ridge norm(x)^2`; of several, the shortest.

    Args:
        A: Anything `as_matrix` takes.
        b: A vector, or anything `as_matrix` takes, or a function from row indices to entries.
        tol: Accept a residual of 1 + `tol` times the least possible, which a sample of about
            d / tol rows can give. None asks for full precision, and reads every entry.
        ridge: The weight of the penalty.
        solver: A name, mapping or object. The default, "auto", repairs what the check finds.
        check: "sampled" is sublinear but can miss rare rows that matter; "full" reads every
            entry; "auto" is "full" without a `tol`, and otherwise chosen as in `approximate`.
            Also any of `registry.residual_checks`, or None.
        rng: Anything `numpy.random.default_rng` takes.
        memory: The most that the solver may allocate; by default half of the machine's memory.

    Warns:
        AccuracyWarning: The check saw that the goal was missed. The best x so far is returned.
    """
    Settings(tol=tol, ridge=ridge)
    method = registry.solvers.resolve("auto" if solver is None else solver)
    matrix = for_task(as_matrix(A), record=False)
    columns, is_vector = as_columns(b, matrix)
    columns = columns._for_run(record=False)
    if auto := is_auto(check):
        check = "full" if tol is None else default_check(matrix)
    first = estimator = None if check is None else registry.residual_checks.resolve(check)
    split = columns.dtype.kind == "c" and matrix.dtype.kind != "c"
    rhs = labelled(columns, split)
    seed = seed_from(rng)
    solver_rng, check_rng = streams(seed)
    problem = Problem(
        matrix=matrix,
        rhs=rhs,
        dtype=np.result_type(matrix.dtype, rhs.dtype),
        tol=tol and float(tol),
        ridge=float(ridge),
        memory=default_limit() if memory is None else parse_bytes(memory),
        fold=fold_of(matrix, columns, split),
    )

    @functools.lru_cache(maxsize=1)  # a fit hashes by identity
    def assess(fit: Fit) -> ResidualEstimate:
        nonlocal estimator
        if auto and estimator is first and check == "sampled" and has_read_much(matrix):
            estimator = registry.residual_checks.resolve("full")
        assert estimator is not None
        hooks.notify(hooks.Progress(stage="checking"))
        estimate = estimator.assess(problem, fit, check_rng)
        if not isinstance(estimate, ResidualEstimate) or not estimate.error >= 0:
            raise PluginError(f"{estimator!r} returned {estimate!r}, not a ResidualEstimate >= 0.")
        return estimate

    fit = method.solve(
        attrs.evolve(problem, check=None if estimator is None else assess), solver_rng
    )
    shape = matrix.shape[1], rhs.shape[1]
    if not isinstance(fit, Fit) or fit.x.shape != shape or not np.isfinite(fit.x).all():
        raise PluginError(f"{method!r} returned no Fit with a finite x of shape {shape}.")
    estimate = None if estimator is None else assess(fit)
    described = None if estimator is None else registry.describe(estimator)
    fetched = [part.bytes_read for part in (matrix, columns) if part.bytes_read is not None]
    report = SolutionReport(
        residual_norm=None if estimate is None else float(estimate.residual_norm),
        error=None if estimate is None else float(estimate.error),
        backward_error=None if estimate is None else estimate.backward_error,
        check=None if described is None else described["name"],
        converged=None if estimate is None else _converged(problem, estimate),
        method=fit.method or registry.describe(method)["name"],
        rank=int(fit.rank),
        entries_read=matrix.entries_read + columns.entries_read,
        bytes_read=sum(fetched) if fetched else None,
        reads=matrix._logs[-1].result(),
        seed=seed,
        solver=registry.describe(method),
        estimator=described if estimator is first else dict(AUTO),
        tol=problem.tol,
        ridge=problem.ridge,
        memory=problem.memory,
    )
    if report.converged is False:
        warnings.warn(_complaint(report), AccuracyWarning, stacklevel=2)
    x = fit.x[:, : shape[1] // 2] + 1j * fit.x[:, shape[1] // 2 :] if split else fit.x
    return Solution(x[:, 0] if is_vector else x, report, matrix.shape, names(matrix.col_labels))


def _converged(problem: Problem, estimate: ResidualEstimate) -> bool | None:
    if problem.tol is not None:
        return bool(estimate.error <= problem.tol)
    if estimate.backward_error is None:
        return None
    # Ill conditioning can hide a large residual behind a modest backward error.
    level = _ROUNDING_LEVEL if estimate.error <= _GROSS_EXCESS else _ROUNDING_LEVEL / 10
    eps = max(float(np.finfo(dtype).eps) for dtype in (problem.dtype, problem.matrix.dtype))
    return estimate.backward_error <= level * eps * math.sqrt(problem.matrix.shape[1])


def _complaint(report: SolutionReport) -> str:
    if report.tol is None:
        return (
            f"The {report.check} check saw a backward error of {report.backward_error:.1e} and a "
            f"residual {report.error:.3g} above the least possible, short of full precision. "
            "Give the `tol` that you need, or use solver='direct'."
        )
    return (
        f"The {report.check} check saw a residual {report.error:.3g} above the least possible, "
        f"relatively, where tol={report.tol:g}. Raise `tol`, or use the default solver with "
        "check='full', which repairs its result."
    )
