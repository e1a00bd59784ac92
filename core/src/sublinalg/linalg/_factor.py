"""QR and SVD of tall arrays and of their products."""

import numpy as np
import scipy.linalg

from sublinalg._base.sizes import CACHED_ENTRIES, TILE_ENTRIES
from sublinalg._base.types import Array
from sublinalg.linalg._norms import column_norms, norm, require_representable, squares_are_safe
from sublinalg.linalg._products import blas, lapack, multiply

# One Cholesky pass loses orthogonality in proportion to the Gram matrix's condition number.
_ACCEPTED_GRAM_CONDITION = 50.0
_CHOLESKY_PASSES = 4  # a shifted pass gains half the digits: two such, and two plain ones
_NARROW = 8  # columns; the call for each run of such rows would cost more than its work
_SUMMED_ROWS = 512  # a sum of so many terms is off by about 20 eps


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of a small dense array, by LAPACK's slower driver if the fast one fails."""
    if a.size == 0:
        return a[:, :0], np.zeros(0, a.real.dtype), a[:0]
    require_representable(norm(a), a)
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, lapack_driver="gesvd")


def singular_values(a: Array) -> Array:
    """Those of a small dense array, with the fallback of `svd`."""
    if a.size == 0:
        return np.zeros(0, a.real.dtype)
    require_representable(norm(a), a)
    try:
        values = scipy.linalg.svdvals(a, check_finite=False)
    except np.linalg.LinAlgError:
        values = scipy.linalg.svd(a, compute_uv=False, lapack_driver="gesvd")
    return np.asarray(values)


