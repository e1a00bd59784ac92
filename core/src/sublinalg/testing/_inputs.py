"""Checks of the `InputGenerator` protocol. They read at most 200 x 200 entries at a time."""

import numpy as np

from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg.protocols import InputGenerator
from sublinalg.testing._tools import (
    declares,
    require,
    require_close,
    require_repeatable,
    rng,
    rounding,
)


def _lines(matrix: Matrix) -> tuple[Array, Array]:
    rows, cols = (rng().choice(size, min(size, 200), replace=False) for size in matrix.shape)
    return rows, cols


def dense_agreement(generator: InputGenerator) -> None:
    """An entry is the same whichever block asks for it."""
    matrix = generator.generate(rng=0)
    require(isinstance(matrix, Matrix), "returned no Matrix")
    rows, cols = _lines(matrix)
    block = matrix.block(rows, cols)
    pieces = block.copy()
    for down, across in (([0], [0]), ([-1, 0, -1], slice(None)), (slice(None, None, -2), [-1])):
        place = np.ix_(np.arange(len(rows))[down], np.arange(len(cols))[across])
        pieces[place] = matrix.block(rows[down], cols[across])
    require_close(pieces, block, rounding(matrix.dtype), "an entry depends on the block asked for")


def seeds(generator: InputGenerator) -> None:
    def entries() -> list[Array]:
        matrices = [generator.generate(rng=seed) for seed in (0, rng(1))]
        return [matrix.block(*_lines(matrix)) for matrix in matrices]

    require_repeatable(entries)


def declared_sublinearity(generator: InputGenerator) -> None:
    if declares(generator, "sublinear"):
        access = generator.generate(rng=0).access
        require(
            access not in ("memory", "operator"), f"declared sublinear, but is held as {access}"
        )


CHECKS = (dense_agreement, seeds, declared_sublinearity)
