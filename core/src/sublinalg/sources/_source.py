"""`Source`: the storage behind a `Matrix`."""

import abc
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.indexing import Selection, expand, length, part, pieces, tiles
from sublinalg._base.sizes import BLOCK_ENTRIES, LARGEST_BAND, THINNEST_BLOCK, TILE_ENTRIES
from sublinalg._base.types import Access, Array, DType, read_only
from sublinalg._plugins import hooks
from sublinalg.drawn._kinds import DrawnMultiplier
from sublinalg.linalg._norms import all_finite

LARGE_PART = 1 / 4  # of the entries, above which a part is multiplied as a whole matrix with zeros
LONG_RUN = 2**25  # entries; a tenth of a second at most, so that Ctrl-C and progress keep up


def non_finite_entry(row: int, col: int, value: Any) -> InputError:
    remedy = "" if np.isinf(value) else '; if it is missing, missing="drop" leaves its row out'
    return InputError(
        f"Entry ({row}, {col}) of the matrix is {value}. Replace non-finite entries{remedy}."
    )


def require_finite(block: Array, rows: Selection, cols: Selection) -> None:
    if not all_finite(block):
        row, col = np.argwhere(~np.isfinite(block))[0]
        raise non_finite_entry(expand(rows)[row], expand(cols)[col], block[row, col])


def crossing(indices: Selection, along: Selection, adjoint: bool) -> tuple[Selection, Selection]:
    """The rows and columns where these columns, or rows if `adjoint`, meet those `along` them."""
    return (indices, along) if adjoint else (along, indices)


@attrs.frozen(kw_only=True)
class Traits:
    """What reading a matrix costs. Methods choose by these; the defaults describe a function."""

    resident: bool = False
    """The entries are in this machine's memory, or in a mapped file that fits there."""
    in_place: bool = False
    """They are one dense array in memory, which a pass need not copy."""
    cheap_entries: bool = True
    """A block costs in proportion to its size, or to the chunks that it touches."""
    cheap_products: bool = False
    """A product costs far less than reading m n entries does."""
    compiled: bool = False
    """An entry takes only nanoseconds to compute."""
    stored: bool = False
    """The entries come from a file or store."""
    remote: bool = False
    """They are on other machines."""
    hermitian: bool = False
    """The matrix is known to equal its conjugate transpose."""

    @property
    def held(self) -> bool:
        """Dense, and in memory with no file behind it."""
        return self.resident and not (self.stored or self.cheap_products)

    @property
    def sparse(self) -> bool:
        """Both entries and products are cheap."""
        return self.cheap_entries and self.cheap_products

    @property
    def computed(self) -> bool:
        """Each entry is computed here when it is asked for."""
        return not (self.resident or self.stored or self.remote or self.cheap_products)


@attrs.frozen(eq=False)
class Blocks:
    """Some blocks of `A[rows][:, cols]`, as a matrix with zeros elsewhere."""

    rows: Array
    cols: Array
    spans: Array
    """For each block, none of them empty: its start and stop in `rows`, and then in `cols`."""
    mirrored: bool = attrs.field(default=False, kw_only=True)
    """A is Hermitian, `cols` is `rows`, and a block off the diagonal stands for its mirror too."""


class Meter(threading.local):
    """The bytes that this thread has read from storage, until its `Matrix` takes them over."""

    _pending = 0

    def add(self, count: int) -> None:
        self._pending += count

    def __reduce__(self) -> tuple[Any, ...]:
        return Meter, ()

    def _take(self) -> int:
        count, self._pending = self._pending, 0
        return count


