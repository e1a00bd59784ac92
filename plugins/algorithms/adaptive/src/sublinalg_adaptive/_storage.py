"""What a matrix's size and storage say about the way to read it."""

import math

from sublinalg import LowRank, Matrix, linalg
from sublinalg.protocols import Goal
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive._cross import AdaptiveCross

THIN = 32  # with no more columns than this, probing would read them all anyway
_DENSE_SVD_WORK = 2**21  # a few milliseconds
_MOST_CROSS_PASSES = 2  # what a streamed sketch and its check take


def by_products(matrix: Matrix) -> bool:
    """Whether products serve better than rows and columns would."""
    return matrix.traits.cheap_products or matrix.traits.remote


def is_tiny(matrix: Matrix, aim: Aim) -> bool:
    short, long = sorted(matrix.shape)
    return (
        not by_products(matrix)
        and short**2 * long <= _DENSE_SVD_WORK
        and short == aim.max_rank
        and (matrix.traits.held or short <= THIN)
    )


def dense_svd(matrix: Matrix, aim: Aim) -> LowRank:
    whole = LowRank.from_svd(*linalg.svd(matrix.to_dense()))
    return aim.truncate(whole, 0.0).found_by("truncated-svd")


def is_streamed(matrix: Matrix, aim: Aim) -> bool:
    """Whether the least that a cross is likely to read touches as much storage as a pass."""
    if not matrix.traits.stored:
        return False
    block, side = AdaptiveCross().block_size, math.isqrt(sum(matrix.shape))
    count = (aim.rank or block) + 2 * block
    return count * _row_and_column_cost(matrix) + matrix.share_read(side, side) >= 1


def fits(matrix: Matrix, goal: Goal) -> bool:
    """Whether all entries take no more of the budget than one copy of the widest factors."""
    return math.prod(matrix.shape) <= goal.max_lines * sum(matrix.shape)


def most_cross_reads(matrix: Matrix) -> float:
    """The count at which a cross's blocks have cost a store what a streamed method would."""
    count = _MOST_CROSS_PASSES / _row_and_column_cost(matrix)
    return matrix.entries_read + min(count * sum(matrix.shape), math.prod(matrix.shape))


def _row_and_column_cost(matrix: Matrix) -> float:
    """The share of a pass that a row and a column cost, when read in the cross's blocks."""
    (m, n), block = matrix.shape, AdaptiveCross().block_size
    return (matrix.share_read(block, n) + matrix.share_read(m, block)) / block
