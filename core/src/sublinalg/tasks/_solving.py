"""Solve, check and repair a low-rank approximation, apart from any task's arguments or report."""

import functools
import math
import sys
from typing import Any

import attrs
import numpy as np

from sublinalg._base.budget import distributed_budget, format_bytes, memory_budget
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.placement import backend_of, for_task, note_read
from sublinalg._plugins.registry import describe
from sublinalg.protocols import ErrorEstimate, Goal, default_value_tol
from sublinalg.results._low_rank import CUR, LowRank
from sublinalg.sources._backend import Backend, Job
from sublinalg.tasks import _values
from sublinalg.tasks._check import MUCH_READ, Check, affords_pass, as_job, estimate_of

_SAMPLED_VALUE_TOL = 1e-2  # an error that would show in a plot of the values
# Of its factors, which a run holds at its widest. A CUR's columns, rows and bases come on top.
_COPIES, _CUR_COPIES = 3, 5


def solve_low_rank(
    matrix: Matrix,
    algorithm: Any,
    check: Check | None,
    rng: np.random.Generator,
    *,
    rank: int | None = None,
    tol: float | None = None,
    value_tol: float | None = None,
    memory: int | None = None,
) -> "Solved":
    """What `approximate` does to `matrix`, for a task that needs an SVD on its way.

    `algorithm` is one of `registry.algorithms`, and `check` and `rng` are those that `Task.solve`
    got. The default algorithm repairs what the check finds. Nothing is reported or warned of, and
    it may be called any number of times.
    """
    tol = settled_tol(matrix, rank, tol)
    problem = LowRankProblem(for_task(matrix), algorithm, rank, tol, value_tol, memory)
    return problem.solve(check and check._by(problem.examine), rng)


def settled_tol(matrix: Matrix, rank: int | None, tol: float | None) -> float | None:
    m, n = matrix.shape
    if rank is not None and rank > min(m, n):
        fault = f"rank={rank} is more than a {m} x {n} matrix can have."
        raise InputError(f"{fault} Ask for at most {min(m, n)}.")
    return tol if rank or tol else math.sqrt(np.finfo(matrix.dtype).eps)


@attrs.frozen(eq=False)
class Solved:
    """What `solve_low_rank` found, and what a task needs to report it."""

    approximation: LowRank
    value_tol: float | None
    """The one that was enforced from the start."""
    memory: int
    """The budget in bytes."""
    goal: Goal
    """What the algorithm was asked for."""
    _problem: "LowRankProblem"
    _check: Check | None

    @property
    def estimate(self) -> ErrorEstimate | None:
        """The check's verdict, which is found once; None without a check."""
        return None if self._check is None else self._check(self.approximation)

    @property
    def described(self) -> dict[str, Any]:
        """For `Task.describe`: the method that a default chose."""
        report = self.approximation.report
        # A result of an earlier run, which has a seed, says nothing about this one.
        return {"method": report.method} if report.method and report.seed is None else {}

    @property
    def value_complaint(self) -> str | None:
        """For `Task.complaint`: the warning, if the singular values are not accurate enough."""
        check = self._check
        return None if check is None else self._problem.value_complaint(check, self.approximation)

    @property
    def limit_reached(self) -> str | None:
        """For `Task.limit_reached`."""
        return budget_complaint(self.approximation, self.goal, self.memory)


def budget_complaint(answer: LowRank, goal: Goal, budget: int) -> str | None:
    width = answer.rank + (answer.discarded.rank if answer.discarded else 0)
    if not goal.max_rank <= width < min(answer.shape):
        return None
    return (
        f"The memory budget of {format_bytes(budget)} was reached: the matrix is not of low rank "
        "at this tolerance. Raise `tol` or `memory`."
    )


