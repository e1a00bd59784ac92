"""Samples of the indices outside a node: all of the nearest, and fewer with distance."""

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_hss._descent import descend

# The deepest boxes have up to 2**3 points, and all of those in the last to be opened are taken:
# next to a singularity each point is of its own kind.
_NEAR_DEPTHS = 3


@attrs.frozen(eq=False)
class WeightedIndices:
    """Rows or columns of the matrix, as a row of indices for each node.

    An index's weight is the length of its basis vector: the root of how many it stands for.
    """

    indices: Array
    weights: Array

    def of(self, nodes: Array) -> "WeightedIndices":
        return WeightedIndices(self.indices[nodes], self.weights[nodes])

    def paired(self) -> "WeightedIndices":
        """Those of the nodes one level up."""
        shape = len(self.indices) // 2, 2 * self.indices.shape[1]
        return WeightedIndices(self.indices.reshape(shape), self.weights.reshape(shape))

    def joined(self, more: "WeightedIndices") -> "WeightedIndices":
        return WeightedIndices(
            np.hstack([self.indices, more.indices]), np.hstack([self.weights, more.weights])
        )


def coordinates(points: Array | None, n: int) -> Array:
    """A row for each coordinate, moved and scaled into the unit cube.

    Without points, the indices lie on a circle, so that a periodic matrix's corners are near.
    """
    if points is None:
        angles = np.arange(n) * (2 * np.pi / n)
        return np.array([np.cos(angles), np.sin(angles)])
    halves = np.ascontiguousarray(points.T) / 2
    halves -= halves.min(axis=1, keepdims=True)
    scaled: Array = halves / (halves.max() or 1)
    return scaled


class Outside:
    """One level's indices in a binary tree of bounding boxes, which goes on within the nodes.

    A sample descends this tree. At each depth it opens the `width` boxes that look largest from
    the node, and takes one random index from each of the others, weighted for its whole box. So
    weighted sums of squares over a sample are unbiased, whatever the matrix.
    """

    def __init__(self, weighted: WeightedIndices, coordinates: Array) -> None:
        self._level, self._coordinates = weighted, coordinates
        self._nodes, self._size = weighted.indices.shape
        self._depth = max((weighted.indices.size - 1).bit_length() - _NEAR_DEPTHS, 0)
        placed = coordinates.take(weighted.indices.ravel(), axis=1)
        starts = self._start(np.arange(2**self._depth), self._depth)
        self._corners = corners = np.zeros((2 << self._depth, 2, len(coordinates)))
        for side, extreme in enumerate((np.minimum, np.maximum)):
            level = extreme.reduceat(placed, starts, axis=1).T
            for depth in reversed(range(self._depth + 1)):
                corners[1 << depth : 2 << depth, side] = level
                level = extreme(level[::2], level[1::2])

    @property
    def total(self) -> int:
        """How many indices lie outside a node."""
        return int((self._nodes - 1) * self._size)

    def count(self, width: int) -> int:
        """The size of a sample; `width` is a power of two."""
        depths = self._depth - width.bit_length() + 1
        return min(width * (depths + 2**_NEAR_DEPTHS), self.total) if depths > 0 else self.total

    def is_small(self, width: int) -> bool:
        """Whether a sample and its test would cost as much as all indices."""
        return self.count(width) + self.count(2 * width) >= self.total

    def everything(self, nodes: Array) -> WeightedIndices:
        others = np.arange(self._nodes - 1)
        weighted = self._level.of(others + (others >= nodes[:, None]))
        return WeightedIndices(
            weighted.indices.reshape(len(nodes), -1), weighted.weights.reshape(len(nodes), -1)
        )

    def sample(
        self, nodes: Array, own: Array, width: int, rng: np.random.Generator
    ) -> WeightedIndices:
        """`count(width)` indices for each of `nodes`, whose own indices are the rows of `own`."""
        if self.count(width) >= self.total:
            return self.everything(nodes)
        placed = self._coordinates.take(own, axis=1)
        targets = np.stack([placed.min(axis=2).T, placed.max(axis=2).T], axis=1).copy()
        first, height = width.bit_length(), self._nodes.bit_length() - 1
        depths = np.arange(first, self._depth + 1)[:, None]
        boxes = np.empty((len(nodes), len(depths) + 1, width), np.intp)
        descend(self._corners, np.array(nodes, np.intp), height, targets, first, boxes)
        singles = (boxes[:, -1, None] << _NEAR_DEPTHS) + np.arange(2**_NEAR_DEPTHS)[:, None]
        boxes = np.concatenate([boxes[:, :-1], singles], axis=1)
        depths = np.vstack([depths, np.full((2**_NEAR_DEPTHS, 1), self._depth + _NEAR_DEPTHS)])
        start, stop = (self._start(boxes + end, depths).reshape(len(nodes), -1) for end in (0, 1))

        counts = stop - start
        drawn = start + (rng.random(counts.shape) * counts).astype(np.intp)
        own_start = nodes[:, None] * self._size
        counts[(start >= own_start) & (start < own_start + self._size)] = 0
        weights = self._level.weights.take(drawn) * np.sqrt(counts)
        return WeightedIndices(self._level.indices.take(drawn), weights)

    def _start(self, boxes: Array, depth: int | Array) -> Array:
        return np.asarray((boxes * self._level.indices.size) >> depth)
