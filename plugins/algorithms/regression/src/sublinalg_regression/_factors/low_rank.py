"""Noticing early that A has low numerical rank, and approximating it to rounding."""

import functools
from collections.abc import Iterator

import numpy as np

from sublinalg import LowRank, Matrix, linalg, registry
from sublinalg.protocols import Goal
from sublinalg.regression import Problem
from sublinalg.tasks import solve_low_rank
from sublinalg_regression._problem.basics import data_eps

_SIDES = 64, 256, 1024  # of the submatrices that are tried, up to a quarter of the shorter side
_FREE_PASS_FROM = 1024  # columns; a dense factor then takes far longer than reading does
_ROOM = 4  # times the submatrix's rank, which misses what lies between its rows
_COPIES = 3  # of its factors, which an approximation holds


def approximations(
    problem: Problem, check: str | None, rng: np.random.Generator
) -> Iterator[LowRank]:
    """Factors that may equal A to rounding: from a few rows and columns, and then repaired.

    The repair goes by the estimator `check`. Nothing comes if a submatrix has nearly full rank.
    """
    matrix, tol = problem.matrix, linalg.Rounding.LEAST * data_eps(problem)
    if problem.factors is not None:
        yield problem.factors
        return
    per_rank = _COPIES * sum(matrix.shape) * matrix.dtype.itemsize
    if (seen := _sampled_rank(matrix, tol, rng)) is None or seen * per_rank >= problem.memory:
        return
    most = min(_ROOM * seen + _SIDES[0], min(matrix.shape) // 2, problem.memory // per_rank)
    cross = registry.algorithms.create("adaptive-cross")
    found = solve_low_rank(matrix, cross, None, rng, tol=tol, memory=most * per_rank).approximation
    if found.rank >= most:
        return
    yield found
    if check is not None:
        judge = functools.partial(registry.estimators.create(check).estimate, matrix, rng=rng)
        goal = Goal(rank=None, tol=tol, max_rank=most, max_lines=most, check=judge)
        yield registry.algorithms.create("auto").approximate(matrix, goal, rng)


def _sampled_rank(matrix: Matrix, tol: float, rng: np.random.Generator) -> int | None:
    """That of the first random submatrix that is clearly singular."""
    shorter = min(matrix.shape)
    for side in _SIDES:
        is_dear = matrix.share_read(side, side) > 1 / 8 and shorter < _FREE_PASS_FROM
        if 4 * side > shorter or is_dear or matrix.traits.cheap_products:
            return None
        rows, cols = (np.sort(rng.choice(size, side, replace=False)) for size in matrix.shape)
        # Columns in random order need no pivoting to show their rank.
        sample = np.asfortranarray(matrix.block(rows, cols)[:, rng.permutation(side)])
        level = linalg.Rounding.NOISE * tol * linalg.column_norms(sample)
        rank = int(np.count_nonzero(np.abs(linalg.triangle_of(sample).diagonal()) > level))
        if rank <= 3 * side // 4:
            return rank or None
    return None
