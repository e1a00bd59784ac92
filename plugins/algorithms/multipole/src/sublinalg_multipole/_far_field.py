"""Samples of the points that are far from a box.

What a skeleton misses of a column is about its size times a high power of 1 / distance. So most of
a sample lies just beyond the gap, and follows the sizes that a few of the box's rows show: a kernel
may vanish along an edge, and quadrature weights may differ by many orders. The rest goes by the
points alone. It favours isolated ones, since a dense cluster shows the box from one direction only,
and leaves out no octave of distance. Weights make its sums of squares stand for all far points.
"""

import math

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_multipole._tree import Tree, ranges

_STEEP, _GENTLE = 10, 3  # powers of the distance; the nearest points, and those of a few octaves
_LEAST_AN_OCTAVE, _OCTAVE_SHARE = 10, 1 / 20  # a wave needs each direction, however distant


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
        some = _drawn(tree, start[~is_small, None], stop[~is_small, None], each, rng)
        places = np.concatenate([self.places, whole, some.places])
        return Pool(places, np.concatenate([self.counts, np.ones(len(whole)), some.counts]))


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

    def __init__(self, pool: Pool, tree: Tree, low: Array, high: Array, sizes: Array) -> None:
        """`sizes` are those of the pool's entries in a few rows of the box."""
        self.pool, diameter = pool, float(np.linalg.norm(high - low))
        beyond = np.abs(tree.points.T.take(pool.places, axis=1) - ((low + high) / 2)[:, None])
        beyond -= ((high - low) / 2)[:, None]
        np.maximum(beyond, 0, out=beyond)
        distances = np.sqrt(np.einsum("ij,ij->j", beyond, beyond)) + (0.3 * diameter + 1e-300)
        logs = np.maximum(np.log(distances.min() / distances), -60)
        near, wide = (pool.counts * np.exp(power * logs) for power in (_STEEP, _GENTLE))
        isolation, sizes = tree.isolation.take(pool.places), sizes / (sizes.max() or 1) + 1e-100
        octaves = (logs / -math.log(2)).astype(np.intp)
        parts = (
            (0.25, near * sizes),
            (0.1, wide * sizes),
            (0.1, pool.counts * sizes),
            (0.1, near),
            (0.35, near * isolation),
            (0.1, wide * isolation),
        )
        self._chances = np.sum([x * (share / x.sum()) for share, x in parts], axis=0)
        self._in_octave = 1 / np.bincount(octaves)[octaves]
        self._likeliest = self._chances.max()

    def draw(self, count: int, rng: np.random.Generator) -> Pool:
        """About so many, at even steps through the chances; or all, if there are not many more."""
        if 3 * count >= 2 * len(self._chances):
            return self.pool
        chances = self._chances * count
        # A point is taken only once, so the others get what it has to spare.
        if self._likeliest * count > 1:
            chances = np.minimum(chances * (count / np.minimum(chances, 1).sum()), 1)
        least = max(_LEAST_AN_OCTAVE, _OCTAVE_SHARE * count)
        chances = np.minimum(np.maximum(chances, least * self._in_octave), 1)
        ends = np.cumsum(chances)
        taken = np.searchsorted(ends, np.arange(rng.random(), ends[-1]), "right")
        taken = np.minimum(taken, len(ends) - 1)
        return Pool(self.pool.places[taken], self.pool.counts[taken] / chances[taken])
