"""Where a run read, kept on a grid whose size does not depend on the matrix's."""

import threading

import attrs
import numpy as np

from sublinalg._base.indexing import Selection, expand
from sublinalg._base.types import Array, read_only
from sublinalg.linalg import multiply

_CELLS = 128  # along each axis, at most: enough for a picture, and a byte can name one
_BATCH = 256  # blocks that join the grid in one product
_LOCK = threading.Lock()


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ReadMap:
    """The entries that a run read, counted on a grid of at most 128 x 128 cells.

    Repeats are included, and so are the zeros of a sparse matrix. For a hierarchical matrix, rows
    and columns stand in the order of its tree.
    """

    counts: Array
    """For each cell, the entries read in blocks, sketches and the diagonal."""
    passes: int
    """Products and other passes over every entry. They are not in `counts`."""
    row_edges: Array
    """The first row of each cell, then the number of rows."""
    col_edges: Array
    """Likewise for the columns."""

    def __repr__(self) -> str:
        return f"<ReadMap of {self.counts.sum():,.0f} entries and {self.passes} full passes>"


class _Axis:
    def __init__(self, size: int) -> None:
        self.step = -(-size // _CELLS)
        self.edges: Array = np.append(np.arange(0, size, self.step), size)
        self.cells = len(self.edges) - 1
        self.lookup: Array | None = None
        """The cell of each index, if the indices are reordered."""

    def cells_of(self, indices: Array) -> Array:
        return indices // self.step if self.lookup is None else self.lookup.take(indices)

    def tally(self, indices: Selection) -> Selection:
        """How many of the indices each cell has. A slice is left for `table`, which is faster."""
        if isinstance(indices, slice):
            if self.lookup is None:
                return indices
            indices = expand(indices)
        return np.bincount(self.cells_of(indices), minlength=self.cells)

    def table(self, tallies: tuple[Selection, ...]) -> Array:
        """The tallies as the rows of one array."""
        ends = np.array([(t.start, t.stop) if isinstance(t, slice) else (0, 0) for t in tallies])
        edges = np.minimum(np.maximum(self.edges, ends[:, :1]), ends[:, 1:])
        table: Array = (edges[:, 1:] - edges[:, :-1]).astype(float)
        for row, tally in zip(table, tallies, strict=True):
            if not isinstance(tally, slice):
                row[:] = tally
        return table

    def stack_table(self, indices: Array) -> tuple[slice, Array]:
        """The cells that a 2-D array of indices spans, often few; and each row's tally in them."""
        cells = self.cells_of(indices)
        first, stop = int(cells.min()), int(cells.max()) + 1
        bins = cells + ((stop - first) * np.arange(len(indices)) - first)[:, None]
        counts = np.bincount(bins.ravel(), minlength=len(indices) * (stop - first))
        return slice(first, stop), counts.reshape(len(indices), -1).astype(float)


class ReadLog:
    """Gathers a `ReadMap`.

    A block adds the outer product of the tallies of its rows and of its columns, so noting it
    takes time in their number, not in that of its entries.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._down, self._across = map(_Axis, shape)
        self._counts: Array = np.zeros((self._down.cells, self._across.cells), order="F")
        self._waiting: list[tuple[Selection, Selection]] = []
        self._passes = 0

    def reorder(self, order: Array) -> None:
        """From now on, count row and column `order[i]` at place i. It takes a byte for each."""
        lookup = np.empty(len(order), np.uint8)
        lookup[order] = np.arange(len(order)) // self._down.step
        self._down.lookup = self._across.lookup = lookup

    def block(self, rows: Selection, cols: Selection) -> None:
        tallies = self._down.tally(rows), self._across.tally(cols)
        with _LOCK:
            self._waiting.append(tallies)
            if len(self._waiting) == _BATCH:
                self._settle()

    def blocks(self, rows: Array, cols: Array) -> None:
        with _LOCK:
            for start in range(0, len(rows), _BATCH):
                batch = slice(start, start + _BATCH)
                down, row_tallies = self._down.stack_table(rows[batch])
                across, col_tallies = self._across.stack_table(cols[batch])
                self._counts[down, across] += multiply(row_tallies.T, col_tallies)

    def diagonal(self) -> None:
        cuts = np.union1d(self._down.edges, self._across.edges)
        cuts = cuts[cuts <= min(self._shape)]
        cells = cuts[:-1] // self._down.step, cuts[:-1] // self._across.step
        with _LOCK:
            self._counts[cells] += np.diff(cuts)

    def full_pass(self) -> None:
        with _LOCK:
            self._passes += 1

    def result(self) -> ReadMap:
        with _LOCK:
            self._settle()
            return ReadMap(
                counts=read_only(self._counts.copy()),
                passes=self._passes,
                row_edges=read_only(self._down.edges),
                col_edges=read_only(self._across.edges),
            )

    def _settle(self) -> None:
        if self._waiting:
            rows, cols = zip(*self._waiting, strict=True)
            self._counts += multiply(self._down.table(rows).T, self._across.table(cols))
            self._waiting.clear()