def triangle_of(stacked: Array) -> Array:
    """The R of a QR factorization. An array in Fortran order is overwritten."""
    size = min(stacked.shape)
    # In a sum of equal terms, as of a one-hot column, rounding grows with the length and would
    # pass for rank. A tree of factorizations keeps the sums short.
    if (count := len(stacked) // max(_SUMMED_ROWS, 20 * size)) > 1:  # at 5% more flops
        if size <= _NARROW:
            cut = len(stacked) // count * count
            runs = np.linalg.qr(stacked[:cut].reshape(count, -1, size), "r")
            parts = [np.reshape(runs, (-1, size)), stacked[cut:]]
        else:
            parts = [triangle_of(part.copy("F")) for part in np.array_split(stacked, count)]
        return triangle_of(np.asfortranarray(np.vstack(parts)))
    geqrt = lapack("geqrt", stacked)  # twice as fast as geqrf on a tall array
    factored: Array = geqrt(min(size, 32 + size // 12), stacked, overwrite_a=True)[0]
    return np.triu(factored[:size])


def least_squares(a: Array, b: Array, *, cutoff: float | None = None) -> Array:
    """A least-squares solution of `a x = b` for a small `a`, whose columns may be dependent.

    Columns are scaled to length 1; directions weaker than `cutoff`, by default eps, are left out.
    """
    if a.size == 0 or b.size == 0:
        return np.zeros((a.shape[1], b.shape[1]), np.result_type(a, b))
    lengths = column_norms(a).astype(a.real.dtype)
    lengths[lengths < np.finfo(a.dtype).tiny] = 1
    solution: Array = scipy.linalg.lstsq(a / lengths, b, cutoff, lapack_driver="gelsy")[0]
    solution /= lengths[:, None]
    return solution


def _gram(a: Array) -> Array:
    """The upper triangle of `a^H a`."""
    gram: Array = blas("herk" if np.iscomplexobj(a) else "syrk", a)(1, a, trans=2)
    return gram


def _cholesky(gram: Array, accepted_condition: float) -> tuple[Array | None, bool]:
    """A Cholesky factor of `gram`, shifted if need be, and whether one pass with it suffices."""
    lengths = np.sqrt(gram.diagonal().real)
    scaled = gram / lengths / lengths[:, None]
    potrf = lapack("potrf", scaled)
    factor, failed = potrf(scaled)
    if not failed:
        sizes = np.abs(scaled)
        one_norm = (sizes.sum(axis=0) + sizes.sum(axis=1)).max() - 1
        reciprocal, _ = lapack("pocon", factor)(factor, one_norm)
        return factor * lengths, bool(reciprocal * accepted_condition >= 1)
    scaled[np.diag_indices_from(scaled)] += 16 * len(gram) * np.finfo(gram.dtype).eps
    factor, failed = potrf(scaled)
    return None if failed else factor * lengths, False


def _divide(a: Array, triangle: Array) -> None:
    """`a <- a triangle^-1`, in place."""
    blas("trsm", a)(1, triangle, a, side=1, overwrite_b=True)


def _deferred_qr(a: Array, accuracy: float) -> tuple[Array, Array | None, Array]:
    """Overwrite `a` and return (X, T, R) with Q = X T^-1 (or X itself if T is None), Q R = a.

    The last triangular solve is left to the caller, who can often fold it into a small product.
    """
    rows, cols = a.shape
    triangle = np.eye(cols, dtype=a.dtype)
    if cols == 0:
        return a, None, triangle
    accepted_condition = max(_ACCEPTED_GRAM_CONDITION, accuracy / float(np.finfo(a.dtype).eps))
    for _ in range(_CHOLESKY_PASSES if rows >= 2 * cols else 0):
        gram = _gram(a)
        if not squares_are_safe(gram.diagonal().real, a).all():
            lengths = column_norms(a).astype(a.real.dtype)
            if lengths.min() < np.finfo(a.dtype).tiny:
                break
            a /= lengths
            triangle *= lengths[:, None]
            gram = _gram(a)
        factor, suffices = _cholesky(gram, accepted_condition)
        if factor is None:
            break
        triangle = multiply(factor, triangle)
        if suffices:
            return a, factor, triangle
        _divide(a, factor)
    q, r = scipy.linalg.qr(a, mode="economic", overwrite_a=True, check_finite=False)
    return q, None, multiply(r, triangle)


def _workspace(a: Array, overwrite: bool) -> Array:
    usable = overwrite and a.flags.f_contiguous and a.flags.behaved
    return a if usable else np.array(a, order="F")


def tall_qr(a: Array, *, overwrite: bool = False, accuracy: float = 0.0) -> tuple[Array, Array]:
    """The thin factorization `a = Q R`, with Q orthonormal to rounding whatever `a`'s rank.

    Repeats column-scaled Cholesky QR, several times faster than Householder's on tall arrays,
    until the Gram matrix is well conditioned; Householder's takes over where that fails.
    With `overwrite`, an array in Fortran order is used as the storage of Q. An `accuracy` allows
    Q to lose up to that much orthogonality, which often halves the time.
    """
    q, pending, triangle = _deferred_qr(_workspace(a, overwrite), accuracy)
    if pending is not None:
        _divide(q, pending)
    return q, triangle


def rotate(tall: Array, rotation: Array) -> None:
    """Write `tall @ rotation` over its first columns. Fresh memory costs more than the flops."""
    step = max(TILE_ENTRIES // 2 // max(len(rotation), 1), len(rotation))  # a band and its product
    for start in range(0, len(tall), step):
        band = tall[start : start + step]
        band[:, : rotation.shape[1]] = multiply(band, rotation)


def largest_entries(vectors: Array) -> tuple[Array, Array]:
    """The index of each row's entry of largest modulus. Few rows' moduli are held at a time."""
    step = max(CACHED_ENTRIES // max(vectors.shape[1], 1), 1)
    bands = (vectors[first : first + step] for first in range(0, max(len(vectors), 1), step))
    return np.arange(len(vectors)), np.concatenate([np.abs(one).argmax(axis=1) for one in bands])


def fix_signs(vectors: Array) -> Array:
    """The sign rule: turn each row, in place, so that its entry of largest modulus is positive.

    Returns the signs that were divided out, by which the other side's vectors are multiplied.
    """
    largest = largest_entries(vectors)
    signs = np.sign(vectors[largest])
    vectors *= signs.conj()[:, None]
    vectors[largest] = vectors[largest].real
    return np.asarray(signs)


def _rotate(basis: Array, pending: Array | None, rotation: Array) -> Array:
    """`basis pending^-1 rotation`, written over `basis` if it is large."""
    if pending is not None:
        rotation = blas("trsm", basis)(1, pending, rotation)
    if basis.size <= CACHED_ENTRIES or rotation.shape[0] != rotation.shape[1]:
        return multiply(basis, rotation)
    rotate(basis, rotation)
    return basis


def product_svd(
    left: Array,
    right: Array,
    *,
    core: Array | None = None,
    overwrite: bool = False,
    accuracy: float = 0.0,
) -> tuple[Array, Array, Array]:
    """The thin SVD (U, s, Vh) of `left @ core @ right`, in O((m + n) k^2) flops for a k x k core.

    Both factors are orthogonalized in full before a small matrix is decomposed: cutting either
    one first is wrong unless it has low rank on its own. With `overwrite`, a `left` in Fortran
    order and a `right` in C order may become the storage of U and Vh. `accuracy` is as in
    `tall_qr`.
    """
    dtype = np.result_type(left, right)
    (x, x_pending, x_triangle), (y, y_pending, y_triangle) = (
        _deferred_qr(_workspace(factor.astype(dtype, copy=False), overwrite), accuracy)
        for factor in (left, right.T)
    )
    if core is not None:
        x_triangle = multiply(x_triangle, core)
    u, values, vh = svd(multiply(x_triangle, y_triangle.T))
    return _rotate(x, x_pending, u), values, _rotate(y, y_pending, vh.T).T
