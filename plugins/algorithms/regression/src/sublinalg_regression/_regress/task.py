"""`regress`: the least-squares task, on a shifted view with a constant column."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, cast

import attrs
import numpy as np

from sublinalg import Matrix, Stack
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg.results import SolutionReport
from sublinalg.tasks import Argument, Check, LeastSquares
from sublinalg_regression._auto import WIDE_WORK, Auto
from sublinalg_regression._iterate import FactoredFit
from sublinalg_regression._krylov import Krylov
from sublinalg_regression._problem import Regression, wide_dtype
from sublinalg_regression._regress.design import Design, design_of
from sublinalg_regression._regress.model import Deferred, Errors, LinearModel
from sublinalg_regression._regress.spread import NullSpace, norms_of, unit_errors
from sublinalg_regression._sketch_and_solve import rows_for

_EAGER_COLUMNS = 1000
_COPIES = 8  # of a wide X, that a dense solver holds
_SAMPLED_ROWS = 1000  # they give the noise's standard deviation to about 2%


def regress(
    X: object,
    y: object = None,
    *,
    target: int | str | None = None,
    weights: object = None,
    intercept: bool = True,
    ridge: float = 0.0,
    tol: float | None = None,
    categorical: Sequence[int | str] | None = None,
    missing: Literal["refuse", "drop"] = "refuse",
    rcond: float | None = None,
    standard_errors: bool | None = None,
    solver: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
) -> LinearModel:
    """Minimize `sum(weights (y - X coef - intercept)^2) + ridge norm(coef)^2`.

    Of several such `coef` it gives the shortest, so the effects of a category's levels sum to 0.
    Each column is shifted by a typical entry as it is read, so a large mean costs no digits, and a
    sparse X stays sparse. It reads what `sublinalg.lstsq` does and one pass more, or with a sampled
    check 1000 rows more. The coefficients are in double precision.

    Args:
        X: Anything `as_matrix` takes. A row is an observation.
        y: As `b` of `sublinalg.lstsq`. Without it, the column `target` is fitted by the others.
        target: A name or an index; by default the last column.
        weights: A number >= 0 for each row, or the name of a column of X.
        intercept: Whether to fit one. It is not penalized.
        ridge: The weight of the penalty.
        tol: Accept a residual of 1 + `tol` times the least, from a sample of rows.
        categorical: Columns of a table that are to become an indicator for each level.
        missing: "drop" leaves out each row that has a missing cell.
        rcond: As for `sublinalg.lstsq`.
        standard_errors: Whether to compute them at once, rather than on first use. By default
            they are for up to 1000 columns.
        solver: As for `sublinalg.lstsq`.
        check: Likewise.
        rng: Likewise.
        memory: Likewise.

    Warns:
        AccuracyWarning: The goal was missed, or y has a real part along columns that cancel to
            rounding and it could not be recovered.
    """
    keys: dict[str, Any] = {"target": target, "intercept": intercept, "ridge": ridge, "tol": tol}
    keys |= {"rcond": rcond, "standard_errors": standard_errors, "solver": solver}
    keys |= {"check": check, "memory": memory}
    if categorical is None and missing == "refuse":
        return cast(LinearModel, Regress.run(X, y=y, weights=weights, rng=rng, **keys))
    if isinstance(weights, str):
        keys["weights"], weights = weights, None
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        rng = int(np.random.default_rng(rng).integers(2**53))
    stack = Stack("regress", categorical=categorical, missing=missing, rng=rng, **keys)
    return cast(LinearModel, stack.run(X, y=y, weights=weights))


_INHERITED = LeastSquares.arguments


class Regress(LeastSquares):
    """Fit a linear model with an intercept, and print its coefficients."""

    result = LinearModel  # type: ignore[assignment]
    arguments: ClassVar[Mapping[str, Argument]] = {
        "target": attrs.evolve(
            _INHERITED["target"],
            help="The column to fit, by name or index; by default the last.",
            excludes=("y", "y_variable"),
        ),
        "y": attrs.evolve(_INHERITED["b"], help="Or the targets, as a second SOURCE.", flag=None),
        "weights": _INHERITED["weights"],
        "intercept": Argument(bool, "Fit an intercept.", default=True),
        **{key: _INHERITED[key] for key in ("ridge", "tol", "rcond")},
        "standard_errors": Argument(bool, "Compute them; by default, for up to 1000 columns."),
    }
    rhs_key = "y"

    def pose(self, A: Matrix, b: Matrix, roots: Array | None) -> tuple[Matrix, Matrix]:
        self._X, self._rows = A, A.shape[0] if roots is None else int(np.count_nonzero(roots))
        self._design = design_of(
            A,
            b,
            roots,
            ridge=self.given["ridge"],
            intercept=self.given["intercept"],
            samples=self.given["tol"] is not None,
            holds=self._holds(A),
        )
        return self._design.matrix, self._design.rhs

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        asked = self.given["standard_errors"]
        self._is_eager = self._X.shape[1] <= _EAGER_COLUMNS if asked is None else asked
        self.goal = Regression(
            **attrs.asdict(attrs.evolve(self.goal, dtype=wide_dtype(self.goal)), recurse=False),
            offsets=self._design.offsets,
            needs_variances=self._is_eager,
        )

    def solve(self, check: Check | None, rng: np.random.Generator) -> Fit:
        fit, (m, d) = super().solve(check, rng), self.matrix.shape
        excess = 0.0 if check is None else float(check(fit).error)
        skips = not self.affords_pass() if check is None else check.samples
        sample = _SAMPLED_ROWS if skips and self.goal.tol and m > 4 * _SAMPLED_ROWS else None
        if check is None and self.goal.tol:  # all that is known is what the solver aimed at
            excess = math.sqrt(1 + d / rows_for(self.goal.tol, d)) - 1
        norms = norms_of(self.goal, self._design, fit.x, sample, rng)
        self._residual, self._total = map(self._per_target, norms)
        figures = self.goal, self._design, fit, self._rows, self._residual, excess
        self._errors = Deferred(None, functools.partial(_errors, *figures))
        if self._is_eager:
            self._errors.get()
        return fit

    def describe(self, answer: Fit, estimate: ResidualEstimate | None) -> dict[str, Any]:
        fields = super().describe(answer, estimate)
        if self._X.traits.computed:  # a cluster's workers count for the view alone
            fields["entries_read"] = max(fields["entries_read"], self.matrix.entries_read)
        return fields | {
            "rank": fields["rank"] + self._design.eliminated,
            "reading": self._X.reading.to_dict() or None,
            "reads": self.matrix.reads if self._design.shift is None else self._input.reads,
        }

    def finish(self, answer: Fit, report: SolutionReport) -> LinearModel:  # type: ignore[override]
        design, made = self._design, self._X.reading.indicators
        x = super().finish(answer, report).x
        values = design.unshifted(x.reshape(len(x), -1))
        if design.rhs_shift is not None:
            values[-1] += design.rhs_shift
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(self._total > 0, 1 - (self._residual / self._total) ** 2, np.nan)
        if x.ndim == 1:
            values, shares = values[:, 0], shares[0]
        labels = None if self._X.col_labels is None else tuple(map(str, self._X.col_labels))
        return LinearModel(
            coef=values[:-1],
            intercept=values[-1],
            has_intercept=self.given["intercept"],
            r_squared=shares,
            rows=self._rows,
            labels=labels,
            dependent=self._dependent(answer, labels),
            report=report,
            indicators=() if made is None or labels is None else tuple(map(int, made)),
            errors=self._errors,
        )

    def _holds(self, X: Matrix) -> bool:
        (m, d), can_iterate = X.shape, isinstance(self.method, Auto | Krylov)
        if not (X.traits.cheap_products and can_iterate and self.given["rcond"] is None):
            return True
        return 2 * m * m * d <= WIDE_WORK and _COPIES * m * d * 8 <= (self.memory or math.inf)

    def _per_target(self, norms: Array) -> Array:
        """A complex target of a real X is fitted as two."""
        return np.asarray(np.hypot.reduce(norms.reshape(-1, self._design.rhs.shape[1])))

    def _dependent(self, fit: Fit, labels: tuple[str, ...] | None) -> tuple[str | int, ...] | None:
        if fit.rank == len(fit.x) and not fit.rank_is_bound:
            return ()
        if (null := NullSpace.of(fit)) is None:
            return None
        columns = np.flatnonzero(null.involved[: self._X.shape[1]]).tolist()
        return tuple(columns if labels is None else map(labels.__getitem__, columns))


def _errors(
    problem: Problem, design: Design, fit: Fit, rows: int, residual: Array, excess: float
) -> Errors:
    """`excess` is by how much the `residual` is above the least, relatively."""
    if rows <= fit.rank + design.eliminated and not problem.ridge and not fit.rank_is_bound:
        return Errors(np.full((len(fit.x) + (not design.constant), len(residual)), np.nan), 0.0)
    units, used = unit_errors(problem, design, fit)
    freedom, least = max(rows - used, 0.0), 1 / (1 + excess) ** 2
    variance = least / freedom if freedom > 1e-6 else math.nan
    if not (isinstance(fit, FactoredFit) and fit.sampled_rows):  # whose share is in `units`
        variance += (1 - least) / max(used, 1)
    return Errors(np.outer(units, residual * math.sqrt(variance)), freedom)
