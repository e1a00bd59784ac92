"""The default policy for a Frobenius error: pick a method, check the result and repair it."""

import math

import numpy as np

from sublinalg import LowRank, Matrix, as_matrix
from sublinalg.protocols import Goal
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive._cross import AdaptiveCross, Cross
from sublinalg_adaptive._repair import CROSS_REPAIRS_BEFORE_PASSES, MOST_REPAIRS, worth_repairing
from sublinalg_adaptive._storage import (
    THIN,
    by_products,
    dense_svd,
    is_streamed,
    is_tiny,
    most_cross_reads,
)
from sublinalg_adaptive._stream import Stream
from sublinalg_adaptive._subspace import Subspace, SubspaceIteration


def to_tolerance(matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
    aim = Aim.of(goal, matrix)
    method: Cross | Subspace | Stream
    if is_streamed(matrix, aim):
        method = Stream(matrix, matrix.tiles(), aim, rng)
    elif is_tiny(matrix, aim):
        return dense_svd(matrix, aim)
    else:
        method = _start(matrix, aim, rng)

    while True:
        if isinstance(method, Cross):
            method = _advance_or_hand_over(method, aim)
        elif isinstance(method, Stream) and (aim.misses or not method.suffices(aim)):
            method = _continued(method, matrix, aim)
        if isinstance(method, Subspace):
            method.advance(aim)
        result = method.result(aim).found_by(method.name)
        if goal.check is None or aim.misses == MOST_REPAIRS:
            return result
        estimate = goal.check(result)
        if not worth_repairing(result, estimate, method, aim):
            return result
        aim = aim.tightened()
        if isinstance(method, Cross):
            method.repair(aim, estimate)


def _start(matrix: Matrix, aim: Aim, rng: np.random.Generator) -> Cross | Subspace:
    # At a rank that is a fair share of the side, a cross costs as much as a few passes.
    high_rank = aim.tol is None and (aim.rank or 0) >= max(min(matrix.shape) / 12, THIN)
    if by_products(matrix) or (matrix.traits.held and high_rank):
        return _subspace(matrix, rng)
    return Cross(matrix, aim, AdaptiveCross().block_size, rng)


def _subspace(matrix: Matrix, rng: np.random.Generator) -> Subspace:
    return Subspace(matrix, SubspaceIteration().oversampling, rng)


def _advance_or_hand_over(cross: Cross, aim: Aim) -> Cross | Subspace:
    matrix = cross.matrix
    entries = math.prod(matrix.shape)
    if matrix.traits.held:
        cross.advance(aim, stop_if_slow=True)
        if cross.reached and aim.misses <= CROSS_REPAIRS_BEFORE_PASSES:
            return cross
    elif matrix.traits.stored:
        most_reads = most_cross_reads(matrix)
        cross.advance(aim, most_reads=most_reads)
        if cross.reached or matrix.entries_read < most_reads:
            return cross
    else:
        loadable = aim.max_rank == min(matrix.shape)
        # The check's own passes say nothing about how the cross is doing.
        most_reads = matrix.entries_read + entries if loadable else math.inf
        cross.advance(aim, most_reads=most_reads)
        if cross.reached or matrix.entries_read < most_reads:
            return cross
        matrix = as_matrix(matrix.to_dense())
    return _continued(cross, matrix, aim)


def _continued(method: Cross | Stream, matrix: Matrix, aim: Aim) -> Subspace:
    iteration = _subspace(matrix, method.rng)
    iteration.start_from(method.wide(), aim)
    return iteration
