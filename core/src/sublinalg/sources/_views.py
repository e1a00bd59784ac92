"""Sources that show another one scaled, shifted or in part, with no copy.

A view of a dense or computed matrix changes each tile as it is read. So a large mean cancels entry
by entry, and what is left out need not be finite. A view of a sparse matrix or an operator passes
its products on.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.sparse

from sublinalg import linalg
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, as_run, expand, length, part
from sublinalg._base.types import Access, Array, DType, numeric_array
from sublinalg.drawn._kinds import DrawnMultiplier, Sparse, weights_of
from sublinalg.sources._backend import BackendSource
from sublinalg.sources._source import LARGE_PART, Blocks, Source
from sublinalg.storage import keep_old_fields

Update: TypeAlias = tuple[Array, Array] | None


class View(Source):
    def __init__(self, base: Source, *, passes_on: bool, hermitian: bool) -> None:
        self.base, self.shape, self.dtype, self._passes_on = base, base.shape, base.dtype, passes_on
        self.meter, self.ledger = base.meter, base.ledger
        self.chunk_shape = base.chunk_shape
        self._is_evaluated, self._depth = base._is_evaluated, base._depth
        self.traits = attrs.evolve(
            base.traits,
            in_place=False,
            cheap_products=passes_on and base.traits.cheap_products,
            hermitian=hermitian and base.traits.hermitian,
        )

    @property
    def access(self) -> Access:
        return self.base.access

    def diagnose(self, error: float) -> str | None:
        return self.base.diagnose(error)

    def product_cost(self) -> int:
        return self.base.product_cost() if self._passes_on else super().product_cost()

    def _spent(self, entries: int) -> int:
        return self.base._spent(entries)

    def _tile_shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        return self.base._tile_shape(shape)

    def _pass_tile(self, dtype: DType) -> tuple[int, int]:
        return self._tile_shape(self.shape)

    def multiplied(self) -> Any:
        return self.base.multiplied() if self._passes_on else None

    @property
    def _follows_chunks(self) -> bool:
        """Whether to keep to the base's tiles. An array's are too large to be copied."""
        return self.base.array is None and not (
            self.traits.computed or self.base.traits.cheap_products
        )


@keep_old_fields(_lines="_selection")
class Part(View):
    def __init__(self, base: Source, rows: Selection, cols: Selection) -> None:
        traits, shape = base.traits, (length(rows), length(cols))
        pays = not traits.cheap_entries or math.prod(shape) > LARGE_PART * base.product_cost()
        passes_on = traits.cheap_products and pays
        self._selection = rows, cols
        self._is_principal = shape[0] == shape[1] and _are_equal(rows, cols)
        super().__init__(base, passes_on=passes_on, hermitian=self._is_principal)
        self.shape, self._finite = shape, base._finite
        self.ledger = base.ledger and base.ledger.part(rows, cols)
        if self._is_principal and base.points is not None:
            self.points = base.points[rows]
        elif (both := points_of(base)) is not None:
            self.separate_points = both[0][rows], both[1][cols]

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        self.base._read(*self._in_base(rows, cols), block)

    def product(self, x: Array, adjoint: bool) -> Array:
        if not self._passes_on:
            return super().product(x, adjoint)
        spread = np.zeros((self.base.shape[not adjoint], x.shape[1]), x.dtype)
        if self._ascends(not adjoint):
            spread[self._selection[not adjoint]] = x
        else:
            np.add.at(spread, expand(self._selection[not adjoint]), x)
        return self.base.product(spread, adjoint)[self._selection[adjoint]]

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        if self._passes_on:
            inner = part(self._selection[not adjoint], lines)
            sketch, cost = self.base.sketch(multiplier, inner, adjoint)
            return sketch[self._selection[adjoint]], cost
        return super().sketch(multiplier, lines, adjoint)

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks) -> Array | None:
        rows = self._at(0, blocks.rows)
        cols = rows if blocks.mirrored else self._at(1, blocks.cols)
        return self.base.block_product(x, adjoint, attrs.evolve(blocks, rows=rows, cols=cols))

    def split_sparse(self) -> tuple[Source, Any] | None:
        (rows, cols), parts = self._selection, self.base.split_sparse()
        return parts and (Part(parts[0], rows, cols), parts[1][rows][:, cols])

    def fields(self, targets: Any, gradient: bool) -> list[Source]:
        wholes, (rows, cols) = self.base.fields(targets, gradient), self._selection
        rows = rows if targets is None else slice(0, wholes[0].shape[0])
        return [Part(whole, rows, cols) for whole in wholes]

    def tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        if not (self._follows_chunks and self._ascends(0) and self._ascends(1)):
            return super().tiles(dtype)
        places = ((self._places(0, r), self._places(1, c)) for r, c in self.base.tiles(dtype))
        return ((rows, cols) for rows, cols in places if length(rows) and length(cols))

    def nonzeros(self) -> Iterator[tuple[Selection, Selection, Any]] | None:
        pieces = self.base.nonzeros()
        return pieces and (self._within(*piece) for piece in pieces)

    def _within(self, rows: Selection, cols: Selection, piece: Any) -> tuple[Array, Array, Any]:
        places = []
        for axis, indices in enumerate((rows, cols)):
            inner = np.full(self.base.shape[axis], -1)
            inner[indices] = np.arange(length(indices))
            places.append(np.flatnonzero((inner := inner[self._selection[axis]]) >= 0))
            if not np.array_equal(inner := inner[places[-1]], np.arange(length(indices))):
                piece = piece[:, inner] if axis else piece[inner]
        return places[0], places[1], piece

    def diagonal(self) -> Array | None:
        values = self.base.diagonal() if self._is_principal else None
        return None if values is None else values[self._selection[0]]

    def _bands(self, axis: int, height: int) -> Iterator[slice] | None:
        if not (self._follows_chunks and self._ascends(axis)):
            return super()._bands(axis, height)
        spans = self.base._bands(axis, height)
        return spans and filter(length, (self._places(axis, span) for span in spans))

    def _part(self, rows: Selection, cols: Selection) -> Source:
        return part_of(self.base, *self._in_base(rows, cols))

    def _unchecked(self, rows: Selection, cols: Selection) -> Array:
        return self.base._unchecked(*self._in_base(rows, cols))

    def _cost(self, block: Array) -> int:
        return self.base._cost(block)

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        self.base._read_many(self._at(0, rows), self._at(1, cols), blocks)

    def _touch(self, rows: Selection, cols: Selection) -> None:
        if self.meter is not None:
            self.base._touch(*self._in_base(rows, cols))

    def _touch_entries(self, rows: Array, cols: Array) -> None:
        if self.meter is not None:
            self.base._touch_entries(self._at(0, rows), self._at(1, cols))

    def _in_base(self, rows: Selection, cols: Selection) -> tuple[Selection, Selection]:
        return as_run(part(self._selection[0], rows)), as_run(part(self._selection[1], cols))

    def _at(self, axis: int, places: Array) -> Array:
        return np.asarray(part(self._selection[axis], places))

    def _ascends(self, axis: int) -> bool:
        indices = self._selection[axis]
        return isinstance(indices, slice) or bool((np.diff(indices) > 0).all())

    def _places(self, axis: int, span: slice) -> slice:
        """Of this view's ascending indices, those within the base's `span`."""
        indices, ends = self._selection[axis], np.array([span.start, span.stop])
        if isinstance(indices, slice):
            return slice(*np.clip(ends - indices.start, 0, length(indices)).tolist())
        return slice(*np.searchsorted(indices, ends).tolist())


def points_of(source: Source) -> tuple[Array, Array] | None:
    """Those of the rows and of the columns."""
    if source.separate_points is None and source.points is not None:
        return source.points, source.points
    return source.separate_points


def _is_constant(scales: Array | None) -> bool:
    return scales is None or bool((scales == scales[0]).all())


def _keeps_symmetry(down: Array | None, across: Array | None) -> bool:
    if down is not None and across is not None and np.array_equal(down, across.conj()):
        return True
    return all(one is None or (not one[0].imag and _is_constant(one)) for one in (down, across))


def _are_equal(rows: Selection, cols: Selection) -> bool:
    return type(rows) is type(cols) and bool(np.all(rows == cols))


class Affine(View):
    """D1 A D2 + U V^H. A part that is None is left out."""

    def __init__(self, base: Source, scales: list[Array | None], update: Update) -> None:
        hermitian = base.traits.hermitian and update is None and _keeps_symmetry(*scales)
        super().__init__(base, passes_on=base.traits.cheap_products, hermitian=hermitian)
        self._scales, self._update, self.points = scales, update, base.points
        self.separate_points = base.separate_points
        given = (one for one in (*scales, *(update or ())) if one is not None)
        self.dtype = np.result_type(base.dtype, 1j if any(map(np.iscomplexobj, given)) else 1)

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        if self.base.array is not None and isinstance(rows, slice) and isinstance(cols, slice):
            return self._alter(rows, cols, block, self.base._fetch(rows, cols))  # with no copy
        if self.dtype == self.base.dtype:
            self.base._read(rows, cols, block)
        else:
            block[...] = self.base._raw_block(rows, cols)
        return self._alter(rows, cols, block, block)

    def _raw_block(self, rows: Selection, cols: Selection) -> Array:
        by_columns = self.base.array is not None and self.base.array.flags.f_contiguous
        block = np.empty((length(rows), length(cols)), self.dtype, "F" if by_columns else "C")
        if block.size:
            self.read(rows, cols, block)
        return block

    def product(self, x: Array, adjoint: bool) -> Array:
        if not (self._passes_on or (self.traits.compiled and self._update is None)):
            return super().product(x, adjoint)
        inner = self._scaled(x, not adjoint, slice(None), adjoint)
        return self._completed(
            self.base.product(inner, adjoint),
            adjoint,
            lambda thin: linalg.adjoint_multiply(thin, x),
        )

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks) -> Array | None:
        if self._update is not None:
            return None
        sides = blocks.rows, blocks.cols
        inner = self._scaled(x, not adjoint, sides[not adjoint], adjoint)
        image = self.base.block_product(inner, adjoint, blocks)
        return None if image is None else self._scaled(image, adjoint, sides[adjoint], adjoint)

    def split_sparse(self) -> tuple[Source, Any] | None:
        if (parts := self.base.split_sparse()) is None:
            return None
        scaled = self._scaled_piece(slice(None), slice(None), parts[1])[2]
        return Affine(parts[0], self._scales, self._update), scaled

    def fields(self, targets: Any, gradient: bool) -> list[Source]:
        down, across = self._scales
        if self._update is not None or not _is_constant(down):
            return super().fields(targets, gradient)
        wholes = self.base.fields(targets, gradient)
        down = None if down is None else np.full(wholes[0].shape[0], down[0])
        return [Affine(whole, [down, across], None) for whole in wholes]

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        if not self._passes_on:
            return super().sketch(multiplier, lines, adjoint)
        scaled = multiplier
        if self._scales[not adjoint] is not None:
            scales = self._scaled(
                np.ones((length(lines), 1), self.dtype), not adjoint, lines, adjoint
            )
            rows = scipy.sparse.diags_array(scales[:, 0]) @ weights_of(multiplier)
            scaled = Sparse(multiplier.shape[0], multiplier.support, scipy.sparse.csc_array(rows))
        sketch, cost = self.base.sketch(scaled, lines, adjoint)
        return self._completed(
            sketch, adjoint, lambda thin: multiplier.apply(thin[lines].conj().T)
        ), cost

    def tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        return self.base.tiles(dtype) if self._follows_chunks else super().tiles(dtype)

    def nonzeros(self) -> Iterator[tuple[Selection, Selection, Any]] | None:
        pieces = self.base.nonzeros() if self._update is None else None
        return pieces and (self._scaled_piece(*piece) for piece in pieces)

    def _scaled_piece(self, rows: Selection, cols: Selection, piece: Any) -> tuple[Any, Any, Any]:
        data, by_rows = piece.data.astype(self.dtype), piece.format == "csr"
        for axis, (scales, indices) in enumerate(zip(self._scales, (rows, cols), strict=True)):
            if scales is not None:
                own, counts = scales[indices], np.diff(piece.indptr)
                data *= own[piece.indices] if axis == by_rows else np.repeat(own, counts)
        return rows, cols, type(piece)((data, piece.indices, piece.indptr), piece.shape)

    def diagonal(self) -> Array | None:
        if (values := self.base.diagonal()) is None:
            return None
        count = slice(0, len(values))
        values = self._scaled(self._scaled(values[:, None], 0, count, False), 1, count, False)[:, 0]
        if self._update is None:
            return values
        left, right = self._update
        return np.asarray(values + np.einsum("ij,ij->i", left[count], right[count].conj()))

    def product_cost(self) -> int:
        return self.base.product_cost()

    def diagnose(self, error: float) -> str | None:
        if self._passes_on and self._update is not None:
            x = np.random.default_rng(0).standard_normal((self.shape[1], 1)).astype(self.dtype)
            added = linalg.multiply(self._update[0], linalg.adjoint_multiply(self._update[1], x))
            noise = linalg.Rounding.STALLED * float(np.finfo(self.dtype).eps) * linalg.norm(added)
            if noise > error * linalg.norm(self.product(x, False)):
                return (
                    "The update cancels most of the matrix's products, as a large mean does. "
                    "Subtract it from those columns beforehand, or use a dense array."
                )
        return super().diagnose(error)

    def _bands(self, axis: int, height: int) -> Iterator[slice] | None:
        return self.base._bands(axis, height)

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        plain = blocks if self.dtype == self.base.dtype else np.empty(blocks.shape, self.base.dtype)
        self.base._read_many(rows, cols, plain)
        blocks[...] = plain
        for down, across, block in zip(rows, cols, blocks, strict=True):
            self._alter(down, across, block, block)

    def _touch(self, rows: Selection, cols: Selection) -> None:
        self.base._touch(rows, cols)

    def _touch_entries(self, rows: Array, cols: Array) -> None:
        self.base._touch_entries(rows, cols)

    def _part(self, rows: Selection, cols: Selection) -> Source:
        """The part is taken first, so that a small one of a sparse matrix stays sparse."""
        pairs = zip(self._scales, (rows, cols), strict=True)
        scales = [None if given is None else given[indices] for given, indices in pairs]
        update = self._update and (self._update[0][rows], self._update[1][cols])
        return Affine(part_of(self.base, rows, cols), scales, update)

    def _unchecked(self, rows: Selection, cols: Selection) -> Array:
        block = np.array(self.base._unchecked(rows, cols), self.dtype)
        self._alter(rows, cols, block, block)
        return block

    def _alter(self, rows: Selection, cols: Selection, block: Array, entries: Array) -> None:
        """Write the view of these `entries` of the base to `block`, which may be they."""
        down, across = self._scales
        steps: list[tuple[Any, Array]] = []
        steps += [] if down is None else [(np.multiply, down[rows, None])]
        steps += [] if across is None else [(np.multiply, across[cols])]
        update = self._update
        if update is not None and update[0].strides[0] == 0:  # each term shifts all rows alike
            steps += [(np.add, shift) for shift in (update[1][cols].conj() * update[0][0]).T]
            update = None
        with np.errstate(over="ignore", invalid="ignore"):
            for operation, operand in steps:
                entries = operation(entries, operand, out=block, casting="same_kind")
            if entries is not block:
                block[...] = entries
            if update is not None:
                linalg.subtract_product(block, update[0][rows], -update[1][cols].conj().T)

    def _scaled(self, x: Array, axis: int, indices: Selection, conjugate: bool) -> Array:
        if (scales := self._scales[axis]) is None:
            return x
        return np.asarray(x * (scales[indices].conj() if conjugate else scales[indices])[:, None])

    def _completed(self, image: Array, adjoint: bool, times: Callable[[Array], Array]) -> Array:
        """From the base's product with the scaled x; `times(T)` is T^H x."""
        image = self._scaled(image, adjoint, slice(None), adjoint)
        if self._update is None:
            return image
        outer, inner = self._update[:: -1 if adjoint else 1]
        added = linalg.multiply(outer, times(inner))
        return np.asarray(image + added, np.result_type(image, self.dtype))


