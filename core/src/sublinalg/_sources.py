"""The storage behind a `Matrix`: each source gives blocks and products, and counts no entries."""

import abc
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg import hooks
from sublinalg._errors import InputError
from sublinalg._indexing import Selection, expand, length, part, tiles
from sublinalg._types import Access, Array, DType, numeric_array, read_only, working_dtype
from sublinalg.linalg import adjoint_multiply, multiply, norm
from sublinalg.linalg._norms import all_finite

TILE_ENTRIES = 2**18  # with its temporaries, a tile stays in cache
_PANEL_ENTRIES = 2**25  # read in place by BLAS; small enough for Ctrl-C and progress
_LONG_COLUMN, _SCATTERED = 2**12, 64  # entries, and the mean distance between such columns
_OFFERED_FROM = 2**18  # entries; a smaller product is over before a plugin could help
WRONG_ADJOINT = (
    "The operator's rmatvec is not the adjoint of its matvec. "
    "It must multiply by the conjugate transpose."
)


def non_finite_entry(row: int, col: int, value: object) -> InputError:
    return InputError(
        f"Entry ({row}, {col}) of the matrix is {value}. Replace non-finite entries; "
        "a singular kernel needs a finite value where its points coincide."
    )


def require_finite(block: Array, rows: Selection, cols: Selection) -> None:
    if not all_finite(block):
        row, col = np.argwhere(~np.isfinite(block))[0]
        raise non_finite_entry(expand(rows)[row], expand(cols)[col], block[row, col])


class Meter(threading.local):
    """The bytes that this thread has read from storage, until its `Matrix` takes them over."""

    pending = 0

    def add(self, count: int) -> None:
        self.pending += count

    def take(self) -> int:
        count, self.pending = self.pending, 0
        return count


class Source(abc.ABC):
    access: Access
    shape: tuple[int, int]
    dtype: DType | None
    """None until a function has been called for the first time."""
    points: Array | None = None
    compiled = False
    """Whether a function's entries come from a compiled loop, and so are cheap."""
    meter: Meter | None = None
    chunk_shape: tuple[int, int] | None = None

    @abc.abstractmethod
    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        """Fill the nonempty `block` with these entries, which must be finite."""

    @abc.abstractmethod
    def product(self, x: Array, adjoint: bool) -> Array:
        """A x or A^H x in a new array; `x` is 2-D, finite and at least as precise as A."""

    def read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        """`read` for each row of the two index arrays."""
        for down, across, block in zip(rows, cols, blocks, strict=True):
            self.read(down, across, block)

    def diagonal(self) -> Array | None:
        """The main diagonal, of any numeric dtype, if it can be had without blocks."""
        return None

    def touch(self, rows: Selection, cols: Selection) -> None:  # noqa: B027 (most need not)
        """Meter a request for this block, where reading it does not."""

    def touch_entries(self, rows: Array, cols: Array) -> None:  # noqa: B027 (likewise)
        """Likewise for the entries at two index arrays, which broadcast."""

    def cost(self, block: Array) -> int:
        """The entries that reading `block` touched."""
        return block.size

    def product_cost(self) -> int:
        return self.shape[0] * self.shape[1]


