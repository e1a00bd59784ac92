"""Columns of P D T for a butterfly T: as entries if they are few, and else by T's recursion."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sublinalg import drawn
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg_butterfly._transforms import Butterfly

_CACHED_ENTRIES = 2**16  # 512 KiB of doubles, which stay in a core's own cache

Scales: TypeAlias = Callable[[int], Array]
"""Draws that many entries of D."""


def draw_columns(
    butterfly: Butterfly, cols: Array, scales: Scales, permuted: bool, rng: np.random.Generator
) -> DrawnMultiplier:
    size = butterfly.size
    if not _few(butterfly, cols):
        targets = rng.permutation(size) if permuted else np.arange(size)
        return _Recursion(butterfly, cols, targets, scales(size))
    # P and D are drawn only where these columns meet them.
    rows, places, values = butterfly.entries(cols)
    met, rows = np.unique(rows, return_inverse=True)
    targets = rng.choice(size, len(met), replace=False) if permuted else met
    values = values * scales(len(met))[rows]
    return drawn.from_entries((size, len(cols)), targets[rows], places, values)


def _few(butterfly: Butterfly, cols: Array) -> bool:
    """Beyond this most rows are nonzero, so O(n) is the cost of the support anyway."""
    return butterfly.width * len(cols) <= butterfly.size


class _Recursion:
    """The matrix whose row `targets[i]` is `scales[i] * T[i, cols]`."""

    def __init__(self, butterfly: Butterfly, cols: Array, targets: Array, scales: Array) -> None:
        self._butterfly, self._cols, self._targets, self._scales = butterfly, cols, targets, scales
        self.shape = butterfly.size, len(cols)
        (kept,) = np.nonzero(butterfly.reach(cols) & (scales != 0))
        sources = np.full(butterfly.size, -1)
        sources[targets[kept]] = kept
        (self.support,) = np.nonzero(sources >= 0)
        self._sources = sources[self.support]
        self._weights = scales[self._sources, None]

    def apply(self, block: Array) -> Array:
        result = np.empty((len(block), self.shape[1]), np.result_type(block, self._butterfly.dtype))
        # A few rows at a time stay in cache; NumPy's inner loops are slow on fewer than eight.
        step = _CACHED_ENTRIES // self.shape[0]
        step = step if step >= 8 else 1
        for start in range(0, len(block), step):
            rows = block[start : start + step]
            x = self._zeros(len(rows), block.dtype)
            x[self._sources] = np.multiply(rows.T, self._weights, order="C")
            mixed = self._butterfly.times(x, transpose=True)
            result[start : start + step] = mixed.take(self._cols, axis=0).T
        return result

    def times(self, x: Array) -> Array:
        spread = self._zeros(x.shape[1], x.dtype)
        np.add.at(spread, self._cols, x)
        return self._from_left(spread)

    def to_dense(self) -> Array:
        units = self._zeros(self.shape[1], self._butterfly.dtype)
        units[self._cols, np.arange(self.shape[1])] = 1
        return self._from_left(units)

    def columns(self, indices: Array) -> DrawnMultiplier:
        cols = self._cols[indices]
        if not _few(self._butterfly, cols):
            return _Recursion(self._butterfly, cols, self._targets, self._scales)
        rows, places, values = self._butterfly.entries(cols)
        shape = self.shape[0], len(cols)
        return drawn.from_entries(shape, self._targets[rows], places, values * self._scales[rows])

    def _zeros(self, count: int, dtype: np.dtype) -> Array:
        return np.zeros((self.shape[0], count), np.result_type(dtype, self._butterfly.dtype))

    def _from_left(self, x: Array) -> Array:
        result = self._butterfly.times(x, transpose=False).take(self._sources, axis=0)
        result *= self._weights
        return result
