"""`pca`: standardize the columns, and find the leading singular vectors of that view."""

import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Unpack, cast

import attrs
import numpy as np

from sublinalg import InputError, LowRank, Matrix, passes, registry
from sublinalg.protocols import Array, ErrorEstimate, ReadOptions
from sublinalg.tasks import Approximate, Argument, Check, Solved, TableOptions, Task, solve_low_rank
from sublinalg_columns import moments_of
from sublinalg_pca._answer import Answer, scores_of
from sublinalg_pca._axes import arranged, as_samples
from sublinalg_pca._beside import taken_apart
from sublinalg_pca._costly import costly_spreads
from sublinalg_pca._gaps import Present, spread, with_gaps
from sublinalg_pca._incomplete import Fit, Goal, Survey
from sublinalg_pca._result import RANK, PrincipalComponents, in_layout_of
from sublinalg_pca._spreads import Spreads, modelled_spreads, operator_spreads, probed_norm
from sublinalg_pca._standardize import Standardized, standardized
from sublinalg_pca._weights import Metric, Totals, column_weights, weighted_moments

_DEFAULT_RANK = 100  # more than a reader looks at, and all of a usual table
_FIRST_RANK = 32  # of a search for a share of the variance; fewer would take about as long
_VALUE_TOL = {32: 4e-6, 64: 1e-6}  # by the bits of the dtype; a variance has twice the error
# A component has half its value's digits. For a small matrix, all of them cost milliseconds.
_SMALL, _FINE_VALUE_TOL = 2**20, 1e-15
_FOR_GAPS = 'Fit around them with missing="estimate", or leave their rows out with missing="drop".'


