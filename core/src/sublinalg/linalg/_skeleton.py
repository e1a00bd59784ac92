"""The middle factor of a CUR approximation, and how many columns and rows it needs.

With C = Qc Tc and R^T = Qr Tr, the `core` of an approximation L is Qc^H L conj(Qr).
"""

import numpy as np

from sublinalg._base.types import Array
from sublinalg.linalg._factor import least_squares, svd
from sublinalg.linalg._norms import column_norms, tail_norms


def skeleton_errors(core: Array) -> Array:
    """For k from 0, the norm of the square `core` outside its leading k rows and columns."""
    return tail_norms(np.hypot(column_norms(np.triu(core)), column_norms(np.tril(core, -1).T)))


def nucleus(core: Array, c_triangle: Array, r_triangle: Array, count: int) -> tuple[Array, Array]:
    """X and Y that bring C X Y R closest to L, for the leading `count` columns and rows."""
    u, values, vh = svd(core[:count, :count])
    x = least_squares(c_triangle[:count, :count], u * np.sqrt(values))
    return x, least_squares(r_triangle[:count, :count], vh.T * np.sqrt(values)).T
