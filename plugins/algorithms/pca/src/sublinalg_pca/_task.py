"""`pca`: standardize the columns, and find the leading singular vectors of that view."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack, cast

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, LowRank, Matrix, linalg, options, passes, registry
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg.tasks import Approximate, Argument, Check, Solved, TableOptions, Task, solve_low_rank
from sublinalg_columns import moments_of
from sublinalg_pca._costly import costly_spreads
from sublinalg_pca._gaps import Present, spread, with_gaps
from sublinalg_pca._result import PrincipalComponents, in_layout_of
from sublinalg_pca._spreads import Spreads, modelled_spreads, operator_spreads, probed_norm
from sublinalg_pca._standardize import Standardized, standardized

_DEFAULT_RANK = 100  # more than a reader looks at, and all of a usual table
_FIRST_RANK = 32  # of a search for a share of the variance; fewer would take about as long
_VALUE_TOL = {32: 4e-6, 64: 1e-6}  # by the bits of the dtype; a variance has twice the error
# A component has half its value's digits. For a small matrix, all of them cost milliseconds.
_SMALL, _FINE_VALUE_TOL = 2**20, 1e-15
_MOST_MOMENT_ERROR = 1e-2  # it would show in a plot of the shares
_ROUNDED_MOMENTS = linalg.Rounding.STALLED * float(np.finfo(float).eps)


def pca(
    A: object,
    *,
    rank: int | None = None,
    variance: float | None = None,
    center: bool = True,
    scale: bool = False,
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

    Args:
        A: Anything `as_matrix` takes, or a masked array. A row is a sample. An array of more than
            two dimensions has a sample for each index of its first axis.
        rank: The number of components; with `variance`, a cap. With neither, all, up to 100.
        variance: Keep the fewest components that explain this share of the variance.
        center: Whether to subtract each column's mean. If not, variances are taken about 0.
        scale: Whether to divide each column by its standard deviation, with m - 1 in the
            denominator. A constant column is then left at 0. For an operator this takes a product
            for each index of its shorter side.
        value_tol: The relative error allowed in each singular value; a variance has twice that.
            By default 1e-6, or 4e-6 in single precision, unless the check is a sampled one.
        algorithm: As for `sublinalg.approximate`.
        check: Likewise. "auto" is the full check for all but a large function.
        rng: Likewise.
        memory: Likewise.
        **reading: The options of `as_matrix`.

    Raises:
        InputError: Entries are missing in rows and columns that have others.

    Warns:
        AccuracyWarning: `value_tol` or `variance` was missed, or estimated means and spreads may be
            over 1% off.
    """
    goal = {"rank": rank, "variance": variance, "value_tol": value_tol, "algorithm": algorithm}
    result = FindComponents.run(
        A, center=center, scale=scale, check=check, rng=rng, memory=memory, **goal, **reading
    )
    return cast(PrincipalComponents, result)


