"""`Matrix`: one counted way to read entries, whatever holds them."""

import math
import numbers
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sublinalg._backend import BackendSource
from sublinalg._budget import require_room
from sublinalg._chunked import ChunkedSource, ChunkReader, chunk_entries
from sublinalg._drawn_kinds import Dense, apply_to_sparse
from sublinalg._errors import InputError
from sublinalg._indexing import Selection, expand, length, part, select, tiles
from sublinalg._labels import as_labels
from sublinalg._panels import by_chunks, by_panels, in_place, weights_of
from sublinalg._points import as_points
from sublinalg._reads import ReadLog
from sublinalg._sources import (
    TILE_ENTRIES,
    ArraySource,
    FunctionSource,
    Source,
    SparseSource,
    TiledSource,
    non_finite_entry,
    require_finite,
)
from sublinalg._types import (
    Access,
    Array,
    DType,
    Indices,
    numeric_array,
    read_only,
    unformed,
    working_dtype,
)
from sublinalg.linalg._norms import all_finite

if TYPE_CHECKING:
    from sublinalg.protocols import DrawnMultiplier

_COUNT_LOCK = threading.Lock()


def _is_size(value: object) -> bool:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        return False
    return 1 <= int(value) <= np.iinfo(np.intp).max


def _checked_shape(shape: object) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2 or not all(map(_is_size, shape)):
        raise InputError(f"shape must be two positive integers below 2**63, not {shape!r}.")
    return int(shape[0]), int(shape[1])


def _checked_dtype(dtype: DTypeLike) -> DType:
    try:
        return working_dtype(np.dtype(dtype))
    except TypeError as error:
        raise InputError(f"{dtype!r} is no dtype. Use one such as 'float64'.") from error


def _checked_cuts(cuts: Any, size: int) -> int | list[int]:
    if _is_size(cuts):
        return int(cuts)
    if isinstance(cuts, tuple | list) and all(map(_is_size, cuts)) and sum(cuts) == size:
        return list(map(int, cuts))
    raise InputError(f"chunks needs a positive size, or such sizes that add up to {size}.")


def operand(x: ArrayLike, size: int, dtype: DType) -> Array:
    """`x`, a vector or block to be multiplied, as a 2-D array at least as precise as `dtype`."""
    array = numeric_array(x, "The operand")
    if array.ndim not in (1, 2) or len(array) != size:
        raise InputError(
            f"Cannot multiply by an array of shape {array.shape}. "
            f"Give a vector or a 2-D array with {size} rows."
        )
    block = array[:, None] if array.ndim == 1 else array
    return block.astype(np.result_type(working_dtype(array.dtype), dtype), copy=False)


