"""The cluster tree: an order of the indices, and its balanced halving."""

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array


def _bounds(n: int, parts: int) -> Array:
    return np.arange(parts + 1) * n // parts


def leaf_slots(order: Array, leaves: int) -> Array:
    """`order` cut into `leaves` rows; a power of two, at most its length. Short rows end in -1."""
    n = len(order)
    if not 1 <= leaves <= n or leaves & (leaves - 1):
        raise InputError(f"The leaves must number a power of two from 1 to {n}, not {leaves}.")
    bounds = _bounds(n, leaves)
    places = bounds[:-1, None] + np.arange(-(-n // leaves))
    return np.where(places < bounds[1:, None], order.take(places, mode="clip"), -1)


def cluster_order(points: Array) -> Array:
    """The order of a k-d tree: every part is halved at the median of its widest coordinate."""
    n = len(points)
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    points = points / 2  # so that no extent overflows
    # The sorts below are stable, so this settles their ties: equal points stay together.
    order, parts = np.lexsort(points.T), 1
    while 2 * parts < n:
        bounds, placed = _bounds(n, parts), points[order]
        extents = np.maximum.reduceat(placed, bounds[:-1]) - np.minimum.reduceat(
            placed, bounds[:-1]
        )
        part = np.repeat(np.arange(parts), np.diff(bounds))
        order = order[np.lexsort((placed[np.arange(n), extents.argmax(axis=1)[part]], part))]
        parts *= 2
    return order
