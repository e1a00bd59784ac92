"""A dense array in memory."""

import functools
import operator
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import threads
from sublinalg._base.indexing import Selection, expand, length, part, pieces
from sublinalg._base.sizes import BLOCK_ENTRIES, CACHED_ENTRIES, THREAD_ENTRIES
from sublinalg._base.types import Array, DType, working_dtype
from sublinalg.drawn._kinds import DrawnMultiplier, Sparse
from sublinalg.linalg._norms import all_finite
from sublinalg.sources._products import dense_product
from sublinalg.sources._source import LONG_RUN, FetchedSource, Traits, crossing, require_finite

_LONG_COLUMN = 2**12  # entries, which repay a step of Python
_SCATTERED = 64  # the mean distance of columns at which hardly two share a cache line


def _gather(array: Array, rows: Selection, cols: Selection) -> Array:
    """A block of an array in C order. `take` waits on memory half as long as indexing does."""
    if isinstance(cols, slice):
        return array[:, cols][rows]
    if isinstance(rows, slice):
        return array[rows].take(cols, axis=1, mode="wrap")
    positions: Array = rows[:, None] * array.shape[1] + cols
    return array.reshape(-1).take(positions, mode="wrap")


def _are_scattered(cols: Selection, size: int) -> bool:
    return not isinstance(cols, slice) and _SCATTERED * len(cols) <= size


class ArraySource(FetchedSource):
    array: Array
    traits = Traits(resident=True, in_place=True)

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = array.shape[0], array.shape[1]
        self.dtype = working_dtype(array.dtype)

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
        array = self.array
        if array.flags.forc and array.flags.aligned:  # on any other, `take` would copy it all
            if array.flags.c_contiguous:
                return _gather(array, rows, cols)
            return _gather(array.T, cols, rows).T
        if isinstance(rows, slice):
            return array[rows][:, cols]
        return array[:, cols][rows] if isinstance(cols, slice) else array[np.ix_(rows, cols)]

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        long = isinstance(rows, slice) and length(rows) >= _LONG_COLUMN and self.meter is None
        if not (long and block.flags.f_contiguous and _are_scattered(cols, self.shape[1])):
            return super().read(rows, cols, block)
        # Scattered entries arrive sooner one column at a time, and need no transposing then.
        for place, col in enumerate(expand(cols).tolist()):
            block[:, place] = self.array[rows, col]
        return require_finite(block, rows, cols)

    def diagonal(self) -> Array | None:
        return self.array.diagonal()

    def _tile_product(self, tile: Array, x: Array, adjoint: bool) -> Array:
        return dense_product(tile, x, adjoint, self.array.size)

    def _pass_tile(self, dtype: DType) -> tuple[int, int]:
        flags = self.array.flags
        if not (flags.forc and flags.aligned and self.array.dtype == dtype):
            return self._tile_shape(self.shape)
        m, n = self.shape
        if flags.c_contiguous:
            return max(LONG_RUN // n, 1), n
        return m, max(LONG_RUN // m, 1)

    def _raw_block(self, rows: Selection, cols: Selection) -> Array:
        return self._fetch(rows, cols).astype(self.dtype, copy=False)

    def multiplied(self) -> Any:
        return self.array if self.traits.in_place else None

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        if not isinstance(multiplier, Sparse):
            return super().sketch(multiplier, lines, adjoint)
        size, count, flags = self.shape[adjoint], length(lines), self.array.flags
        sketch = self._in_place(multiplier, lines, adjoint)
        if sketch is not None and all_finite(sketch):
            return sketch, size * count
        # These also find the entry that made a sketch non-finite.
        if count > size and (flags.c_contiguous if adjoint else flags.f_contiguous):
            return self._summed_sketch(multiplier, lines, adjoint), size * count
        return self._sketch_in_blocks(multiplier, lines, adjoint, CACHED_ENTRIES)

    def _summed_sketch(self, multiplier: Sparse, indices: Selection, adjoint: bool) -> Array:
        """A sum over runs of the indices, which reads a tall array once, in its stored order."""
        by_rows, size = multiplier.compact.tocsr(), self.shape[adjoint]

        def term(places: slice) -> Array:
            rows, where = by_rows[places], crossing(part(indices, places), slice(0, size), adjoint)
            return self._applied(lambda block: np.asarray(block @ rows), *where, adjoint)

        step = max(BLOCK_ENTRIES // size, 4 * multiplier.shape[1])  # a run outweighs its term
        with np.errstate(over="ignore", invalid="ignore"):
            return functools.reduce(operator.iadd, map(term, pieces(length(indices), step)))

    def _in_place(self, multiplier: Sparse, selected: Selection, adjoint: bool) -> Array | None:
        """The sketch straight from the array's memory; None if that does not apply.

        A run of rows, as one vector, is multiplied by a block diagonal of copies of B^T. That
        gathers and sums in one loop, in half the time that copying a block and multiplying take.
        """
        array, compact = self.array.T if adjoint else self.array, multiplier.compact
        usable = array.flags.c_contiguous and array.flags.aligned and array.dtype == self.dtype
        thin = 0 < compact.nnz <= 2 * length(selected)
        if not (usable and thin and np.can_cast(compact.dtype, array.dtype)):
            return None
        (size, width), count = array.shape, multiplier.shape[1]
        values = (compact.data.conj() if adjoint else compact.data).astype(array.dtype)
        indices = expand(selected)[compact.indices]

        def copies(rows: int) -> Any:
            shifts = np.arange(rows)[:, None]
            starts = np.append(compact.indptr[:-1] + compact.nnz * shifts, compact.nnz * rows)
            parts = np.tile(values, rows), (indices + width * shifts).ravel(), starts
            return scipy.sparse.csr_array(parts, (rows * count, rows * width))

        runs = list(pieces(size, max(CACHED_ENTRIES // max(compact.nnz, count), 1)))
        diagonals = {rows: copies(rows) for rows in {length(runs[0]), length(runs[-1])}}
        sketch = np.empty((size, count), array.dtype, order="F")

        def fill(piece: slice) -> None:
            sketch[piece] = (diagonals[length(piece)] @ array[piece].reshape(-1)).reshape(-1, count)

        # The loop waits on memory, and gets no threads from BLAS.
        workers = min(threads.available(), size * compact.nnz // THREAD_ENTRIES)
        threads.run_all(fill, runs, workers)
        return sketch.conj() if adjoint else sketch
