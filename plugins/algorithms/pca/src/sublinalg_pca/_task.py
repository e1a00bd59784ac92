"""`pca`: the low-rank task, on a centred view."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
import scipy.linalg

from sublinalg import InputError, LowRank, Matrix, linalg, options, passes
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg.tasks import Approximate, Argument, Check
from sublinalg_pca import _estimates
from sublinalg_pca._centred import centred
from sublinalg_pca._gaps import Present, spread, with_gaps
from sublinalg_pca._moments import Moments, dense_moments, is_summed_remotely, sparse_moments
from sublinalg_pca._result import PrincipalComponents, in_layout_of

_DEFAULT_RANK = 100
_FIRST_RANK = 32  # of a search for a share of the variance; fewer would take about as long
_VALUE_TOL = {32: 4e-6, 64: 1e-6}  # by the bits of the dtype; a variance has twice the error
# A component has half its value's digits. For a small matrix, all of them cost milliseconds.
_SMALL, _FINE_VALUE_TOL = 2**20, 1e-15
_MOST_MOMENT_ERROR = 1e-2  # it would show in a plot of the shares
_EPS = float(np.finfo(float).eps)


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
            for each line of its shorter side.
        value_tol: The relative error allowed in each singular value; a variance has twice that.
            By default 1e-6, or 4e-6 in single precision, unless the check is a sampled one.
        algorithm: As for `sublinalg.approximate`.
        check: Likewise. "auto" is the full check for all but a large function.
        rng: Likewise.
        memory: Likewise.

    Raises:
        InputError: Entries are missing in rows and columns that have others.

    Warns:
        AccuracyWarning: `value_tol` or `variance` was missed, or estimated means and spreads may be
            over 1% off.
    """
    goal = {"rank": rank, "variance": variance, "value_tol": value_tol, "algorithm": algorithm}
    result = FindComponents.run(
        A, center=center, scale=scale, check=check, rng=rng, memory=memory, **goal
    )
    return cast(PrincipalComponents, result)


