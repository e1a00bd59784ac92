"""A^H r in short sums.

Sorted categorical data gives long runs of equal terms, whose roundings add up and do not cancel.
In one sum over a million rows they would pass for a backward error of 20,000 eps.
"""

import numpy as np

from sublinalg import Matrix, drawn, linalg
from sublinalg.protocols import Array

_ROWS, _SLAB_WORK = 1024, 2**19
_PARTIAL_SUMS = 2**22
_RESCALINGS = 1.0, 2 / 3, 0.83, 10 / 11, 0.57, 0.77


def dense_descent(a: Array, x: Array, b: Array | None) -> tuple[Array, Array]:
    """A^H r and r = b - A x, in slabs that are small enough for BLAS to multiply without copies."""
    (m, d), count = a.shape, x.shape[1]
    height = min(max(_SLAB_WORK // (d * count), 16), _ROWS)
    whole = m - m % height
    adjoint, residual = np.zeros((count, d), x.dtype), np.empty((m, count), x.dtype)
    for rows, step in ((slice(0, whole), height), (slice(whole, m), m - whole)):
        if rows.start < rows.stop:
            slabs, parts = a[rows].reshape(-1, step, d), residual[rows].reshape(-1, step, count)
            np.matmul(slabs, x, out=parts)
            np.subtract(0 if b is None else b[rows], residual[rows], out=residual[rows])
            adjoint += (parts.conj().transpose(0, 2, 1) @ slabs).sum(axis=0)
    return adjoint.conj().T, residual


def sparse_gradient(matrix: Matrix, residual: Array) -> Array:
    """By a multiplier that has a column for each band of each residual."""
    (m, d), count = matrix.shape, residual.shape[1]
    bands = min(m // _ROWS, _PARTIAL_SUMS // (d * count))
    if bands <= 1:
        return matrix.rmatmat(residual)
    rows = np.broadcast_to(np.arange(m)[:, None], residual.shape)
    cols = rows * bands // m * count + np.arange(count)
    sums = matrix.sketch_rows(drawn.from_entries((m, bands * count), rows, cols, residual))
    gradient: Array = sums.reshape(bands, count, d).sum(axis=0).conj().T
    return gradient


def operator_gradient(matrix: Matrix, residual: Array, penalty: Array, lengths: Array) -> Array:
    """A^H r - penalty, without the part that the operator's own rounding explains.

    Its sums cannot be cut short. Multiples of r are rounded differently, so the spread of their
    products measures the error. No more is put down to rounding than a long sum can have.
    """
    gradient = matrix.rmatmat(residual) - penalty
    m, eps = matrix.shape[0], float(np.finfo(matrix.dtype).eps)
    most = eps * m / 16 * lengths * linalg.column_norms(residual)
    if m <= _ROWS or not (np.abs(gradient) <= most).all(axis=0).any():
        return np.asarray(gradient)
    others = (matrix.rmatmat(residual * scale) / scale - penalty for scale in _RESCALINGS[1:])
    repeats = np.array([gradient, *others])
    mean = repeats.mean(axis=0)
    noise = np.minimum(2 * np.abs(repeats - mean).max(axis=0), most)
    return np.asarray(np.sign(mean) * np.maximum(np.abs(mean) - noise, 0))
