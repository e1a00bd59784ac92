"""A preconditioner for two factors, however poorly their levels are connected.

With the signs of one factor's effects changed, their normal equations are the Laplacian of the
graph that joins the levels which share a row. See Kyng and Sachdeva (2016), and Gao et al. (2023).
"""

from typing import Any

import numpy as np

from sublinalg.protocols import Array
from sublinalg_regression._effects import loops

_ROOM, _MORE_ROOM = 1.25, 3  # entries of the factor for each edge; more if it has no small cuts
_DRAWS = 100_003  # a prime number of them, so that no regular graph falls in step


class Laplacian:
    """Approximate Cholesky, in about as many steps as the graph has edges."""

    def __init__(self, table: Any, rng: np.random.Generator) -> None:
        """`table` has the weights of the edges, with a row for each level of the larger factor."""
        edges, (self._first, width) = table.tocoo(copy=False), table.shape
        size, room = self._first + width, int(_ROOM * edges.nnz) + 1
        # Levels with few neighbours go first, and otherwise in random order, as the theory asks.
        degrees = np.bincount(edges.col, minlength=width) * (1 + rng.random(width))
        self._places = self._first + np.argsort(np.argsort(degrees)).astype(np.int32)
        while True:
            starts, pivots = np.zeros(size + 1, np.int64), np.zeros(size)
            cols, shares = np.empty(room, np.int32), np.empty(room)
            lists = np.full(size, -1), np.empty(edges.nnz, table.indptr.dtype), np.full(size, -1)
            ends = np.column_stack([edges.row, self._places[edges.col]]).astype(
                np.int32, copy=False
            )
            out = *lists, starts, pivots, cols, shares
            if loops.eliminate(ends, edges.data.copy(), rng.random(_DRAWS), out) >= 0:
                break
            room *= _MORE_ROOM
        self._factor = starts, cols, shares, pivots

    def solve(self, down: Array | None, across: Array) -> tuple[Array, Array]:
        """The two factors' effects for these sums; only the second's, if the first has no sums."""
        x = np.zeros((self._first + len(across), across.shape[1]))
        x[self._places] = across
        if down is not None:
            x[: self._first] = -down
        loops.substitute(self._first if down is None else 0, *self._factor, x)
        return -x[: 0 if down is None else self._first], x[self._places]
