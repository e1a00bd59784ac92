"""The task behind `regress`: absorb effects, solve what is left, and make a model of that."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, as_matrix, options, passes
from sublinalg.protocols import Array, ReadOptions
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg.results import SolutionReport, label_objects
from sublinalg.tasks import Argument, Check, LeastSquares
from sublinalg_regression._checks.by_factor import FactoredEstimate
from sublinalg_regression._checks.evidence import evidence_of
from sublinalg_regression._model.absorbed import Absorbed, absorb
from sublinalg_regression._model.design import Centred, Design, centred, weighted
from sublinalg_regression._model.errors import Deferred
from sublinalg_regression._model.estimable import Estimability, categories
from sublinalg_regression._model.linear_model import LinearModel, Transient
from sublinalg_regression._model.sandwich import KINDS
from sublinalg_regression._model.specification import Specification, formula_text
from sublinalg_regression._model.uncertainty import (
    Norms,
    norms_in,
    norms_of,
    residuals_of,
    standard_errors,
)
from sublinalg_regression._model.variables import factor_list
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

_ABSORBED_ERROR = 1e-6  # of a standard error; no table shows more digits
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
        "formula": Argument(
            str,
            "The model, such as 'y ~ x + I(x**2) + C(region) | firm + year'.",
            converter=formula_text,
            excludes=("target", "y", "y_variable", "absorb"),
        ),
        "absorb": Argument(
            str, "Factors whose effects are taken out: A,B,C:D.", converter=factor_list
        ),
        "cluster": Argument(
            str,
            "One or two factors to cluster the errors by.",
            converter=factor_list,
            excludes=("errors",),
        ),
        "errors": Argument(str, "Without --cluster: classical, HC1 or HC3.", options.choice(KINDS)),
        "frequencies": attrs.evolve(
            _INHERITED["weights"], help="How often each row occurs: a column's name, or a file."
        ),
    }
    rhs_key = "y"

    @staticmethod
    def _read_as(how: ReadOptions, arguments: Mapping[str, Any]) -> ReadOptions:
        return Specification(arguments).reading(how)

    def open(self, A: object) -> Any:
        self._specified = Specification(self.given)
        if self._specified.roles and not isinstance(A, Matrix):
            A = self._opened_with(A, {})[0]
        self._is_frame = hasattr(A, "iloc") or (
            isinstance(A, Matrix) and A.reading.is_table and not A.bytes_read
        )
        return super().open(A)

    def prepare(self, A: Any) -> None:
        X, self._left_out = self._specified.read(as_matrix(A), dict(self._further.roles))
        super().prepare(X)
        self.given |= self._specified.as_data()

    def _row_data(self) -> dict[str, Any]:
        return (
            super()._row_data() | {"frequencies": self.given["frequencies"]} | self._specified.data
        )

    def pose(self, A: Matrix, b: Matrix, roots: Array | None) -> tuple[Matrix, Matrix]:
        """As they are, since the means come before the weights."""
        self._observed = self._specified.observed(A, roots, self._beside)
        self._roots, self._targets = self._observed.roots, b.shape[1]
        return A, b

    def solve(self, check: Check | None, rng: np.random.Generator) -> Fit:
        data, asked = self.goal, self.given["standard_errors"]
        is_small = self.matrix.shape[1] <= _EAGER_COLUMNS
        is_eager = (is_small if asked is None else asked) or bool(self._observed.absorbed)
        count = math.ceil(max(_FEWEST_FOR_MEANS, 1 / (_MEANS_SHARE * allowance(data.tol))))
        while True:
            sample = self._sample(count, check, rng)
            self._design = self._absorbed(data, sample, rng)
            self._rows = self._observed.count - self._design.absorbed  # for cross-validation
            self.goal = self._reduced(data, needs_variances=is_eager)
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
        self._exact_residual = None if sample is not None else norms.residual
        self._estimability = self._estimability_of(fit, is_quiet=asked is False)
        figures = self._norms.residual, excess, self._observed.sandwich, self._estimability
        compute: Any = functools.partial(standard_errors, self.goal, self._design, fit, *figures)
        self._errors = Deferred(None, compute)
        self._errors.is_declined = asked is False and not is_small
        if is_eager:
            self._errors.get()
        return fit

    def describe(self, answer: Fit, estimate: ResidualEstimate | None) -> dict[str, Any]:
        rank = min(int(answer.rank) + self._design.absorbed, self._observed.count)
        return super().describe(answer, estimate) | {"rank": rank}

    def complaint(self, check: Check, answer: Fit, report: SolutionReport) -> str | None:
        design, errors = self._design, self._errors.known
        if isinstance(design, Absorbed) and errors is not None and errors.unit_errors is not None:
            error = design.error(answer.x, errors.unit_errors, self._norms.residual)
            if error > _ABSORBED_ERROR or not design.is_settled:
                return (
                    "Some of the effects are left in the columns, so the coefficients and their "
                    f"standard errors may be off by {error:.1e}, relatively. The factors are "
                    "barely connected, or nearly explain a column: centre that, or absorb fewer."
                )
        return super().complaint(check, answer, report)

    def finish(self, answer: Fit, report: SolutionReport) -> LinearModel:  # type: ignore[override]
        design, sample, (residual, total) = self._design, self._observed, self._norms
        labels, reading = label_objects(self.matrix.col_labels), self.matrix.reading
        made, kept = reading.indicators, None if labels else reading.kept_columns
        more: dict[str, Any] = {}
        if isinstance(design, Absorbed):
            more["within_r_squared"], total = self._share(residual, total), design.total_norms
            total = self._per_target(total)
            found = design.effects_for(answer.x, self._specified.columns_of_absorbed())
            more["effects"] = tuple(attrs.evolve(x, values=self._joined(x.values)) for x in found)
        if self._path is not None:
            more["path"] = {key: values for key, values in self._path.items() if key != "x"}
            if (solutions := self._path.get("x")) is not None:
                intercepts = np.array(list(map(design.intercepts, solutions)))
                more["path"] |= {
                    "coef": self._shaped(solutions),
                    "intercept": self._shaped(intercepts),
                }
        parts: Any = self.goal, answer.x, self._exact_residual, self._roots, self._split
        labelled = self.matrix if self._is_frame else None
        return LinearModel(
            coef=self._shaped(answer.x),
            intercept=self._shaped(design.intercepts(answer.x))[()],
            has_intercept=isinstance(design, Centred),
            r_squared=self._share(residual, total),
            rows=sample.count,
            singletons=sample.singletons,
            error_kind=sample.sandwich.kind,
            clusters={
                x.name: n
                for x, n in zip(sample.sandwich.clusters, sample.sandwich.counts, strict=True)
            }
            or None,
            labels=labels,
            dependent=_dependent(answer, labels),
            report=report,
            indicators=() if made is None or labels is None else tuple(map(int, made)),
            unseen=tuple(self._estimability.unseen.tolist()),
            errors=self._errors,
            places=None if kept is None else tuple(kept.tolist()),
            formula=self._specified.fitted_formula,
            residuals=Transient(
                functools.partial(residuals_of, *parts, is_vector=self._is_vector, frame=labelled)
            ),
            **more,
        )

    def _joined(self, values: Array) -> Array:
        """With a column for each target, also if there is one."""
        return self._shaped(values).reshape(len(values), -1)

    def _share(self, residual: Array, total: Array) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(total > 0, 1 - (residual / total) ** 2, np.nan)
        return shares[0] if self._is_vector else shares

    def _estimability_of(self, fit: Fit, *, is_quiet: bool) -> Estimability:
        """It warns at once if the solver has found the null space."""
        X, design, roots = self.matrix, self._design, self._roots
        made = [] if X.reading.indicators is None else X.reading.indicators.tolist()
        coded, unseen = made or self._specified.coded_columns(X), np.zeros(0, int)
        if coded and roots is not None and not roots.all():
            unseen = np.array(coded)[X.rmatmat((roots > 0).astype(float))[coded] == 0]
        places = range(X.shape[1]) if X.reading.kept_columns is None else X.reading.kept_columns
        labels = label_objects(X.col_labels)
        found = Estimability(
            terms=labels or list(places),
            categories=categories(labels, sorted({*made} - {*unseen})),
            unseen=unseen,
            means=design.means if isinstance(design, Centred) else None,
            others="the absorbed effects" if isinstance(design, Absorbed) else "",
            is_quiet=is_quiet or bool(self.goal.ridge) or self._rows <= fit.rank,
        )
        evidence = evidence_of(fit)
        if fit.rank < len(fit.x) and evidence and (null := evidence.null_space()):
            found.from_null_space(null)
        return found

    def _reduced(self, data: Problem, *, needs_variances: bool) -> Reduced:
        design, sample = self._design, self._observed
        matrix, rhs = design.matrix, design.rhs

        def fold(function: Any, combine: Any) -> Any:
            return passes.reduce_rows(matrix, function, combine, rhs)

        a, b = design.within or (matrix, rhs)
        changes: dict[str, Any] = {"matrix": matrix, "rhs": rhs, "dtype": wide_dtype(data)}
        changes |= {"fold": fold if matrix.traits.remote else None, "factors": None}
        if data.factors is not None and self._ridge and not isinstance(design, Absorbed):
            changes["factors"] = _centred_factors(data.factors, design, self._roots)
        return Reduced(
            **attrs.asdict(data, recurse=False) | changes,
            offsets=design.offsets,
            sparse=design.sparse,
            needs_variances=needs_variances,
            observations=Observations(
                matrix=a,
                rhs=b,
                leverages=design.leverages,
                counts=sample.counts,
                count=sample.count,
            ),
        )

    def _sample(self, count: int, check: Check | None, rng: np.random.Generator) -> Array | None:
        """Rows to stand for all in a mean or a norm; None if a pass is as cheap, or is due."""
        X, (m, d) = self.matrix, self.matrix.shape
        skips = not self.affords_pass() if check is None else check.samples
        is_dear = not X.traits.cheap_products and X.share_read(count, d) < 1 / 4
        if not (skips and is_dear and self.given["tol"] and self._observed.share > 1 / 4):
            return None
        return np.sort(rng.choice(m, count, replace=False))

    def _absorbed(self, data: Problem, sample: Array | None, rng: np.random.Generator) -> Design:
        X, y, roots, samples = data.matrix, data.rhs, self._roots, data.tol is not None
        if factors := self._observed.absorbed:
            return absorb(X, y, roots, factors, data.memory, rng)
        if not self._specified.has_intercept:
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


def _centred_factors(factors: LowRank, design: Design, roots: Array | None) -> LowRank | None:
    """None if the design has mixed the rows."""
    if design.within is not None:
        return None
    u, values, vh = factors.svd(copy=False)
    left = u * values - (design.means @ vh.conj().T if isinstance(design, Centred) else 0)
    return LowRank(left if roots is None else roots[:, None] * left, vh)


def _dependent(fit: Fit, labels: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    if fit.rank == len(fit.x) and not fit.rank_is_bound:
        return ()
    if (evidence := evidence_of(fit)) is None or (null := evidence.null_space()) is None:
        return None
    columns = np.flatnonzero(null.involved).tolist()
    return tuple(columns if labels is None else map(labels.__getitem__, columns))
