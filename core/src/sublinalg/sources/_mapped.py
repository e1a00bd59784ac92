"""Memory-mapped arrays, whose unit of reading is the page."""

import contextlib
import mmap
import sys
from typing import Any

import numpy as np

from sublinalg._base.budget import memory_limit
from sublinalg._base.indexing import Selection, expand, length
from sublinalg._base.sizes import THINNEST_BLOCK, TILE_ENTRIES
from sublinalg._base.types import Access, Array, DType
from sublinalg.sources._array import ArraySource
from sublinalg.sources._source import Meter, Traits

_PAGE = mmap.PAGESIZE
_HUGE_PAGE = 2**21  # what the system may map around one entry
_RESIDENT_BYTES = 2**26  # of a large map, about this much stays in the process at a time
_LARGE_BYTES = 4 * _RESIDENT_BYTES  # of a smaller one, dropping pages would save little


def map_of(array: object) -> mmap.mmap | None:
    while array is not None and not isinstance(array, mmap.mmap):
        array = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)
    return array


class MappedSource(ArraySource):
    """Counts the pages that hold what is read, as if none were in the system's cache at first.

    The system keeps the pages of a map that fits in memory, so each counts once. Those of a larger
    one count once for each request.
    """

    meter: Meter

    def __init__(self, array: Array, mapping: mmap.mmap) -> None:
        super().__init__(array)
        self.meter = Meter()
        steps = [max(abs(stride), 1) for stride in array.strides]
        self.chunk_shape = (
            min(max(_PAGE // steps[0], 1), self.shape[0]),
            min(max(_PAGE // steps[1], 1), self.shape[1]),
        )
        self._major = int(steps[1] > steps[0] if 1 not in self.shape else self.shape[0] == 1)
        self._major_stride = steps[self._major]
        low, high = np.lib.array_utils.byte_bounds(array)
        self._first_page = low // _PAGE
        self._unread = (high - 1) // _PAGE - self._first_page + 1
        self._cached = np.zeros(self._unread, bool) if high - low <= memory_limit() else None
        if self._cached is not None and self._major_stride > _PAGE:
            self.chunk_shape = None  # skipping spares pages, and never reads one again
        self.traits = Traits(stored=True, resident=self._cached is not None)
        self._resident = 0
        with memoryview(mapping) as view:
            # Dropping the pages of a writable map could drop the caller's changes.
            droppable = view.readonly and hasattr(mmap, "MADV_DONTNEED")
        self._mapping = mapping if droppable and array.nbytes > _LARGE_BYTES else None

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A map that the caller made has no path to be opened by, so its entries travel."""
        if self._reopen is None:
            return ArraySource, (np.asarray(self.array),)
        return super().__reduce_ex__(protocol)

    @property
    def access(self) -> Access:
        return "mapped"

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
        if self._mapping is None or not (length(rows) and length(cols)):
            return super()._fetch(rows, cols)
        indices = (rows, cols)[self._major]
        if isinstance(indices, slice):
            self._make_room(length(indices))
            return super()._fetch(rows, cols)
        # The system maps megabytes around each row, so scattered ones go a stretch at a time.
        tile = np.empty((length(rows), length(cols)), self.array.dtype)
        order = np.argsort(indices)
        stretches = indices[order] * self._major_stride // _RESIDENT_BYTES
        for places in np.split(order, np.flatnonzero(np.diff(stretches)) + 1):
            self._make_room(int(np.ptp(indices[places])) + 1)
            if self._major:
                tile[:, places] = super()._fetch(rows, indices[places])
            else:
                tile[places] = super()._fetch(indices[places], cols)
        return tile

    def _tile_shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        return self._bounded(super()._tile_shape(shape))

    def _pass_tile(self, dtype: DType) -> tuple[int, int]:
        return self._bounded(super()._pass_tile(dtype))

    def _touch(self, rows: Selection, cols: Selection) -> None:
        if not (self._unread and length(rows) and length(cols)):
            return
        indices, along = (cols, rows) if self._major else (rows, cols)
        major_step, step = self.array.strides[:: -1 if self._major else 1]
        origin, size = self.array.ctypes.data, self.array.itemsize
        # Entries less than a page apart skip no page, so they count as one stretch of bytes.
        first, last = _stretches(along, step, size)
        if len(first) == 1:
            first, last = _stretches(
                indices, major_step, int(last[0] - first[0]) + 1, int(first[0])
            )
            offsets = np.zeros(1, np.int64)
        else:
            offsets = np.unique(expand(indices) * major_step)
        latest = -1
        batch = max(TILE_ENTRIES // len(first), 1)
        for start in range(0, len(offsets), batch):
            starts = origin + offsets[start : start + batch, None]
            low, high = (((starts + ends) // _PAGE).ravel() for ends in (first, last))
            low += low == np.append(latest, high[:-1])  # a page that two stretches share
            self._count_pages(low, high - low + 1)
            latest = high[-1]

    def _touch_entries(self, rows: Array, cols: Array) -> None:
        if not self._unread:
            return
        down, across = self.array.strides
        places = self.array.ctypes.data + rows * down + cols * across
        pages = np.unique(places // _PAGE)
        self._count_pages(pages, np.ones_like(pages))

    def _count_pages(self, firsts: Array, lengths: Array) -> None:
        """Meter these disjoint runs of pages."""
        count = int(lengths.sum())
        if self._cached is not None:
            shifts = firsts - self._first_page - (np.cumsum(lengths) - lengths)
            pages = np.arange(count) + np.repeat(shifts, lengths)
            count -= int(np.count_nonzero(self._cached[pages]))
            self._cached[pages] = True
            self._unread -= count
        self.meter.add(count * _PAGE)

    def _make_room(self, indices: int) -> None:
        if self._mapping is not None and self._resident >= _RESIDENT_BYTES:
            self._resident = 0
            with contextlib.suppress(OSError):  # locked pages stay
                if sys.platform != "win32":
                    self._mapping.madvise(mmap.MADV_DONTNEED)
        self._resident += max(indices * self._major_stride, _HUGE_PAGE)

    def _bounded(self, tile: tuple[int, int]) -> tuple[int, int]:
        if self._mapping is None:
            return tile
        most = max(_RESIDENT_BYTES // self._major_stride, THINNEST_BLOCK)
        return (tile[0], min(tile[1], most)) if self._major else (min(tile[0], most), tile[1])


def _stretches(indices: Selection, step: int, size: int, shift: int = 0) -> tuple[Array, Array]:
    """The first and last bytes of the stretches that items of `size` bytes cover, in order."""
    if isinstance(indices, slice) and abs(step) - size < _PAGE:
        low, high = sorted((indices.start * step, (indices.stop - 1) * step))
        return np.array([low + shift]), np.array([high + shift + size - 1])
    starts = np.sort(expand(indices) * step) + shift
    cuts = np.flatnonzero(np.diff(starts) - size >= _PAGE)
    return starts[np.append(0, cuts + 1)], starts[np.append(cuts, -1)] + size - 1
