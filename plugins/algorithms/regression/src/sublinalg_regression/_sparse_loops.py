"""Sweeps over the rows of a CSR matrix, compiled. Importing this module imports numba.

A row is used for A v and then for A^H (A v) while it is in cache, so no vector of length m is made.
"""

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array


def _normal_one(starts: Array, cols: Array, data: Array, v: Array, out: Array, sums: Array) -> None:
    """`out += A^H A v` and `sums = norm(A v)^2`, for one column."""
    squares = 0.0
    for i in range(len(starts) - 1):
        total = v[0, 0] * 0
        for k in range(starts[i], starts[i + 1]):
            total += data[k] * v[cols[k], 0]
        squares += (total * np.conj(total)).real
        for k in range(starts[i], starts[i + 1]):
            out[cols[k], 0] += np.conj(data[k]) * total
    sums[0] = squares


def _normal_four(
    starts: Array, cols: Array, data: Array, v: Array, out: Array, sums: Array
) -> None:
    """Likewise for four."""
    flat, into = v.reshape(-1), out.reshape(-1)
    one, two, three, four = _OFFSETS
    sa = sb = sc = sd = 0.0
    for i in range(len(starts) - 1):
        a = b = c = d = flat[0] * 0
        for k in range(starts[i], starts[i + 1]):
            entry, j = data[k], cols[k] * four
            a += entry * flat[j]
            b += entry * flat[j + one]
            c += entry * flat[j + two]
            d += entry * flat[j + three]
        sa += (a * np.conj(a)).real
        sb += (b * np.conj(b)).real
        sc += (c * np.conj(c)).real
        sd += (d * np.conj(d)).real
        for k in range(starts[i], starts[i + 1]):
            entry, j = np.conj(data[k]), cols[k] * four
            into[j] += entry * a
            into[j + one] += entry * b
            into[j + two] += entry * c
            into[j + three] += entry * d
    sums[0], sums[1], sums[2], sums[3] = sa, sb, sc, sd


def _gradient(starts: Array, cols: Array, data: Array, x: Array, b: Array, out: Array) -> float:
    """Add A^H r to `out[:, 0]` and its rounding errors to `out[:, 1]`; give norm(r)^2."""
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


_OFFSETS = tuple(map(np.uint64, (1, 2, 3, 4)))  # unsigned, so that no index is tested for its sign
_compile = storage.caching(numba.njit, nogil=True, fastmath={"contract"})
_compile_exactly = storage.caching(numba.njit, nogil=True)
normal_one, normal_four = _compile(_normal_one), _compile(_normal_four)
gradient, measure = _compile_exactly(_gradient), _compile_exactly(_measure)
