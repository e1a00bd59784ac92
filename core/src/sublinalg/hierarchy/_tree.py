"""The cluster tree: the balanced halving of an order of the indices."""

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array
from sublinalg.points import box_edges


def leaf_slots(order: Array, leaves: int) -> Array:
    """`order` cut into `leaves` rows; a power of two, at most its length. Short rows end in -1."""
    n = len(order)
    if not 1 <= leaves <= n or leaves & (leaves - 1):
        raise InputError(f"The leaves must number a power of two from 1 to {n}, not {leaves}.")
    bounds = box_edges(n, leaves)
    places = bounds[:-1, None] + np.arange(-(-n // leaves))
    return np.where(places < bounds[1:, None], order.take(places, mode="clip"), -1)
