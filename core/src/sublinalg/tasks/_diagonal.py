"""What the blocks along the diagonal tell `hierarchical` about the accuracy that a solve needs."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg.hierarchy._scaling import huge_entries

_LOOSEST = {64: 1e-10, 32: 1e-5}  # by bits; two thirds of the digits, as a solve loses some
_TIGHTEST = 45  # times eps, which compressors still reach
_SOLVE_ERROR = 1e-6  # the relative error that a solve should have by default
_BLOCKS, _SIDE, _ROWS = 4, 48, 4  # under 10,000 entries, and four rows for the norm


def loosest_tol(matrix: Matrix) -> float:
    return _LOOSEST[np.finfo(matrix.dtype).bits]


def default_tol(matrix: Matrix, order: Array) -> float:
    """So that the error is a millionth of the least eigenvalue, as far as a few blocks show that.

    Close points make a kernel's block nearly singular, so that its least eigenvalue is the noise.
    """
    n, loosest, eps = len(order), loosest_tol(matrix), float(np.finfo(matrix.dtype).eps)
    if n <= _BLOCKS * _SIDE or not matrix.traits.cheap_entries:
        return loosest
    indices = order[np.linspace(0, n - _SIDE, _BLOCKS).astype(np.intp)[:, None] + np.arange(_SIDE)]
    values = np.array(
        [linalg.singular_values(one) for one in matrix.blocks(indices, indices)], float
    )
    least, rows = float(values[:, -1].min()), indices[:, _SIDE // 2]
    if least <= linalg.Rounding.UNATTAINABLE * eps * values.max():  # there is no noise yet
        return loosest
    norm = linalg.norm(matrix.block(rows, slice(None))) * math.sqrt(n / _ROWS)
    wanted = 10 ** math.floor(math.log10(_SOLVE_ERROR * least / norm) + 0.5)
    return float(min(max(wanted, _TIGHTEST * eps), loosest))


def without_peaks(matrix: Matrix) -> tuple[Matrix, Array | None]:
    """The matrix with huge diagonal entries cut down, lest they set the scale; and the excess."""
    diagonal = matrix.diagonal(by_blocks=True)
    if diagonal is None:
        return matrix, None
    is_huge, usual = huge_entries(diagonal)
    if not is_huge.any():
        return matrix, None

    def block(rows: Array, cols: Array) -> Array:
        values, places = matrix.block(rows, cols), np.flatnonzero(is_huge[rows])
        down, across = np.nonzero(rows[places, None] == cols)
        values[places[down], across] = usual
        return values

    cut = np.where(is_huge, usual, diagonal).astype(matrix.dtype)
    view = Matrix.from_function(
        block, matrix.shape, dtype=matrix.dtype, diagonal=cut.copy, points=matrix.points
    )
    view._source._is_evaluated = True  # its entries are those of `matrix`, wherever that has them
    return view, diagonal - cut
