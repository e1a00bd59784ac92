"""The points that a square matrix's indices stand for."""

import numpy as np
from numpy.typing import ArrayLike

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, numeric_array, read_only


def as_points(points: ArrayLike, n: int) -> Array:
    """A checked n x d array of float64. A complex coordinate counts as two."""
    array = numeric_array(points, "points")
    if array.ndim not in (1, 2) or len(array) != n or array.size == 0:
        raise InputError(
            f"points has shape {array.shape}. Give {n} points, one for each row of the matrix."
        )
    wide = np.complex128 if array.dtype.kind == "c" else np.float64
    array = np.ascontiguousarray(array.reshape(n, -1), wide).view(np.float64)
    if (bad := ~np.isfinite(array).all(axis=1)).any():
        raise InputError(f"Point {bad.argmax()} is not finite. Replace it.")
    return read_only(array)
