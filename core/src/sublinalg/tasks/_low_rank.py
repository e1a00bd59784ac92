"""`approximate` and `cur`: run an algorithm, check its result and report."""

import functools
import math
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias, cast

import attrs
import numpy as np

from sublinalg import options, registry
from sublinalg._base.budget import distributed_budget, format_bytes, memory_budget
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.types import Array
from sublinalg._matrix.placement import backend_of, note_read
from sublinalg._runs.arguments import RANK, TOL, Argument
from sublinalg._runs.report import Report
from sublinalg.protocols import ErrorEstimate, ErrorEstimator, Goal, LRAAlgorithm, default_value_tol
from sublinalg.results import Result
from sublinalg.results._low_rank import CUR, LowRank
from sublinalg.sources._backend import Backend, Job
from sublinalg.tasks import _values
from sublinalg.tasks._check import MUCH_READ, Check, affords_pass
from sublinalg.tasks._task import Task

_AlgorithmSpec: TypeAlias = str | Mapping[str, Any] | LRAAlgorithm | None
CheckSpec: TypeAlias = str | Mapping[str, Any] | ErrorEstimator | None

_SAMPLED_VALUE_TOL = 1e-2  # an error that would show in a plot of the values
_VALUE_TOL = Argument(
    float, "The relative error of each singular value; with --rank, 1e-6.", options.number(0, 1)
)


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
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    return cast(LowRank, Approximate.run(A, check=check, rng=rng, memory=memory, **goal))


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
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    return cast(CUR, Cur.run(A, check=check, rng=rng, memory=memory, **goal))