def _share(_: object, field: Any, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{field.name} must be a share above 0 and up to 1, not {value!r}.")


class FindComponents(Approximate):
    """Find the principal components of the rows."""

    result = PrincipalComponents
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": Argument(int, "The number of components; by default up to 100.", options.integer()),
        "variance": Argument(float, "The share of the variance to explain, such as 0.9.", _share),
        "center": Argument(bool, "Subtract each column's mean.", default=True),
        "scale": Argument(bool, "Divide each column by its standard deviation.", default=False),
        "value_tol": Approximate.arguments["value_tol"],
    }

    default_missing = "keep"

    _is_exact: bool
    _scale: Array

    def open(self, A: object) -> Any:
        return super().open(with_gaps(A))

    def prepare(self, A: Any) -> None:
        self._whole = self._data = self.matrix = A
        self._rank, self._asked_tol = self.given["rank"], self.given["value_tol"]
        self._memory_asked = self.memory
        self._require_room(A)
        self._aim_at(A, 1, None)

    def affords_pass(self) -> bool:
        """The means take one anyway, except for a function."""
        return not self._whole.traits.computed or super().affords_pass()

    def has_read_much(self) -> bool:
        return self._is_exact or super().has_read_much()

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        thorough = self.affords_pass() if check is None else not check.samples
        view = self._view(self._measure(thorough, rng))
        self._is_thorough = thorough or self._is_exact
        share = self.given["variance"]
        most: int = min(self._rank or (view.shape[0] if share else _DEFAULT_RANK), *view.shape)
        rank = min(_FIRST_RANK, most) if share else most
        while True:
            answer = self._leading(view, rank, thorough, check, rng)
            if self._moments.norms is None:
                self._norm, self._moment_error = _estimates.probed_norm(view, answer, rng)
            self._count = rank
            if share is None:
                break
            rank = self._needed(answer, rank)
            if rank <= self._count or self._count == most:
                break
            rank = min(max(2 * rank, 2 * self._count), most)
        self._is_short, self._count = rank > self._count, min(rank, self._count)
        self._scores = self._project(answer)
        self.given |= {"rank": self._rank, "value_tol": self._asked_tol}
        return answer

    def describe(self, answer: LowRank, estimate: ErrorEstimate | None) -> dict[str, Any]:
        fields = super().describe(answer, estimate) | {
            "missing_rows": int(np.count_nonzero(~self._present.rows)),
            "missing_columns": int(np.count_nonzero(~self._present.cols)),
            "constant_columns": int(np.count_nonzero(self._is_constant)),
            "moment_error": self._moment_error or None,
            "reads": self._whole.reads,
            "reading": self._whole.reading.to_dict() or None,
        }
        if estimate is not None:  # it was checked before the cut
            cut = linalg.norm(answer.svd(copy=False)[1][self._count :])
            fields["error"] = math.hypot(estimate.error, cut / (self._norm or 1))
        if is_summed_remotely(self._data):
            fields["entries_read"] = self._whole.entries_read + math.prod(self._data.shape)
        return fields

    def complaint(self, check: Check, answer: LowRank, report: Any) -> str | None:
        if missed := super().complaint(check, answer, report):
            return missed
        values = answer.svd(copy=False)[1][: self._count].astype(float)
        if self._is_short:
            return (
                f"{self._count} components explain {linalg.norm(values) ** 2 / self._norm**2:.1%} "
                f"of the variance, below variance={self.given['variance']:g}. Raise `rank`."
            )
        # An error in the mean adds a component of its own.
        added = self._moments.error * self._norm if self._moments.error > 1e3 * _EPS else 0.0
        doubt = max(self._moment_error, added**2 / (values.min(initial=math.inf) ** 2 + added**2))
        if doubt > _MOST_MOMENT_ERROR:
            remedy = 'check="full" reads all.' if self._moments.error else "Give an array."
            return f"The means and spreads are estimates, and may be {doubt:.0%} off. {remedy}"
        return None

    def finish(self, answer: LowRank, report: Any) -> PrincipalComponents:
        _, values, vh = answer.svd(copy=False)
        is_fixed = self._rank is not None and self.given["variance"] is None
        count = self._count if is_fixed else max(min(self._count, len(values)), 1)
        vh, scores = _signed(vh[:count], self._scores[:, :count])
        vh, scores = _completed(vh, scores, count)
        squares = np.pad(values[:count].astype(float) ** 2, (0, max(count - len(values), 0)))
        rows, cols = self._present.rows, self._present.cols
        return in_layout_of(
            self._whole,
            components=spread(vh, cols, 1),
            scores=spread(scores, rows, 0),
            explained_variance=squares / (self._data.shape[0] - 1),
            total_variance=self._norm**2 / (self._data.shape[0] - 1),
            mean=spread(self._moments.mean, cols, 0),
            scale=spread(self._scale, cols, 0),
            report=report,
        )

    def _require_room(self, matrix: Matrix) -> None:
        (m, n), rank = matrix.shape, self._rank
        if m < 2:
            raise InputError("A variance needs two rows, and there is 1 sample. Give more.")
        if rank is not None and rank > min(m, n) and self.given["variance"] is None:
            raise InputError(
                f"rank={rank} is more than {m} rows of {n} columns can have. "
                f"Ask for at most {min(m, n)}."
            )

    def _aim_at(self, matrix: Matrix, rank: int, value_tol: float | None) -> None:
        self.given |= {"rank": rank, "value_tol": value_tol}
        self.memory = self._memory_asked
        super().prepare(matrix)

    def _leading(
        self, view: Matrix, rank: int, thorough: bool, check: Check | None, rng: np.random.Generator
    ) -> LowRank:
        tols = [self._asked_tol]
        if thorough and not self._asked_tol and getattr(self.method, "leading_values", False):
            is_small = math.prod(view.shape) <= _SMALL and check is not None
            tols = [_FINE_VALUE_TOL] * is_small + [_VALUE_TOL[np.finfo(view.dtype).bits]]
        for tol in tols:
            self._aim_at(view, rank, tol)
            with passes.iterating(self._data) if view.traits.sparse else contextlib.nullcontext():
                answer = super().solve(check, rng)
            if check is None or check(answer).values_met:
                break
        return answer

    def _measure(self, thorough: bool, rng: np.random.Generator) -> Moments:
        """A missing entry is met early in a pass, so complete data pays nothing for the search."""
        self._present = Present.everywhere(self._whole)
        try:
            return self._moments_of(self._whole, thorough, rng)
        except InputError:
            self._present = Present.of(self._whole)
            self._data = self._present.part_of(self._whole)
            if self._data is self._whole:
                raise
        self._require_room(self._data)
        return self._moments_of(self._data, thorough, rng)

    def _moments_of(self, matrix: Matrix, thorough: bool, rng: np.random.Generator) -> Moments:
        each = self.given["scale"]
        if (pieces := matrix.nonzeros()) is not None:
            return sparse_moments(matrix, pieces)
        if matrix.traits.cheap_products:
            return _estimates.operator_moments(matrix, each=each)
        if thorough or not matrix.traits.computed:
            return dense_moments(matrix)
        rank = self._rank or _FIRST_RANK
        return _estimates.modelled_moments(matrix, rank, each=each, memory=self.memory, rng=rng)

    def _view(self, moments: Moments) -> Matrix:
        m, n = self._data.shape
        factors: Array | None = None
        heavy = None if moments.norms is None else moments.heavy(m)
        self._moments = moments = moments if self.given["center"] else moments.uncentred(m)
        self._moment_error, self._scale = moments.error, np.ones(n)
        self._is_exact = moments.norms is not None and not moments.error
        self._is_constant = np.zeros(n, bool)
        if (norms := moments.norms) is not None:
            # 0.3 beside 0.1 + 0.2 is no variation to be scaled up.
            noise = linalg.Rounding.NOISE * _EPS * math.sqrt(m) * np.abs(moments.mean)
            self._is_constant = norms <= noise
            if self.given["scale"]:
                self._scale = np.where(self._is_constant, 1, norms / math.sqrt(m - 1))
                factors = ~self._is_constant / self._scale
            elif moments.mean[self._is_constant].any():  # they would leave rounding errors
                factors = 1.0 - self._is_constant
            self._norm = linalg.norm(norms if factors is None else norms * factors)
        return centred(self._data, moments.mean, factors, heavy)

    def _needed(self, answer: LowRank, rank: int) -> int:
        """The fewest components that explain the share; if these do not, a lower bound."""
        squares = answer.svd(copy=False)[1].astype(float) ** 2
        lacking = self.given["variance"] * self._norm**2 - np.cumsum(squares)
        if len(squares) == 0 or lacking[-1] <= 0:
            return int(np.count_nonzero(lacking > 0)) + 1
        if len(squares) < rank or rank == min(answer.shape):  # the rest is rounding
            return len(squares)
        return rank + math.ceil(float(lacking[-1] / squares[-1]))

    def _project(self, answer: LowRank) -> Any:
        """The scores. For a wide matrix U S only comes near them, so a pass is worth its cost."""
        u, values, vh = answer.svd(copy=False)
        count = self._count
        if passes.is_wide(self.matrix) and self._is_thorough and isinstance(vh, np.ndarray):
            return self.matrix.matmat(vh[:count].conj().T)
        return u[:, :count] * values[:count]


def _signed(vh: Any, scores: Any) -> tuple[Any, Any]:
    """The entry of largest modulus in each component is positive. A lazy SVD has that already."""
    if not (isinstance(vh, np.ndarray) and isinstance(scores, np.ndarray)):
        return vh, scores
    turns = np.sign(np.take_along_axis(vh, np.abs(vh).argmax(axis=1)[:, None], axis=1))
    if (turns != 1).any():
        scores *= turns.T
    return vh * turns.conj(), scores


def _completed(vh: Any, scores: Any, count: int) -> tuple[Any, Any]:
    """With further orthonormal components, which explain nothing, up to `count`."""
    found = len(vh)
    if found == count:
        return vh, scores
    columns = np.zeros((vh.shape[1], count), vh.dtype, order="F")
    columns[:, :found] = np.asarray(vh).T
    # Householder's Q is orthonormal even where the columns are zero.
    rest = scipy.linalg.qr(columns, mode="economic")[0].T[found:]
    rest = _signed(rest, np.zeros((0, len(rest)), vh.dtype))[0]
    return np.vstack([np.asarray(vh), rest]), np.pad(scores, ((0, 0), (0, count - found)))
