"""Choosing rows: by pivoting, by volume and at random."""

import math

import numpy as np
import scipy.linalg

from sublinalg._base.errors import InputError
from sublinalg._base.sizes import CACHED_ENTRIES
from sublinalg._base.types import Array
from sublinalg.linalg._factor import singular_values, tall_qr
from sublinalg.linalg._norms import column_norms
from sublinalg.linalg._products import lapack, subtract_product

# Good rows of m x k orthonormal columns have a least singular value near 1 / sqrt(m k) or above.
_LEAST_SHARE = 0.01


def _lu_pivots(a: Array) -> Array:
    _, swaps, _ = lapack("getrf", a)(a)
    moved: dict[int, int] = {}
    for step, other in enumerate(swaps.tolist()):
        moved[step], moved[other] = moved.get(other, other), moved.get(step, step)
    return np.array([moved[step] for step in range(len(swaps))], dtype=np.intp)


def pivot_rows(a: Array) -> Array:
    """`min(a.shape)` distinct rows of `a` that span the rest well, by LU with partial pivoting.

    The first j rows suit the first j columns. A very tall array is pivoted as a tournament
    between bands that fit in cache, which keeps the cost per row constant.
    """
    rows, cols = a.shape
    if a.size == 0:
        return np.zeros(0, np.intp)
    step = max(CACHED_ENTRIES // cols, 16 * cols)  # so that a round leaves a sixteenth at most
    if rows <= step + cols:
        return _lu_pivots(a)
    winners = np.concatenate(
        [start + _lu_pivots(a[start : start + step]) for start in range(0, rows, step)]
    )
    chosen: Array = winners[pivot_rows(a[winners])]
    return chosen


def pivot_basis(basis: Array) -> Array:
    """`pivot_rows` for orthonormal columns, made safe from the growth that LU can suffer."""
    rows = pivot_rows(basis)
    if rows.size and singular_values(basis[rows])[-1] * math.sqrt(basis.size) < _LEAST_SHARE:
        rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(rows)].astype(np.intp)
    return rows


def maxvol(a: Array, *, bound: float = 1.05) -> Array:
    """k rows of the m x k array `a` whose submatrix has locally maximal volume.

    Every row of `a` is a combination of the chosen ones with coefficients of at most `bound` in
    modulus. Each swap costs O(m k) and multiplies the volume by more than `bound`.
    """
    if a.shape[0] < a.shape[1] or not bound > 1:
        raise InputError(
            f"maxvol needs a tall array and a bound above 1, not shape {a.shape} and {bound}."
        )
    basis, _ = tall_qr(a)
    rows = pivot_basis(basis)
    if rows.size == 0:
        return rows
    coefficients = lapack("gesv", basis)(basis[rows].T, basis.T)[2].T
    while True:
        row, col = np.unravel_index(np.abs(coefficients).argmax(), coefficients.shape)
        pivot = coefficients[row, col]
        if not abs(pivot) > bound:
            return rows
        change = coefficients[[row]]
        change[0, col] -= 1
        subtract_product(coefficients, coefficients[:, [col]] / pivot, change)
        rows[col] = row


def _row_importance(guide: Array) -> Array:
    """Squared row norms after scaling each column to length 1: leverage scores, roughly."""
    importance = np.zeros(len(guide))
    for column, length in zip(guide.T, column_norms(guide), strict=True):
        if length > np.finfo(guide.dtype).tiny:
            sizes = np.abs(column)
            sizes /= length
            importance += np.square(sizes, out=sizes)
    return importance


def stratified_sample(
    size: int,
    count: int,
    rng: np.random.Generator,
    *,
    exclude: Array | None = None,
    guide: Array | None = None,
) -> tuple[Array, Array]:
    """About `count` sorted indices below `size`, and weights that make sums over them unbiased.

    `sum(weights * f[indices])` estimates the sum of f over the indices not in `exclude`. The
    first and the last of those are always taken; the others come one from each of `count - 2`
    consecutive strata of equal probability. Half of the probability is uniform, and half follows
    the row norms of the tall array `guide`, so that narrow features it knows of are not missed.
    """
    allowed = np.ones(size, bool)
    if exclude is not None:
        allowed[exclude] = False
    available = int(np.count_nonzero(allowed))
    strata = max(count - 2, 1)
    if available <= strata + 2:
        return np.flatnonzero(allowed), np.ones(available)
    first, last = int(allowed.argmax()), size - 1 - int(allowed[::-1].argmax())
    allowed[[first, last]] = False

    mass = allowed / (available - 2)
    if guide is not None:
        importance = _row_importance(guide)
        importance *= allowed
        if (total := importance.sum()) > np.finfo(float).eps:
            mass += importance / total
    cumulative = np.cumsum(mass)
    positions = (np.arange(strata) + rng.random(strata)) * (cumulative[-1] / strata)
    positions = np.minimum(positions, np.nextafter(cumulative[-1], 0))
    drawn, repeats = np.unique(np.searchsorted(cumulative, positions, "right"), return_counts=True)
    weights = repeats * cumulative[-1] / (strata * mass[drawn])
    return np.concatenate([[first], drawn, [last]]), np.concatenate([[1.0], weights, [1.0]])
