"""Block Lanczos on B^H B, where B is the tall one of A and its transpose."""

from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import LowRank, Matrix, options, passes
from sublinalg.protocols import Array, Goal
from sublinalg_adaptive._krylov import leading_pairs
from sublinalg_adaptive._leading import leading_vectors, require_in_range
from sublinalg_adaptive._ritz import SPARE, Ritz, Tolerance

BLOCK = 16  # so many vectors cost an array or a sparse matrix little more than one does
_OPERATOR_BLOCK = 8  # an operator may pay for each vector, and narrow blocks need fewer in all
_STREAMED_BLOCKS = 64, 128  # here the arithmetic takes about as long as reading a file
_SINGLE_FROM = 2**12  # entries in a vector; below, keeping the basis in double costs nothing
_LEAST_SINGLE_TOL = 1e-8  # rounding in single precision leaves about this much on real spectra


@attrs.frozen(kw_only=True)
class Lanczos:
    """Block Lanczos with restarts: the leading `rank` singular triplets, to `value_tol`.

    It builds a Krylov space of A^H A, or of A A^H if that is smaller, from `block_size` random
    vectors, and projects A onto the leading Ritz vectors. By default the block suits the storage.
    It is widened where a value is repeated more often. Values too small to survive squaring are
    found in a further round, with the larger ones taken out.

    Needs products only, and a basis of up to 6 `rank` + 320 vectors of the shorter side, or fewer
    to fit the budget. On real data it multiplies 3 to 5 times `rank` vectors by A and by A^H, in 10
    to 30 steps. Where thousands of values crowd at the top, as for a second difference, it stops
    once 200 steps fail to halve the residuals, and reports the error. See Golub and Underwood
    (1977) and Wu and Simon (2000).
    """

    sublinear: ClassVar[bool] = False
    leading_values: ClassVar[bool] = True

    block_size: int | None = attrs.field(default=None, validator=optional(options.integer(4)))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        solver = LanczosSolver(matrix, goal, rng, self.block_size)
        return leading_vectors(matrix, goal, solver, rng).triplets(matrix)


@attrs.frozen(eq=False)
class LanczosSolver:
    name: ClassVar[str] = "lanczos"

    matrix: Matrix
    goal: Goal
    rng: np.random.Generator
    block_size: int | None = None

    @property
    def single(self) -> bool:
        matrix = self.matrix
        pays = matrix.traits.sparse and min(matrix.shape) >= _SINGLE_FROM
        loose = (self.goal.value_tol or 1) >= _LEAST_SINGLE_TOL
        return loose and (pays or np.finfo(matrix.dtype).bits == 32)

    def solve(self, locked: Array, tolerance: Tolerance, scale: float | None) -> Ritz:
        unscaled = scale is None and locked.size == 0

        def operator(block: Array) -> Array:
            nonlocal unscaled
            image = passes.gram_product(self.matrix, block, scale or 1)
            require_in_range(image, unscaled=unscaled)
            unscaled = False
            return image

        return leading_pairs(
            operator,
            locked,
            tolerance,
            block=self.block_size or self._block(tolerance.count),
            most_vectors=most_vectors(self.matrix, self.goal, locked),
            rng=self.rng,
            context=lambda: passes.iterating(self.matrix),
        )

    def _block(self, count: int) -> int:
        if not self.matrix.traits.cheap_entries:
            return _OPERATOR_BLOCK
        if self.matrix.traits.resident:
            return BLOCK
        narrowest, widest = _STREAMED_BLOCKS
        return max(min(max(count + SPARE, narrowest), widest, self.goal.max_lines), BLOCK)


def most_vectors(matrix: Matrix, goal: Goal, like: Array) -> int:
    """How many vectors of the shorter side fit in two of the budget's three copies of factors."""
    room = 2 * goal.max_lines * sum(matrix.shape) * matrix.dtype.itemsize
    return room // (min(matrix.shape) * like.itemsize)
