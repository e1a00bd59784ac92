"""The sublinear check."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, linalg, options
from sublinalg.passes import is_wide
from sublinalg.protocols import Approximation, Array, ErrorEstimate
from sublinalg_checks._closer import exact_look
from sublinalg_checks._verdict import (
    Norms,
    discarded_of,
    has_svd,
    reduce_to_residual,
    relative_errors,
    shifts_of,
    worst_first,
)
from sublinalg_checks.close_calls import Look, decided

_CLOSER = 4, 16  # times the samples; each halves the uncertainty
_DEVIATIONS = 3  # a skewed sample's scatter is often too low, but the largest of three counts
_SAMPLES = linalg.Aim.PROBES  # as many rows as the full check has probes
_MOST_DRAWS = 8  # about 100 rows, which meet a patch of 5% of the rows 99 times in 100
_GUIDE_TERMS = 4  # one vector alone has zeros where the error need not
_FAINTNESS_PROBES = 3  # one alone makes a row look faint by chance
_NET_ROWS_PER_TERM = 4  # so that the submatrix is far from one that the factors could interpolate
# E v moves a value only as far as it points along u: by up to 0.4 of its length on kernels and on
# noise, and by 0.1 as a rule. Even if all of it did, the estimate would be over a third of that.
# The share rises to 1 for a term that is all error.
_ALIGNMENT = 0.4
_TINY = float(np.finfo(float).tiny)


@attrs.frozen(kw_only=True)
class SampledCheck:
    """The error from a few fresh rows and columns, which took no part in the fit.

    `samples` rows and as many columns are drawn, stratified over the index range and denser
    where the approximation's last singular vectors are large; the first and last fresh indices
    are always among them. A random submatrix of side max(sqrt(2 (m + n)), 4 rank) catches
    smaller patches. Each of the three gives an unbiased estimate of the squared error, and the
    largest counts. The fit's own rows are covered too, where the samples cross them and where
    they cross each other; so are the sqrt(m + n) rows in which the approximation is faintest,
    which is where outliers hide, and the diagonal if it is cheap.
    After an all-zero sample, up to 7 more are drawn.

    Reads about (`samples` + 4) (m + n) + 20 rank^2 entries. It cannot see an error confined
    to rows and columns that it does not draw, such as one wrong entry. A 30 x 30 patch in a
    5000 x 5000 matrix is sometimes missed. Where the scatter of the sample leaves open whether
    `tol` is met, it takes 4 and then 16 times as many, or all entries if those are hardly more.
    """

    sublinear: ClassVar[bool] = True

    samples: int = attrs.field(default=_SAMPLES, validator=options.integer(3))

    def as_job(self) -> dict[str, Any] | None:
        """A backend samples whole chunks, which stand in for the default and for no other count."""
        return {"thorough": False} if self.samples == _SAMPLES else None

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        return self._look(matrix, approximation, self.samples, rng).estimate

    def decide(
        self, matrix: Matrix, approximation: Approximation, tol: float, rng: np.random.Generator
    ) -> ErrorEstimate:
        return decided(self._looks(matrix, approximation, rng), tol)

    def _looks(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> Iterator[Look]:
        yield (look := self._look(matrix, approximation, self.samples, rng))
        for count in (factor * self.samples for factor in _CLOSER):
            if 2 * count * sum(matrix.shape) >= math.prod(matrix.shape):
                yield exact_look(matrix, approximation, look.estimate)
            yield (look := self._look(matrix, approximation, count, rng))

    def _look(
        self, matrix: Matrix, approximation: Approximation, count: int, rng: np.random.Generator
    ) -> Look:
        # A fit that read most rows leaves too few fresh ones; then all count as fresh.
        used = [
            seen if 2 * len(seen) < size else seen[:0]
            for seen, size in zip(matrix.seen, matrix.shape, strict=True)
        ]
        products = (approximation.matmat, approximation.rmatmat)
        used = [
            np.union1d(used[axis], _faintest(matrix, axis, products[axis], rng)) for axis in (0, 1)
        ]
        guides = _guides(approximation)
        for _ in range(_MOST_DRAWS):
            rows, cols = (
                _Sample(matrix, approximation, axis, used, guides[axis], count, rng)
                for axis in (0, 1)
            )
            if rows.whole[0] or cols.whole[0]:
                break
            used = [np.union1d(used[0], rows.indices), np.union1d(used[1], cols.indices)]
        crossings = reduce_to_residual(
            matrix.block(*used), approximation, lambda part: part.block(*used)
        )
        known = linalg.column_norms(crossings.T)
        net, net_cols, net_sizes = _submatrix(matrix, approximation, used, rng)
        diagonal, diagonal_sizes = _diagonal(matrix, approximation)
        # Three ways to cover the whole matrix with disjoint pieces, but for the diagonal.
        covers = (
            [rows.whole, cols.at_used, known],
            [cols.whole, rows.at_used, known],
            [net, rows.at_used, cols.at_used, known, diagonal],
        )
        verdicts = [relative_errors(Norms(*np.hypot.reduce(c)), approximation) for c in covers]
        error, unexplained, _ = np.max(verdicts, axis=0).tolist()
        side = int(is_wide(matrix))
        _, seen, norm = verdicts[side]
        shifts = (rows, cols)[side].shifts
        if shifts is not None and has_svd(approximation):
            undrawn = math.hypot(covers[side][1][-1], known[-1])
            shifts = _likely_shifts(shifts, approximation, side, used[side], undrawn, norm)
            shifts *= unexplained / seen if seen else 1  # for what only the other covers saw
        estimate = ErrorEstimate(
            error=error,
            unexplained=unexplained,
            norm=norm,
            shifts=shifts,
            rows=worst_first(
                np.concatenate([rows.indices, np.arange(len(diagonal_sizes))]),
                np.concatenate([rows.sizes, diagonal_sizes]),
            ),
            cols=worst_first(
                np.concatenate([cols.indices, net_cols, used[1]]),
                np.concatenate([cols.sizes, net_sizes, crossings[-1]]),
            ),
        )
        return Look.around(estimate, _DEVIATIONS * max(one.deviation(norm) for one in (rows, cols)))


def _likely_shifts(
    shifts: Array, approximation: Any, side: int, used: Array, undrawn: float, norm: float
) -> Array:
    """From those that the fresh rows show, and the error `undrawn` in the `used` ones."""
    u, values, vh = approximation.svd(copy=False)
    if shifts.max(initial=0) <= linalg.Rounding.USUAL * np.finfo(values.dtype).eps * norm:
        return shifts  # it is a projection, and so moves nothing in the other rows either
    # Those move a value by as much as its vector lies in them.
    shifts = np.hypot(shifts, undrawn * linalg.column_norms((u, vh.T)[side][used]))
    share = _ALIGNMENT + (1 - _ALIGNMENT) * shifts / np.maximum(values, shifts + _TINY)
    return np.asarray(share * shifts)


def _diagonal(matrix: Matrix, approximation: Approximation) -> tuple[Array, Array]:
    """The `Norms` of a square matrix's diagonal, if that is to be had, and each entry's error.

    The residual of a semidefinite matrix is largest there, so no point of a kernel escapes it.
    """
    square = matrix.shape[0] == matrix.shape[1] and has_svd(approximation)
    entries = matrix.diagonal() if square else None
    if entries is None:
        return np.zeros(len(Norms._fields)), np.zeros(0)

    def diagonal_of(part: Any) -> Array:
        u, values, vh = part.svd(copy=False)
        total = np.zeros(len(u), u.dtype)
        for left, value, right in zip(u.T, values, vh, strict=True):
            total += left * right * value
        return total[:, None]

    lengths = reduce_to_residual(entries[:, None], approximation, diagonal_of)
    return lengths[:, 0], np.abs(entries)


def _faintest(
    matrix: Matrix, axis: int, product: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """The inner indices at which the approximation is smallest, as its `product` shows them.

    An outlying point of a kernel matrix meets little but itself, so the fit sees a zero row.
    """
    count = min(math.isqrt(sum(matrix.shape)), matrix.shape[axis] // 16)
    if count == 0:
        return np.zeros(0, np.intp)
    shape = _FAINTNESS_PROBES, matrix.shape[1 - axis]
    probes = rng.random(shape, np.finfo(matrix.dtype).dtype).T - 0.5
    sizes = np.abs(product(probes)).sum(axis=1)
    return 1 + np.argpartition(sizes[1:-1], count)[:count]


def _submatrix(
    matrix: Matrix,
    approximation: Approximation,
    used: list[Array],
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The `Norms` of fresh rows at fresh columns, from a submatrix; its columns; their errors."""
    rank = approximation.rank if has_svd(approximation) else 0
    count = max(math.isqrt(2 * sum(matrix.shape)), _NET_ROWS_PER_TERM * rank)
    (rows, row_weights), (cols, col_weights) = (
        linalg.stratified_sample(size, min(count, size // 3), rng, exclude=seen)
        for size, seen in zip(matrix.shape, used, strict=True)
    )

    def weighted(source: Approximation) -> Array:
        return source.block(rows, cols) * np.sqrt(row_weights)[:, None]

    lengths = reduce_to_residual(weighted(matrix), approximation, weighted) * np.sqrt(col_weights)
    return linalg.column_norms(lengths.T), cols, lengths[-1]


def _guides(approximation: Approximation) -> tuple[Array | None, Array | None]:
    """The finest singular vectors known: the error tends to sit where they do."""
    if not has_svd(approximation):
        return None, None
    cut = discarded_of(approximation)
    u, _, vh = (cut if cut and cut.rank else approximation).svd(copy=False)
    return u[:, -_GUIDE_TERMS:], vh[-_GUIDE_TERMS:].T


class _Sample:
    """Fresh rows (axis 0) or columns, and the `Norms` that they estimate for all fresh ones."""

    def __init__(
        self,
        matrix: Matrix,
        approximation: Approximation,
        axis: int,
        used: list[Array],
        guide: Array | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._matrix, self._approximation, self._axis = matrix, approximation, axis
        self.indices, weights = linalg.stratified_sample(
            matrix.shape[axis], count, rng, exclude=used[axis], guide=guide
        )
        block = self._read(matrix, slice(None))
        crossed = used[1 - axis]
        scales = np.sqrt(weights)[:, None]
        at_used = reduce_to_residual(
            block[crossed], approximation, lambda part: self._read(part, crossed)
        )
        whole = reduce_to_residual(block, approximation, lambda part: self._read(part, slice(None)))
        self.whole = linalg.column_norms(whole.T * scales)
        self.at_used = linalg.column_norms(at_used.T * scales)
        """Likewise, but only where the sample crosses the used indices of the other axis."""
        self.sizes = whole[-1] * scales[:, 0]
        """Each row's or column's share of the unexplained error."""
        self._shares = whole[2:4].T * scales  # of the residual, and of the part that is known
        self.shifts = None
        if axis == is_wide(matrix):
            block *= scales.T
            self.shifts = shifts_of(approximation, block if axis else block.conj(), left=bool(axis))

    def deviation(self, norm: float) -> float:
        """Of the estimate of the squared relative error, by the scatter of the sample's shares."""
        if not norm or len(self._shares) < 2:
            return 0.0
        residual, cut = (self._shares / norm).T ** 2
        return float(np.std(residual - cut, ddof=1)) * math.sqrt(len(cut))

    def _read(self, source: Approximation, where: Array | slice) -> Array:
        if self._axis == 0:
            return source.block(self.indices, where).T
        return source.block(where, self.indices)
