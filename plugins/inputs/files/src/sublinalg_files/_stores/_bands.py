"""A CSR or CSC matrix in a store: loaded if it is small, or else read a band at a time."""

import itertools
import threading
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix, memory_limit, passes
from sublinalg.hooks import Progress, notify
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg.sources import Meter, Source, Traits
from sublinalg_files._common import require_sparse_fits
from sublinalg_files._stores._stored import Stored

_Rows: TypeAlias = Array | slice

_MOST_LOADED, _LOADED_SHARE = 2**28, 16  # bytes, and the part of the memory limit
_BAND_ENTRIES = 2**22  # 48 MiB of doubles and their indices
_LEAST_SKIPPED = 2**14  # entries; fewer are read sooner than a further request is made
_TILE_ENTRIES = 2**20  # of a dense block in a pass


def _damaged(fault: str) -> InputError:
    return InputError(f"The sparse matrix is damaged: {fault}. Write or copy it again.")


def compressed_matrix(
    shape: tuple[int, int], data: Stored, indices: Stored, indptr: Stored, *, by_rows: bool
) -> Matrix:
    """The matrix that SciPy's three arrays describe. Every index is verified as it is read."""
    source = SparseBands(shape, data, indices, indptr, by_rows=by_rows)
    size = source.product_cost() * (source.dtype.itemsize + indices.dtype.itemsize)
    if size > min(_MOST_LOADED, memory_limit() // _LOADED_SHARE):
        return Matrix.from_source(source).with_metadata(bytes_read=source.opening_bytes)
    majors, fetched = source.load(0, shape[not by_rows])
    matrix = as_matrix(majors if by_rows else majors.T)
    return matrix.with_metadata(bytes_read=source.opening_bytes + fetched)


class SparseBands(Source):
    """A CSC matrix is seen as the transpose of a CSR one, so its columns are called rows here.

    A product takes one pass, and so does anything that crosses all rows. The latest band is kept.
    """

    traits = Traits(stored=True, cheap_products=True)
    meter: Meter

    def __init__(
        self,
        shape: tuple[int, int],
        data: Stored,
        indices: Stored,
        indptr: Stored,
        *,
        by_rows: bool,
    ) -> None:
        require_sparse_fits(shape, 0)
        self.shape, self.meter, self._by_rows = shape, Meter(), by_rows
        self._data, self._indices = data, indices
        count, self._length = shape if by_rows else shape[::-1]
        if data.dtype.kind not in "biufc" or {indices.dtype.kind, indptr.dtype.kind} - {"i", "u"}:
            raise _damaged("its values are not numbers, or its indices not integers")
        if len(data.shape) != 1 or indices.shape != data.shape or indptr.shape != (count + 1,):
            raise _damaged("the lengths of data, indices and indptr do not suit its shape")
        self.dtype = as_matrix(np.zeros((1, 1), data.dtype)).dtype
        starts, self.opening_bytes = indptr.whole()
        self._starts = starts = starts.astype(np.int64)
        if starts[0] != 0 or starts[-1] != data.shape[0] or (starts[1:] < starts[:-1]).any():
            raise _damaged("its index pointers do not rise from 0 to the number of its values")

        self._chunk = max(_LEAST_SKIPPED, *(data.chunks or ()), *(indices.chunks or ()))
        # Neighbours share a chunk, which both must read; so a band has at least two.
        step = max(_BAND_ENTRIES, 2 * self._chunk)
        cuts = np.flatnonzero(np.diff(starts[:-1] // step)) + 1
        self._edges = np.concatenate([[0], cuts, [count]])
        require_sparse_fits(shape, int(np.diff(starts[self._edges]).max()))
        height = min(max(self._chunk * count // max(data.shape[0], 1), 1), count)
        self.chunk_shape = (height, self._length) if by_rows else (self._length, height)
        self._kept: tuple[int, Any] = -1, None
        self._lock = threading.Lock()

    def product_cost(self) -> int:
        return self._data.shape[0]

    def read(self, rows: _Rows, cols: _Rows, block: Array) -> None:
        for down, across, piece in self._pieces(rows, cols):
            block[down, across] = piece.toarray()

    def nonzeros(self) -> Iterator[tuple[_Rows, _Rows, Any]]:
        count, along = int(self._edges[-1]), slice(0, self._length)
        for indices, band in self._run(slice(0, count)):
            yield (indices, along, band) if self._by_rows else (along, indices, band.T)
            if indices.stop < count:
                notify(Progress(stage="reading every entry", fraction=indices.stop / count))

    def product(self, x: Array, adjoint: bool) -> Array:
        result = np.zeros((self.shape[adjoint], x.shape[1]), x.dtype, order="F")
        for down, across, piece in self.nonzeros():
            if adjoint:
                result[across] += as_matrix(piece).rmatmat(x[down])
            else:
                result[down] += as_matrix(piece).matmat(x[across])
        return result

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        """One reading serves both products, if the rows are the longer side."""
        if wide == self._by_rows:
            return None
        total = np.zeros(x.shape, np.result_type(x, np.float64), order="F")
        for _, _, piece in self.nonzeros():
            band = piece.T if wide else piece
            if band.shape[0] < band.shape[1]:  # empty rows make it tall, and change nothing
                starts = np.pad(band.indptr, (0, band.shape[1] - band.shape[0]), "edge")
                band = scipy.sparse.csr_array((band.data, band.indices, starts), (len(x), len(x)))
            with np.errstate(over="ignore", invalid="ignore"):
                total += passes.gram_product(as_matrix(band), x)
        return total, 1

    def sketch(self, multiplier: DrawnMultiplier, lines: _Rows, adjoint: bool) -> tuple[Array, int]:
        """Each piece is moved to its places in the multiplier's support, and sketched there."""
        everything, entries = slice(0, self.shape[adjoint]), 0
        sketch = np.zeros((everything.stop, multiplier.shape[1]), self.dtype, order="F")
        where = (lines, everything) if adjoint else (everything, lines)
        for down, across, piece in self._pieces(*where):
            places = multiplier.support[down if adjoint else across]
            ones, starts = np.ones(len(places), self.dtype), np.arange(len(places) + 1)
            move = scipy.sparse.csr_array((ones, places, starts), (len(ones), multiplier.shape[0]))
            if adjoint:
                part = as_matrix(move.T.tocsr() @ piece).sketch_rows(multiplier).conj().T
            else:
                part = as_matrix(piece @ move).sketch_columns(multiplier)
            sketch = sketch.astype(np.result_type(sketch, part), copy=False)
            sketch[across if adjoint else down] += part
            entries += piece.nnz
        return sketch, entries

    def tiles(self, dtype: np.dtype[Any]) -> Iterator[tuple[slice, slice]]:
        width = min(self._length, _TILE_ENTRIES)
        height = _TILE_ENTRIES // width
        for first, stop in itertools.pairwise(self._edges.tolist()):
            for major, at in itertools.product(
                range(first, stop, height), range(0, self._length, width)
            ):
                indices = slice(major, min(major + height, stop))
                along = slice(at, min(at + width, self._length))
                yield (indices, along) if self._by_rows else (along, indices)

    def load(self, first: int, stop: int) -> tuple[Any, int]:
        """These rows, verified, and the bytes that they took."""
        starts = self._starts[first : stop + 1]
        span = (slice(int(starts[0]), int(starts[-1])),)
        (data, size), (indices, more) = self._data.read(span), self._indices.read(span)
        if indices.size and not 0 <= indices.min() <= indices.max() < self._length:
            raise _damaged("it has indices outside its shape")
        data = data.astype(self.dtype, copy=False)
        if not (finite := np.isfinite(data)).all():
            bad = int(finite.argmin())
            major = first + int(np.searchsorted(starts, starts[0] + bad, "right")) - 1
            row, col = (major, indices[bad]) if self._by_rows else (indices[bad], major)
            raise InputError(
                f"Entry ({row}, {col}) of the sparse matrix is {data[bad]}. Replace it."
            )
        kind = np.int32 if max(self._length, len(data), stop - first) < 2**31 else np.int64
        parts = data, indices.astype(kind, copy=False), (starts - starts[0]).astype(kind)
        return scipy.sparse.csr_array(parts, (stop - first, self._length)), size + more

    def _pieces(self, rows: _Rows, cols: _Rows) -> Iterator[tuple[_Rows, _Rows, Any]]:
        """A block as sparse pieces, one for each band, with their places in `rows` and `cols`."""
        indices, along = (rows, cols) if self._by_rows else (cols, rows)
        is_whole = isinstance(along, slice) and along == slice(0, self._length)
        pieces = self._run(indices) if isinstance(indices, slice) else self._scattered(indices)
        for places, band in pieces:
            piece = band if is_whole else band[:, along]
            yield (places, slice(None), piece) if self._by_rows else (slice(None), places, piece.T)

    def _run(self, indices: slice) -> Iterator[tuple[slice, Any]]:
        """It reads whole bands, since the next block is likely to start where this one ends."""
        first, last = np.searchsorted(self._edges, [indices.start, indices.stop - 1], "right") - 1
        for number in range(first, last + 1):
            low, high = self._edges[number : number + 2].tolist()
            with self._lock:
                if self._kept[0] != number:
                    self._kept = -1, None  # to make room
                    self._kept = number, self._metered(low, high)
                band = self._kept[1]
            start, stop = max(indices.start, low), min(indices.stop, high)
            piece = band if (start, stop) == (low, high) else band[start - low : stop - low]
            yield slice(start - indices.start, stop - indices.start), piece

    def _scattered(self, indices: Array) -> Iterator[tuple[_Rows, Any]]:
        """It skips whatever lies between two rows, if that is more than a chunk."""
        order = np.argsort(indices, kind="stable")
        numbers = np.searchsorted(self._edges, indices[order], "right") - 1
        for places in np.split(order, np.flatnonzero(np.diff(numbers)) + 1):
            own = indices[places]
            number = np.searchsorted(self._edges, own[0], "right") - 1
            with self._lock:
                if self._kept[0] == number:
                    piece = self._kept[1][own - self._edges[number]]
                else:
                    gaps = self._starts[own[1:]] - self._starts[own[:-1] + 1]
                    runs = np.split(own, np.flatnonzero(gaps > self._chunk) + 1)
                    parts = [self._metered(run[0], run[-1] + 1)[run - run[0]] for run in runs]
                    piece = scipy.sparse.vstack(parts, format="csr")
            yield places, piece

    def _metered(self, first: int, stop: int) -> Any:
        indices, size = self.load(int(first), int(stop))
        self.meter.add(size)
        return indices
