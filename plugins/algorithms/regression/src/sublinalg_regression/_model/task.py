"""`regress`: absorb the intercept, solve what is left, and make a model of that."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, cast

import attrs
import numpy as np

from sublinalg import Matrix, passes
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg.results import SolutionReport, label_objects
from sublinalg.tasks import Argument, Check, LeastSquares
from sublinalg_regression._checks.by_factor import FactoredEstimate
from sublinalg_regression._checks.evidence import evidence_of
from sublinalg_regression._model.design import Design, centred, weighted
from sublinalg_regression._model.linear_model import Deferred, LinearModel
from sublinalg_regression._model.uncertainty import Norms, norms_in, norms_of, standard_errors
from sublinalg_regression._problem.basics import (
    Observations,
    Reduced,
    allowance,
    data_eps,
    wide_dtype,
)
from sublinalg_regression._solvers.auto import WIDE_WORK, Auto
from sublinalg_regression._solvers.krylov import Krylov
from sublinalg_regression._solvers.sketch_and_solve import rows_for

_EAGER_COLUMNS = 1000  # the d^3 flops of their standard errors take a tenth of a second
_COPIES = 8  # of a wide X, that a dense solver holds
_SAMPLED_ROWS = 1000  # they give the noise's standard deviation to about 2%
_MEANS_SHARE = 1 / 40  # of what `tol` allows, which sampled means use up on average
_FEWEST_FOR_MEANS = 256  # rows; a mean is then within about a sixteenth of the spread
_SUSPECT_MEAN = 4  # standard errors of a residual's mean, which chance gives once in 16,000 times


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
    **reading: Any,
) -> LinearModel:
    """Minimize `sum(weights (y - X coef - intercept)^2) + ridge norm(coef)^2`.

    Of several such `coef` it gives the shortest, so the effects of a category's levels sum to 0.
    Each column is centred as it is read, so a large mean costs no digits, and a sparse X stays
    sparse. It reads what `sublinalg.lstsq` does and one pass more, or with a sampled check some
    thousands of rows more. The coefficients are in double precision.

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
        **reading: The other options of `as_matrix`.

    Warns:
        AccuracyWarning: The goal was missed, or y has a real part along columns that cancel to
            rounding and it could not be recovered.
    """
    keys: dict[str, Any] = {"target": target, "intercept": intercept, "ridge": ridge, "tol": tol}
    keys |= {"rcond": rcond, "standard_errors": standard_errors, "solver": solver}
    keys |= {"check": check, "memory": memory}
    keys |= {"categorical": categorical, "missing": None if missing == "refuse" else missing}
    return cast(LinearModel, Regress.run(X, y=y, weights=weights, rng=rng, **keys, **reading))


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
        """As they are, since the means come before the weights."""
        self._roots, self._targets = roots, b.shape[1]
        self._rows = A.shape[0] if roots is None else int(np.count_nonzero(roots))
        return A, b

    def solve(self, check: Check | None, rng: np.random.Generator) -> Fit:
        data, asked = self.goal, self.given["standard_errors"]
        is_eager = self.matrix.shape[1] <= _EAGER_COLUMNS if asked is None else asked
        count = math.ceil(max(_FEWEST_FOR_MEANS, 1 / (_MEANS_SHARE * allowance(data.tol))))
        while True:
            sample = self._sample(count, check, rng)
            self._design = self._absorbed(data, sample)
            self.goal = _reduced(data, self._design, self._rows, needs_variances=is_eager)
            fit = super().solve(check, rng)
            estimate = None if check is None else check(fit)
            if sample is None:
                norms = self._exact_norms(fit, estimate)
                break
            fresh = self._sample(max(count, _SAMPLED_ROWS), check, rng)
            if fresh is not None and (found := self._sampled_norms(fit, fresh, count)) is not None:
                norms = found
                break
            count *= 4
        excess = 0.0 if estimate is None else float(estimate.error)
        if check is None and data.tol:  # all that is known is what the solver aimed at
            excess = math.sqrt(1 + len(fit.x) / rows_for(data.tol, len(fit.x))) - 1
        self._norms = Norms(*map(self._per_target, norms))
        figures = self.goal, self._design, fit, self._rows, self._norms.residual, excess
        self._errors = Deferred(None, functools.partial(standard_errors, *figures))
        if is_eager:
            self._errors.get()
        return fit

    def describe(self, answer: Fit, estimate: ResidualEstimate | None) -> dict[str, Any]:
        rank = min(int(answer.rank) + self._design.absorbed, self._rows)
        return super().describe(answer, estimate) | {"rank": rank}

    def finish(self, answer: Fit, report: SolutionReport) -> LinearModel:  # type: ignore[override]
        as_given = functools.partial(super().finish, report=report)
        coef = as_given(answer).x
        intercept = as_given(attrs.evolve(answer, x=self._design.intercepts(answer.x)[None])).x[0]
        residual, total = self._norms
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(total > 0, 1 - (residual / total) ** 2, np.nan)
        labels, reading = label_objects(self.matrix.col_labels), self.matrix.reading
        made, kept = reading.indicators, None if labels else reading.kept_columns
        return LinearModel(
            coef=coef,
            intercept=intercept,
            has_intercept=self.given["intercept"],
            r_squared=shares[0] if coef.ndim == 1 else shares,
            rows=self._rows,
            labels=labels,
            dependent=_dependent(answer, labels),
            report=report,
            indicators=() if made is None or labels is None else tuple(map(int, made)),
            errors=self._errors,
            places=None if kept is None else tuple(kept.tolist()),
        )

    def _sample(self, count: int, check: Check | None, rng: np.random.Generator) -> Array | None:
        """Rows to stand for all in a mean or a norm; None if a pass is as cheap, or is due."""
        X, (m, d) = self.matrix, self.matrix.shape
        skips = not self.affords_pass() if check is None else check.samples
        is_dear = not X.traits.cheap_products and X.share_read(count, d) < 1 / 4
        if not (skips and is_dear and self.given["tol"] and self._rows > m / 4):
            return None
        return np.sort(rng.choice(m, count, replace=False))

    def _absorbed(self, data: Problem, sample: Array | None) -> Design:
        X, y, roots, samples = data.matrix, data.rhs, self._roots, data.tol is not None
        if not self.given["intercept"]:
            return weighted(X, y, roots)
        return centred(X, y, roots, sample=sample, holds=self._holds(X), samples=samples)

    def _exact_norms(self, fit: Fit, estimate: ResidualEstimate | None) -> Norms:
        total = self._design.rhs_norms
        if total is not None and isinstance(estimate, FactoredEstimate):
            return Norms(estimate.residual_norms, total)
        return norms_of(self.goal, fit.x)

    def _sampled_norms(self, fit: Fit, rows: Array, averaged: int) -> Norms | None:
        """None if these rows show that the means of `averaged` rows were misled by an outlier."""
        a, b = (one.block(rows, slice(None)) for one in (self.goal.matrix, self.goal.rhs))
        norms, roots = norms_in(fit.x, a, b), self._roots
        constant = np.ones(len(rows)) if roots is None else roots[rows].astype(float)
        along = np.abs(constant @ (b - a @ fit.x)) / (np.linalg.norm(constant) or 1)
        # Both samples' means have an error, and an exact fit leaves only rounding.
        allowed = _SUSPECT_MEAN * math.sqrt(1 / len(rows) + 1 / averaged) * norms.residual
        allowed += math.sqrt(data_eps(self.goal)) * norms.total
        if self._design.absorbed and (along > allowed).any():
            return None
        return Norms(*(one * math.sqrt(self.matrix.shape[0] / len(rows)) for one in norms))

    def _holds(self, X: Matrix) -> bool:
        (m, d), can_iterate = X.shape, isinstance(self.method, Auto | Krylov)
        if not (X.traits.cheap_products and can_iterate and self.given["rcond"] is None):
            return True
        return 2 * m * m * d <= WIDE_WORK and _COPIES * m * d * 8 <= (self.memory or math.inf)

    def _per_target(self, norms: Array) -> Array:
        """A complex target of a real X is fitted as two."""
        return np.asarray(np.hypot.reduce(norms.reshape(-1, self._targets)))


def _reduced(data: Problem, design: Design, rows: int, *, needs_variances: bool) -> Reduced:
    matrix, rhs = design.matrix, design.rhs

    def fold(function: Any, combine: Any) -> Any:
        return passes.reduce_rows(matrix, function, combine, rhs)

    posed = attrs.evolve(
        data, matrix=matrix, rhs=rhs, dtype=wide_dtype(data), fold=data.fold and fold, factors=None
    )
    a, b = design.within or (matrix, rhs)
    ones = np.broadcast_to(1.0, a.shape[:1])
    return Reduced(
        **attrs.asdict(posed, recurse=False),
        offsets=design.offsets,
        sparse=design.sparse,
        needs_variances=needs_variances,
        observations=Observations(
            matrix=a, rhs=b, leverages=design.leverages, counts=ones, count=rows
        ),
    )


def _dependent(fit: Fit, labels: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    if fit.rank == len(fit.x) and not fit.rank_is_bound:
        return ()
    if (evidence := evidence_of(fit)) is None or (null := evidence.null_space()) is None:
        return None
    columns = np.flatnonzero(null.involved).tolist()
    return tuple(columns if labels is None else map(labels.__getitem__, columns))
