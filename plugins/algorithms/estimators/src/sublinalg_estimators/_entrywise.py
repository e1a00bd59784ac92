"""The Frobenius and Chebyshev norms of a matrix and of its residual, a tile at a time.

Each gives the two norms, and the size of each column of the residual.
"""

import math
from collections.abc import Iterator

import numpy as np

from sublinalg import LowRank, Matrix, linalg
from sublinalg.protocols import Approximation, Array

_TILE_SIDE = 512  # 2 MiB of doubles, which stay in cache
_THINNEST = 16  # with fewer rows, the call is most of the work
_LEAST_BAND = 128  # rows; BLAS is slow on fewer


def _tile_shape(matrix: Matrix, m: int, n: int) -> tuple[int, int]:
    if not matrix.traits.cheap_entries:  # a product gives a whole column, however little is kept
        long, short = max(m, n), max(_TILE_SIDE**2 // max(m, n), _THINNEST)
    else:
        short = max(min(m, n, _TILE_SIDE), 1)
        long = _TILE_SIDE**2 // short
    return (long, short) if m >= n else (short, long)


def _tiles(
    matrix: Matrix, approximation: Approximation, rows: range, cols: Array | None = None
) -> Iterator[tuple[Array | slice, Array, Array]]:
    """The columns, the entries and the residual of each tile of a submatrix."""
    n = matrix.shape[1] if cols is None else len(cols)
    height, width = _tile_shape(matrix, len(rows), n)
    for top in rows[::height]:
        down = slice(top, min(top + height, rows.stop))
        for left in range(0, n, width):
            piece = slice(left, min(left + width, n))
            across = piece if cols is None else cols[piece]
            tile = matrix.block(down, across)
            yield across, tile, tile - approximation.block(down, across)


def chebyshev(
    matrix: Matrix, approximation: Approximation, rng: np.random.Generator
) -> tuple[float, float, Array]:
    size, missed = 0.0, np.zeros(matrix.shape[1])
    for cols, tile, residual in _tiles(matrix, approximation, range(matrix.shape[0])):
        size = max(size, float(np.abs(tile).max()))
        missed[cols] = np.maximum(missed[cols], np.abs(residual).max(axis=0))
    return size, float(missed.max()), missed


def frobenius(
    matrix: Matrix, approximation: Approximation, rng: np.random.Generator
) -> tuple[float, float, Array]:
    m, n = matrix.shape
    height = max(math.isqrt(m + n), _LEAST_BAND)
    sparse = matrix.traits.sparse and min(m, n) > 4 * height
    factored = approximation if sparse and isinstance(approximation, LowRank) else None
    size, missed = 0.0, np.zeros(n)
    for top in range(0, m, m if factored is None else height):
        rows, nonzero = range(m), None
        if factored is not None:
            rows = range(top, min(top + height, m))
            nonzero = _nonzero_columns(matrix, rows, rng)
            elsewhere = _column_norms(factored, rows)
            elsewhere[nonzero] = 0
            np.hypot(missed, elsewhere, out=missed)
        for cols, tile, residual in _tiles(matrix, approximation, rows, nonzero):
            size = math.hypot(size, linalg.norm(tile))
            missed[cols] = np.hypot(missed[cols], linalg.column_norms(residual))
    return size, linalg.norm(missed), missed


def _nonzero_columns(matrix: Matrix, rows: range, rng: np.random.Generator) -> Array:
    """Those in which a random combination of the rows is nonzero: all, with probability 1."""
    weights = np.zeros(matrix.shape[0])
    weights[rows.start : rows.stop] = rng.uniform(1, 2, len(rows))
    return np.flatnonzero(matrix.rmatmat(weights))


def _column_norms(approximation: LowRank, rows: range) -> Array:
    """The norm of each column within these rows, from the factors."""
    u, values, vh = approximation.svd(copy=False)
    triangle = linalg.tall_qr(u[rows.start : rows.stop])[1]
    return linalg.column_norms(linalg.multiply(triangle * values, vh))
