"""Probes, and the elimination step that they steer."""

import math
import operator

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_adaptive._factor import Factor

_BAND_ROWS = 4096  # with 16 columns of doubles, they stay in cache


class Probe:
    """A few weighted rows or columns of the residual: a sketch that is kept up to date."""

    def __init__(self, along: Factor, across: Factor, indices: Array, weights: Array) -> None:
        self.along, self.across, self.indices = along, across, indices
        self._scales = np.sqrt(weights).astype(along.array.real.dtype)[:, None]
        self.residual = along.read(
            indices, np.empty((along.size, len(indices)), along.array.dtype, order="F")
        )
        self.matrix_norm = math.hypot(
            *map(
                operator.mul, linalg.column_norms(self.residual).tolist(), np.sqrt(weights).tolist()
            )
        )
        """A rough estimate of the norm of the matrix itself."""
        linalg.require_representable(self.matrix_norm, self.residual)
        self.residual *= self._scales.T
        along.deflate(self.residual, self._coefficients())
        self.error = linalg.norm(self.residual)

    def error_after(self, correction: Array) -> float:
        """The error if `along @ correction @ across.T` were added to the approximation."""
        change = linalg.multiply(
            self.along.array, linalg.multiply(correction, self._coefficients().T)
        )
        change -= self.residual
        return linalg.norm(change)

    def step(self, target: float, most: int) -> bool:
        """Add up to `most` terms where the probe points; False if none matters to `target`."""
        along, across = self.along, self.across
        if most <= 0 or self.residual.size == 0:
            return False
        # Each floor is the size below which all entries together stay within `target`.
        candidates = _pivots(self.residual, target / math.sqrt(self.residual.size), most)[0]
        if candidates.size == 0:
            return False
        first = across.read(candidates, across.spare(len(candidates)))
        if across.pivots.size == 0:
            self.matrix_norm = max(self.matrix_norm, linalg.norm(first))
        across.deflate(first, along.array[candidates])
        floor = target / math.sqrt(along.size * across.size)
        pivots, kept, lower, upper = _pivots(first, floor, most)
        if pivots.size == 0:
            return False
        second = along.read(pivots, along.spare(len(pivots)))
        along.deflate(second, across.array[pivots])

        first = _move_to_front(first, kept)
        _divide(first, upper)
        # Equal but for rounding, which small pivots magnify; this keeps the pivot rows exact.
        first[pivots] = lower
        _divide(second, lower.T)
        across.accept(pivots)
        along.accept(candidates[kept])

        along.deflate(self.residual, self._coefficients()[:, -len(pivots) :])
        self.error = linalg.norm(self.residual)
        return True

    def _coefficients(self) -> Array:
        coefficients: Array = self.across.array[self.indices] * self._scales
        return coefficients


def _pivots(block: Array, floor: float, most: int) -> tuple[Array, Array, Array, Array]:
    """Rows, columns and LU factors of a well-chosen square submatrix, down to pivots at `floor`."""
    rows = linalg.pivot_rows(block)
    triangle, cols = scipy.linalg.qr(block[rows], mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal()).astype(np.float64)
    limits = np.finfo(block.dtype)
    floor = max(floor, 8 * float(limits.eps) * sizes[0], float(limits.tiny))
    cols = cols[: min(int(np.count_nonzero(sizes > floor)), most)]
    if cols.size == 0:
        return cols, cols, triangle[:0, :0], triangle[:0, :0]
    positions, lower, upper = scipy.linalg.lu(block[np.ix_(rows, cols)], p_indices=True)
    return rows[np.argsort(positions)[: len(cols)]], cols, lower[: len(cols)], upper


def _move_to_front(block: Array, cols: Array) -> Array:
    """`block[:, cols]`, written over `block` a cache-sized band at a time."""
    for start in range(0, len(block), _BAND_ROWS):
        band = block[start : start + _BAND_ROWS].T
        band[: len(cols)] = band[cols]
    return block[:, : len(cols)]


def _divide(target: Array, upper: Array) -> None:
    """`target <- target upper^-1`, in place."""
    trsm = scipy.linalg.get_blas_funcs("trsm", (target,))
    trsm(1, upper, target, side=1, overwrite_b=True)