@attrs.frozen(eq=False)
class LowRankProblem:
    matrix: Matrix
    algorithm: Any
    rank: int | None
    tol: float | None
    value_tol: float | None
    memory: int | None
    as_cur: bool = False

    def solve(self, check: Check | None, rng: np.random.Generator) -> Solved:
        matrix, algorithm = self.matrix, self.algorithm
        value_tol = self._enforced_value_tol(check) if check else self.value_tol
        suits = getattr(algorithm, "gives_cur", False) == self.as_cur
        backend = backend_of(matrix) if suits and hasattr(algorithm, "replaceable") else None
        stays = backend is not None and backend.has_cluster() and (not check or as_job(check))
        goal, budget, max_gathered = self._goal(check, distributed=bool(stays))
        if backend is not None and not algorithm.replaceable(matrix, goal):
            backend, (goal, budget, _) = None, self._goal(check, distributed=False)
        if backend is None:
            result = algorithm.approximate(matrix, goal, rng)
        else:
            result = self._on_backend(backend, goal, check, rng, max_gathered)
        if not isinstance(result, LowRank) or result.shape != matrix.shape:
            raise PluginError(
                f"{algorithm!r} returned a {type(result).__name__} of shape "
                f"{getattr(result, 'shape', None)}, not a LowRank of shape {matrix.shape}."
            )
        # A task keeps the goal. With the check in it, a cycle would keep the workspace alive.
        return Solved(result, value_tol, budget, attrs.evolve(goal, check=None), self, check)

    def examine(self, check: Check, answer: LowRank) -> ErrorEstimate:
        estimate = estimate_of(check, self.matrix, answer, self.tol)
        estimate = self._judged(check, estimate, answer, None, _values.limits(answer, estimate))
        if not isinstance(answer, CUR):
            check._on_svd = estimate
        return estimate

    def value_complaint(self, check: Check, answer: LowRank) -> str | None:
        estimate = (check._on_svd if isinstance(answer, CUR) else None) or check(answer)
        error, value_tol = estimate.value_error, self._enforced_value_tol(check)
        if estimate.values_met:
            return None
        full = f'check="{check._task.full_check}"'
        if error is None:
            return (
                f"The {describe(check.estimator)['name']} check cannot tell whether the singular "
                f"values are within value_tol={value_tol:.3g}. Use {full}."
            )
        above = f", above value_tol={value_tol:.3g}" if value_tol else ""
        fault = f"The singular values may have a relative error of {error:.1e}{above}."
        if cause := self.matrix._source.diagnose(error):
            return f"{fault} {cause}"
        if not getattr(self.algorithm, "leading_values", False):
            return f"{fault} Raise `value_tol`, or use the default algorithm, which works to it."
        if check.samples:
            return f"{fault} Too few entries were read: {full} takes the passes that they need."
        if estimate.value_floor < np.finfo(answer.dtype).eps * answer._spectrum()[:1].sum():
            return f"{fault} A few rows or columns dwarf the others. Scale them, or leave them out."
        return f"{fault} The iteration stopped making progress. Raise `value_tol` or `memory`."

    @property
    def _default_value_tol(self) -> float | None:
        leads = self.tol is None and getattr(self.algorithm, "leading_values", False)
        return default_value_tol(self.matrix.dtype) if leads else None

    def _enforced_value_tol(self, check: Check) -> float | None:
        return self.value_tol or (None if check.samples else self._default_value_tol)

    def _goal(self, check: Check | None, *, distributed: bool) -> tuple[Goal, int, int]:
        """With the budget, and the highest rank at which both factors come to this machine."""
        matrix, copies = self.matrix, _CUR_COPIES if self.as_cur else _COPIES
        sizing = self.memory, matrix.shape, matrix.dtype, self.rank, copies
        budget, max_lines, max_gathered = (
            distributed_budget(*sizing) if distributed else (*memory_budget(*sizing), sys.maxsize)
        )
        if check is None:
            share = 0 if affords_pass(matrix) else MUCH_READ
        elif check.samples:  # One who names a sampling check wants few reads, so passes wait.
            share = MUCH_READ if check._choice.may_widen else 2 * MUCH_READ
        else:
            share = 0
        value_tol = self.value_tol or self._default_value_tol
        goal = Goal(
            rank=self.rank,
            tol=self.tol,
            max_rank=min(max_lines, *matrix.shape),
            max_lines=max_lines,
            check=check,
            value_tol=value_tol,
            sampled_value_tol=self.value_tol or _SAMPLED_VALUE_TOL if share and value_tol else None,
            most_sampled=share * math.prod(matrix.shape),
        )
        return goal, budget, max_gathered

    def _on_backend(
        self,
        backend: Backend,
        goal: Goal,
        check: Check | None,
        rng: np.random.Generator,
        max_gathered: int,
    ) -> Any:
        """The backend's result. It makes a check that has `as_job` as it goes, and says so."""
        matrix, method = self.matrix, self.algorithm
        own = None if check is None else as_job(check)
        job = Job(
            rank=goal.rank,
            tol=goal.tol,
            max_rank=goal.max_rank,
            max_gathered=max_gathered,
            as_cur=self.as_cur,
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
            check._choice.may_widen = False
        seen = ErrorEstimate(error=outcome.error) if own else check(result)
        check._on_svd = self._judged(check, seen, result, outcome.values, outcome.value_limits)
        check._record(result, seen if self.as_cur else check._on_svd)
        objects = not own and seen.error > (goal.tol or math.inf) and result.rank != goal.rank
        rough = not (check._on_svd.values_met or check.samples or self.as_cur)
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
        tol = self._enforced_value_tol(check)
        if limits is None:
            return attrs.evolve(estimate, value_error=None, values_met=tol is None)
        values = result._spectrum() if values is None else values
        count = len(values) if self.tol or not self.rank else self.rank
        tol = tol or (self._default_value_tol and _SAMPLED_VALUE_TOL)
        dominant = count, 0.0
        is_costly = self.matrix.ledger and not affords_pass(self.matrix)
        if tol is not None and not (isinstance(result, CUR) or is_costly):
            dominant = _values.rounding_scales(self.matrix, result, count, check.rng)
        error, met, floor = _values.judge(
            values, *limits, count=count, tol=tol, matrix=self.matrix, dominant=dominant
        )
        return attrs.evolve(estimate, value_error=error, values_met=met, value_floor=floor)