def pca(
    A: object,
    *,
    rank: int | Literal["cv"] | None = None,
    variance: float | None = None,
    center: bool = True,
    scale: bool = False,
    weights: object = None,
    column_weights: object = None,
    samples: int | str | Sequence[int | str] | None = None,
    color: object = None,
    value_tol: float | None = None,
    algorithm: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> PrincipalComponents:
    """The principal components of the rows of `A`: the SVD of `(A - mean) / scale`.

    That matrix is never formed. One pass finds the means and spreads, and then
    `sublinalg.approximate` reads what it needs. For a function too large for a full check, the
    means come from a cross approximation, so that O((m + n) rank) entries are read in all if its
    singular values fall fast. Rows and columns that are wholly NaN or masked are left out.

    With `missing="estimate"`, probabilistic PCA is fitted to the entries that are present. That
    takes some tens of passes, each with m n rank^2 work. It is right if an entry's being missing
    does not depend on its own value.

    Args:
        A: Anything `as_matrix` takes, or a masked array. A row is a sample. An array of more than
            two dimensions has a sample for each index of its first axis.
        rank: The number of components; with `variance`, a cap. With neither, all, up to 100.
            "cv" takes the number that best predicts entries which are held out, as is the default
            with `missing="estimate"`.
        variance: Keep the fewest components that explain this share of the variance.
        center: Whether to subtract each column's mean. If not, variances are taken about 0.
        scale: Whether to divide each column by its standard deviation, with m - 1 in the
            denominator. A constant column is then left at 0. For an operator this takes a product
            for each index of its shorter side.
        weights: For each row, how much it counts, as `aweights` of `numpy.cov`; or the name of a
            column that has those.
        column_weights: For each column, the weight of its square in a variance, such as a cell's
            area. They broadcast to a sample, by name if both have named axes. Or a symmetric
            positive definite n x n matrix, which may be sparse.
        samples: The axis or axes along which the samples run, by name or number. An array of over
            two axes that has to be rearranged for this is loaded.
        color: A label or number for each row, by which plots colour the scores; or the name of a
            column that has those, and is then no part of the analysis.
        value_tol: The relative error allowed in each singular value; a variance has twice that.
            By default 1e-6, or 4e-6 in single precision, unless the check is a sampled one.
        algorithm: As for `sublinalg.approximate`.
        check: Likewise. "auto" is the full check for all but a large function.
        rng: Likewise.
        memory: Likewise.
        **reading: The options of `as_matrix`.

    Raises:
        InputError: Entries are missing in rows and columns that have others, and `missing`
            does not say what to do.

    Warns:
        AccuracyWarning: `value_tol` or `variance` was missed, or estimated means and spreads may be
            over 1% off. Or the entries that are present are too few, or are not connected,
            or leave the variances over 15% in doubt.
    """
    goal = {"rank": rank, "variance": variance, "value_tol": value_tol, "algorithm": algorithm}
    goal |= {"center": center, "scale": scale, "samples": samples, "color": color}
    goal |= {"weights": weights, "column_weights": column_weights}
    result = FindComponents.run(A, check=check, rng=rng, memory=memory, **goal, **reading)
    return cast(PrincipalComponents, result)


def _rank(value: Any) -> int | str:
    if isinstance(value, str) and value == "cv":
        return value
    is_digits = isinstance(value, str) and value.lstrip("-").isdecimal()  # from the command line
    return cast(int, RANK.read("rank", int(value) if is_digits else value))


def _share(_: object, field: Any, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{field.name} must be a share above 0 and up to 1, not {value!r}.")


class FindComponents(Task):
    """Find the principal components of the rows."""

    result = PrincipalComponents
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": Argument(
            str, "The number of components, or cv; by default up to 100.", converter=_rank
        ),
        "variance": Argument(float, "The share of the variance to explain, such as 0.9.", _share),
        "center": Argument(bool, "Subtract each column's mean.", default=True),
        "scale": Argument(bool, "Divide each column by its standard deviation.", default=False),
        "value_tol": Approximate.arguments["value_tol"],
        "weights": Argument(
            Matrix, "The rows' weights: a column's name, or a file.", names_column=True
        ),
        "column_weights": Argument(Matrix, "A file of the columns' weights, or a mass matrix."),
        "samples": Argument(str, "The axes that count the samples: A,B.", converter=as_samples),
        "color": Argument(Matrix, "The column or file that colours the scores.", names_column=True),
    }
    methods, default_missing, estimates_gaps = registry.algorithms, "keep", True

    _has_read_all = False
    _curve: Array | None = None
    _miss = ""  # of the search for a rank

    @staticmethod
    def _read_as(how: ReadOptions, arguments: Mapping[str, Any]) -> ReadOptions:
        is_name = isinstance(color := arguments.get("color"), str) and color in how.needed
        return attrs.evolve(how, roles=((str(color), "either"),)) if is_name else how

    @staticmethod
    def fit_present(task: Task, check: Check | None, rng: np.random.Generator) -> Fit | None:
        """For `approximate`; None if no entry is missing."""
        survey, asked = Survey.of(task.matrix), task.given
        if survey.in_cols.sum() == math.prod(task.matrix.shape):
            return None
        goal = Goal.of(task, check, rank=asked["rank"], tol=asked["tol"], center=False)
        return Fit(task.matrix, survey, goal, rng).finished()

    def open(self, A: object) -> Any:
        has_names = any(isinstance(self.given[key], str) for key in ("weights", "color"))
        if has_names and not isinstance(A, Matrix):
            A = self._opened_with(A, {})[0]
        return super().open(with_gaps(A))

    def prepare(self, A: Any) -> None:
        if self.given["rank"] == "cv" and self.given["variance"]:
            raise InputError('rank="cv" and variance are both given. Keep one of the two.')
        A, self._axes = arranged(A, self.given["samples"])
        A, self._weights, self._colours = taken_apart(A, self.given, self._axes.samples)
        super().prepare(A)
        self._axes = self._axes.suiting(self.matrix)
        self._products = column_weights(self.given["column_weights"], self.matrix, self._axes)
        self._rank = None if self.given["rank"] == "cv" else self.given["rank"]
        self._require_room(self.matrix, self._weights)

    def affords_pass(self) -> bool:
        """The means take one anyway, except for a function."""
        return not self.matrix.traits.computed or super().affords_pass()

    def has_read_much(self) -> bool:
        return self._has_read_all or super().has_read_much()

    def solve(self, check: Check | None, rng: np.random.Generator) -> Answer | Fit:
        share, is_tried = self.given["variance"], self.given["rank"] == "cv"
        if not (is_tried or self.fits_present):
            return self._decomposed(check, rng)
        survey = Survey.of(self.matrix)
        if survey.gaps and not self.fits_present:
            Present.of(self.matrix, _FOR_GAPS)
        if not survey.gaps and (self._rank or share):
            return self._decomposed(check, rng)
        how = {key: self.given[key] for key in ("center", "scale")}
        goal = Goal.of(self, check, rank=self._rank, share=share, **how)
        present = survey.present
        weights = self._weights_of(present)
        self._require_room(present.part_of(self.matrix), weights)
        fit = Fit(self.matrix, survey, goal, rng, weights, Metric.of(self._products, present.cols))
        if survey.gaps:
            return fit.finished()
        self._rank, self._curve, self._miss = fit.chosen_rank(), fit.curve, fit.miss
        return self._decomposed(check, rng)

    def examine(self, check: Check, answer: Answer | Fit) -> ErrorEstimate:
        return answer.estimate

    def describe(self, answer: Answer | Fit, estimate: ErrorEstimate | None) -> dict[str, Any]:
        own = {
            "missing_rows": int(np.count_nonzero(~answer.present.rows)),
            "missing_columns": int(np.count_nonzero(~answer.present.cols)),
        }
        return super().describe(answer, estimate) | answer.described | own

    def complaint(self, check: Check, answer: Answer | Fit, report: Any) -> str | None:
        return answer.complaint or self._miss or None

    def finish(self, answer: Answer | Fit, report: Any) -> PrincipalComponents:
        fields, present = {"curve": self._curve} | answer.fields(), answer.present
        fields |= {
            key: spread(fields[key], present.cols, -1) for key in ("components", "mean", "scale")
        }
        fields["scores"] = spread(fields["scores"], present.rows, 0)
        fields |= {"metric": Metric.of(self._products, present.cols), "colours": self._colours}
        return in_layout_of(self.matrix, self._axes, **fields, report=report)

    def _decomposed(self, check: Check | None, rng: np.random.Generator) -> Answer:
        thorough = self.affords_pass() if check is None else not check.samples
        present, columns = self._standardized(thorough, rng)
        self._has_read_all = columns.norm is not None and not columns.error
        view, share = columns.matrix, self.given["variance"]
        most = min(self._rank or (view.shape[0] if share else _DEFAULT_RANK), *view.shape)
        rank, norm, error = min(_FIRST_RANK, most) if share else most, columns.norm, columns.error
        while True:
            solved = self._leading(columns, rank, thorough, check, rng)
            if norm is None or columns.norm is None:
                norm, error = probed_norm(view, solved.approximation, rng)
            needed = _needed(solved.approximation, rank, share * norm**2) if share else rank
            if needed <= rank or rank == most:
                break
            rank = min(2 * needed, most)
        self.goal, self.memory, count = solved.goal, solved.memory, min(needed, rank)
        return Answer(
            present=present,
            columns=columns,
            solved=solved,
            count=count,
            is_fixed=self._rank is not None and share is None,
            short_of=share if needed > rank else None,
            norm=norm,
            moment_error=error,
            scores=scores_of(columns, solved.approximation, count, thorough or self._has_read_all),
        )

    def _require_room(self, matrix: Matrix, weights: Array | None) -> None:
        (m, n), rank = matrix.shape, self._rank
        if m < 2:
            raise InputError("A variance needs two rows, and there is 1 sample. Give more.")
        if weights is not None and not (weights.any() and Totals.of(weights, m).freedom > 0):
            raise InputError(
                "A variance needs two rows with a weight. Give more `weights` above 0."
            )
        if rank is not None and rank > min(m, n) and self.given["variance"] is None:
            raise InputError(
                f"rank={rank} is more than {m} rows of {n} columns can have. "
                f"Ask for at most {min(m, n)}."
            )

    def _weights_of(self, present: Present) -> Array | None:
        return None if self._weights is None else self._weights[present.rows]

    def _standardized(
        self, thorough: bool, rng: np.random.Generator
    ) -> tuple[Present, Standardized]:
        """A missing entry is met early in a pass, so complete data pays nothing for the search."""
        present, data, weights = Present.everywhere(self.matrix), self.matrix, self._weights
        try:
            spreads = self._spreads(data, weights, thorough, rng)
        except InputError:
            present = Present.of(self.matrix, _FOR_GAPS)
            if (data := present.part_of(self.matrix)) is self.matrix:
                raise
            self._require_room(data, weights := self._weights_of(present))
            spreads = self._spreads(data, weights, thorough, rng)
        how = {key: self.given[key] for key in ("center", "scale")}
        metric = Metric.of(self._products, present.cols)
        return present, standardized(data, spreads, weights, metric, **how)

    def _spreads(
        self, data: Matrix, weights: Array | None, thorough: bool, rng: np.random.Generator
    ) -> Spreads:
        each, rank = self.given["scale"], self._rank or _FIRST_RANK
        if weights is not None or self._products is not None:  # no estimate allows for them
            return Spreads.of(weighted_moments(data, weights))
        if data.traits.cheap_products and data.nonzeros() is None:
            return operator_spreads(data, each=each)
        if data.ledger and not thorough:
            return costly_spreads(data, rank, each=each, rng=rng)
        if thorough or not data.traits.computed:
            return Spreads.of(moments_of(data))
        return modelled_spreads(data, rank, each=each, memory=self.memory, rng=rng)

    def _leading(
        self,
        columns: Standardized,
        rank: int,
        thorough: bool,
        check: Check | None,
        rng: np.random.Generator,
    ) -> Solved:
        view, tols = columns.matrix, [self.given["value_tol"]]
        if thorough and not tols[0] and getattr(self.method, "leading_values", False):
            tols = [_VALUE_TOL[np.finfo(view.dtype).bits]]
            if math.prod(view.shape) <= _SMALL and check is not None:
                tols.insert(0, _FINE_VALUE_TOL)
        for tol in tols:
            with passes.iterating(columns.data) if view.traits.sparse else contextlib.nullcontext():
                solved = solve_low_rank(
                    view, self.method, check, rng, rank=rank, value_tol=tol, memory=self.memory
                )
            if (estimate := solved.estimate) is None or estimate.values_met:
                break
        return solved


def _needed(found: LowRank, rank: int, wanted: float) -> int:
    """The fewest components whose squares add up to `wanted`; if these do not, a lower bound."""
    squares = found.svd(copy=False)[1].astype(float) ** 2
    lacking = wanted - np.cumsum(squares)
    if len(squares) == 0 or lacking[-1] <= 0:
        return int(np.count_nonzero(lacking > 0)) + 1
    if len(squares) < rank or rank == min(found.shape):  # the rest is rounding
        return len(squares)
    return rank + math.ceil(float(lacking[-1] / squares[-1]))
