"""`lstsq`: run a solver, check its result and report."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import attrs
import numpy as np

from sublinalg import linalg, options, registry
from sublinalg._base.budget import memory_limit
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.labels import names
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix
from sublinalg._matrix.placement import fold_of
from sublinalg._matrix.selection import aligned
from sublinalg._runs.arguments import Argument
from sublinalg._runs.report import SolutionReport
from sublinalg.regression import Fit, LeastSquaresSolver, Problem, ResidualCheck, ResidualEstimate
from sublinalg.results._solution import Solution
from sublinalg.tasks._check import Check
from sublinalg.tasks._right_hand_side import FromFile, as_columns, labelled, split_off
from sublinalg.tasks._task import Task

_GROSS_EXCESS = 0.01  # of the residual, which a reader would notice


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
    if b is None:
        raise InputError("b is None. Give the right-hand side: a vector, a matrix or a function.")
    goal = {"b": b, "tol": tol, "ridge": ridge, "solver": solver}
    return cast(Solution, LeastSquares.run(A, check=check, rng=rng, memory=memory, **goal))


def _ridge(_: object, field: Any, value: Any) -> None:
    options.number()(None, field, value)
    if value < 0:
        raise InputError(f"ridge must be 0 or more, not {value}.")


def _target(_: object, field: object, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"target must be the name or the index of a column, not {value!r}.")


class LeastSquares(Task):
    """Solve a least-squares problem, and check its residual."""

    result = Solution
    arguments: ClassVar[Mapping[str, Argument]] = {
        "b": Argument(
            Matrix, "The right-hand sides, as a second SOURCE.", flag="rhs", from_file=FromFile.of
        ),
        "target": Argument(
            str,
            "Without --rhs, the column to fit, by name or index; else the last.",
            _target,
            names_column=True,
            excludes=("b", "b_variable"),
        ),
        "tol": Argument(float, "Accept 1 + tol times the least residual.", options.number(above=0)),
        "ridge": Argument(float, "The weight of the penalty norm(x)^2.", _ridge, default=0.0),
    }
    methods, checks, method_key = registry.solvers, registry.residual_checks, "solver"

    goal: Problem
    _RECORDS = False

    def prepare(self, A: Any) -> None:
        b, self._is_split = self.given["b"], self.given["b"] is None
        if self._is_split:
            A, b, self.given["target"] = split_off(as_matrix(A), self.given["target"])
        columns, self._is_vector = as_columns(b, A := as_matrix(A))
        A, columns = aligned(A, b=columns)
        super().prepare(A)
        matrix = self.matrix
        self._columns = columns = columns._for_run(record=False)
        self._split = columns.dtype.kind == "c" and matrix.dtype.kind != "c"
        rhs = labelled(columns, self._split)
        self.memory = memory_limit() if self.memory is None else self.memory
        self.goal = Problem(
            matrix=matrix,
            rhs=rhs,
            dtype=np.result_type(matrix.dtype, rhs.dtype),
            tol=self.given["tol"],
            ridge=self.given["ridge"],
            memory=self.memory,
            fold=fold_of(matrix, columns, self._split),
        )

    def affords_pass(self) -> bool:
        return self.goal.tol is None or super().affords_pass()

    def solve(self, check: Check | None, rng: np.random.Generator) -> Fit:
        fit = self.method.solve(attrs.evolve(self.goal, check=check), rng)
        shape = self.matrix.shape[1], self.goal.rhs.shape[1]
        if not isinstance(fit, Fit) or fit.x.shape != shape or not np.isfinite(fit.x).all():
            raise PluginError(f"{self.method!r} returned no Fit with a finite x of shape {shape}.")
        return fit

    def examine(self, check: Check, answer: Fit) -> ResidualEstimate:
        estimate = check.estimator.assess(self.goal, answer, check.rng)
        if not isinstance(estimate, ResidualEstimate) or not estimate.error >= 0:
            raise PluginError(
                f"{check.estimator!r} returned {estimate!r}, not a ResidualEstimate >= 0."
            )
        return estimate

    def describe(self, answer: Fit, estimate: ResidualEstimate | None) -> dict[str, Any]:
        parts = [self._input] if self._is_split else [self._input, self._columns]
        fetched = [part.bytes_read for part in parts if part.bytes_read is not None]
        fields: dict[str, Any] = {
            "rank": int(answer.rank),
            "entries_read": sum(part.entries_read for part in parts),
            "bytes_read": sum(fetched) if fetched else None,
        }
        if estimate is not None:
            fields["residual_norm"] = float(estimate.residual_norm)
            fields["backward_error"] = estimate.backward_error
            fields["converged"] = _converged(self.goal, estimate)
        return fields | ({"method": answer.method} if answer.method else {})

    def complaint(self, check: Check, answer: Fit, report: SolutionReport) -> str | None:
        if report.converged is not False:
            return None
        if report.tol is None:
            return (
                f"The {report.check} check saw a backward error of {report.backward_error:.1e} and "
                f"a residual {report.error:.3g} above the least possible, short of full precision. "
                + self._advice("Give the `tol` that you need, or use the default solver.")
            )
        return (
            f"The {report.check} check saw a residual {report.error:.3g} above the least possible, "
            f"relatively, where tol={report.tol:g}. {self._advice()}"
        )

    def finish(self, answer: Fit, report: SolutionReport) -> Solution:
        x, half = answer.x, answer.x.shape[1] // 2
        x = x[:, :half] + 1j * x[:, half:] if self._split else x
        labels = names(self.matrix.col_labels)
        return Solution(x[:, 0] if self._is_vector else x, report, self.matrix.shape, labels)


def _converged(problem: Problem, estimate: ResidualEstimate) -> bool | None:
    if problem.tol is not None:
        return bool(estimate.error <= problem.tol)
    if estimate.backward_error is None:
        return None
    # Ill conditioning can hide a large residual behind a modest backward error.
    level = linalg.Rounding.USUAL / (1 if estimate.error <= _GROSS_EXCESS else 10)
    eps = max(float(np.finfo(dtype).eps) for dtype in (problem.dtype, problem.matrix.dtype))
    return estimate.backward_error <= level * eps * math.sqrt(problem.matrix.shape[1])