def part_of(source: Source, rows: Selection, cols: Selection) -> Source:
    if own := getattr(source._backend, "part", None):
        return BackendSource(own(rows, cols))
    return source._part(rows, cols) or Part(source, rows, cols)


def affine_of(source: Source, row_scales: Any, col_scales: Any, update: Any) -> Source:
    m, n = source.shape
    if update is not None:
        if not isinstance(update, tuple | list) or len(update) != 2:
            raise InputError("update must be a pair (U, V), for which U V^H is added.")
        update = tuple(map(_thin, update, (m, n), ("U", "V"), [source.dtype] * 2))
        if update[0].shape[1] != update[1].shape[1]:
            raise InputError("U and V must have the same number of columns.")
    scales = [
        None if given is None else _thin(given, size, name, source.dtype, vector=True)[:, 0]
        for given, size, name in ((row_scales, m, "row_scales"), (col_scales, n, "col_scales"))
    ]
    own = getattr(source._backend, "affine", None)
    return BackendSource(own(*scales, update)) if own else Affine(source, scales, update)


def _thin(values: Any, size: int, name: str, like: DType, *, vector: bool = False) -> Array:
    """A copy with a row for each index, in the precision of `like` if that loses nothing."""
    given = numeric_array(values, name)
    if given.ndim not in ((1,) if vector else (1, 2)) or len(given) != size or given.size == 0:
        raise InputError(f"{name} has shape {given.shape}. Give it a length of {size}.")
    if not vector and size > 1 and given.strides[0] == 0:  # one row, which is not to be repeated
        return np.broadcast_to(row := _thin(given[:1], 1, name, like), (size, row.shape[1]))
    with np.errstate(over="ignore"):
        array = given.astype(np.result_type(like, 1j if given.dtype.kind == "c" else 1))
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite in {array.dtype}. Replace those entries.")
    if not (vector or np.array_equal(array, given)):  # a rounded mean would not cancel
        array = given.astype(np.result_type(array, np.float64))
    return array.reshape(size, -1)
