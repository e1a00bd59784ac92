"""The compiled loops, for distances and for the diagonal. Importing this module imports numba."""

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array


def _fill(few: Array, many: Array, inverse_scale: float, power: int, out: Array) -> None:
    """`out[i, j] = (|few[i] - many[j]| inverse_scale) ** power`, for a power of 2, 1 or -1.

    Differences are taken first, so that points far from the origin lose no accuracy.
    """
    # With a row for each coordinate, the inner loops are contiguous and vectorize.
    coordinates = np.ascontiguousarray(many.T)
    for i in range(few.shape[0]):
        row = out[i]
        row[:] = 0.0
        for axis in range(few.shape[1]):
            origin, others = few[i, axis], coordinates[axis]
            for j in range(len(row)):
                row[j] += ((others[j] - origin) * inverse_scale) ** 2
        if power == 1:
            for j in range(len(row)):
                row[j] = np.sqrt(row[j])
        elif power == -1:
            for j in range(len(row)):
                row[j] = 1.0 / np.sqrt(row[j])


_compile = storage.caching(numba.njit, nogil=True, error_model="numpy")
_compiled_fill = _compile(_fill)


def _fill_stack(x: Array, y: Array, inverse_scale: float, power: int, out: Array) -> None:
    for k in range(len(out)):
        _compiled_fill(x[k], y[k], inverse_scale, power, out[k])


_compiled_fill_stack = _compile(_fill_stack)


def _matches(rows: Array, cols: Array) -> Array:
    """The columns (k, i, j) for which `rows[k, i] == cols[k, j]`."""
    counts = np.zeros(rows.shape, np.intp)
    for k in range(len(rows)):
        others = cols[k]
        for i in range(rows.shape[1]):
            row, count = rows[k, i], 0
            for j in range(len(others)):  # this one vectorizes, and most rows have no match
                count += others[j] == row
            counts[k, i] = count
    found, place = np.empty((3, counts.sum()), np.intp), 0
    for k in range(len(rows)):
        for i in range(rows.shape[1]):
            for j in range(cols.shape[1] if counts[k, i] else 0):
                if cols[k, j] == rows[k, i]:
                    found[0, place], found[1, place], found[2, place] = k, i, j
                    place += 1
    return found


_compiled_matches = _compile(_matches)


def matches(rows: Array, cols: Array) -> Array:
    """Where a stack of blocks with these indices meets the diagonal: block, row and column."""
    found: Array = _compiled_matches(np.array(rows, np.intp), np.array(cols, np.intp))
    return found


def distance_powers(x: Array, y: Array, length_scale: float, power: int) -> Array:
    """The scaled distances between two sets of points, to a power of 2, 1 or -1.

    Two stacks of such sets give a stack.
    """
    if x.ndim == 3:
        stack = np.empty((len(x), x.shape[1], y.shape[1]))
        _compiled_fill_stack(x, y, 1.0 / length_scale, power, stack)
        return stack
    few, many = (x, y) if len(x) <= len(y) else (y, x)
    out = np.empty((len(few), len(many)))
    _compiled_fill(few, many, 1.0 / length_scale, power, out)
    return out if len(x) <= len(y) else out.T
