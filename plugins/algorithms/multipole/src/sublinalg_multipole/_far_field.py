"""Samples of the points that are far from a box.

What a skeleton misses falls steeply with distance, so most of a sample lies just beyond the gap.
Isolated points are favoured too: a dense cluster shows the box from one direction only. Weights
make its sums of squares stand for those over all far points.
"""

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_multipole._tree import Tree, ranges

_STEEPNESS = 10  # near columns are drawn as if the kernel fell by this power of the distance
# For the nearest points, the isolated among them, each scale alike, and the isolated at each scale.
_SHARES = 0.35, 0.35, 0.1, 0.2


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
        start, stop = tree.start[boxes], tree.stop[boxes]
        each = max(size // len(boxes) // 2, 4)
        is_small = stop - start <= (2 * size if (stop - start).sum() <= 2 * size else 3 * each)
        whole = ranges(start[is_small], stop[is_small])
        drawn = _drawn(tree, start[~is_small, None], stop[~is_small, None], each, rng)
        places = np.concatenate([self.places, whole, drawn.places])
        return Pool(places, np.concatenate([self.counts, np.ones(len(whole)), drawn.counts]))


def _drawn(tree: Tree, start: Array, stop: Array, each: int, rng: np.random.Generator) -> Pool:
    """From each run of points, so many at even steps, and as many by their isolation."""
    sums, steps = tree.isolation_sums, (np.arange(each) + rng.random((2, len(start), 1))) / each
    total = np.maximum(sums[stop] - sums[start], 1e-300)
    even = start + (steps[0] * (stop - start)).astype(np.intp)
    lonely = np.searchsorted(sums, sums[start] + steps[1] * total) - 1
    places = np.sort(np.clip(np.hstack([even, lonely]), start, stop - 1), axis=1)
    shares = np.where(total > 1e-12 * sums[-1], tree.isolation[places] / total, 0)
    counts = 1 / (each * (1 / (stop - start) + shares))
    firsts = np.flatnonzero(np.diff(places.ravel(), prepend=-1))
    return Pool(places.ravel()[firsts], np.add.reduceat(counts.ravel(), firsts))


class FarField:
    """A pool, with the chance of each of its points as seen from one box."""

    def __init__(self, pool: Pool, tree: Tree, low: Array, high: Array) -> None:
        self.pool, diameter = pool, float(np.linalg.norm(high - low))
        beyond = np.abs(tree.points.T.take(pool.places, axis=1) - ((low + high) / 2)[:, None])
        beyond -= ((high - low) / 2)[:, None]
        np.maximum(beyond, 0, out=beyond)
        distances = np.sqrt(np.einsum("ij,ij->j", beyond, beyond)) + (0.3 * diameter + 1e-300)
        logs = np.maximum(np.log(distances.min() / distances), -60)
        near, wide = (
            pool.counts * np.exp(power * logs) for power in (_STEEPNESS, min(len(low), 3))
        )
        isolation = tree.isolation.take(pool.places)
        parts = near, near * isolation, wide, wide * isolation
        self._chances = np.sum(
            [x * (share / x.sum()) for x, share in zip(parts, _SHARES, strict=True)], axis=0
        )
        self._likeliest = self._chances.max()

    def draw(self, count: int, rng: np.random.Generator) -> Pool:
        """About so many, at even steps through the chances; or all, if there are not many more."""
        if 3 * count >= 2 * len(self._chances):
            return self.pool
        chances = self._chances * count
        # A point is taken only once, so the others get what it has to spare.
        if self._likeliest * count > 1:
            chances = np.minimum(chances * (count / np.minimum(chances, 1).sum()), 1)
        ends = np.cumsum(chances)
        taken = np.searchsorted(ends, np.arange(rng.random(), ends[-1]), "right")
        taken = np.minimum(taken, len(ends) - 1)
        return Pool(self.pool.places[taken], self.pool.counts[taken] / chances[taken])
