"""The residual r and the gradient A^H r, from one pass.

The sums are short. Sorted categorical data gives long runs of equal terms, whose roundings add up
and do not cancel. One sum over a million rows would show a backward error of 20,000 eps.
"""

import functools
import math

import numpy as np

from sublinalg import Matrix, drawn, linalg, threads
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._problem.rows import SHARES, over_rows, pieces, require_finite

COMPILED_FROM = 2**22  # entries; below this, loading numba would take longer than the work
_MOST_FUSED = 3  # right-hand sides; for more, BLAS reuses each entry well enough
_CACHED_ENTRIES = 2**19  # so that a band's second product finds it in cache
_ROWS = 1024  # terms in a sum, which is then off by about 30 eps at worst
_UNCOPIED_WORK = 2**19  # multiplications, below which OpenBLAS does not copy its operands
_PARTIAL_SUMS = 2**22  # 32 MiB of them
_RESCALINGS = 1.0, 2 / 3, 0.83, 10 / 11, 0.57, 0.77  # no powers of two, so each rounds its own way


def descend(
    problem: Problem, x: Array, rhs_scales: Array | None, lengths: Array
) -> tuple[Array, Array]:
    """For r = B rhs_scales - A x, in one pass: A^H r - ridge x, and the norm of each column of r.

    Without `rhs_scales`, B is taken as zero. `lengths` are about those of A's columns.
    """
    matrix, penalty = problem.matrix, problem.ridge * x

    def rhs() -> Array:
        if rhs_scales is None:
            return np.zeros((matrix.shape[0], x.shape[1]), x.dtype, order="F")
        b = problem.rhs.read_in_place()
        b = problem.rhs.to_dense() if b is None else b
        return np.asarray(np.multiply(b, rhs_scales, dtype=x.dtype, order="F"))

    if matrix.traits.cheap_products:
        residual = rhs() - matrix.matmat(x)
        # Only a true residual's gradient cancels to rounding; a step's is spared the care.
        if rhs_scales is None:
            gradient = matrix.rmatmat(residual) - penalty
        elif matrix.traits.sparse:
            gradient = _sparse_gradient(matrix, residual) - penalty
        else:
            gradient = _operator_gradient(matrix, residual, penalty, lengths)
        return gradient, linalg.column_norms(residual)
    large = math.prod(matrix.shape) >= COMPILED_FROM and x.shape[1] <= _MOST_FUSED
    if large and (array := matrix.read_in_place()) is not None:
        residual = rhs()
        gradients = [_fused(array, x[:, j].copy(), residual[:, j]) for j in range(x.shape[1])]
        gradient, norms = np.column_stack(gradients), linalg.column_norms(residual)
    else:
        band = functools.partial(_descend_band, np.ascontiguousarray(x), rhs_scales)
        gradient, norms = over_rows(problem, band, _add, entries=_CACHED_ENTRIES, min_rows=64)
    require_finite(problem, gradient)
    return gradient - penalty, norms


def _descend_band(x: Array, rhs_scales: Array | None, a: Array, b: Array) -> tuple[Array, Array]:
    a = a.astype(x.dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        gradient, residual = _dense_descent(a, x, None if rhs_scales is None else b * rhs_scales)
        return gradient, linalg.column_norms(residual)


def _add(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    gradients, norms = zip(*parts, strict=True)
    return functools.reduce(np.add, gradients), functools.reduce(np.hypot, norms)


def _fused(array: Array, x: Array, residual: Array) -> Array:
    from sublinalg_regression._problem import loops

    chunks = list(pieces(len(array), -(-len(array) // SHARES)))
    sums = np.zeros((len(chunks), len(x)), x.dtype)

    def work(index: int) -> None:
        rows = chunks[index]
        if abs(array.strides[1]) <= abs(array.strides[0]):
            loops.fused_by_rows(array[rows], x, residual[rows], sums[index])
        else:
            loops.fused_by_columns(array.T, rows.start, x, residual[rows], sums[index])

    threads.run_all(work, range(len(chunks)), threads.available())
    total: Array = sums.sum(axis=0)
    return total


def _dense_descent(a: Array, x: Array, b: Array | None) -> tuple[Array, Array]:
    """A^H r and r = b - A x, in bands that are small enough for BLAS to multiply without copies."""
    (m, d), count = a.shape, x.shape[1]
    height = min(max(_UNCOPIED_WORK // (d * count), 16), _ROWS)
    whole = m - m % height
    adjoint, residual = np.zeros((count, d), x.dtype), np.empty((m, count), x.dtype)
    for rows, step in ((slice(0, whole), height), (slice(whole, m), m - whole)):
        if rows.start < rows.stop:
            bands, parts = a[rows].reshape(-1, step, d), residual[rows].reshape(-1, step, count)
            np.matmul(bands, x, out=parts)
            np.subtract(0 if b is None else b[rows], residual[rows], out=residual[rows])
            adjoint += (parts.conj().transpose(0, 2, 1) @ bands).sum(axis=0)
    return adjoint.conj().T, residual


def _sparse_gradient(matrix: Matrix, residual: Array) -> Array:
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


def _operator_gradient(matrix: Matrix, residual: Array, penalty: Array, lengths: Array) -> Array:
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
