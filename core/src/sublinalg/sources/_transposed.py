"""The transpose of a source, or its conjugate transpose, with no copy."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg._base.indexing import Selection
from sublinalg._base.types import Array, DType
from sublinalg.drawn._kinds import DrawnMultiplier
from sublinalg.sources._source import Blocks, Source
from sublinalg.sources._views import View, part_of


class Unplanned:
    """The ledger of a view whose entries are not the source's: the defaults compute all, once."""

    affords_pass = True

    def __init__(self, ledger: Any) -> None:
        self._ledger = ledger

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_ledger"), name)

    def part(self, rows: Any, cols: Any) -> "Unplanned":
        return self

    def _decline(self, *_: Any, **__: Any) -> None:
        return None

    approximate = solve = assess = _decline


class Transposed(View):
    def __init__(self, base: Source, *, conjugates: bool) -> None:
        super().__init__(base, passes_on=True, hermitian=True)
        self._conjugates = conjugates and base.dtype.kind == "c"
        self._is_adjoint = conjugates or base.dtype.kind != "c"
        self.shape, self.points = (base.shape[1], base.shape[0]), base.points
        self.chunk_shape = base.chunk_shape and (base.chunk_shape[1], base.chunk_shape[0])
        self.separate_points = base.separate_points and base.separate_points[::-1]
        self.ledger, self._finite = base.ledger and Unplanned(base.ledger), base._finite
        if base.array is not None and not self._conjugates:
            self.array, self.traits = base.array.T, base.traits
        if base.traits.remote:  # its products stay there, but the backend's methods do not follow
            self.traits = attrs.evolve(self.traits, remote=False, stored=True)

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        self.base._read(cols, rows, block.T)
        if self._conjugates:
            np.conjugate(block, out=block)

    def product(self, x: Array, adjoint: bool) -> Array:
        if self._is_adjoint:
            return self.base.product(x, not adjoint)
        return self.base.product(x.conj(), not adjoint).conj()

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks) -> Array | None:
        turned = Blocks(blocks.cols, blocks.rows, blocks.spans[:, [2, 3, 0, 1]])
        turned = blocks if blocks.mirrored else turned
        image = self.base.block_product(x if self._is_adjoint else x.conj(), not adjoint, turned)
        return image if image is None or self._is_adjoint else image.conj()

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        if self._is_adjoint:
            return self.base.sketch(multiplier, lines, not adjoint)
        return super().sketch(multiplier, lines, adjoint)

    def tiles(self, dtype: DType) -> Iterator[tuple[slice, slice]]:
        return ((cols, rows) for rows, cols in self.base.tiles(dtype))

    def diagonal(self) -> Array | None:
        values = self.base.diagonal()
        return None if values is None else self._signed(values)

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        return None if self._conjugates else self.base.gram_product(x, not wide)

    def nonzeros(self) -> Iterator[tuple[Selection, Selection, Any]] | None:
        pieces = self.base.nonzeros()
        return pieces and ((cols, rows, self._signed(piece.T)) for rows, cols, piece in pieces)

    def split_sparse(self) -> tuple[Source, Any] | None:
        if (parts := self.base.split_sparse()) is None:
            return None
        return Transposed(parts[0], conjugates=self._conjugates), self._signed(parts[1].T).tocsr()

    def _signed(self, values: Any) -> Any:
        return values.conj() if self._conjugates else values

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
        return np.asarray(self._signed(self.base._fetch(cols, rows).T))

    def _unchecked(self, rows: Selection, cols: Selection) -> Array:
        return np.asarray(self._signed(self.base._unchecked(cols, rows).T))

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        turned = np.empty((len(blocks), cols.shape[1], rows.shape[1]), blocks.dtype)
        self.base._read_many(cols, rows, turned)
        blocks[...] = self._signed(turned.transpose(0, 2, 1))

    def _cost(self, block: Array) -> int:
        return self.base._cost(block)

    def _touch(self, rows: Selection, cols: Selection) -> None:
        self.base._touch(cols, rows)

    def _touch_entries(self, rows: Array, cols: Array) -> None:
        self.base._touch_entries(cols, rows)

    def _bands(self, axis: int, height: int) -> Iterator[slice] | None:
        return self.base._bands(1 - axis, height)

    def _part(self, rows: Selection, cols: Selection) -> Source:
        return Transposed(part_of(self.base, cols, rows), conjugates=self._conjugates)