class Matrix:
    """An m x n matrix that is read on demand and counts what is read.

    Make one with `as_matrix`, `from_function` or `from_chunks`. Blocks and products are new arrays
    of finite numbers: a non-finite entry raises `InputError` when it is first met.
    """

    def __init__(self, _source: Source, _parent: "Matrix | None" = None) -> None:
        if not isinstance(_source, Source):
            raise InputError("Make a Matrix with as_matrix(...) or Matrix.from_function(...).")
        self._source = _source
        self._parent = _parent
        self._entries_read = 0
        self._labels: tuple[Array | None, Array | None] = (None, None)
        self._opening_bytes: int | None = None
        self._fetched_bytes = 0
        if _parent is not None:
            self._labels, self._opening_bytes = _parent._labels, _parent._opening_bytes
        self._logs: tuple[ReadLog, ...] = () if _parent is None else _parent._logs
        """One for each run under way on this view, the innermost last."""
        self._records = False
        self._seen = [np.zeros(0, np.intp), np.zeros(0, np.intp)]

    @staticmethod
    def from_function(
        block: Callable[[Array, Array], ArrayLike],
        shape: tuple[int, int],
        *,
        dtype: DTypeLike | None = None,
        max_block: int = TILE_ENTRIES,
        diagonal: Callable[[], ArrayLike] | None = None,
        points: ArrayLike | None = None,
        blocks: Callable[[Array, Array], ArrayLike] | None = None,
        compiled: bool = False,
    ) -> "Matrix":
        """The matrix whose submatrix at two 1-D index arrays is `block(rows, cols)`.

        `block` must give the same entry whichever block asks for it. It is called from one
        thread, for at most `max_block` entries at a time. Without `dtype`, entry (0, 0) is read
        to learn it. `diagonal()`, if given, returns the main diagonal; it lets a sampled check
        see every point of a kernel matrix. `points`, one for each index of a square matrix, are
        kept by reference for `hierarchical`. That reads many small blocks, and is faster with
        `blocks(rows, cols)`, which gives what `Matrix.blocks` does. `compiled` says that an entry
        takes only nanoseconds, so that the default check may read 2**28 of them.
        """
        if not callable(block):
            raise InputError(f"block must be a function of (rows, cols), not {block!r}.")
        m, n = _checked_shape(shape)
        if not _is_size(max_block):
            raise InputError(f"max_block must be a positive integer, not {max_block!r}.")
        known = None if dtype is None else _checked_dtype(dtype)
        source = FunctionSource(block, (m, n), known, int(max_block), diagonal)
        source.stack_function, source.compiled = blocks, bool(compiled)
        if points is not None:
            if m != n:
                raise InputError("points go with a square matrix only. Leave them out.")
            source.points = as_points(points, n)
        return Matrix(source)

    @staticmethod
    def from_chunks(
        read: ChunkReader,
        shape: tuple[int, int],
        *,
        dtype: DTypeLike,
        chunks: tuple[int | Sequence[int], int | Sequence[int]],
    ) -> "Matrix":
        """The matrix in a store that is read a chunk at a time.

        `chunks` gives, for each axis, the size of a chunk or the list of all their sizes.
        `read(rows, cols)` gets two slices that cover whole chunks: one, or neighbours of about
        2^22 entries in all. It returns their entries, in an array that it will not change, and
        the number of bytes that it took from storage. It is called by one thread at a time, and
        at most once for each chunk that a block, product or sketch needs. The latest 128 MiB
        are kept.
        """
        if not callable(read):
            raise InputError(f"read must be a function of (rows, cols), not {read!r}.")
        size, known = _checked_shape(shape), _checked_dtype(dtype)
        if not isinstance(chunks, tuple | list) or len(chunks) != 2:
            raise InputError(f"chunks must be a pair, for the rows and columns, not {chunks!r}.")
        cuts = list(map(_checked_cuts, chunks, size))
        require_room("A chunk", chunk_entries(cuts) * known.itemsize, "Store it in smaller chunks.")
        return Matrix(ChunkedSource(read, size, known, cuts))

    def with_metadata(
        self,
        *,
        row_labels: Iterable[object] | None = None,
        col_labels: Iterable[object] | None = None,
        bytes_read: int | None = None,
    ) -> "Matrix":
        """The same entries with names for their lines, or with the bytes that loading them read."""
        view = self._for_run(record=False)
        rows, cols = self._labels
        view._labels = (
            rows if row_labels is None else as_labels(row_labels, self.shape[0], "row_labels"),
            cols if col_labels is None else as_labels(col_labels, self.shape[1], "col_labels"),
        )
        if bytes_read is not None:
            view._opening_bytes = int(bytes_read)
        return view

    @property
    def shape(self) -> tuple[int, int]:
        return self._source.shape

    @property
    def dtype(self) -> DType:
        """float32, float64, complex64 or complex128."""
        source = self._source
        if isinstance(source, FunctionSource) and source.dtype is None:
            source.dtype = working_dtype(source.fetch(slice(0, 1), slice(0, 1)).dtype)
            self._count(1)
            self._log(ReadLog.block, slice(0, 1), slice(0, 1))
        return np.dtype(source.dtype)

    @property
    def access(self) -> Access:
        """Where the entries are.

        One of "memory", "mapped", "chunked", "distributed", "function", "sparse" and "operator".
        """
        return self._source.access

    @property
    def row_labels(self) -> Array | None:
        """A label for each row, if the table or file had them."""
        return self._labels[0]

    @property
    def col_labels(self) -> Array | None:
        return self._labels[1]

    @property
    def points(self) -> Array | None:
        """A row of coordinates for each index, if the matrix was given them."""
        return self._source.points

    @property
    def entries_read(self) -> int:
        """Entries read so far, repeats included.

        A product counts all m n of them, however many vectors it has. A sparse matrix counts
        only its nonzeros.
        """
        return self._entries_read

    @property
    def bytes_read(self) -> int | None:
        """Bytes taken from storage so far, repeats included; None if there is no storage.

        A memory map counts whole pages; if it fits in memory, each only once. A chunked store
        counts whole chunks, as they are stored. A loaded file counts what loading it read.
        """
        if self._source.meter is None and self._opening_bytes is None:
            return None
        return (self._opening_bytes or 0) + self._fetched_bytes

    def share_read(self, rows: int, cols: int) -> float:
        """The share of a pass that a block of this many scattered rows and columns would read.

        One column of a store that is cut into rows takes all of it.
        """
        unit = self._source.chunk_shape or (1, 1)
        sides = zip((rows, cols), unit, self.shape, strict=True)
        return math.prod(min(count * step / size, 1.0) for count, step, size in sides)

    @property
    def seen(self) -> tuple[Array, Array]:
        """The rows and the columns that this run has read whole, which a check should avoid.

        Only the matrix that a task hands to its components keeps this record.
        """
        return read_only(self._seen[0]), read_only(self._seen[1])

    def block(self, rows: Indices, cols: Indices, *, out: Array | None = None) -> Array:
        """The submatrix at these indices, masks or slices.

        It is written to `out`, or to a new array that is contiguous along its longer side.
        """
        down, across = select(rows, self.shape[0], "rows"), select(cols, self.shape[1], "cols")
        shape = length(down), length(across)
        if out is None:
            out = np.empty(shape, self.dtype, order="F" if shape[0] >= shape[1] else "C")
        elif out.shape != shape or out.dtype != self.dtype:
            raise InputError(f"out must be a {self.dtype} array of shape {shape}.")
        if out.size:
            self._source.read(down, across, out)
            self._source.touch(down, across)
            self._count(self._source.cost(out))
            self._log(ReadLog.block, down, across)
            self._record(down, across)
        return out

    def blocks(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The stack of `block(rows[i], cols[i])` for two 2-D index arrays, with less overhead."""
        down, across = numeric_array(rows, "rows"), numeric_array(cols, "cols")
        if down.ndim != 2 or across.ndim != 2 or len(down) != len(across):
            raise InputError("rows and cols must be 2-D, with a row of indices for each block.")
        stack = np.empty((*down.shape, across.shape[1]), self.dtype)
        if stack.size:
            down = expand(select(down.ravel(), self.shape[0], "rows")).reshape(down.shape)
            across = expand(select(across.ravel(), self.shape[1], "cols")).reshape(across.shape)
            self._source.read_many(down, across, stack)
            self._source.touch_entries(down[:, :, None], across[:, None, :])
            self._count(self._source.cost(stack))
            self._log(ReadLog.blocks, down, across)
        return stack

    def to_dense(self) -> Array:
        """All m n entries, in a new array."""
        if self._source.meter is not None:
            size = math.prod(self.shape) * self.dtype.itemsize
            require_room("The whole matrix", size, "Use a method that reads it in parts.")
        return self.block(slice(None), slice(None))

    def tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        """One pass over every entry, in the order they are stored: (rows, cols, their block).

        A block is read-only, and may be a view of the storage.
        """
        source, dtype = self._source, self.dtype
        if not isinstance(source, TiledSource):
            for rows, cols in tiles(self.shape, (self.shape[0], TILE_ENTRIES // self.shape[0] + 1)):
                yield rows, cols, read_only(self.block(rows, cols))
            return
        self._touch_all()
        for rows, cols in source.reported_pass(dtype):
            tile = source.fetch(rows, cols).astype(dtype, copy=False)
            self._count(tile.size)
            require_finite(tile, rows, cols)
            yield rows, cols, read_only(tile)

    def read_in_place(self) -> Array | None:
        """The array behind this matrix, read-only, for one pass by a compiled loop; or None.

        It counts as a pass over all entries. They have the matrix's dtype, but are not known to
        be finite.
        """
        source = self._source
        if not isinstance(source, ArraySource) or source.array.dtype != self.dtype:
            return None
        if not source.array.flags.aligned:
            return None
        self._touch_all()
        self._count(source.array.size)
        return read_only(source.array)

    def diagonal(self) -> Array | None:
        """The main diagonal, or None for an operator or a function that was not given one."""
        values = self._source.diagonal()
        if values is None:
            return None
        values = values.astype(self.dtype, casting="same_kind")
        if self._source.meter is not None:
            self._source.touch_entries(np.arange(len(values)), np.arange(len(values)))
        self._count(self._source.cost(values))
        self._log(ReadLog.diagonal)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise non_finite_entry(bad[0], bad[0], values[bad[0]])
        return values

    def matmat(self, x: ArrayLike, /) -> Array:
        """`A @ x`, in one streamed pass over every entry."""
        return self._product(x, adjoint=False)

    def rmatmat(self, x: ArrayLike, /) -> Array:
        """`A^H @ x`, in one streamed pass over every entry."""
        return self._product(x, adjoint=True)

    def sketch_columns(self, multiplier: "DrawnMultiplier") -> Array:
        """`A @ B` for a drawn n x l multiplier B. Reads the columns in its support, in panels."""
        return self._sketch(multiplier, adjoint=False)

    def sketch_rows(self, multiplier: "DrawnMultiplier") -> Array:
        """`B^H @ A` for a drawn m x k multiplier B. Reads the rows in its support, in panels."""
        return self._sketch(multiplier, adjoint=True).conj().T

    def __matmul__(self, x: ArrayLike) -> Array:
        return self.matmat(x)

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        return unformed(self, dtype)

    def __repr__(self) -> str:
        return f"<Matrix {self.shape[0]} x {self.shape[1]}, {self.access}>"

    def _product(self, x: ArrayLike, adjoint: bool) -> Array:
        block = operand(x, self.shape[not adjoint], self.dtype)
        if not all_finite(block):
            raise InputError("The operand holds inf or NaN. Replace those entries.")
        if block.size == 0:
            return np.zeros((self.shape[adjoint], 0), block.dtype)
        result = self._source.product(block, adjoint)
        self._touch_all()
        self._count(self._source.product_cost())
        if not all_finite(result):
            raise InputError(f"A product with the matrix overflows {result.dtype}. Scale it down.")
        return result[:, 0] if np.ndim(x) == 1 else result

    def _sketch(self, multiplier: "DrawnMultiplier", adjoint: bool) -> Array:
        """`A @ B` or `A^H @ B`."""
        if multiplier.shape[0] != self.shape[not adjoint]:
            raise InputError(
                f"The multiplier has shape {multiplier.shape}. "
                f"Draw it with {self.shape[not adjoint]} rows."
            )
        if isinstance(multiplier, Dense):
            return self._product(multiplier.array, adjoint)
        if self.access == "operator":
            rows = multiplier.to_dense()
            dense = np.zeros(multiplier.shape, rows.dtype, order="F")
            dense[multiplier.support] = rows
            return self._product(dense, adjoint)
        return self._sketch_from_lines(multiplier, adjoint)

    def _sketch_from_lines(self, multiplier: "DrawnMultiplier", adjoint: bool) -> Array:
        source, size, support = self._source, self.shape[adjoint], multiplier.support
        whole = len(support) == multiplier.shape[0]
        lines: Selection = slice(0, len(support)) if whole else support

        def sketch_panel(piece: slice, places: slice, apply: Callable[[Array], Array]) -> Array:
            where = (part(lines, places), piece) if adjoint else (piece, part(lines, places))
            panel = self._panel(*where)
            with np.errstate(over="ignore", invalid="ignore"):
                result = apply(panel.conj().T if adjoint else panel)
            if not all_finite(result):  # inf and NaN spread to the sketch, so no scan is needed
                require_finite(panel, *where)
            return result

        where = (lines, slice(0, size)) if adjoint else (slice(0, size), lines)
        source.touch(*where)
        if isinstance(source, BackendSource) and len(support):
            sketch = source.backend.product(weights_of(multiplier), lines, adjoint)
            self._count(size * len(support))
        elif isinstance(source, ChunkedSource) and len(support):
            sketch = by_chunks(multiplier, source, lines, adjoint)
            self._count(size * len(support))
        elif isinstance(source, SparseSource):
            block = source.matrix[lines].conj().T if adjoint else source.matrix[:, lines]
            self._count(block.nnz)
            sketch = apply_to_sparse(multiplier, block)
        elif (direct := in_place(multiplier, source, adjoint)) is not None and all_finite(direct):
            self._count(size * len(support))
            sketch = direct
        else:  # This also finds the entry that made a direct sketch non-finite.
            sketch = by_panels(sketch_panel, multiplier, source, adjoint)
        if not all_finite(sketch):
            raise InputError(f"A sketch of the matrix overflows {sketch.dtype}. Scale it down.")
        if whole:
            self._log(ReadLog.full_pass)
        else:
            self._log(ReadLog.block, *where)
            self._record(*where)
        return sketch

    def _panel(self, rows: Selection, cols: Selection) -> Array:
        """A read-only block that may be a view, and is not yet known to be finite."""
        source = self._source
        if isinstance(source, ArraySource):
            panel = source.fetch(rows, cols).astype(self.dtype, copy=False)
        else:
            panel = np.empty((length(rows), length(cols)), self.dtype)
            if panel.size:
                source.read(rows, cols, panel)
        self._count(panel.size)
        return read_only(panel)

    def _touch_all(self) -> None:
        self._source.touch(slice(0, self.shape[0]), slice(0, self.shape[1]))
        self._log(ReadLog.full_pass)

    def _log(self, note: Callable[..., None], *where: Selection) -> None:
        for log in self._logs:
            note(log, *where)

    def _count(self, entries: int) -> None:
        meter = self._source.meter
        fetched = 0 if meter is None else meter.take()
        matrix: Matrix | None = self
        with _COUNT_LOCK:
            while matrix is not None:
                matrix._entries_read += entries
                matrix._fetched_bytes += fetched
                matrix = matrix._parent

    def _record(self, rows: Selection, cols: Selection) -> None:
        if self._parent is None or not self._records:
            return
        for axis, (lines, along) in enumerate([(rows, cols), (cols, rows)]):
            if length(along) >= self.shape[1 - axis]:
                self._seen[axis] = np.union1d(self._seen[axis], expand(lines))
        self._parent._record(rows, cols)

    def _for_run(self, *, record: bool = True, log: bool = False) -> "Matrix":
        """The same entries under a count of their own, which this matrix's count includes."""
        view = Matrix(self._source, self)
        view._records = record
        if log:
            view._logs += (ReadLog(self.shape),)
        return view
