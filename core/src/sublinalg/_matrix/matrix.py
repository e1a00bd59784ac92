"""`Matrix`: one counted way to read entries, whatever holds them."""

import collections
import copy
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sublinalg._base.budget import require_room
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.indexing import Selection, as_run, expand, length, pieces, select
from sublinalg._base.labels import as_labels, require_operand_labels
from sublinalg._base.sizes import BLOCK_ENTRIES, THINNEST_BLOCK, TILE_ENTRIES
from sublinalg._base.types import (
    Access,
    Array,
    DType,
    Indices,
    checked_dtype,
    checked_shape,
    numeric_array,
    operand,
    read_only,
    unformed,
    working_dtype,
)
from sublinalg._matrix.algebra import Algebra
from sublinalg._matrix.reading import Reading
from sublinalg._matrix.reads import ReadLog
from sublinalg.drawn._kinds import Dense, DrawnMultiplier
from sublinalg.linalg._norms import all_finite
from sublinalg.points import as_points
from sublinalg.sources._chunked import ChunkedSource, ChunkReader, checked_chunks
from sublinalg.sources._function import FunctionSource
from sublinalg.sources._source import (
    Blocks,
    Source,
    Traits,
    crossing,
    non_finite_entry,
    require_finite,
)
from sublinalg.sources._views import affine_of, part_of


