"""The three samplers. They differ in their start, and in what they maximize below the rank."""

import abc
import math
from typing import ClassVar

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, linalg, options
from sublinalg.protocols import Array
from sublinalg_pivoting._volume import POOL_ROWS, exchange, extend

_LOOSEST_BOUND = 1e15  # its square is within single precision's range


def _by_lu(basis: Array, bound: float) -> Array:
    """As many rows as `basis` has orthonormal columns, of locally maximal volume."""
    # linalg.maxvol passes over every row at each swap, and has no guard against rounding.
    if len(basis) <= POOL_ROWS and bound > 1 + math.sqrt(np.finfo(basis.dtype).eps):
        return linalg.maxvol(basis, bound=bound)
    return exchange(basis, linalg.pivot_rows(basis), bound)


def _by_qr(a: Array, count: int, bound: float) -> Array:
    """`count` rows of locally maximal volume, at most as many as the rank of `a`."""
    order = scipy.linalg.qr(a.T, mode="raw", pivoting=True, check_finite=False)[-1]
    return exchange(a, np.array(order[:count], np.intp), bound)


@attrs.frozen(kw_only=True)
class _Pivoting(abc.ABC):
    sublinear: ClassVar[bool] = True

    bound: float = attrs.field(default=1.05, validator=options.number(above=1))

    def select(self, tall: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        m, k = tall.shape
        if not 1 <= count <= m:
            raise InputError(f"count must be from 1 to the array's {m} rows, not {count!r}.")
        scales = np.ones(count, tall.real.dtype)
        basis, values, right = linalg.product_svd(tall, np.eye(k, dtype=tall.dtype))
        noise = 2 * math.sqrt(k) * float(np.finfo(tall.dtype).eps) * float(values.max(initial=0))
        rank = int(np.count_nonzero(values > noise))
        if rank == 0 or count == m:
            return np.arange(count), scales
        basis, bound = basis[:, :rank], min(float(self.bound), _LOOSEST_BOUND)
        rows = self._choose(basis, values[:rank] / values[0], right[:rank], min(count, rank), bound)
        if count > rank:
            rows = exchange(basis, extend(basis, rows, count), bound)
        return rows, scales

    @abc.abstractmethod
    def _choose(self, basis: Array, values: Array, right: Array, count: int, bound: float) -> Array:
        """`count` rows, at most the rank, of the array that has this SVD."""


@attrs.frozen(kw_only=True)
class Maxvol(_Pivoting):
    """Rows of locally maximal volume in the leading singular vectors, square or rectangular.

    Let r be the numerical rank, c = `count` and f = `bound`. For c <= r, each row of the c leading
    left singular vectors is a combination of the chosen rows with coefficients of at most f in
    modulus. For c > r, rows are added greedily and then exchanged, until no exchange multiplies
    the volume by more than f. Any other row's coefficients then have a squared norm of at most
    (r + (f^2 - 1) c) / (c - r + 1).

    Takes a few passes of O(m k^2) flops, more as `bound` nears 1. It is not random. See Goreinov et
    al. (2010).
    """

    def _choose(self, basis: Array, values: Array, right: Array, count: int, bound: float) -> Array:
        return _by_lu(basis[:, :count], bound)


@attrs.frozen(kw_only=True)
class StrongRRQR(_Pivoting):
    """The pivots of Gu and Eisenstat's strong rank-revealing QR factorization of the transpose.

    Starts from QR with column pivoting, and exchanges rows while that multiplies their volume by
    more than f = `bound`. For c = `count` up to the numerical rank and t^2 = 1 + f^2 c (m - c),
    the chosen rows' singular values are at least sigma_i / t. They interpolate the others with
    coefficients of at most f in modulus, and a spectral error of at most t sigma_(c+1). Above the
    rank it continues as `maxvol` does.

    Takes a few passes of O(m k^2) flops, more as `bound` nears 1. It is not random. See Gu and
    Eisenstat (1996).
    """

    def _choose(self, basis: Array, values: Array, right: Array, count: int, bound: float) -> Array:
        # At full rank, scaling the columns changes no ratio of volumes and only costs accuracy.
        return _by_qr(basis * values if count < len(values) else basis, count, bound)


@attrs.frozen(kw_only=True)
class RankRevealingLU(_Pivoting):
    """The pivot rows of a rank-revealing LU factorization by locally maximal volume (Pan, 2000).

    Finds c = `count` of the array's own columns whose volume no exchange multiplies by more than
    f = `bound`, and then such rows within them, starting from LU with partial pivoting. With
    t^2 = (1 + f^2 c (m - c)) (1 + f^2 c (k - c)), the c x c pivot block's least singular value is
    at least sigma_c / t, and its Schur complement's norm is at most t sigma_(c+1). From the
    numerical rank on, the choice of columns is immaterial, and this is `maxvol`.

    Takes a few passes of O(m k^2) flops, more as `bound` nears 1. It is not random.
    """

    def _choose(self, basis: Array, values: Array, right: Array, count: int, bound: float) -> Array:
        if count < len(values):
            columns = values[:, None] * right
            kept = columns[:, _by_qr(columns.T, count, bound)]
            basis = linalg.multiply(basis, linalg.tall_qr(kept)[0])
        return _by_lu(basis, bound)
