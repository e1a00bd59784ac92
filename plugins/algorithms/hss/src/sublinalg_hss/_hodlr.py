"""The paper's construction: each off-diagonal block by a low-rank algorithm of its own."""

import math

import attrs
import numpy as np

from sublinalg import Hierarchical, LowRank, Matrix, hooks, options, registry
from sublinalg.hierarchy import Request
from sublinalg.protocols import Array, ErrorEstimate, Goal, LRAAlgorithm
from sublinalg_hss._leaves import Leaves, read_leaves
from sublinalg_hss._nest import Factors, nest
from sublinalg_hss._outside import coordinates
from sublinalg_hss._survey import sibling_norms

_MOST_ENTRIES_TO_CHECK = 2**14  # a block so small is quicker read than sampled
_FACTOR_COPIES = 4  # two factors, and a copy of each while they are joined
_LOOSEST = 0.5  # a relative tolerance must stay below 1


@attrs.frozen(kw_only=True)
class HODLR:
    """Each block between two siblings of the tree, approximated separately by `algorithm`.

    Each of the b blocks is asked for at most `rank`, and for an error of
    tol norm(A) / (2 sqrt(b)); the norms are estimated from samples. An algorithm that works at a
    fixed rank takes the one that `rank_finder`, if given, needs for that. A repairing algorithm
    gets the sampled check, or the full one where the block is small or the matrix is in memory.
    The factors are then rewritten, to rounding, in nested bases, so that the result solves as
    stably as any other; its `ranks` are the blocks'.

    With a sublinear algorithm it reads O(n (leaf_size + k log n)) entries at rank k. It fails where
    that algorithm does: between neighbours of a short-ranged kernel, only a corner of the block is
    not negligible. See Hackbusch (1999).
    """

    algorithm: LRAAlgorithm = registry.algorithms.field("auto")
    rank_finder: LRAAlgorithm | None = registry.algorithms.field(None)
    leaf_size: int = attrs.field(default=64, validator=options.integer(2))

    @property
    def sublinear(self) -> bool:
        parts = (self.algorithm, self.rank_finder or self.algorithm)
        return all(getattr(part, "sublinear", False) for part in parts)

    def compress(self, matrix: Matrix, request: Request, rng: np.random.Generator) -> Hierarchical:
        leaves = read_leaves(matrix, request, self.leaf_size)
        most = request.capacity // (_FACTOR_COPIES * leaves.indices.size * max(leaves.depth, 1))
        factors = []
        for height, tolerances in enumerate(_tolerances(matrix, request, leaves, rng)):
            hooks.notify(hooks.Progress(stage="compressing", fraction=height / leaves.depth))
            used = leaves.used.reshape(len(tolerances), -1)
            nodes = [*map(np.compress, used, leaves.indices.reshape(used.shape))]
            blocks = []
            for i, tol in enumerate(tolerances):
                widest = max(min(most, len(nodes[i]), len(nodes[i ^ 1])), 1)
                rank = request.rank and min(request.rank, widest)
                goal = Goal(rank=rank, tol=tol, max_rank=widest, max_lines=max(most, 1))
                blocks.append(self._block(matrix, nodes[i], nodes[i ^ 1], goal, rng))
            factors.append(_stacked(blocks, used))
        return Hierarchical(request.order, leaves.diagonal, nest(factors, leaves.used, request))

    def _block(
        self, matrix: Matrix, rows: Array, cols: Array, goal: Goal, rng: np.random.Generator
    ) -> LowRank:
        m, n = len(rows), len(cols)
        if goal.tol == math.inf:
            return LowRank(np.zeros((m, 0), matrix.dtype), np.zeros((0, n), matrix.dtype))
        block = matrix.part(rows, cols)
        thorough = (
            matrix.traits.resident and not matrix.traits.stored
        ) or m * n <= _MOST_ENTRIES_TO_CHECK

        def check(result: LowRank) -> ErrorEstimate:
            estimator = registry.estimators.create("full" if thorough else "sampled")
            return estimator.estimate(block, result, rng)

        goal = attrs.evolve(goal, check=check)
        if self.rank_finder is not None:
            found = self.rank_finder.approximate(block, goal, rng)
            if found.rank == 0:
                return found
            goal = attrs.evolve(goal, rank=found.rank, tol=None)
        return self.algorithm.approximate(block, goal, rng)


def _tolerances(
    matrix: Matrix, request: Request, leaves: Leaves, rng: np.random.Generator
) -> list[list[float | None]]:
    """By level, the relative error that each block may have; infinite if all of it may go."""
    counts = [len(leaves.indices) >> height for height in range(leaves.depth)]
    if request.tol is None or not counts:
        return [[None] * count for count in counts]
    norm, levels = sibling_norms(matrix, leaves, coordinates(request.points, matrix.shape[0]), rng)
    share = request.tol * norm / (2 * math.sqrt(sum(counts)))
    # A sample of zeros says little, so such a block is left to the algorithm.
    return [
        [
            math.inf
            if 0 < size < share / 2
            else min(share / size, _LOOSEST)
            if size
            else request.tol
            for size in sizes
        ]
        for sizes in levels
    ]


def _stacked(blocks: list[LowRank], used: Array) -> Factors:
    ranks = np.array([block.rank for block in blocks])
    dtype = np.result_type(*{block.dtype for block in blocks})
    left, right = np.zeros((2, *used.shape, ranks.max()), dtype)
    values = np.zeros((len(blocks), ranks.max()), np.finfo(dtype).dtype)
    for i, block in enumerate(blocks):
        u, s, vh = block.svd(copy=False)
        left[i, used[i], : len(s)], right[i ^ 1, used[i ^ 1], : len(s)] = u, vh.T
        values[i, : len(s)] = s
    return Factors(left, values, right, ranks)