class Matrix(Algebra):
    """An m x n matrix that is read on demand and counts what is read.

    Make one with `as_matrix`, `from_function`, `from_chunks` or `from_source`. Blocks and products
    are new arrays of finite numbers: a non-finite entry raises `InputError` when it is first met.

    `A.T`, `A.H`, `2j * A`, `-A`, `A + B`, `R @ A` and `A @ R` are views. But `A @ x` for a dense
    array is computed at once; for a view, give `as_matrix(x)`.
    """

    _reading = Reading()
    _labels: tuple[Array | None, Array | None] = None, None

    def __init__(self, _source: Source, _parent: "Matrix | None" = None) -> None:
        if not isinstance(_source, Source):
            raise InputError("Make a Matrix with as_matrix(...) or Matrix.from_function(...).")
        super().__init__(_source, _parent)
        self._reading = _parent._reading if _parent else self._reading
        self._labels = _parent._labels if _parent else self._labels

    @staticmethod
    def from_source(source: Source) -> "Matrix":
        """The matrix in a plugin's own kind of storage; see `sublinalg.sources`."""
        is_described = hasattr(source, "shape") and hasattr(source, "dtype")
        if not (isinstance(source, Source) and is_described):
            raise InputError(f"{source!r} is no Source with a shape and a dtype. Give one.")
        if not isinstance(source.traits, Traits):
            raise InputError(f"traits must be a sublinalg.sources.Traits, not {source.traits!r}.")
        source.shape, source.dtype = checked_shape(source.shape), checked_dtype(source.dtype)
        return Matrix(source)

    @classmethod
    def from_function(
        cls,
        block: Callable[[Array, Array], ArrayLike],
        shape: tuple[int, int],
        *,
        dtype: DTypeLike | None = None,
        max_block: int = TILE_ENTRIES,
        diagonal: Callable[[], ArrayLike] | None = None,
        points: ArrayLike | None = None,
        blocks: Callable[[Array, Array], ArrayLike] | None = None,
        compiled: bool = False,
        hermitian: bool = False,
        col_points: ArrayLike | None = None,
        product: Callable[[Array, bool, Blocks | None], ArrayLike | None] | None = None,
        fields: "Callable[[Any, bool], Sequence[Matrix]] | None" = None,
    ) -> Self:
        """The matrix whose submatrix at two 1-D index arrays is `block(rows, cols)`.

        `block` must give the same entry whichever block asks for it. It is called from one
        thread, for at most `max_block` entries at a time. Without `dtype`, entry (0, 0) is read
        to learn it. `diagonal()`, if given, returns the main diagonal; it lets a sampled check
        see every point of a kernel matrix. `points`, one for each index of a square matrix, are
        kept by reference for `hierarchical`. That reads many small blocks, and is faster with
        `blocks(rows, cols)`, which gives what `Matrix.blocks` does. `compiled` says that an entry
        takes only nanoseconds, so that the default check may read 2**28 of them. `hermitian`
        declares that the matrix equals its conjugate transpose. With `col_points`, the `points` are
        the rows' alone. `product(x, adjoint, blocks)` may give what `block_product` does, or for
        `blocks=None` the whole product, without forming entries; or None to decline.
        `fields(targets, gradient)` may give what `Matrix.fields` does.
        """
        source = FunctionSource(block, shape, dtype, max_block, diagonal, blocks)
        source.traits = Traits(compiled=bool(compiled), hermitian=bool(hermitian))
        (m, n), source.product_function, source.fields_function = source.shape, product, fields
        if m != n and (hermitian or (points is not None and col_points is None)):
            raise InputError("points and hermitian go with a square matrix only. Leave them out.")
        if col_points is not None:
            source.separate_points = as_points(points, m), as_points(col_points, n)  # type: ignore[arg-type]
        elif points is not None:
            source.points = as_points(points, m)
        return cls(source)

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
        size, known = checked_shape(shape), checked_dtype(dtype)
        return Matrix(ChunkedSource(read, size, known, checked_chunks(chunks, size, known)))

    def part(self, rows: Indices = slice(None), cols: Indices = slice(None)) -> "Matrix":
        """A view of these rows and columns, with their labels. Nothing is read.

        Nothing is copied either, but for a quarter or less of a sparse matrix. What is read of a
        view counts for this matrix too. Entries outside it may be inf or NaN.
        """
        down, across = select(rows, self.shape[0], "rows"), select(cols, self.shape[1], "cols")
        if not (length(down) and length(across)):
            raise InputError("The part is empty. Choose a row and a column.")
        self.dtype  # noqa: B018 (settles it)
        indices = as_run(copy.copy(down)), as_run(copy.copy(across))
        view = Matrix(part_of(self._source, *indices), self)
        first, second = (
            None if labels is None else read_only(labels[chosen])
            for labels, chosen in zip(self._labels, indices, strict=True)
        )
        view._selection, view._labels = indices, (first, second)
        has_same_rows = isinstance(indices[0], slice) and length(down) == self.shape[0]
        if not has_same_rows:
            view._reading = attrs.evolve(self._reading, kept_rows=None, is_numbered=False)
        return view

    def affine(
        self,
        *,
        row_scales: ArrayLike | None = None,
        col_scales: ArrayLike | None = None,
        update: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Matrix":
        """A view of `diag(row_scales) A diag(col_scales) + U V^H`, where `update` is (U, V).

        U and V are vectors or thin arrays: (ones, -mean) centres real columns, and is quickest
        with ones from `numpy.broadcast_to`. The view keeps the precision and the `traits` of A, so
        a sparse matrix keeps its cheap products. Those lose as many digits as the update cancels;
        any other matrix is changed entry by entry.
        """
        self.dtype  # noqa: B018 (settles it)
        return Matrix(affine_of(self._source, row_scales, col_scales, update), self)

    def with_metadata(
        self,
        *,
        row_labels: Iterable[object] | None = None,
        col_labels: Iterable[object] | None = None,
        bytes_read: int | None = None,
        reading: Reading | None = None,
    ) -> "Matrix":
        """The same entries with labels, the bytes that loading them read, or a `reading`."""
        view = self._for_run(record=False)
        rows, cols = self._labels
        view._labels = (
            rows if row_labels is None else as_labels(row_labels, self.shape[0], "row_labels"),
            cols if col_labels is None else as_labels(col_labels, self.shape[1], "col_labels"),
        )
        view._reading = reading or self._reading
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
        if source.dtype is None:  # a function that was not told it
            source.dtype = working_dtype(source._fetch(slice(0, 1), slice(0, 1)).dtype)
            self._count(1)
            self._note_block(slice(0, 1), slice(0, 1))
        return np.dtype(source.dtype)

    @property
    def access(self) -> Access:
        """Where the entries are, as a label. Methods should choose by `traits`.

        One of "memory", "mapped", "chunked", "distributed", "function", "sparse" and "operator".
        """
        return self._source.access

    @property
    def traits(self) -> Traits:
        """What reading it costs."""
        return self._source.traits

    @property
    def row_labels(self) -> Array | None:
        """A label for each row, if the table or file had them."""
        return self._labels[0]

    @property
    def col_labels(self) -> Array | None:
        return self._labels[1]

    @property
    def reading(self) -> Reading:
        """What was taken for the header and the labels of a table, and what was left out."""
        return self._reading

    @property
    def points(self) -> Array | None:
        """A row of coordinates for each index, if the matrix was given them."""
        return self._source.points

    @property
    def separate_points(self) -> tuple[Array, Array] | None:
        """The rows' and the columns' points, if it was given two sets."""
        return self._source.separate_points

    def share_read(self, rows: int, cols: int) -> float:
        """The share of a pass that a block of this many scattered rows and columns would read.

        One column of a store that is cut into rows takes all of it.
        """
        unit = self._source.chunk_shape or (1, 1)
        sides = zip((rows, cols), unit, self.shape, strict=True)
        return math.prod(min(count * step / size, 1.0) for count, step, size in sides)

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
            self._source._read(down, across, out)
            if not self._source._finite:
                require_finite(out, down, across)
            self._source._touch(down, across)
            self._count(self._source._cost(out))
            self._note_block(down, across)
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
            self._source._read_many(down, across, stack)
            if not (self._source._finite or all_finite(stack.reshape(len(stack), -1))):
                first = np.isfinite(stack).all(axis=(1, 2)).argmin()
                require_finite(stack[first], down[first], across[first])
            self._source._touch_entries(down[:, :, None], across[:, None, :])
            self._count(self._source._cost(stack))
            self._note_blocks(down, across)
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
        if source.traits.cheap_products:  # so that a block counts as what it cost
            for rows, cols in source.tiles(dtype):
                yield rows, cols, read_only(self.block(rows, cols))
            return
        self._touch_all()
        for rows, cols in source._reported_pass(dtype):
            tile = source._fetch(rows, cols).astype(dtype, copy=False)
            self._count(tile.size)
            require_finite(tile, rows, cols)
            yield rows, cols, read_only(tile)

    def nonzeros(self) -> Iterator[tuple[Selection, Selection, Any]] | None:
        """Likewise in CSR or CSC blocks, whose entries may repeat; None if it is not held so."""
        blocks = self._source.nonzeros()
        return blocks and self._counted(blocks)

    def _counted(self, blocks: Iterator[Any]) -> Iterator[Any]:
        self._touch_all()
        yield from blocks
        self._count(self._source.product_cost())

    def missing_counts(self) -> tuple[Array, Array]:
        """The number of NaN in each row and in each column, from one pass that refuses none."""
        source, dtype = self._source, self.dtype
        counts = np.zeros(self.shape[0], np.intp), np.zeros(self.shape[1], np.intp)
        if source.traits.cheap_products:  # those have none
            return counts
        self._touch_all()
        if hasattr(source._backend, "missing_counts"):
            counts = source._backend.missing_counts()
        else:
            for rows, cols in source._reported_pass(dtype):
                if (gaps := np.isnan(source._unchecked(rows, cols))).any():
                    counts[0][rows] += gaps.sum(axis=1)
                    counts[1][cols] += gaps.sum(axis=0)
        self._count(source.product_cost())
        return counts

    def read_in_place(self) -> Array | None:
        """The array behind this matrix, read-only, for one pass by a compiled loop; or None.

        It counts as a pass over all entries. They have the matrix's dtype, but are not known to
        be finite.
        """
        array = self._source.array
        if array is None or array.dtype != self.dtype or not array.flags.aligned:
            return None
        self._touch_all()
        self._count(array.size)
        return read_only(array)

    def diagonal(self, *, by_blocks: bool = False) -> Array | None:
        """The main diagonal, or None for an operator or a function that was not given one.

        With `by_blocks`, such a function is read in small blocks, of 16 entries for each row.
        """
        values = self._source.diagonal()
        if values is None:
            return self._diagonal_by_blocks() if by_blocks and self.traits.cheap_entries else None
        values = values.astype(self.dtype, casting="same_kind")
        if self._source.meter is not None:
            self._source._touch_entries(np.arange(len(values)), np.arange(len(values)))
        self._count(self._source._cost(values))
        self._note_diagonal()
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise non_finite_entry(bad[0], bad[0], values[bad[0]])
        return values

    def diagonal_blocks(self, side: int = THINNEST_BLOCK) -> Iterator[tuple[Array, Array]]:
        """Square blocks that cover the diagonal, some at a time: their indices, and their stack.

        They do not overlap, but for the last two.
        """
        n = min(self.shape)
        side = min(side, n)
        indices = np.minimum(np.arange(0, n, side), n - side)[:, None] + np.arange(side)
        for some in pieces(len(indices), BLOCK_ENTRIES // side**2 + 1):
            yield indices[some], self.blocks(indices[some], indices[some])

    def matmat(self, x: ArrayLike, /) -> Array:
        """`A @ x`, in one streamed pass over every entry."""
        return self._product(x, adjoint=False)

    def rmatmat(self, x: ArrayLike, /) -> Array:
        """`A^H @ x`, in one streamed pass over every entry."""
        return self._product(x, adjoint=True)

    matvec, rmatvec = matmat, rmatmat  # by which SciPy's `aslinearoperator` knows it

    def block_product(self, blocks: Blocks, x: Array, *, adjoint: bool = False) -> Array | None:
        """`blocks` or their adjoint times a 2-D `x`, in one fused loop; None if there is none."""
        sides = (
            expand(select(blocks.rows, self.shape[0], "rows")),
            expand(select(blocks.cols, self.shape[1], "cols")),
        )
        starts, stops, sizes = blocks.spans[:, ::2], blocks.spans[:, 1::2], list(map(len, sides))
        is_square = not blocks.mirrored or (self.traits.hermitian and blocks.rows is blocks.cols)
        if not (is_square and ((starts >= 0) & (starts < stops) & (stops <= sizes)).all()):
            raise InputError("The spans or their mirrors do not suit these rows and columns.")
        result = self._source.block_product(
            operand(x, sizes[not adjoint], self.dtype), adjoint, blocks
        )
        if result is not None:
            self._count((stops - starts).prod(axis=1).sum())
        return result

    def sketch_columns(self, multiplier: DrawnMultiplier) -> Array:
        """`A @ B` for a drawn n x l multiplier B. Reads the columns in its support, in blocks."""
        return self._sketch(multiplier, adjoint=False)

    def sketch_rows(self, multiplier: DrawnMultiplier) -> Array:
        """`B^H @ A` for a drawn m x k multiplier B. Reads the rows in its support, in blocks."""
        return self._sketch(multiplier, adjoint=True).conj().T

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        # SciPy's sparse `@` leaves a product to its right operand only if that is no array.
        is_asked = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._")
        return unformed(self, object if is_asked and dtype is None else dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A view of a file that was opened again shares the new meter."""
        cast(Any, super()).__setstate__(state)
        if self._source.meter is not None and self._parent is not None:
            self._source.meter = self._parent._source.meter

    def __repr__(self) -> str:
        told = "".join(f", {key}={value!r}" for key, value in self._reading.to_dict().items())
        return f"<Matrix {self.shape[0]} x {self.shape[1]}, {self.access}{told}>"

    def _of(self, source: Source, parent: Any = None) -> "Matrix":
        return Matrix(source, parent)

    def _diagonal_by_blocks(self) -> Array:
        values = np.empty(min(self.shape), self.dtype)
        for indices, blocks in self.diagonal_blocks():
            values[indices] = blocks.diagonal(axis1=1, axis2=2)
        return values

    def _product(self, x: ArrayLike, adjoint: bool) -> Array:
        require_operand_labels(self._labels[not adjoint], x)
        block = operand(x, self.shape[not adjoint], self.dtype)
        if not all_finite(block):
            raise InputError("The operand holds inf or NaN. Replace those entries.")
        if block.size == 0:
            return np.zeros((self.shape[adjoint], 0), block.dtype)
        result = self._source.product(block, adjoint)
        due = (self.shape[adjoint], block.shape[1]), block.dtype
        if not self._source._finite and (np.shape(result), getattr(result, "dtype", None)) != due:
            raise PluginError(f"{self._source!r} gave no product of shape and dtype {due}.")
        self._touch_all()
        self._count(self._source.product_cost())
        if not all_finite(result):
            if self.traits.cheap_entries and not self._source._finite:
                collections.deque(self.tiles(), 0)  # names the entry, if one is to blame
            raise InputError(f"A product with the matrix overflows {result.dtype}. Scale it down.")
        return result[:, 0] if np.ndim(x) == 1 else result

    def _sketch(self, multiplier: DrawnMultiplier, adjoint: bool) -> Array:
        """`A @ B` or `A^H @ B`."""
        if multiplier.shape[0] != self.shape[not adjoint]:
            raise InputError(
                f"The multiplier has shape {multiplier.shape}. "
                f"Draw it with {self.shape[not adjoint]} rows."
            )
        if isinstance(multiplier, Dense):
            return self._product(multiplier.array, adjoint)
        support, everything = multiplier.support, slice(0, self.shape[adjoint])
        if not self.traits.cheap_entries:
            rows = multiplier.to_dense()
            dense = np.zeros(multiplier.shape, rows.dtype, order="F")
            dense[support] = rows
            return self._product(dense, adjoint)
        if not len(support):
            dtype = np.result_type(self.dtype, multiplier.to_dense())
            return np.zeros((everything.stop, multiplier.shape[1]), dtype)
        self.dtype  # noqa: B018 (settles it)
        whole = len(support) == multiplier.shape[0]
        indices: Selection = slice(0, len(support)) if whole else support
        self._source._touch(*crossing(indices, everything, adjoint))
        sketch, entries = self._source.sketch(multiplier, indices, adjoint)
        self._count(entries)
        if not all_finite(sketch):
            raise InputError(f"A sketch of the matrix overflows {sketch.dtype}. Scale it down.")
        if whole:
            self._note_pass()
        else:
            self._note_block(*crossing(indices, everything, adjoint))
        return sketch

    def _for_run(self, *, record: bool = True, log: bool = False) -> "Matrix":
        """The same entries under a count of their own, which this matrix's count includes."""
        view = Matrix(self._source, self)
        view._records, view._log = record, ReadLog(self.shape) if log else None
        return view
