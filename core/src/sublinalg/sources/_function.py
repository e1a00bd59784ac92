"""A function that gives blocks of entries."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, expand, length
from sublinalg._base.types import (
    Array,
    checked_dtype,
    checked_shape,
    is_size,
    numeric_array,
    working_dtype,
)
from sublinalg.linalg._norms import all_finite
from sublinalg.sources._source import Blocks, FetchedSource, Source


class FunctionSource(FetchedSource):
    """Its `dtype` is None until the function has been called for the first time."""

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        shape: object,
        dtype: DTypeLike | None,
        max_block: int,
        diagonal: Callable[[], Any] | None,
        blocks: Callable[[Array, Array], Any] | None,
    ) -> None:
        if not callable(function):
            raise InputError(f"block must be a function of (rows, cols), not {function!r}.")
        self.shape = checked_shape(shape)
        if not is_size(max_block):
            raise InputError(f"max_block must be a positive integer, not {max_block!r}.")
        self.function, self.diagonal_function, self.stack_function = function, diagonal, blocks
        self.dtype: Any = None if dtype is None else checked_dtype(dtype)
        self._tile_entries, self.declared = int(max_block), dtype is not None

    product_function: Callable[[Array, bool, Blocks | None], Any] | None = None
    fields_function: Callable[[Any, bool], Any] | None = None

    def fields(self, targets: Any, gradient: bool) -> list[Source]:
        if self.fields_function is None:
            return super().fields(targets, gradient)
        return [one._source for one in self.fields_function(targets, gradient)]

    def product(self, x: Array, adjoint: bool) -> Array:
        fused = self.block_product(x, adjoint, None)
        return super().product(x, adjoint) if fused is None else fused

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks | None) -> Array | None:
        """None too if it is not finite, so that reading the entries names the one to blame."""
        result = self.product_function and self.product_function(x, adjoint, blocks)
        if result is None:
            return None
        size = (
            self.shape[adjoint] if blocks is None else len(blocks.cols if adjoint else blocks.rows)
        )
        if np.shape(result) != (size, x.shape[1]):
            raise InputError(f"product() gave shape {np.shape(result)}, not {size, x.shape[1]}.")
        with np.errstate(over="ignore"):
            result = np.asarray(result).astype(x.dtype, order="F", casting="same_kind", copy=False)
        return result if all_finite(result) else None

    def diagonal(self) -> Array | None:
        if self.diagonal_function is None:
            return None
        values = numeric_array(self.diagonal_function(), "The diagonal")
        if values.shape != (min(self.shape),):
            raise InputError(
                f"diagonal() gave shape {values.shape}. Give {min(self.shape)} entries."
            )
        return values

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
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
        super()._read_many(rows, cols, blocks)

    def _fetch(self, rows: Selection, cols: Selection) -> Array:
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
