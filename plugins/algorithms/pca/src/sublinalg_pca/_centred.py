"""The centred and scaled matrix, which is never formed."""

import math
import threading
from typing import Any, TypeAlias

import attrs
import numpy as np

from sublinalg import Matrix, linalg, memory_limit, passes
from sublinalg.protocols import Array
from sublinalg.sources import Source

_Lines: TypeAlias = Array | slice
_HELD_SHARE = 8  # of the memory limit, for the heavy columns of a sparse matrix
_LEAST_BAND = 2**20  # entries, which are worth sparing a copy
_FEW_HEAVY = 1 / 16  # of an array's columns; a copy of these is small beside it


def centred(matrix: Matrix, mean: Array, factors: Array | None, heavy: Array | None) -> Matrix:
    """`(A - mean) * factors`. The means of the `heavy` columns would swamp a product."""
    is_known = heavy is not None and (matrix.dtype.kind == "c" or mean.dtype.kind != "c")
    if is_known and (matrix.traits.sparse or matrix.traits.in_place):
        assert heavy is not None
        return Matrix.from_source(_Centred(matrix, mean, factors, heavy))
    if mean.any():  # first, so that it cancels before anything is rounded
        matrix = matrix.affine(update=(np.ones(matrix.shape[0], matrix.dtype), -mean.conj()))
    return matrix if factors is None else matrix.affine(col_scales=factors)


class _Centred(Source):
    """For a matrix whose own products are far faster than reading it in tiles.

    The mean is taken out of each product. The heavy columns are held apart, dense and centred;
    if they are too many for that, it is read in tiles after all.
    """

    def __init__(self, base: Matrix, mean: Array, factors: Array | None, heavy: Array) -> None:
        (m, n), self.dtype = base.shape, base.dtype
        self.shape, self.traits = (m, n), attrs.evolve(base.traits, hermitian=False)
        self._base, self._mean, self._heavy, self._factors = base, mean, heavy, factors
        self._light = factors
        self._array: Array | None = None
        self._counted, self._lock = 0, threading.Lock()
        if len(heavy):
            self._light = np.ones(n) if factors is None else factors.copy()
            self._light[heavy] = 0
        fits = len(heavy) * m * self.dtype.itemsize <= memory_limit() // _HELD_SHARE
        self._held: Array | None = None
        if fits and (base.traits.sparse or len(heavy) <= _FEW_HEAVY * n):
            self._held = np.empty((m, len(heavy)), self.dtype, order="F")
            self.read(slice(0, m), heavy, self._held)
        else:
            self.traits = attrs.evolve(self.traits, in_place=False, cheap_products=False)

    def read(self, rows: _Lines, cols: _Lines, block: Array) -> None:
        is_band = isinstance(rows, slice) and isinstance(cols, slice) and block.size >= _LEAST_BAND
        if is_band and (array := self._in_place(block.size)) is not None:
            entries = array[rows, cols]
        else:
            entries = self._base.block(rows, cols, out=block)
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(entries, self._mean[cols], out=block, casting="same_kind")
            if self._factors is not None:
                block *= self._factors[cols]

    def product(self, x: Array, adjoint: bool) -> Array:
        if self._held is None:
            return super().product(x, adjoint)
        if adjoint:
            image = self._base.rmatmat(x)
            image -= np.outer(self._mean.conj(), x.sum(axis=0, dtype=np.result_type(x, float)))
            image = self._weighted(image)
            image[self._heavy] = linalg.adjoint_multiply(self._held, x)
            return image
        inner = self._weighted(x)
        image = self._base.matmat(inner)
        image -= self._mean_times(inner)
        linalg.subtract_product(image, self._held, -x[self._heavy])
        return image

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        """The fused product of A itself, less the mean's part, which must not be heavy."""
        if len(self._heavy) or not self.traits.sparse or (wide and self._light is not None):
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
        return None if self._held is None else self._in_place(0)

    def _in_place(self, entries: int) -> Array | None:
        """The array, if there is one. It is asked for once a pass, which is how that is counted."""
        with self._lock:
            if self._array is None or self._counted < entries:
                self._array = self._base.read_in_place()
                self._counted += math.prod(self.shape)
            self._counted -= entries
            return self._array

    def _weighted(self, x: Array) -> Array:
        return x if self._light is None else x * self._light.astype(x.real.dtype)[:, None]

    def _mean_times(self, x: Array) -> Any:
        return linalg.multiply(self._mean.astype(x.dtype)[None, :], x)
