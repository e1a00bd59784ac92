"""Sweeps over a CSR matrix with careful sums, compiled. Importing this module imports numba."""

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array


def _gradient(starts: Array, cols: Array, data: Array, x: Array, b: Array, out: Array) -> float:
    """Add A^H r to `out[:, 0]` and its rounding errors to `out[:, 1]` (Knuth); give norm(r)^2."""
    squares = partial = 0.0
    for i in range(len(starts) - 1):
        fitted = x[0] * 0
        for k in range(starts[i], starts[i + 1]):
            fitted += data[k] * x[cols[k]]
        residual = b[i] - fitted
        partial += (residual * np.conj(residual)).real
        if i % 1024 == 0:
            squares, partial = squares + partial, 0.0
        for k in range(starts[i], starts[i + 1]):
            term, old = np.conj(data[k]) * residual, out[cols[k], 0]
            new = old + term
            taken = new - old
            out[cols[k], 0] = new
            out[cols[k], 1] += (old - (new - taken)) + (term - taken)
    return squares + partial


def _measure(cols: Array, data: Array, out: Array) -> None:
    """For each column: its largest modulus, its squared norm over that one's, its least nonzero."""
    for k in range(len(data)):
        size, j = np.float64(abs(data[k])), cols[k]
        if size > out[j, 0]:
            out[j, 1] = 1 + out[j, 1] * (out[j, 0] / size) ** 2
            out[j, 0] = size
        elif size > 0:
            out[j, 1] += (size / out[j, 0]) ** 2
        if 0 < size < out[j, 2]:
            out[j, 2] = size


_compile = storage.caching(numba.njit, nogil=True)
gradient, measure = _compile(_gradient), _compile(_measure)