class Approximate(Task):
    """Compute a truncated SVD, and check its error."""

    result: ClassVar[type[Result]] = LowRank
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": RANK,
        "tol": TOL,
        "value_tol": _VALUE_TOL,
    }
    methods = registry.algorithms

    _AS_CUR = False
    _COPIES = 3  # of its factors, which a run holds at its widest

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        (m, n), dtype, rank = self.matrix.shape, self.matrix.dtype, self.given.get("rank")
        if rank is None:
            self.given["tol"] = self.given.get("tol") or math.sqrt(np.finfo(dtype).eps)
        elif rank > min(m, n):
            fault = f"rank={rank} is more than a {m} x {n} matrix can have."
            raise InputError(f"{fault} Ask for at most {min(m, n)}.")
        leads = self.given.get("tol") is None and getattr(self.method, "leading_values", False)
        self._asked: float | None = self.given.get("value_tol")
        self._default = default_value_tol(dtype) if leads else None
        suits = getattr(self.method, "gives_cur", False) == self._AS_CUR
        replaceable = suits and hasattr(self.method, "replaceable")
        self._backend = backend_of(self.matrix) if replaceable else None
        self._of_svd: ErrorEstimate | None = None
        """The last verdict on anything but a CUR: on the SVD that one is built from."""

    def affords_pass(self) -> bool:
        return affords_pass(self.matrix, by_chunks=self._backend is not None)

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        matrix, backend = self.matrix, self._backend
        self.given["value_tol"] = self._value_tol(check) if check else self._asked
        stays = backend is not None and backend.has_cluster() and (not check or _as_job(check))
        goal, budget, max_gathered = self._goal(check, distributed=bool(stays))
        if backend is not None and not self.method.replaceable(matrix, goal):
            backend, (goal, budget, _) = None, self._goal(check, distributed=False)
        # Without its check: a cycle of references would keep the workspace alive.
        self.goal, self.memory = attrs.evolve(goal, check=None), budget
        if backend is None:
            result = self.method.approximate(matrix, goal, rng)
        else:
            result = self._on_backend(backend, check, rng, max_gathered)
        if not isinstance(result, LowRank) or result.shape != matrix.shape:
            raise PluginError(
                f"{self.method!r} returned a {type(result).__name__} of shape "
                f"{getattr(result, 'shape', None)}, not a LowRank of shape {matrix.shape}."
            )
        # A result of an earlier run says nothing about this one.
        self._found_by = result.report.method if result.report.seed is None else None
        return result

    def examine(self, check: Check, answer: LowRank) -> ErrorEstimate:
        estimate = super().examine(check, answer)
        estimate = self._judged(check, estimate, answer, None, _values.limits(answer, estimate))
        if not isinstance(answer, CUR):
            self._of_svd = estimate
        return estimate

    def describe(self, answer: LowRank, estimate: ErrorEstimate | None) -> dict[str, Any]:
        found_by = {"method": self._found_by} if self._found_by else {}
        return super().describe(answer, estimate) | found_by

    def complaint(self, check: Check, answer: LowRank, report: Report) -> str | None:
        if missed := super().complaint(check, answer, report):
            return missed
        estimate = (self._of_svd if isinstance(answer, CUR) else None) or check(answer)
        error, value_tol = estimate.value_error, self._value_tol(check)
        if estimate.values_met:
            return None
        full = f'check="{self.full_check}"'
        if error is None:
            return (
                f"The {report.check} check cannot tell whether the singular values are within "
                f"value_tol={value_tol:.3g}. Use {full}."
            )
        above = f", above value_tol={value_tol:.3g}" if value_tol else ""
        fault = f"The singular values may have a relative error of {error:.1e}{above}."
        if cause := self.matrix._source.diagnose(error):
            return f"{fault} {cause}"
        if not getattr(self.method, "leading_values", False):
            return f"{fault} Raise `value_tol`, or use the default algorithm, which works to it."
        if check.samples:
            return f"{fault} Too few entries were read: {full} takes the passes that they need."
        if estimate.value_floor < np.finfo(answer.dtype).eps * answer._spectrum()[:1].sum():
            return f"{fault} A few rows or columns dwarf the others. Scale them, or leave them out."
        return f"{fault} The iteration stopped making progress. Raise `value_tol` or `memory`."

    def finish(self, answer: LowRank, report: Report) -> Any:
        result = answer._settled(report)
        return result._named_after(self.matrix) if isinstance(result, CUR) else result

    def _value_tol(self, check: Check) -> float | None:
        return self._asked or (None if check.samples else self._default)

    def _goal(self, check: Check | None, *, distributed: bool) -> tuple[Goal, int, int]:
        """With the budget, and the highest rank at which both factors come to this machine."""
        matrix, rank = self.matrix, self.given.get("rank")
        sizing = self.memory, matrix.shape, matrix.dtype, rank, self._COPIES
        budget, max_lines, max_gathered = (
            distributed_budget(*sizing) if distributed else (*memory_budget(*sizing), sys.maxsize)
        )
        if check is None:
            share = 0 if affords_pass(matrix) else MUCH_READ
        else:  # One who names a sampling check wants few reads, so passes wait longer.
            share = (MUCH_READ if check._auto else 2 * MUCH_READ) if check.samples else 0
        value_tol = self._asked or self._default
        goal = Goal(
            rank=rank,
            tol=self.given.get("tol"),
            max_rank=min(max_lines, *matrix.shape),
            max_lines=max_lines,
            check=check,
            value_tol=value_tol,
            sampled_value_tol=self._asked or _SAMPLED_VALUE_TOL if share and value_tol else None,
            most_sampled=share * math.prod(matrix.shape),
        )
        return goal, budget, max_gathered

    def _on_backend(
        self, backend: Backend, check: Check | None, rng: np.random.Generator, max_gathered: int
    ) -> Any:
        """The backend's result. It makes a check that has `as_job` as it goes, and says so."""
        matrix, goal, method = self.matrix, attrs.evolve(self.goal, check=check), self.method
        own = None if check is None else _as_job(check)
        job = Job(
            rank=goal.rank,
            tol=goal.tol,
            max_rank=goal.max_rank,
            max_gathered=max_gathered,
            as_cur=self._AS_CUR,
            note=functools.partial(note_read, matrix),
            value_tol=goal.value_tol,
            sampled_value_tol=goal.sampled_value_tol,
            leading=lambda rank: method.leading_vectors(matrix, attrs.evolve(goal, rank=rank), rng),
            **own or {"thorough": check is not None},
        )
        outcome = backend.approximate(job, rng)
        result = outcome.result.found_by(outcome.method)
        if check is None:
            return result
        if own:
            if getattr(check.estimator, "probes", job.probes) != job.probes:
                check.estimator = attrs.evolve(check.estimator, probes=job.probes)  # as it ran
            if outcome.check == "full" and not job.thorough:
                check._widen()
            check._auto = False
        seen = ErrorEstimate(error=outcome.error) if own else check(result)
        self._of_svd = self._judged(check, seen, result, outcome.values, outcome.value_limits)
        check._last = result, seen if self._AS_CUR else self._of_svd
        objects = not own and seen.error > (goal.tol or math.inf) and result.rank != goal.rank
        rough = not (self._of_svd.values_met or check.samples or self._AS_CUR)
        if not (objects or rough) or result.rank > max_gathered:
            return result
        return method.approximate(matrix, goal, rng)  # it knows more remedies

    def _judged(
        self,
        check: Check,
        estimate: ErrorEstimate,
        result: LowRank,
        values: Array | None,
        limits: tuple[Array, Array] | None,
    ) -> ErrorEstimate:
        """`estimate` with the verdict on the result's values, or on those that it is built from."""
        tol = self._value_tol(check)
        if limits is None:
            return attrs.evolve(estimate, value_error=None, values_met=tol is None)
        values = result._spectrum() if values is None else values
        count = len(values) if self.goal.tol else self.goal.rank
        tol = tol or (self._default and _SAMPLED_VALUE_TOL)
        dominant = count, 0.0
        if tol is not None and not isinstance(result, CUR):
            dominant = _values.rounding_scales(self.matrix, result, count, check.rng)
        error, met, floor = _values.judge(
            values, *limits, count=count, tol=tol, matrix=self.matrix, dominant=dominant
        )
        return attrs.evolve(estimate, value_error=error, values_met=met, value_floor=floor)

    def _over_budget(self, answer: LowRank) -> str | None:
        width = answer.rank + (answer.discarded.rank if answer.discarded else 0)
        if not self.goal.max_rank <= width < min(answer.shape):
            return None
        return (
            f"The memory budget of {format_bytes(self.memory or 0)} was reached: the matrix is "
            "not of low rank at this tolerance. Raise `tol` or `memory`."
        )


def _as_job(check: Check) -> dict[str, Any] | None:
    return check.estimator.as_job() if hasattr(check.estimator, "as_job") else None


class Cur(Approximate):
    """Approximate a matrix by its own columns and rows."""

    result = CUR
    default_method = "auto-cur"
    aliases: ClassVar[Mapping[str, str]] = {"auto": "auto-cur"}

    _AS_CUR = True
    _COPIES = 5  # the columns and rows, and their bases, come on top

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        result, goal = super().solve(check, rng), self.goal
        if isinstance(result, CUR):
            return result
        if check is not None and goal.value_tol:
            check(result)  # its values are the ones that are held to the tolerance
        return result.to_cur(self.matrix, rank=goal.rank, tol=goal.tol and goal.tol / 2)
