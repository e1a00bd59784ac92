"""Storage that is read a chunk at a time, each chunk at most once for a request."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sublinalg._base.budget import memory_limit, require_room
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, expand, length
from sublinalg._base.sizes import BLOCK_ENTRIES, LARGEST_BAND
from sublinalg._base.types import Array, DType, is_size, numeric_array, read_only
from sublinalg.drawn._kinds import DrawnMultiplier, weights_of
from sublinalg.linalg._norms import all_finite
from sublinalg.sources._source import Meter, Source, Traits, crossing, require_finite

ChunkReader: TypeAlias = Callable[[slice, slice], tuple[ArrayLike, int]]

_CALL_ENTRIES = BLOCK_ENTRIES  # neighbouring chunks are asked for together, up to this many entries
_LEAST_HEIGHT = 256  # of such a group, for BLAS
_KEPT_BYTES = 8 * LARGEST_BAND  # one such band of doubles
_KEPT_CALLS = 256  # they are searched one by one


class _Run(NamedTuple):
    """Neighbouring chunks along one axis, and the part of a selection that lies in them."""

    span: slice
    inside: Selection
    """The selected indices, from the start of the span."""
    places: Selection
    """Where they stand in the selection."""


class _Axis:
    """The cuts along one axis. Even ones are never listed: there may be billions."""

    def __init__(self, size: int, chunks: int | Sequence[int]) -> None:
        self.size = size
        self.edges = np.cumsum([0, *chunks]) if isinstance(chunks, Sequence) else None
        self.step = min(max(chunks) if isinstance(chunks, Sequence) else chunks, size)

    def chunk_of(self, indices: ArrayLike) -> Array:
        if self.edges is None:
            return np.asarray(np.asarray(indices) // self.step)
        return np.asarray(np.searchsorted(self.edges, np.asarray(indices), "right") - 1)

    def span(self, first: int, last: int) -> slice:
        if self.edges is None:
            return slice(int(first) * self.step, min((int(last) + 1) * self.step, self.size))
        return slice(int(self.edges[first]), int(self.edges[last + 1]))

    def runs(self, selection: Selection, group: int) -> Iterator[_Run]:
        """Cut at each chunk that is not needed, and at each multiple of `group` chunks."""
        if isinstance(selection, slice):
            first, last = self.chunk_of([selection.start, selection.stop - 1]).tolist()
            for leader in range(first - first % group, last + 1, group):
                span = self.span(max(leader, first), min(leader + group - 1, last))
                wanted = slice(max(span.start, selection.start), min(span.stop, selection.stop))
                yield _Run(span, _from(span.start, wanted), _from(selection.start, wanted))
            return
        order = np.argsort(selection, kind="stable")
        chunks = self.chunk_of(selection[order])
        cuts = np.flatnonzero((np.diff(chunks) > 1) | (np.diff(chunks // group) > 0)) + 1
        for places, own in zip(np.split(order, cuts), np.split(chunks, cuts), strict=True):
            span = self.span(own[0], own[-1])
            yield _Run(span, selection[places] - span.start, places)


def _from(origin: int, span: slice) -> slice:
    return slice(span.start - origin, span.stop - origin)


def _outer(rows: Selection, cols: Selection) -> tuple[Selection, Selection]:
    if isinstance(rows, slice) or isinstance(cols, slice):
        return rows, cols
    return rows[:, None], cols


class ChunkedSource(Source):
    """The latest chunks are kept, since successive blocks tend to share some."""

    traits = Traits(stored=True)
    _finite = True
    meter: Meter

    def __init__(
        self,
        reader: ChunkReader,
        shape: tuple[int, int],
        dtype: DType,
        chunks: Sequence[int | Sequence[int]],
    ) -> None:
        self.reader, self.shape, self.dtype, self.meter = reader, shape, dtype, Meter()
        self.axes = _Axis(shape[0], chunks[0]), _Axis(shape[1], chunks[1])
        height, width = self.chunk_shape = self.axes[0].step, self.axes[1].step
        across = max(min(_CALL_ENTRIES // max(height, _LEAST_HEIGHT), shape[1]) // width, 1)
        self._groups = max(_CALL_ENTRIES // (height * width * across), 1), across
        self._kept: deque[tuple[slice, slice, Array]] = deque()
        self._kept_bytes, self._room = 0, _KEPT_BYTES
        self._lock = threading.Lock()

    def walk(
        self, rows: Selection, cols: Selection
    ) -> Iterator[tuple[Selection, Selection, Array]]:
        """A block in pieces, each with its places in `rows` and `cols`. Not known to be finite."""
        columns = list(self.axes[1].runs(cols, self._groups[1]))
        for down in self.axes[0].runs(rows, self._groups[0]):
            for across in columns:
                tile = self._fetch(down.span, across.span)
                yield down.places, across.places, tile[_outer(down.inside, across.inside)]

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        if isinstance(rows, slice) and length(rows) < self.shape[0]:
            # The next block is likely to start in the chunks in which this one ends.
            band = self.axes[0].step * self.shape[1] * self.dtype.itemsize
            # Three bands cover a block that straddles two, and a fourth is being read.
            if 4 * band <= memory_limit():
                self._room = max(self._room, 3 * band)
        self._fill(rows, cols, block)

    def _raw_block(self, rows: Selection, cols: Selection) -> Array:
        block = np.empty((length(rows), length(cols)), self.dtype)
        if block.size:
            self._fill(rows, cols, block)
        return block

    def _fill(self, rows: Selection, cols: Selection, block: Array) -> None:
        require_finite(self._unchecked(rows, cols, block), rows, cols)

    def _unchecked(self, rows: Selection, cols: Selection, out: Array | None = None) -> Array:
        out = np.empty((length(rows), length(cols)), self.dtype) if out is None else out
        for down, across, piece in self.walk(rows, cols):
            out[_outer(down, across)] = piece
        return out

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        down, across = np.broadcast_arrays(rows[:, :, None], cols[:, None, :])
        blocks[...] = self._at(down.ravel(), across.ravel()).reshape(blocks.shape)
        for index in np.flatnonzero(~np.isfinite(blocks).all(axis=(1, 2))):
            require_finite(blocks[index], rows[index], cols[index])

    def diagonal(self) -> Array | None:
        indices: Array = np.arange(min(self.shape))
        return self._at(indices, indices)

    def tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        for down in self.axes[0].runs(slice(0, self.shape[0]), self._groups[0]):
            for across in self.axes[1].runs(slice(0, self.shape[1]), self._groups[1]):
                yield down.span, across.span

    def _bands(self, axis: int, height: int) -> Iterator[slice] | None:
        along, width = self.axes[axis], self.shape[1 - axis]
        if self.axes[1 - axis].step < width and along.step * width > LARGEST_BAND:
            return None
        return (run.span for run in along.runs(slice(0, along.size), max(height // along.step, 1)))

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        """It reads once each chunk that these rows or columns cross."""
        size, axis, count = self.shape[adjoint], self.axes[adjoint], length(lines)
        if axis.step * count <= LARGEST_BAND:
            bands = axis.runs(slice(0, size), max(BLOCK_ENTRIES // (axis.step * count), 1))
            blocks = (crossing(lines, band.span, adjoint) for band in bands)
            parts = [self._applied(multiplier.apply, *where, adjoint) for where in blocks]
            return np.asfortranarray(np.vstack(parts)), size * count
        # The chunks run along those rows or columns, so the sketch is a sum over them.
        weights = weights_of(multiplier)
        dtype = np.result_type(self.dtype, weights.dtype)
        sketch = np.zeros((size, multiplier.shape[1]), dtype, order="F")
        rows, cols = crossing(lines, slice(0, size), adjoint)
        for down, across, piece in self.walk(rows, cols):
            if not all_finite(piece):
                require_finite(piece, expand(rows)[down], expand(cols)[across])
            with np.errstate(over="ignore", invalid="ignore"):
                if adjoint:
                    sketch[across] += piece.conj().T @ weights[down]
                else:
                    sketch[down] += piece @ weights[across]
        return sketch, size * count

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
        """A rectangle of whole chunks."""
        assert isinstance(rows, slice)
        assert isinstance(cols, slice)
        parts, start = [], rows.start
        with self._lock:
            while start < rows.stop:
                rest = slice(start, rows.stop)
                kept = self._recall(rest, cols)
                parts.append(self._load(rest, cols) if kept is None else kept)
                start += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _recall(self, rows: slice, cols: slice) -> Array | None:
        """The leading rows of the rectangle, if they were kept."""
        for down, across, tile in reversed(self._kept):
            covered = across.start <= cols.start and cols.stop <= across.stop
            if covered and down.start <= rows.start < down.stop:
                return np.asarray(tile[_from(down.start, rows), _from(across.start, cols)])
        return None

    def _load(self, rows: slice, cols: slice) -> Array:
        values, fetched = self.reader(rows, cols)
        self.meter.add(int(fetched))
        tile, expected = numeric_array(values, "The chunk"), (length(rows), length(cols))
        if tile.shape != expected or not np.can_cast(tile.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"The reader returned {tile.dtype} of shape {tile.shape} where {self.dtype} of "
                f"shape {expected} was due. Correct the declared shape and dtype."
            )
        tile = read_only(tile.astype(self.dtype, copy=False))
        self._kept.append((rows, cols, tile))
        self._kept_bytes += tile.nbytes
        while self._kept_bytes > self._room or len(self._kept) > _KEPT_CALLS:
            self._kept_bytes -= self._kept.popleft()[2].nbytes
        return tile

    def _at(self, rows: Array, cols: Array) -> Array:
        """The entries at these pairs of indices."""
        values = np.empty(len(rows), self.dtype)
        for down in self.axes[0].runs(rows, 1):
            assert not isinstance(down.places, slice)
            for across in self.axes[1].runs(cols[down.places], self._groups[1]):
                places = down.places[across.places]
                tile = self._fetch(down.span, across.span)
                values[places] = tile[rows[places] - down.span.start, across.inside]
        return values


def _checked_cuts(cuts: Any, size: int) -> int | list[int]:
    if is_size(cuts):
        return int(cuts)
    if isinstance(cuts, tuple | list) and all(map(is_size, cuts)) and sum(cuts) == size:
        return list(map(int, cuts))
    raise InputError(f"chunks needs a positive size, or such sizes that add up to {size}.")


def checked_chunks(chunks: Any, shape: tuple[int, int], dtype: DType) -> list[int | list[int]]:
    if not isinstance(chunks, tuple | list) or len(chunks) != 2:
        raise InputError(f"chunks must be a pair, for the rows and columns, not {chunks!r}.")
    cuts = list(map(_checked_cuts, chunks, shape))
    entries = math.prod(max(sizes) if isinstance(sizes, list) else sizes for sizes in cuts)
    require_room("A chunk", entries * dtype.itemsize, "Store it in smaller chunks.")
    return cuts
