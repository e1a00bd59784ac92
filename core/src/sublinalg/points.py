"""Sets of points, as rows of coordinates: their order in a k-d tree, and nearest neighbours."""

import numpy as np
from numpy.typing import ArrayLike

from sublinalg import threads
from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, numeric_array, read_only

__all__ = ["NeighbourSearch", "box_edges", "kd_order"]

_EXACT_DIMENSIONS = 4  # up to which a k-d tree finds neighbours in about n log n steps
_THREADED_FROM = 2**14  # neighbours in all, which take a few milliseconds to find


def as_points(points: ArrayLike, n: int) -> Array:
    """A checked n x d array of float64. A complex coordinate counts as two."""
    array = numeric_array(points, "points")
    if array.ndim not in (1, 2) or len(array) != n or array.size == 0:
        raise InputError(
            f"points has shape {array.shape}. Give {n} points, one for each row of the matrix."
        )
    wide = np.complex128 if array.dtype.kind == "c" else np.float64
    array = np.ascontiguousarray(array.reshape(n, -1), wide).view(np.float64)
    if (bad := ~np.isfinite(array).all(axis=1)).any():
        raise InputError(f"Point {bad.argmax()} is not finite. Replace it.")
    return read_only(array)


def box_edges(count: int, boxes: int) -> Array:
    """Where each of so many even boxes starts among `count` points, and where the last ends."""
    return np.arange(boxes + 1) * count // boxes


def leaf_slots(order: Array, leaves: int) -> Array:
    """`order` cut into `leaves` rows; a power of two, at most its length. Short rows end in -1."""
    n = len(order)
    if not 1 <= leaves <= n or leaves & (leaves - 1):
        raise InputError(f"The leaves must number a power of two from 1 to {n}, not {leaves}.")
    bounds = box_edges(n, leaves)
    places = bounds[:-1, None] + np.arange(-(-n // leaves))
    return np.where(places < bounds[1:, None], order.take(places, mode="clip"), -1)


def kd_order(points: Array, depth: int | None = None) -> Array:
    """The order of a k-d tree (Bentley): each box is halved at the median of its longest side.

    After `depth` halvings the boxes lie between `box_edges(n, 2**depth)`. By default it goes on
    down to pairs. Takes a sort for each halving.
    """
    n = len(points)
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    points = points / 2  # so that no extent overflows
    # The sorts below are stable, so this settles their ties: equal points stay together.
    order, boxes = np.lexsort(points.T), 1
    while 2 * boxes < n and (depth is None or boxes < 2**depth):
        edges, placed = box_edges(n, boxes), points[order]
        sides = np.maximum.reduceat(placed, edges[:-1]) - np.minimum.reduceat(placed, edges[:-1])
        box = np.repeat(np.arange(boxes), np.diff(edges))
        order = order[np.lexsort((placed[np.arange(n), sides.argmax(axis=1)[box]], box))]
        boxes *= 2
    return order


class NeighbourSearch:
    """Among these points, by SciPy's k-d tree. It is slow if very many of them coincide."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._tree = KDTree(points, balanced_tree=False)

    def nearest(self, centres: Array, count: int, *, slack: float = 0.0) -> Array:
        """For each centre, the indices of the `count` nearest points, or of all; nearest first.

        They may be 1 + `slack` times too far. In over four dimensions some slack is always taken,
        since an exact search would visit most points.
        """
        tree = self._tree
        slack = max(tree.m / _EXACT_DIMENSIONS - 1, slack)
        workers = threads.available() if len(centres) * count >= _THREADED_FROM else 1
        found = tree.query(centres, min(count, tree.n), slack, workers=workers)[1]
        return np.reshape(found, (len(centres), -1))
