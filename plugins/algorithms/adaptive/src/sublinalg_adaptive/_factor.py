"""One of the two growing factors of a cross approximation."""

import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.protocols import Array


class Entries:
    """The matrix, magnified if it is so tiny that its residuals would underflow."""

    def __init__(self, matrix: Matrix) -> None:
        self.shape, self.dtype, self._matrix = matrix.shape, matrix.dtype, matrix
        self.scale = 1.0

    def block(self, rows: Array | slice, cols: Array | slice, out: Array | None = None) -> Array:
        block = self._matrix.block(rows, cols, out=out)
        if self.scale != 1:
            block *= self.scale
        return block

    def magnify_if_tiny(self, norm: float) -> bool:
        limits = np.finfo(self.dtype)
        if self.scale != 1 or not 0 < norm < float(limits.tiny) / float(limits.eps) ** 3:
            return False
        # A power of two is exact. It is modest, as the entries still unread may be far larger.
        self.scale = 2.0 ** (limits.maxexp // 3)
        return True


class Factor:
    """U or V in A ~ U V^T. U grows by columns of A, and V by rows."""

    def __init__(self, matrix: Entries, axis: int, max_rank: int) -> None:
        self.matrix, self.axis, self.max_rank = matrix, axis, max_rank
        self.size = matrix.shape[axis]
        self.pivots = np.zeros(0, np.intp)
        self._storage: Array = np.empty((self.size, 0), matrix.dtype, order="F")

    @property
    def array(self) -> Array:
        return self._storage[:, : len(self.pivots)]

    def read(self, indices: Array, out: Array) -> Array:
        """Write those columns or rows of A to the columns of `out`."""
        if self.axis == 0:
            return self.matrix.block(slice(None), indices, out=out)
        return self.matrix.block(indices, slice(None), out=out.T).T

    def deflate(self, block: Array, coefficients: Array) -> None:
        """Subtract the last terms of the approximation, one for each column of `coefficients`."""
        terms = self.array[:, len(self.pivots) - coefficients.shape[1] :]
        linalg.subtract_product(block, terms, coefficients.T)
        # Zero in exact arithmetic; rounding must not get a pivot chosen twice.
        block[self.pivots] = 0

    def accept(self, pivots: Array) -> None:
        """Make the first spare columns part of the factor, one for each pivot."""
        self.pivots = np.concatenate([self.pivots, pivots])

    def spare(self, count: int) -> Array:
        """The next `count` columns. Working in them saves the page faults of fresh arrays."""
        start, stop = len(self.pivots), len(self.pivots) + count
        if stop > self._storage.shape[1]:
            # Pages that are never written cost nothing, so room to spare saves copies for free.
            capacity = min(max(2 * start or 4 * stop, stop), self.max_rank)
            storage = np.empty((self.size, capacity), self._storage.dtype, order="F")
            storage[:, :start] = self.array
            self._storage = storage
        return self._storage[:, start:stop]