class TiledSource(Source):
    """A source whose entries are fetched a bounded tile at a time."""

    tile_entries = TILE_ENTRIES

    @abc.abstractmethod
    def fetch(self, rows: Selection, cols: Selection) -> Array:
        """One tile, of any numeric dtype and perhaps a view of the caller's data."""

    def tile_shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        short = min(*shape, math.isqrt(self.tile_entries))
        long = self.tile_entries // short
        return (long, short) if shape[0] >= shape[1] else (short, long)

    def pass_tile(self, dtype: DType) -> tuple[int, int]:
        """The tile for a pass over all entries, with products in `dtype`."""
        return self.tile_shape(self.shape)

    def pass_tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        return tiles(self.shape, self.pass_tile(dtype))

    def reported_pass(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        done, reported, total = 0, 0, self.product_cost()
        for rows, cols in self.pass_tiles(dtype):
            yield rows, cols
            done += length(rows) * length(cols)
            if done - reported >= _PANEL_ENTRIES:
                reported = done
                hooks.notify(hooks.Progress(stage="reading every entry", fraction=done / total))

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        shape = length(rows), length(cols)
        for down, across in tiles(shape, self.tile_shape(shape)):
            tile_rows, tile_cols = part(rows, down), part(cols, across)
            block[down, across] = self.fetch(tile_rows, tile_cols)
            require_finite(block[down, across], tile_rows, tile_cols)

    def read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        if blocks[0].size <= self.tile_entries:
            for down, across, block in zip(rows, cols, blocks, strict=True):
                block[...] = self.fetch(down, across)
            if all_finite(blocks.reshape(len(blocks), -1)):
                return
        super().read_many(rows, cols, blocks)

    def product(self, x: Array, adjoint: bool) -> Array:
        result = np.zeros((self.shape[adjoint], x.shape[1]), x.dtype, order="F")
        for rows, cols in self.reported_pass(x.dtype):
            tile = self.fetch(rows, cols).astype(x.dtype, copy=False)
            piece = self.tile_product(tile, x[rows if adjoint else cols], adjoint)
            if not all_finite(piece):  # inf and NaN spread to the product, so no scan is needed
                require_finite(tile, rows, cols)
            if tile.shape == self.shape and piece.flags.f_contiguous:
                return piece
            result[cols if adjoint else rows] += piece
        return result

    def tile_product(self, tile: Array, x: Array, adjoint: bool) -> Array:
        return adjoint_multiply(tile, x) if adjoint else multiply(tile, x)


def dense_product(a: Array, x: Array, adjoint: bool, entries: int) -> Array:
    product = _offered_product(a, x, adjoint, entries) if entries >= _OFFERED_FROM else None
    if product is None:
        product = adjoint_multiply(a, x) if adjoint else multiply(a, x)
    return product


def _offered_product(a: Any, x: Array, adjoint: bool, entries: int) -> Array | None:
    """`a @ x` or `a^H @ x` from a plugin that has a faster way."""
    product: Array | None = hooks._manager().hook.sublinalg_multiply(
        a=a.T if adjoint else a, x=x.conj() if adjoint else x, entries=entries
    )
    return product.conj() if adjoint and product is not None else product


def _gather(array: Array, rows: Selection, cols: Selection) -> Array:
    """A block of an array in C order. `take` waits on memory half as long as indexing does."""
    if isinstance(cols, slice):
        return array[:, cols][rows]
    if isinstance(rows, slice):
        return array[rows].take(cols, axis=1, mode="wrap")
    positions: Array = rows[:, None] * array.shape[1] + cols
    return array.reshape(-1).take(positions, mode="wrap")


def _are_scattered(cols: Selection, size: int) -> bool:
    """Whether they are so few that hardly two share a cache line."""
    return not isinstance(cols, slice) and _SCATTERED * len(cols) <= size


class ArraySource(TiledSource):
    access: Access = "memory"

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = array.shape[0], array.shape[1]
        self.dtype = working_dtype(array.dtype)

    def fetch(self, rows: Selection, cols: Selection) -> Array:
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

    def tile_product(self, tile: Array, x: Array, adjoint: bool) -> Array:
        return dense_product(tile, x, adjoint, self.array.size)

    def pass_tile(self, dtype: DType) -> tuple[int, int]:
        flags = self.array.flags
        if not (flags.forc and flags.aligned and self.array.dtype == dtype):
            return self.tile_shape(self.shape)
        m, n = self.shape
        if flags.c_contiguous:
            return max(_PANEL_ENTRIES // n, 1), n
        return m, max(_PANEL_ENTRIES // m, 1)


class FunctionSource(TiledSource):
    access = "function"
    stack_function: Callable[[Array, Array], Any] | None = None

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        shape: tuple[int, int],
        dtype: DType | None,
        tile_entries: int,
        diagonal: Callable[[], Any] | None,
    ) -> None:
        self.diagonal_function = diagonal
        self.function = function
        self.shape = shape
        self.dtype = dtype
        self.tile_entries = tile_entries
        self.declared = dtype is not None

    def diagonal(self) -> Array | None:
        if self.diagonal_function is None:
            return None
        values = numeric_array(self.diagonal_function(), "The diagonal")
        if values.shape != (min(self.shape),):
            raise InputError(
                f"diagonal() gave shape {values.shape}. Give {min(self.shape)} entries."
            )
        return values

    def read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        if self.stack_function is not None:
            stack = numeric_array(self.stack_function(rows, cols), "The function's blocks")
            if stack.shape != blocks.shape or not np.can_cast(
                stack.dtype, blocks.dtype, "same_kind"
            ):
                raise InputError(
                    f"blocks() gave {stack.dtype} of shape {stack.shape}. "
                    f"Give {blocks.dtype} of shape {blocks.shape}."
                )
            blocks[...] = stack
            if all_finite(blocks.reshape(len(blocks), -1)):
                return
        super().read_many(rows, cols, blocks)

    def fetch(self, rows: Selection, cols: Selection) -> Array:
        tile = numeric_array(self.function(expand(rows), expand(cols)), "The function's block")
        expected = length(rows), length(cols)
        if tile.shape != expected:
            raise InputError(
                f"The function returned shape {tile.shape} for {expected[0]} rows and "
                f"{expected[1]} columns. Return the whole {expected} block, for example by "
                "broadcasting rows[:, None] against cols[None, :]."
            )
        if self.dtype is not None and tile.dtype != self.dtype:
            casting: Any = "same_kind" if self.declared else "safe"
            if not np.can_cast(working_dtype(tile.dtype), self.dtype, casting):
                raise InputError(
                    f"The function returned {tile.dtype} entries for a {self.dtype} matrix. "
                    f"Pass dtype={tile.dtype.name!r} to Matrix.from_function."
                )
            tile = tile.astype(self.dtype)
        return tile


def _require_in_range(indices: Array, starts: Array, size: int) -> None:
    """SciPy does not test this, and compiled products would write out of bounds."""
    unsigned = indices.view(f"u{indices.itemsize}")  # so that a negative one counts as large
    if unsigned.max(initial=0) >= size or (np.diff(starts) < 0).any():
        raise InputError("The sparse matrix has indices outside its shape. Build it again.")


class SparseSource(Source):
    """CSR and CSC storage is read in place. Its entries may be unsorted or repeated."""

    access = "sparse"

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.dtype = working_dtype(matrix.dtype)
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.astype(self.dtype, copy=True).tocsr()
        by_rows, count = matrix.format == "csr", matrix.indptr[-1]
        data, indices = matrix.data[:count].astype(self.dtype, copy=False), matrix.indices[:count]
        _require_in_range(indices, matrix.indptr, self.shape[by_rows])
        # Read-only, because SciPy sorts and merges a matrix's entries in place.
        parts = (read_only(np.ascontiguousarray(part)) for part in (data, indices, matrix.indptr))
        form: Any = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
        self.matrix: Any = form(tuple(parts), self.shape)
        if not all_finite(data[:, None]):
            bad = np.flatnonzero(~np.isfinite(data))[0]
            line = int(np.searchsorted(matrix.indptr, bad, "right")) - 1
            row, col = (line, indices[bad]) if by_rows else (indices[bad], line)
            raise non_finite_entry(row, col, data[bad])

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        matrix = self.matrix
        if matrix.format == "csc" and isinstance(rows, slice) and length(rows) < self.shape[0]:
            matrix = self._by_rows  # further panels will follow, and each would scan every column
        entries = matrix[rows][:, cols] if matrix.format == "csr" else matrix[:, cols][rows]
        block[...] = entries.toarray(order="F" if block.flags.f_contiguous else "C")

    @functools.cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    def product(self, x: Array, adjoint: bool) -> Array:
        result = _offered_product(self.matrix, x, adjoint, self.matrix.nnz)
        if result is None:
            result = (self.matrix.T @ x.conj()).conj() if adjoint else self.matrix @ x
        return result

    def cost(self, block: Array) -> int:
        return int(np.count_nonzero(block))

    def diagonal(self) -> Array | None:
        return np.asarray(self.matrix.diagonal())

    def product_cost(self) -> int:
        return int(self.matrix.nnz)


class OperatorSource(Source):
    access = "operator"

    def __init__(self, operator: "LinearOperator[Any]") -> None:
        self.operator = operator
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        # A subclass of LinearOperator may leave its dtype unset.
        dtype = operator.dtype or operator.matvec(np.zeros(self.shape[1])).dtype
        self.dtype = working_dtype(np.dtype(dtype))

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        by_rows = length(rows) < length(cols)
        wanted, kept = (expand(rows), cols) if by_rows else (expand(cols), rows)
        lines = block.T if by_rows else block
        step = max(TILE_ENTRIES // max(self.shape), 16)
        for start in range(0, len(wanted), step):
            indices = wanted[start : start + step]
            units = np.zeros((self.shape[not by_rows], len(indices)), self.dtype)
            units[indices, np.arange(len(indices))] = 1
            product = self.product(units, by_rows)[kept]
            lines[:, start : start + step] = product.conj() if by_rows else product

    def product(self, x: Array, adjoint: bool) -> Array:
        # Loose enough for operators that are themselves iterative or single precision.
        if adjoint and self.adjoint_mismatch > 1e-3:
            raise InputError(WRONG_ADJOINT)
        try:
            # The operator may write to its argument, or return it.
            result = (self.operator.rmatmat if adjoint else self.operator.matmat)(x.copy())
        except ValueError as error:
            raise InputError(
                f"The operator failed on a block of vectors ({error}). SciPy calls matvec and "
                "rmatvec with vectors of shape (n, 1) as well as (n,); make them take both."
            ) from error
        result = numeric_array(result, "The operator's product")
        expected = self.shape[adjoint], x.shape[1]
        if result.shape != expected or not np.can_cast(result.dtype, x.dtype, "same_kind"):
            raise InputError(
                f"The operator returned {result.dtype} of shape {result.shape} where {x.dtype} "
                f"of shape {expected} was due. Correct its declared shape and dtype."
            )
        if not all_finite(result):
            line = np.argwhere(~np.isfinite(result))[0, 0]
            raise InputError(
                f"The operator's product is not finite in {'column' if adjoint else 'row'} "
                f"{line}. Replace its non-finite entries, or scale it down."
            )
        return np.array(result, x.dtype, order="F")

    @functools.cached_property
    def adjoint_mismatch(self) -> float:
        """The dot test: roughly the relative distance of rmatvec from the adjoint of matvec."""
        rng = np.random.default_rng(0)
        x, y = (rng.standard_normal(size).astype(self.dtype) for size in self.shape[::-1])
        forward = self.product(x[:, None], False)[:, 0]
        try:
            backward = np.ravel(self.operator.rmatvec(y.copy()))
        except NotImplementedError:
            raise InputError("The operator has no adjoint. Give it an rmatvec.") from None
        mismatch = abs(np.sum(y * forward) - np.sum(backward.conj() * x))
        return float(mismatch and mismatch / (norm(forward) + norm(backward.astype(forward.dtype))))
