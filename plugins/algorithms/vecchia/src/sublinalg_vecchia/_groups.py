"""An order of the points in groups, and the predecessors on which each group is conditioned."""

import itertools
import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg.points import NeighbourSearch, box_edges, kd_order
from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields


@keep_old_fields(lines="indices")
@attrs.frozen(eq=False)
class Group:
    """Close points that share their neighbours (Guinness, "Permutation and grouping methods")."""

    USUAL_SIZE: ClassVar[int] = 48
    """Within a factor of sqrt(2). Larger groups would leave their rims few neighbours."""

    indices: Array
    """The indices of its nearest predecessors, and then of its own `size` points."""
    size: int


def groups_of(
    points: Array, neighbours: int, rng: np.random.Generator, *, anchors: int = 0, each: int = 0
) -> list[Group]:
    """From coarse to fine: each level is a random half of the points so far, cut into boxes.

    A group has somewhat more than `neighbours` predecessors. All groups also have the same few
    `anchors`, without which a kernel that grows with distance would get factors that do too.
    They include those among the `each` nearest to each of its points, by default an eighth as many.
    A group comes after all those that hold its predecessors.
    """
    n = len(points)
    order, stop = rng.permutation(n), n
    depth = round(math.log2(max(n / Group.USUAL_SIZE, 1)))
    groups: list[Group] = []
    while stop > max(neighbours, 2 * anchors) and depth > 0:
        start, depth = stop // 2, depth - 1
        order[start:stop] = order[start:stop][kd_order(points[order[start:stop]], depth)]
        edges, placed = start + np.unique(box_edges(stop - start, 2**depth)), points[order[:stop]]
        centres, search = box_centres(placed, edges), NeighbourSearch(placed)
        near = search.nearest(centres, 2 * neighbours)
        # Where the density varies, a box's centre does not have the neighbours of all its points.
        own = search.nearest(placed[start:], each or neighbours // 8 + 1)
        far = distant_neighbours(placed[:start], centres, neighbours // 16)
        level = []
        for k, (first, last) in enumerate(itertools.pairwise(edges)):
            central = near[k][near[k] < first][:neighbours]
            around = own[first - start : last - start]
            before = np.unique(np.hstack([np.arange(anchors), central, far[k], *around]))
            places = np.append(before[before < first], np.arange(first, last))
            level.append(Group(order[places], last - first))
        # The coarser levels are yet to be sorted into boxes, which changes no set of predecessors.
        stop, groups = start, level + groups
    return [Group(order[:stop].copy(), stop), *groups]


def box_centres(points: Array, edges: Array) -> Array:
    return np.asarray(np.add.reduceat(points, edges[:-1]) / np.diff(edges)[:, None])


def distant_neighbours(shuffled: Array, centres: Array, count: int) -> Array:
    """The nearest in each of ever thinner samples, which look past a cluster that is close by."""
    samples = (shuffled[: max(len(shuffled) >> 2 * k, 1)] for k in (1, 2, 3))
    return np.hstack([NeighbourSearch(one).nearest(centres, max(count, 1)) for one in samples])
