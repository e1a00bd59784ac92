"""A table too large to load, as a matrix whose chunks are its batches."""

import itertools
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_files._tables._table import Batch, Table


def streamed(
    table: Table, convert: Callable[[Batch], Array], heights: Sequence[int], width: int, dtype: Any
) -> Matrix:
    """`convert` gives a batch's complete rows, of which `heights` has the numbers."""
    reader = _Reader(table, convert, heights)
    chunks = [height for height in heights if height], width
    return Matrix.from_chunks(reader, (sum(heights), width), dtype=dtype, chunks=chunks)


def _close(walks: list[Generator[Batch, None, None]]) -> None:
    while walks:
        walks.pop().close()


class _Reader:
    """It goes on from where it was, and starts again to go back: text has no index."""

    def __init__(
        self, table: Table, convert: Callable[[Batch], Array], heights: Sequence[int]
    ) -> None:
        self.table, self.convert, self.heights = table, convert, heights
        self.ends = np.cumsum(heights)
        self._walks: list[Generator[Batch, None, None]] = []
        self._next = 0
        weakref.finalize(self, _close, self._walks)

    def __call__(self, rows: slice, _: slice) -> tuple[Array, int]:
        first, last = np.searchsorted(self.ends, [rows.start, rows.stop - 1], "right").tolist()
        if first < self._next or not self._walks:
            _close(self._walks)
            self._walks.append(self.table.batches())
            self._next = 0
        start, self._next = self._next, len(self.heights)  # so that an error leads to a new start
        batches = list(itertools.islice(self._walks[0], first - start, last + 1 - start))
        parts = list(map(self.convert, batches))
        if list(map(len, parts)) != list(self.heights[first : last + 1]):
            raise InputError("The table has changed since it was opened. Open it again.")
        self._next = last + 1
        return np.concatenate(parts), sum(batch.size for batch in batches)