class Source(abc.ABC):
    """A subclass sets `shape` and `dtype`, and gives `read`. It overrides what it can do faster.

    The `Matrix` in front of it checks the indices, counts, and refuses inf and NaN. Rows and
    columns come as slices with a start, a stop and no step, or as arrays that are in range.
    """

    shape: tuple[int, int]
    dtype: DType
    """float32, float64, complex64 or complex128."""
    traits: Traits = Traits()
    array: Array | None = None
    """All entries, if a loop may read them in place."""
    points: Array | None = None
    """For a square matrix, a row of coordinates for each index, if it has them."""
    separate_points: tuple[Array, Array] | None = None
    """Or the points of the rows, and the other points of the columns."""
    chunk_shape: tuple[int, int] | None = None
    """The least block that the storage reads, if that is more than an entry."""
    meter: Meter | None = None
    """For a source that reads from storage, and `add`s the bytes here."""
    ledger: Any = None
    """For a source whose entries are the cost, a `protocols.Ledger`."""

    _finite = False  # whether it refuses inf and NaN itself, while a tile is in cache
    _tile_entries = TILE_ENTRIES
    _backend: Any = None
    _is_evaluated = False  # by other machines
    _depth = 0  # of the sums and products within it
    _reopen: Callable[[], "Source"] | None = None
    """For a file, what opens it again. A pickle holds that, and not a handle or the entries."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return super().__reduce_ex__(protocol) if self._reopen is None else (self._reopen, ())

    @abc.abstractmethod
    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        """Fill `block`, which is not empty and may have any layout, with these entries."""

    @property
    def access(self) -> Access:
        """A label for people; see `Matrix.access`."""
        traits = self.traits
        if traits.remote or traits.stored:
            return "distributed" if traits.remote else "chunked"
        if traits.cheap_products:
            return "sparse" if traits.cheap_entries else "operator"
        return "memory" if traits.resident else "function"

    def product(self, x: Array, adjoint: bool) -> Array:
        """A x or A^H x in a new array; `x` is 2-D, finite and at least as precise as A."""
        result = np.zeros((self.shape[adjoint], x.shape[1]), x.dtype, order="F")
        for rows, cols in self._reported_pass(x.dtype):
            tile = self._fetch(rows, cols).astype(x.dtype, copy=False)
            piece = self._tile_product(tile, x[rows if adjoint else cols], adjoint)
            if not all_finite(piece):  # inf and NaN spread to the product, so no scan is needed
                require_finite(tile, rows, cols)
            if tile.shape == self.shape and piece.flags.f_contiguous:
                return piece
            result[cols if adjoint else rows] += piece
        return result

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        """`multiplier.apply` of `A[:, lines]` or of `A[lines]^H`, and the entries that it read."""
        return self._sketch_in_blocks(multiplier, lines, adjoint, BLOCK_ENTRIES)

    def tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        """Blocks that cover the matrix, in the best order for a pass that works in `dtype`."""
        if self.traits.cheap_products and self.chunk_shape is None:
            return tiles(self.shape, (self.shape[0], TILE_ENTRIES // self.shape[0] + 1))
        return tiles(self.shape, self._pass_tile(dtype))

    def diagonal(self) -> Array | None:
        """The main diagonal, of any numeric dtype, if it can be had without blocks."""
        return None

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        """B^H B x for the tall one B of A and A^T, and the passes it took, if it has a fast way."""
        return None

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks) -> Array | None:
        """As `product` for these blocks, if it has a way that does not form them."""
        return None

    def nonzeros(self) -> Iterator[tuple[Selection, Selection, Any]] | None:
        """For a sparse matrix, what `Matrix.nonzeros` gives. Nothing is read until it is used."""
        return None

    def split_sparse(self) -> "tuple[Source, Any] | None":
        """For a sum with a sparse correction: the rest, and that correction as a CSR array."""
        return None

    def fields(self, targets: Any, gradient: bool) -> "list[Source]":
        """What `Matrix.fields` gives."""
        raise InputError(
            "Values at other points, and gradients, need the kernel itself. Give a kernel_matrix; "
            "it may be in a sum, times a number, or times a matrix on its right."
        )

    def multiplied(self) -> Any:
        """The array or sparse matrix in memory that products go to, if there is one."""
        return None

    def diagnose(self, error: float) -> str | None:
        """A fault of the source that would explain this relative error, with its remedy."""
        return None

    def product_cost(self) -> int:
        """The entries that a product counts as."""
        return self.shape[0] * self.shape[1]

    def _read(self, rows: Selection, cols: Selection, block: Array) -> None:
        given: object = self.read(rows, cols, block)
        if given is not None and given is not block:
            raise PluginError(f"{type(self).__name__}.read returned its block. Fill `block[...]`.")

    def _cost(self, block: Array) -> int:
        """The entries that reading `block` touched."""
        return block.size

    def _spent(self, entries: int) -> int:
        """What the latest request, for so many entries, is to count as."""
        return entries if self.ledger is None else int(self.ledger.take_count())

    def _raw_block(self, rows: Selection, cols: Selection) -> Array:
        """A block that may be a view of the storage, and is not known to be finite."""
        block = np.empty((length(rows), length(cols)), self.dtype)
        if block.size:
            self._read(rows, cols, block)
        return block

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
        """Likewise one tile, of any numeric dtype."""
        return self._raw_block(rows, cols)

    def _unchecked(self, rows: Selection, cols: Selection) -> Array:
        """Any block of about a tile's size, even if it holds NaN."""
        return self._fetch(rows, cols)

    def _with_gaps(self, rows: Selection, cols: Selection) -> Array:
        """Likewise a block of any size."""
        if self.array is not None or self.chunk_shape is not None:
            return self._unchecked(rows, cols).astype(self.dtype, copy=False)
        block = np.empty((length(rows), length(cols)), self.dtype)
        for down, across in tiles(block.shape, self._tile_shape(block.shape)):
            block[down, across] = self._unchecked(part(rows, down), part(cols, across))
        return block

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        """`read` for each row of the two index arrays."""
        for down, across, block in zip(rows, cols, blocks, strict=True):
            self._read(down, across, block)

    def _touch(self, rows: Selection, cols: Selection) -> None:  # noqa: B027 (most need not)
        """Meter a request for this block, where reading it does not."""

    def _touch_entries(self, rows: Array, cols: Array) -> None:  # noqa: B027 (likewise)
        """Likewise for the entries at two index arrays, which broadcast."""

    def _bands(self, axis: int, height: int) -> Iterator[slice] | None:
        """Runs of about `height` rows (axis 0) or columns, if a pass can give such runs whole."""
        step = 1 if self.chunk_shape is None or self.array is not None else self.chunk_shape[axis]
        if self.traits.cheap_products or (step > 1 and step * self.shape[1 - axis] > LARGEST_BAND):
            return None
        return pieces(self.shape[axis], max(height // step, 1) * step)

    def _part(self, rows: Selection, cols: Selection) -> "Source | None":
        """These rows and columns, if it has a better way to them than a view."""
        return None

    def _unevaluated(self) -> "Source":
        """The same entries, computed here."""
        return self

    def _tile_shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        short = min(*shape, math.isqrt(self._tile_entries))
        long = self._tile_entries // short
        return (long, short) if shape[0] >= shape[1] else (short, long)

    def _pass_tile(self, dtype: DType) -> tuple[int, int]:
        """The tile for a pass over all entries, with products in `dtype`."""
        if self.chunk_shape is None:
            return self._tile_shape(self.shape)
        height, width = self.chunk_shape
        return max(self._tile_entries // (height * width), 1) * height, width

    def _reported_pass(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        done, reported, total = 0, 0, math.prod(self.shape)
        for rows, cols in self.tiles(dtype):
            yield rows, cols
            done += length(rows) * length(cols)
            if done - reported >= LONG_RUN:
                reported = done
                hooks.notify(hooks.Progress(stage="reading every entry", fraction=done / total))

    def _tile_product(self, tile: Array, x: Array, adjoint: bool) -> Array:
        return linalg.adjoint_multiply(tile, x) if adjoint else linalg.multiply(tile, x)

    def _applied(
        self, apply: Callable[[Array], Array], rows: Selection, cols: Selection, adjoint: bool
    ) -> Array:
        block = read_only(self._raw_block(rows, cols))
        with np.errstate(over="ignore", invalid="ignore"):
            result = apply(block.conj().T if adjoint else block)
        if not all_finite(result):
            require_finite(block, rows, cols)
        return result

    def _sketch_in_blocks(
        self, multiplier: DrawnMultiplier, indices: Selection, adjoint: bool, entries: int
    ) -> tuple[Array, int]:
        size, count = self.shape[adjoint], length(indices)
        first, *rest = pieces(size, max(entries // max(count, 1), THINNEST_BLOCK))
        sketch = head = self._applied(multiplier.apply, *crossing(indices, first, adjoint), adjoint)
        if rest:
            sketch = np.empty((size, head.shape[1]), head.dtype, order="F")
            sketch[first] = head
        for piece in rest:
            where = crossing(indices, piece, adjoint)
            sketch[piece] = self._applied(multiplier.apply, *where, adjoint)
        return sketch, size * count


class FetchedSource(Source):
    """A source whose entries come in arrays of their own, a bounded tile at a time."""

    _finite = True

    @abc.abstractmethod
    def _fetch(self, rows: Selection, cols: Selection) -> Array: ...

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        shape = length(rows), length(cols)
        for down, across in tiles(shape, self._tile_shape(shape)):
            tile_rows, tile_cols = part(rows, down), part(cols, across)
            block[down, across] = self._fetch(tile_rows, tile_cols)
            require_finite(block[down, across], tile_rows, tile_cols)

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        if blocks[0].size <= self._tile_entries:
            for down, across, block in zip(rows, cols, blocks, strict=True):
                block[...] = self._fetch(down, across)
            if all_finite(blocks.reshape(len(blocks), -1)):
                return
        super()._read_many(rows, cols, blocks)
