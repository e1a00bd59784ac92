"""An array in any store, and the matrix of its first axis by the rest, read by chunks."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sublinalg import Matrix, as_matrix, memory_limit
from sublinalg.protocols import Array, Reading
from sublinalg_files._common import matrix_shape, require_dense_fits
from sublinalg_files._stores._cf import Decoding

Box: TypeAlias = tuple[slice, ...]

_PLAIN_BLOCK = 2**16  # entries that are read at a time where the store has no chunks
_SLAB_SHARE = 16  # chunks that only together make a run of columns take this part of the limit
_MOST_LISTED = 2**20  # uneven runs of columns, whose widths must be listed


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stored:
    """An array of which nothing has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], tuple[Array, int]]
    """The numbers at a slice of each axis, and the bytes that they took from storage."""
    chunks: tuple[int, ...] | None = None
    attributes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    is_netcdf: bool = False
    mapped: Array | None = None
    """All of it as a memory map, if that can be seen as a matrix without a copy."""

    def whole(self) -> tuple[Array, int]:
        require_dense_fits(self.shape, max(self.dtype.itemsize, 8))
        return self.read(tuple(slice(0, size) for size in self.shape))

    def decoded(self) -> "Stored":
        """Its entries, by the conventions that its attributes follow."""
        decoding = Decoding(self.dtype, self.attributes, is_netcdf=self.is_netcdf)
        if decoding.is_needless:
            return self
        return self.changed(decoding.decoded, decoding.dtype)

    def changed(self, change: Callable[[Array], Array], dtype: np.dtype[Any]) -> "Stored":
        """With each piece passed through `change`, and nothing left to decode."""

        def read(box: Box) -> tuple[Array, int]:
            values, size = self.read(box)
            return change(values), size

        return Stored(shape=self.shape, dtype=dtype, chunks=self.chunks, read=read)

    def with_first(self, axis: int) -> "Stored":
        """With this axis in front of the others."""
        if axis == 0:
            return self

        def read(box: Box) -> tuple[Array, int]:
            values, size = self.read((*box[1 : axis + 1], box[0], *box[axis + 1 :]))
            return np.moveaxis(values, axis, 0), size

        shape, chunks = (
            moved(self.shape, axis),
            moved(self.chunks or plain_chunks(self.shape), axis),
        )
        return Stored(shape=shape, dtype=self.dtype, chunks=chunks, read=read)

    def padded(self, shape: tuple[int, ...]) -> "Stored":
        """Decoded entries, with missing ones beyond their end."""
        if shape == self.shape:
            return self
        dtype = self.dtype if self.dtype.kind in "fc" else np.dtype(float)

        def read(box: Box) -> tuple[Array, int]:
            values, size = np.full([span.stop - span.start for span in box], np.nan, dtype), 0
            ends = [min(span.stop, end) for span, end in zip(box, self.shape, strict=True)]
            inside = tuple(slice(span.start, end) for span, end in zip(box, ends, strict=True))
            if all(span.start < span.stop for span in inside):
                written, size = self.read(inside)
                values[tuple(map(slice, written.shape))] = written
            return values, size

        return Stored(shape=shape, dtype=dtype, chunks=self.chunks, read=read)


def moved(items: Sequence[Any], axis: int) -> tuple[Any, ...]:
    return (items[axis], *items[:axis], *items[axis + 1 :])


def in_memory(array: Array, **details: Any) -> Stored:
    """An array that NumPy can index, such as a memory map."""

    def read(box: Box) -> tuple[Array, int]:
        return array[box], array[box].nbytes

    return Stored(shape=array.shape, dtype=array.dtype, read=read, **details)


def plain_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Pieces of a convenient size, for an array that lies in C order."""
    room, chunks = _PLAIN_BLOCK, []
    for size in reversed(shape):
        chunks.append(max(min(size, room), 1))
        room //= chunks[-1]
    return tuple(reversed(chunks))


def flattened(array: Stored) -> Matrix:
    """The first axis by the rest in C order, as they are: nothing is decoded here."""
    shape = matrix_shape(array.shape, array.dtype)

    def read(rows: slice, cols: slice) -> tuple[Array, int]:
        boxes = _boxes(array.shape[1:], cols.start, cols.stop)
        pieces = [array.read((rows, *box)) for box in boxes]
        tiles = [values.reshape(len(values), -1) for values, _ in pieces]
        return tiles[0] if len(tiles) == 1 else np.hstack(tiles), sum(size for _, size in pieces)

    if array.mapped is None:
        matrix = Matrix.from_chunks(read, shape, dtype=array.dtype, chunks=_matrix_chunks(array))
    else:
        matrix = as_matrix(array.mapped.reshape(shape))
    if len(array.shape) <= 2:
        return matrix
    return matrix.with_metadata(reading=Reading(shape=tuple(map(int, array.shape))))


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """The fewest boxes that hold this run of an array's entries in C order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, inner)
        if within == 0 and (count := (stop - start) // inner):
            yield slice(index, index + count), *(slice(0, size) for size in shape[1:])
            start += count * inner
        else:
            end = min(stop - index * inner, inner)
            for box in _boxes(shape[1:], within, end):
                yield slice(index, index + 1), *box
            start += end - within


def _matrix_chunks(array: Stored) -> tuple[int, int | list[int]]:
    """The least runs of rows and of columns that hold whole chunks, if memory allows those."""
    shape, given = (*array.shape, 1), (*(array.chunks or plain_chunks(array.shape)), 1)
    chunks = [int(min(pair)) for pair in zip(given, shape, strict=True)]
    # A chunk that spans several indices of an axis is spread over all of the later axes.
    axis = next((k for k in range(1, len(shape)) if chunks[k] > 1), len(shape) - 1)
    height, width = chunks[0], chunks[axis] * math.prod(shape[axis + 1 :])
    room = max(memory_limit() // (_SLAB_SHARE * max(array.dtype.itemsize, 8)), math.prod(chunks))
    if height * width > room:  # at the price of reading a chunk more than once in a pass
        return max(room // width, 1), min(width, room)
    repeats, period = math.prod(shape[1:axis]), math.prod(shape[axis:])
    count, rest = divmod(period, width)
    if repeats == 1 or rest == 0 or repeats * count > _MOST_LISTED:
        return height, width
    return height, ([width] * count + [rest]) * repeats
