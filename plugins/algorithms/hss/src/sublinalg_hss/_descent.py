"""The descent of `Outside`'s tree of boxes, which numba compiles for large work."""

import math

import numpy as np

from sublinalg.protocols import Array
from sublinalg_products import deferred

_TINY = float(np.finfo(float).tiny)
_MOST_TO_COUNT = 32  # so few are ranked faster by comparing all pairs than by sorting


@deferred
def _apparent_sizes(
    boxes: Array, depth: int, corners: Array, node: int, height: int, target: Array, sizes: Array
) -> None:
    """Diameter against distance, from 0 to 1. Boxes around the node get 2, and within it -1.

    The node lies `height` levels below the root.
    """
    above, dimension = height - depth, corners.shape[2]
    span = math.ldexp(1.0, -above)
    for i, box in enumerate(boxes):
        place, diameter, distance = (1 << depth) + box, 0.0, 0.0
        for axis in range(dimension):
            low, high = corners[place, 0, axis], corners[place, 1, axis]
            diameter += (high - low) ** 2
            distance += max(low - target[1, axis], target[0, axis] - high, 0.0) ** 2
        size = diameter / (diameter + distance + _TINY)
        if dimension == 1:
            # A tight cluster looks small however near it is, so the count of boxes between is a
            # second distance; around the ends too, for a periodic kernel. In more dimensions
            # `Neighbours` sees to clusters.
            apart = abs(box + 0.5 - span * (node + 0.5))
            size = max(size, 1 / (1 + (min(apart, (1 << depth) - apart) - (span + 1) / 2) ** 2))
        if above > 0 and box == node >> above:
            size = 2.0
        elif above <= 0 and box >> -above == node:
            size = -1.0
        sizes[i] = size


@deferred
def _sort(boxes: Array, sizes: Array, ordered: Array) -> None:
    if len(boxes) > _MOST_TO_COUNT:
        for i, source in enumerate(np.argsort(sizes, kind="mergesort")):
            ordered[i] = boxes[source]
        return
    for i in range(len(boxes)):
        place = 0
        for j in range(len(boxes)):
            place += (sizes[j] < sizes[i]) | ((sizes[j] == sizes[i]) & (j < i))
        ordered[place] = boxes[i]


@deferred
def descend(
    corners: Array, nodes: Array, height: int, targets: Array, first: int, out: Array
) -> None:
    """From the depth `first`, put the closed boxes of each depth in `out`, and last the open ones.

    `out` is nodes x (depths + 1) x width. `corners[2**depth + box]` is a box's low and high corner,
    and `targets` has the nodes' own.
    """
    width = out.shape[2]
    boxes, ordered = np.empty(2 * width, np.intp), np.empty(2 * width, np.intp)
    sizes = np.empty(2 * width)
    for k, node in enumerate(nodes):
        for i in range(2 * width):
            boxes[i] = i
        for step in range(out.shape[1] - 1):
            _apparent_sizes(boxes, first + step, corners, node, height, targets[k], sizes)
            _sort(boxes, sizes, ordered)
            for i in range(width):
                out[k, step, i], out[k, step + 1, i] = ordered[i], ordered[width + i]
                boxes[i], boxes[width + i] = 2 * ordered[width + i], 2 * ordered[width + i] + 1
