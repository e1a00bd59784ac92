"""The protocol of compressors."""

import math
from collections.abc import Callable
from typing import Protocol

import attrs
import numpy as np

from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg.hierarchy._result import Hierarchical
from sublinalg.protocols import ErrorEstimate

# Numbers held for a node with m rows and rank k <= m / 2, its factors included, in units of m^2.
_NODE_FOOTPRINT = 4


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """What the caller asked a compressor for. At least one of `rank` and `tol` is set."""

    rank: int | None
    """The largest rank that a block may have."""
    tol: float | None
    """The relative Frobenius error to reach."""
    order: Array
    """The indices in the order of the cluster tree."""
    points: Array | None
    """A row of coordinates for each index, in the caller's order, if there are any."""
    capacity: int
    """How many numbers of the matrix's dtype the memory budget holds."""
    check: Callable[[Hierarchical], ErrorEstimate] | None = None
    """The caller's check, for compressors that repair. Return the very object that was checked
    last, and it is not checked a second time."""

    @property
    def max_leaf(self) -> int:
        """The largest leaves that leave half of the budget to the levels above."""
        return self.capacity // (2 * _NODE_FOOTPRINT * len(self.order))

    def affordable_rank(self, nodes: int, below: list[tuple[int, int]]) -> int:
        """The rank that the budget allows a level of `nodes` nodes, if those above keep it.

        `below` has the number of nodes and their size for the levels up to and including this.
        """
        spent = sum(_NODE_FOOTPRINT * count * size**2 for count, size in below)
        return math.isqrt(max(self.capacity - spent, 0) // (4 * _NODE_FOOTPRINT * nodes))


class HierarchicalCompressor(Protocol):
    """A method that finds the hierarchical form of a square matrix."""

    def compress(self, matrix: Matrix, request: Request, rng: np.random.Generator) -> Hierarchical:
        """The best form found within the budget, even if it misses `tol`; the core checks it."""
