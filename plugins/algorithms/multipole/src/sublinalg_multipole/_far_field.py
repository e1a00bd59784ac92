"""Samples of the points that are far from a box.

What a skeleton misses falls steeply with distance, so most of a sample lies just beyond the gap.
Weights make its sums of squares stand for those over all far points.
"""

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_multipole._tree import Tree

_STEEPNESS = 10
_SHARES = 0.6, 0.25, 0.15  # for the nearest points, for each scale alike, and for each box alike


@attrs.frozen(eq=False)
class Pool:
    """Places in the other side's tree, and how many far points each stands for."""

    places: Array
    counts: Array

    @property
    def is_whole(self) -> bool:
        return bool((self.counts == 1).all())

    def joined(self, tree: Tree, boxes: Array, size: int, rng: np.random.Generator) -> "Pool":
        """With about `size` more points, as many from each of these further boxes."""
        if not len(boxes):
            return self
        held = tree.stop[boxes] - tree.start[boxes]
        taken = held if held.sum() <= 2 * size else np.minimum(held, max(size // len(boxes), 8))
        turns = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
        counts = np.repeat(held / taken, taken)
        offsets = ((turns + rng.random(len(turns)) * (1 - 1e-9)) * counts).astype(np.intp)
        places = np.repeat(tree.start[boxes], taken) + offsets
        return Pool(np.append(self.places, places), np.append(self.counts, counts))


class FarField:
    """A pool, with the chance of each of its points as seen from one box."""

    def __init__(self, pool: Pool, points: Array, low: Array, high: Array) -> None:
        self.pool, diameter = pool, float(np.linalg.norm(high - low))
        squares = np.zeros(len(pool.places))
        for axis, along in enumerate(points.T):
            beyond = np.abs(along.take(pool.places) - (low[axis] + high[axis]) / 2)
            squares += np.maximum(beyond - (high[axis] - low[axis]) / 2, 0) ** 2
        distances = np.sqrt(squares) + (0.3 * diameter + 1e-300)
        logs = np.maximum(np.log(distances.min() / distances), -60)
        parts = (pool.counts * np.exp(power * logs) for power in (_STEEPNESS, min(len(low), 3)))
        near, wide = (part / part.sum() for part in parts)
        self._chances = _SHARES[0] * near + _SHARES[1] * wide + _SHARES[2] / len(near)

    def draw(self, count: int, rng: np.random.Generator) -> Pool:
        """About so many, at even steps through the chances; or all, if there are not many more."""
        if 3 * count >= 2 * len(self._chances):
            return self.pool
        chances = self._chances * count
        for _ in range(2):  # a point is taken only once, so the others get what it has to spare
            chances = np.minimum(chances * (count / np.minimum(chances, 1).sum()), 1)
        ends = np.floor(np.cumsum(chances) + rng.random())
        taken = np.flatnonzero(np.diff(ends, prepend=0))
        return Pool(self.pool.places[taken], self.pool.counts[taken] / chances[taken])