def _share(_: object, field: Any, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{field.name} must be a share above 0 and up to 1, not {value!r}.")


@attrs.frozen(kw_only=True, eq=False)
class _Answer:
    present: Present
    columns: Standardized
    solved: Solved
    count: int
    """The components to keep of those that were solved for."""
    is_short: bool
    """Whether they explain less than was asked."""
    norm: float
    moment_error: float
    scores: Any

    @property
    def values(self) -> Array:
        return self.solved.approximation.svd(copy=False)[1].astype(float)


class FindComponents(Task):
    """Find the principal components of the rows."""

    result = PrincipalComponents
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": Argument(int, "The number of components; by default up to 100.", options.integer()),
        "variance": Argument(float, "The share of the variance to explain, such as 0.9.", _share),
        "center": Argument(bool, "Subtract each column's mean.", default=True),
        "scale": Argument(bool, "Divide each column by its standard deviation.", default=False),
        "value_tol": Approximate.arguments["value_tol"],
    }
    methods, default_missing = registry.algorithms, "keep"

    _has_read_all = False

    def open(self, A: object) -> Any:
        return super().open(with_gaps(A))

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        self._require_room(self.matrix)

    def affords_pass(self) -> bool:
        """The means take one anyway, except for a function."""
        return not self.matrix.traits.computed or super().affords_pass()

    def has_read_much(self) -> bool:
        return self._has_read_all or super().has_read_much()

    def solve(self, check: Check | None, rng: np.random.Generator) -> _Answer:
        thorough = self.affords_pass() if check is None else not check.samples
        present, columns = self._standardized(thorough, rng)
        self._has_read_all = columns.norm is not None and not columns.error
        view, share = columns.matrix, self.given["variance"]
        most = min(self.given["rank"] or (view.shape[0] if share else _DEFAULT_RANK), *view.shape)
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
        return _Answer(
            present=present,
            columns=columns,
            solved=solved,
            count=count,
            is_short=needed > rank,
            norm=norm,
            moment_error=error,
            scores=_scores(view, solved.approximation, count, thorough or self._has_read_all),
        )

    def examine(self, check: Check, answer: _Answer) -> ErrorEstimate:
        estimate = cast(ErrorEstimate, answer.solved.estimate)
        cut = linalg.norm(answer.values[answer.count :]) / (answer.norm or 1)
        return attrs.evolve(estimate, error=math.hypot(estimate.error, cut))

    def describe(self, answer: _Answer, estimate: ErrorEstimate | None) -> dict[str, Any]:
        own = {
            "missing_rows": int(np.count_nonzero(~answer.present.rows)),
            "missing_columns": int(np.count_nonzero(~answer.present.cols)),
            "constant_columns": int(np.count_nonzero(answer.columns.is_constant)),
            "moment_error": answer.moment_error or None,
        }
        return super().describe(answer, estimate) | answer.solved.described | own

    def complaint(self, check: Check, answer: _Answer, report: Any) -> str | None:
        if missed := answer.solved.value_complaint:
            return missed
        values, error = answer.values[: answer.count], answer.columns.error
        if answer.is_short:
            return (
                f"{answer.count} components explain {(linalg.norm(values) / answer.norm) ** 2:.1%} "
                f"of the variance, below variance={self.given['variance']:g}. Raise `rank`."
            )
        # An error in the mean adds a component of its own.
        added = error * answer.norm if error > _ROUNDED_MOMENTS else 0.0
        doubt = max(answer.moment_error, added**2 / (values.min(initial=math.inf) ** 2 + added**2))
        if doubt > _MOST_MOMENT_ERROR:
            remedy = 'check="full" reads all.' if error else "Give an array."
            return f"The means and spreads are estimates, and may be {doubt:.0%} off. {remedy}"
        return None

    def finish(self, answer: _Answer, report: Any) -> PrincipalComponents:
        values, columns, (rows, cols) = answer.values, answer.columns, attrs.astuple(answer.present)
        is_fixed = self.given["rank"] is not None and self.given["variance"] is None
        count = answer.count if is_fixed else max(min(answer.count, len(values)), 1)
        vh = answer.solved.approximation.svd(copy=False)[2][:count]
        scores = answer.scores[:, :count]
        if isinstance(vh, np.ndarray) and isinstance(scores, np.ndarray):  # lazy ones have signs
            scores *= linalg.fix_signs(vh := vh.copy("K"))
        vh, scores = _completed(vh, scores, count)
        squares = np.pad(values[:count] ** 2, (0, max(count - len(values), 0)))
        return in_layout_of(
            self.matrix,
            components=spread(vh, cols, 1),
            scores=spread(scores, rows, 0),
            explained_variance=squares / (columns.data.shape[0] - 1),
            total_variance=answer.norm**2 / (columns.data.shape[0] - 1),
            mean=spread(columns.mean, cols, 0),
            scale=spread(columns.scale, cols, 0),
            report=report,
        )

    def _require_room(self, matrix: Matrix) -> None:
        (m, n), rank = matrix.shape, self.given["rank"]
        if m < 2:
            raise InputError("A variance needs two rows, and there is 1 sample. Give more.")
        if rank is not None and rank > min(m, n) and self.given["variance"] is None:
            raise InputError(
                f"rank={rank} is more than {m} rows of {n} columns can have. "
                f"Ask for at most {min(m, n)}."
            )

    def _standardized(
        self, thorough: bool, rng: np.random.Generator
    ) -> tuple[Present, Standardized]:
        """A missing entry is met early in a pass, so complete data pays nothing for the search."""
        present, data = Present.everywhere(self.matrix), self.matrix
        try:
            spreads = self._spreads(data, thorough, rng)
        except InputError:
            present = Present.of(self.matrix)
            if (data := present.part_of(self.matrix)) is self.matrix:
                raise
            self._require_room(data)
            spreads = self._spreads(data, thorough, rng)
        how = {key: self.given[key] for key in ("center", "scale")}
        return present, standardized(data, spreads, **how)

    def _spreads(self, data: Matrix, thorough: bool, rng: np.random.Generator) -> Spreads:
        each, rank = self.given["scale"], self.given["rank"] or _FIRST_RANK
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


def _scores(view: Matrix, found: LowRank, count: int, affords_pass: bool) -> Any:
    """For a wide matrix U S only comes near them, so a pass is worth its cost."""
    u, values, vh = found.svd(copy=False)
    if passes.is_wide(view) and affords_pass and isinstance(vh, np.ndarray):
        return view.matmat(vh[:count].conj().T)
    return u[:, :count] * values[:count]


def _completed(vh: Any, scores: Any, count: int) -> tuple[Any, Any]:
    """With further orthonormal components, which explain nothing, up to `count`."""
    found = len(vh)
    if found == count:
        return vh, scores
    columns = np.zeros((vh.shape[1], count), vh.dtype, order="F")
    columns[:, :found] = np.asarray(vh).T
    # Householder's Q is orthonormal even where the columns are zero.
    rest = scipy.linalg.qr(columns, mode="economic")[0].T[found:]
    linalg.fix_signs(rest)
    return np.vstack([np.asarray(vh), rest]), np.pad(scores, ((0, 0), (0, count - found)))
