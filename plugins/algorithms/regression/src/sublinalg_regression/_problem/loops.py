"""The two loops that BLAS lacks, compiled. Importing this module imports numba."""

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array

_BAND_ROWS = 512  # terms in a sum, whose rows also stay in cache


def _add_signed_rows(a: Array, codes: Array, first: int, out: Array) -> None:
    """Add each row of `a`, from column `first`, to the rows `codes // 2`; an odd code subtracts."""
    width = out.shape[1]
    by_rows = a.strides[1] == a.itemsize
    band = np.empty((1 if by_rows else 32, width), out.dtype)
    for start in range(0, len(a), len(band)):
        count = min(len(band), len(a) - start)
        if by_rows:
            source, copy = a[start, first : first + width], band[0]
            for j in range(width):
                copy[j] = source[j]
        else:
            for j in range(width):
                for i in range(count):
                    band[i, j] = a[start + i, first + j]
        for i in range(count):
            row = band[i]
            for code in codes[start + i]:
                target, sign = out[code >> 1], 1.0 - 2.0 * (code & 1)
                for j in range(width):
                    target[j] += sign * row[j]


def _fused_by_rows(a: Array, x: Array, residual: Array, gradient: Array) -> None:
    """`residual -= a x`, then `gradient += a^H residual`, with each row read from memory once."""
    for start in range(0, len(a), _BAND_ROWS):
        partial = np.zeros_like(gradient)  # short sums keep rounding small
        for i in range(start, min(start + _BAND_ROWS, len(a))):
            row, total = a[i], residual[i] * 0
            for j in range(len(row)):
                total += row[j] * x[j]
            total = residual[i] - total
            residual[i] = total
            for j in range(len(row)):
                partial[j] += np.conj(row[j]) * total
        gradient += partial


def _fused_by_columns(at: Array, first: int, x: Array, residual: Array, gradient: Array) -> None:
    """Likewise from the transpose, for the rows from `first`, a cached band at a time."""
    grouped = len(at) - len(at) % 4  # four columns at a time keep the memory busy
    for start in range(0, len(residual), _BAND_ROWS):
        part = residual[start : start + _BAND_ROWS]
        low, high = first + start, first + start + len(part)
        product = np.zeros_like(part)
        for j in range(0, grouped, 4):
            a, b = at[j, low:high], at[j + 1, low:high]
            c, d = at[j + 2, low:high], at[j + 3, low:high]
            xa, xb, xc, xd = x[j], x[j + 1], x[j + 2], x[j + 3]
            for i in range(len(part)):
                product[i] += a[i] * xa + b[i] * xb + c[i] * xc + d[i] * xd
        for j in range(grouped, len(at)):
            product += at[j, low:high] * x[j]
        part -= product
        for j in range(0, grouped, 4):
            a, b = at[j, low:high], at[j + 1, low:high]
            c, d = at[j + 2, low:high], at[j + 3, low:high]
            ga = gb = gc = gd = part[0] * 0
            for i in range(len(part)):
                ga += np.conj(a[i]) * part[i]
                gb += np.conj(b[i]) * part[i]
                gc += np.conj(c[i]) * part[i]
                gd += np.conj(d[i]) * part[i]
            gradient[j] += ga
            gradient[j + 1] += gb
            gradient[j + 2] += gc
            gradient[j + 3] += gd
        for j in range(grouped, len(at)):
            gradient[j] += np.sum(np.conj(at[j, low:high]) * part)


# Reordering sums lets them vectorize; inf and NaN must still spread.
_compile = storage.caching(numba.njit, nogil=True, fastmath={"reassoc", "contract"})
add_signed_rows = _compile(_add_signed_rows)
fused_by_rows = _compile(_fused_by_rows)
fused_by_columns = _compile(_fused_by_columns)
