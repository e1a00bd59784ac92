"""Boxes of points, and the pairs of boxes that make up a matrix."""

import functools

import attrs
import numpy as np

from sublinalg.points import NeighbourSearch
from sublinalg.protocols import Array

_MOST_AXES = 6  # in more dimensions no two boxes are far apart anyway
SEPARATION = 0.5  # of a box's diameter; cubes with one between them are 0.58 apart


@attrs.frozen(eq=False)
class Tree:
    """Node 0 is the root. A node has the points `order[start:stop]`, within `low` and `high`."""

    order: Array
    points: Array
    """In that order."""
    start: Array
    stop: Array
    child: Array
    """The first of its two, which are numbered in a row; 0 for a leaf."""
    low: Array
    high: Array

    @functools.cached_property
    def isolation(self) -> Array:
        """For each point, a measure of the room around it."""
        return _isolation(self.points)

    @functools.cached_property
    def isolation_sums(self) -> Array:
        return np.append(0, np.cumsum(self.isolation))

    @property
    def spans(self) -> Array:
        return np.column_stack([self.start, self.stop])

    @property
    def diameter(self) -> Array:
        return np.asarray(np.linalg.norm(self.high - self.low, axis=1))


def ranges(starts: Array, stops: Array) -> Array:
    """All their indices, in a row."""
    counts = stops - starts
    return np.asarray(
        np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
    )


def tree_of(points: Array, leaf: int) -> Tree:
    """Each box is shrunk to its points and halved along its longest side, down to `leaf` points."""
    order, axes = np.arange(len(points)), np.array(points.T, order="C")
    runs, children, lows, highs = [(0, len(points))], [], [], []
    for start, stop in runs:  # which grows
        own = axes[:, start:stop]
        lows.append(own.min(axis=1))
        highs.append(own.max(axis=1))
        children.append(len(runs) * (stop - start > leaf))
        if children[-1]:
            axis = int((highs[-1] - lows[-1]).argmax())
            is_upper = own[axis] > (lows[-1][axis] + highs[-1][axis]) / 2
            moved, upper = np.argsort(is_upper, kind="stable"), np.count_nonzero(is_upper)
            own[...], order[start:stop] = own.take(moved, axis=1), order[start:stop].take(moved)
            middle = stop - int(upper or (stop - start) // 2)  # they may all coincide
            runs += [(start, middle), (middle, stop)]
    starts, stops = np.array(runs).T
    return Tree(order, axes.T, starts, stops, np.array(children), np.array(lows), np.array(highs))


def _isolation(points: Array) -> Array:
    """The distance to a near neighbour, to the power of half the dimension."""
    # Where very many points coincide, a search among them would take n^2 steps.
    points = points[:, :_MOST_AXES] + 1e-13 * np.random.default_rng(0).random((len(points), 1))
    third = NeighbourSearch(points).nearest(points, 3, slack=1)[:, -1]
    distances = np.linalg.norm(points[third] - points, axis=1)
    return np.asarray((distances + 1e-13) ** min(max(points.shape[1] / 2, 1), 1.5))


@attrs.frozen(eq=False)
class Pairs:
    """A column for each block, with its node in the rows' tree and in the columns'."""

    nodes: Array
    are_far: Array
    """Whether each has the other far away, and meets it by its skeleton. If not, it is a leaf."""


def pairs_of(rows: Tree, cols: Tree, *, upper: bool, gaps: Array | None = None) -> Pairs:
    """The largest boxes that are apart. With `upper`, only one of a pair and its mirror.

    `gaps` may say how far each box of the columns must be from another.
    """
    gaps = SEPARATION * cols.diameter if gaps is None else gaps
    diameters, found = (rows.diameter, cols.diameter), []
    a = b = np.zeros(1, np.intp)
    while len(a):
        apart = np.maximum(rows.low[a] - cols.high[b], cols.low[b] - rows.high[a])
        gap = np.linalg.norm(np.maximum(apart, 0), axis=1)
        sizes = np.array([diameters[0][a], diameters[1][b]])
        are_far = (gap > 0) & (gap >= np.array([SEPARATION * sizes[0], gaps[b]]))
        first = np.array([rows.child[a], cols.child[b]])
        must_split = ~are_far & (first > 0)
        done = ~must_split.any(axis=0)
        found.append((np.array([a[done], b[done]]), are_far[:, done]))
        own = ~done & (a == b) & upper
        down = must_split[0] & (~must_split[1] | (sizes[0] >= sizes[1])) & ~own
        across = ~(done | own | down)
        x, y, z = first[0, down], first[1, across], first[0, own]
        a = np.concatenate([x, x + 1, a[across], a[across], z, z, z + 1])
        b = np.concatenate([b[down], b[down], y, y + 1, z, z + 1, z + 1])
    return Pairs(*map(np.hstack, zip(*found, strict=True)))
