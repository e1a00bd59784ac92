"""Checks of the `InputGenerator` protocol. They read at most 200 x 200 entries at a time."""

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg.testing import require, require_close
from sublinalg_testing._tools import Suite, require_seeded, rng, rounding


def _indices(matrix: sla.Matrix) -> tuple[Array, Array]:
    rows, cols = (rng().choice(size, min(size, 200), replace=False) for size in matrix.shape)
    return rows, cols


class Inputs(Suite):
    def dense_agreement(self) -> None:
        """An entry is the same whichever block asks for it."""
        matrix = self._component.generate(rng=0)
        require(isinstance(matrix, sla.Matrix), "returned no Matrix")
        rows, cols = _indices(matrix)
        block = matrix.block(rows, cols)
        pieces = block.copy()
        for down, across in (([0], [0]), ([-1, 0, -1], slice(None)), (slice(None, None, -2), [-1])):
            place = np.ix_(np.arange(len(rows))[down], np.arange(len(cols))[across])
            pieces[place] = matrix.block(rows[down], cols[across])
        require_close(
            pieces, block, rounding(matrix.dtype), "an entry depends on the block asked for"
        )

    def seeds(self) -> None:
        def entries(first: int) -> list[Array]:
            matrices = [self._component.generate(rng=seed) for seed in (first, rng(first + 1))]
            return [matrix.block(*_indices(matrix)) for matrix in matrices]

        require_seeded(entries)

    def declared_sublinearity(self) -> None:
        if self._declares("sublinear"):
            access = self._component.generate(rng=0).access
            require(
                access not in ("memory", "operator"), f"declared sublinear, but is held as {access}"
            )
