"""The centred and scaled matrix, which is never formed."""

import functools
from typing import Any

import attrs
import numpy as np

from sublinalg import Matrix, linalg, memory_limit, passes
from sublinalg.protocols import Array
from sublinalg.sources import Source

_HELD_SHARE = 8  # of the memory limit, for the columns that are held apart
_FEW_APART = 1 / 16  # of an array's columns; a copy of these is small beside it


def centred(
    matrix: Matrix, mean: Array, factors: Array | None, apart: Array | None, *, fused: bool = True
) -> Matrix:
    """`(A - mean) * factors`. `apart` has the columns whose means would swamp a product.

    The `fused` Gram product is right only if `mean` is the plain mean of the rows.
    """
    (m, n), traits, view = matrix.shape, matrix.traits, matrix
    if mean.any():  # first, so that it cancels before anything is rounded
        view = view.affine(update=(np.broadcast_to(1.0, m), -mean.conj()))
    view = view if factors is None else view.affine(col_scales=factors)
    if apart is None or view.dtype != matrix.dtype or not (traits.sparse or traits.in_place):
        return view
    fits = len(apart) * m * matrix.dtype.itemsize <= memory_limit() // _HELD_SHARE
    has_room = fits and (traits.sparse or len(apart) <= _FEW_APART * n)
    held = apart if has_room else None
    return Matrix.from_source(_ByProducts(matrix, view, mean, factors, held, fused))


class _ByProducts(Source):
    """The centred `view` of a matrix whose own products are far faster than reading its entries.

    The mean is taken out of each product. The columns `apart` are held dense and centred. If that
    is None, they are too many, and it is read by entries after all.
    """

    def __init__(
        self,
        base: Matrix,
        view: Matrix,
        mean: Array,
        factors: Array | None,
        apart: Array | None,
        fused: bool,
    ) -> None:
        self.shape, self.dtype = base.shape, base.dtype
        self.traits = attrs.evolve(base.traits, hermitian=False)
        self._base, self._view, self._mean, self._factors = base, view, mean, factors
        self._held: Array | None = None
        self._is_fused = fused and base.traits.sparse and apart is not None
        if apart is None:
            self.traits = attrs.evolve(self.traits, in_place=False, cheap_products=False)
            return
        self._apart, self._held = apart, view.block(slice(None), apart)
        if len(apart):
            self._factors = np.ones(self.shape[1]) if factors is None else factors.copy()
            self._factors[apart] = 0

    def read(self, rows: Array | slice, cols: Array | slice, block: Array) -> None:
        self._view.block(rows, cols, out=block)

    def product(self, x: Array, adjoint: bool) -> Array:
        if self._held is None:
            return super().product(x, adjoint)
        if adjoint:
            image = self._base.rmatmat(x)
            image -= np.outer(self._mean.conj(), x.sum(axis=0, dtype=np.result_type(x, float)))
            image = self._weighted(image)
            image[self._apart] = linalg.adjoint_multiply(self._held, x)
            return image
        inner = self._weighted(x)
        image = self._base.matmat(inner)
        image -= self._mean_times(inner)
        linalg.subtract_product(image, self._held, -x[self._apart])
        return image

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        """The fused product of A itself, less the mean's part, which must not be large."""
        if not self._is_fused or len(self._apart) or (wide and self._factors is not None):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._mean.any():
                return self._weighted(passes.gram_product(self._base, self._weighted(x))), 1
            if wide:  # B = A^T P, where P takes the mean out of a vector
                image = passes.gram_product(self._base, x - x.mean(axis=0))
                return image - image.mean(axis=0), 1
            inner = self._weighted(x)
            image = passes.gram_product(self._base, inner)
            column = (self.shape[0] * self._mean.conj()).astype(x.dtype)[:, None]
            linalg.subtract_product(image, column, self._mean_times(inner))
            return self._weighted(image), 1

    def multiplied(self) -> Any:
        return None if self._held is None else self._array

    @functools.cached_property
    def _array(self) -> Array | None:
        return self._base.read_in_place()

    def _weighted(self, x: Array) -> Array:
        return x if self._factors is None else x * self._factors.astype(x.real.dtype)[:, None]

    def _mean_times(self, x: Array) -> Any:
        return linalg.multiply(self._mean.astype(x.dtype)[None, :], x)
