"""The mean and the spread of each column, from one pass in the way that suits the storage."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix, passes, remote, threads
from sublinalg.protocols import Array

_CACHED_ENTRIES = 2**16  # doubles that stay in a core's own cache
_PANEL_ENTRIES = 2**22
_FEWEST_LINES = 16  # that an operator is asked for at a time
# Subtracting a mean of so many spreads after a product loses under one digit. A sparse column with
# such a mean is over 94% full.
_HEAVY = 4


@attrs.frozen(eq=False)
class Moments:
    """Of each column, in double precision."""

    mean: Array
    norms: Array | None
    """The lengths of the centred columns; None if they are too dear to find."""
    error: float = 0.0
    """If they come from an approximation, its error over the lengths that are used."""

    def uncentred(self, rows: int) -> "Moments":
        norms = None if self.norms is None else np.hypot(self.norms, rows**0.5 * abs(self.mean))
        return Moments(np.zeros_like(self.mean), norms, self.error)

    def heavy(self, rows: int) -> Array:
        """The columns whose mean is large against their spread."""
        assert self.norms is not None
        return np.flatnonzero(math.sqrt(rows) * np.abs(self.mean) > _HEAVY * self.norms)

    def with_exact(self, matrix: Matrix, cols: Array) -> "Moments":
        """With these columns read whole."""
        assert self.norms is not None
        mean, norms = self.mean.copy(), self.norms.copy()
        if len(cols):
            exact = dense_moments(matrix.part(cols=cols))
            mean[cols], norms[cols] = exact.mean, exact.norms
        return Moments(mean, norms, self.error)


def dense_moments(matrix: Matrix) -> Moments:
    """Sums of the differences from the first row, in which a large mean has cancelled already."""
    first = matrix.block([0], slice(None))[0].astype(np.result_type(matrix.dtype, float))
    function, everything = functools.partial(_sums, first), slice(None)
    if is_summed_remotely(matrix):
        sums = remote.backend_of(matrix).sum_chunks(function)  # type: ignore[union-attr]
    elif passes.has_bands(matrix) and not passes.is_wide(matrix):
        sums = passes.sum_bands(matrix, functools.partial(function, cols=everything))
        if not np.isfinite(sums).all():
            matrix.matmat(np.zeros(len(first), matrix.dtype) + 1)  # names an entry that is to blame
    else:
        sums = np.zeros((2, len(first)), first.dtype)
        for cols, tile in _tiles(matrix):
            sums[:, cols] += function(tile, cols)
    return _from_sums(first, sums, matrix.shape[0])


def is_summed_remotely(matrix: Matrix) -> bool:
    return hasattr(remote.backend_of(matrix), "sum_chunks")


def _tiles(matrix: Matrix) -> Iterator[tuple[slice, Array]]:
    (m, n), everything = matrix.shape, slice(None)
    if matrix.traits.cheap_entries or m >= n:
        return ((cols, tile) for _, cols, tile in matrix.tiles())
    step = max(_PANEL_ENTRIES // n, _FEWEST_LINES)  # a wide operator has fewer rows to give
    panels = (slice(start, min(start + step, m)) for start in range(0, m, step))
    return ((everything, matrix.block(rows, everything)) for rows in panels)


def _sums(origin: Array, tile: Array, cols: slice) -> Array:
    """Two rows: the sums of the tile's differences from `origin`, and of their squares."""
    origin, (m, n) = origin[cols], tile.shape
    sums = np.zeros((2, n), origin.dtype)
    by_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
    width = min(n, _CACHED_ENTRIES // 16) if by_rows else max(_CACHED_ENTRIES // m, 1)
    height = _CACHED_ENTRIES // width
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for left in range(0, n, width):
            across = slice(left, left + width)
            for top in range(0, m, height):
                moved = tile[top : top + height, across] - origin[across]
                sums[0, across] += np.einsum("ij->j", moved)
                sums[1, across] += np.einsum("ij,ij->j", moved, moved.conj())
    return sums


def _from_sums(origin: Array, sums: Array, rows: int) -> Moments:
    squares, limits = sums[1].real, np.finfo(float)
    if not squares.max() < limits.max / len(squares):
        raise InputError("The variances are too large for double precision. Scale the data down.")
    if squares.max() < limits.tiny / limits.eps and sums[0].any():
        raise InputError("The variances are too small for double precision. Scale the data up.")
    offset = sums[0] / rows
    return Moments(origin + offset, np.sqrt(np.maximum(squares - rows * np.abs(offset) ** 2, 0)))


def sparse_moments(matrix: Matrix, pieces: Iterator[tuple[Any, Any, Any]]) -> Moments:
    """Sums over the nonzeros. Those of a heavy column cancel, so it is read again."""
    (m, n), dtype = matrix.shape, np.result_type(matrix.dtype, float)
    sums = np.zeros((2, n), dtype)
    for _, cols, piece in pieces:
        if piece.nnz:
            sums[:, cols] += _sparse_sums(piece, dtype)
    rough = _from_sums(np.zeros(n), sums, m)
    return rough.with_exact(matrix, rough.heavy(m))


def _sparse_sums(piece: Any, dtype: np.dtype[Any]) -> Array:
    by_rows, starts = piece.format == "csr", piece.indptr
    # The runs are fixed, so that the sums do not depend on the number of threads.
    cuts = np.flatnonzero(np.diff(starts[:-1] // (_PANEL_ENTRIES // 4))) + 1
    edges = [0, *cuts.tolist(), len(starts) - 1]
    parts: dict[int, Array] = {}

    def add(run: int) -> None:
        own = starts[edges[run] : edges[run + 1] + 1]
        entries = piece.data[own[0] : own[-1]].astype(dtype), piece.indices[own[0] : own[-1]].copy()
        shape = (len(own) - 1, piece.shape[1]) if by_rows else (piece.shape[0], len(own) - 1)
        part = type(piece)((*entries, own - own[0]), shape)
        part.sum_duplicates()
        ones = np.ones(shape[0], dtype)
        first = ones @ part
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            part.data *= part.data.conj()
        parts[run] = np.array([first, ones @ part])

    threads.run_all(add, range(len(edges) - 1), threads.available())
    ordered = [parts[run] for run in sorted(parts)]
    return np.asarray(sum(ordered[1:], ordered[0]) if by_rows else np.hstack(ordered))
