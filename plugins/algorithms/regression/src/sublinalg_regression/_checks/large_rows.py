"""Rows so large that the others, which alone settle some direction, are lost in their rounding."""

import functools
import math
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._checks.cut import stands_out
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import (
    allowance,
    columns_along,
    data_eps,
    ratio,
    wide_dtype,
)
from sublinalg_regression._problem.rows import merged, over_rows, squared, triangle

WEAK = 1e-9
"""A singular value below which QR without row order may leave x fewer than seven digits."""
_MOST_DIRECTIONS = 6  # of more, so many random mixtures show a miss as well
_DRAWS = 3  # random vectors, which all happen to cancel in a row far more rarely than one


def misses_small_rows(
    problem: Problem, directions: Array, lengths: Array, x: Array, *, are_cut: bool
) -> bool:
    """Whether moving x along these weak, scaled directions would fit the small rows better.

    Where columns are dependent, the terms of every row cancel. Here only the large rows' do, and
    the small ones are merely small. Takes one pass.
    """
    eps, rng = data_eps(problem), np.random.default_rng(0)
    directions = directions * (linalg.column_norms(directions.T) > math.sqrt(eps))[:, None]
    if directions.shape[1] > _MOST_DIRECTIONS:
        directions = directions @ rng.standard_normal((directions.shape[1], _MOST_DIRECTIONS))
    count, moves = directions.shape[1], directions / lengths
    jumbled = linalg.column_norms(moves.T)[:, None] * rng.standard_normal((len(x), _DRAWS))
    band = functools.partial(_sort_band, np.hstack([moves, jumbled, x]), count, math.sqrt(eps))
    small, large, upper, norms = over_rows(problem, band, _add, by_products=True)
    if not (small and large) or large > max(small, len(x)):
        return False
    if problem.ridge:
        upper = merged(upper, math.sqrt(problem.ridge) * np.hstack([moves, -x]))
    upper = squared(upper)
    u, values, _ = linalg.svd(ratio(upper[:, :count], linalg.column_norms(upper[:, :count])))
    u = u[:, values > math.sqrt(eps)]
    parts = linalg.adjoint_multiply(u, upper[:, count:])
    gain = linalg.column_norms(parts)
    rest = linalg.column_norms(upper[:, count:] - linalg.multiply(u, parts))
    matters = gain > math.sqrt(eps) * norms
    if problem.tol is not None:
        matters &= gain > math.sqrt(allowance(problem.tol)) * rest
    if are_cut and small < 2 * large + len(x):  # so few may be rounding errors themselves
        matters &= stands_out(gain, rest, u.shape[1], small - u.shape[1])
    return bool(matters.any())


def _sort_band(
    vectors: Array, count: int, level: float, a: Any, b: Array
) -> tuple[int, int, Array, Array]:
    """The numbers of small and large rows; and of the small, R of [A moves | r] and b's norms."""
    images, jumbled, fitted = np.split(a @ vectors, [count, count + _DRAWS], axis=1)
    left, terms = (functools.reduce(np.maximum, np.abs(part.T)) for part in (images, jumbled))
    small = np.flatnonzero(left > level * terms)
    upper = triangle(images[small], b[small] - fitted[small])
    return (
        len(small),
        int(np.count_nonzero(terms)) - len(small),
        upper,
        linalg.column_norms(b[small]),
    )


def _add(*parts: tuple[int, int, Array, Array]) -> tuple[int, int, Array, Array]:
    small, large, uppers, norms = zip(*parts, strict=True)
    return sum(small), sum(large), merged(*uppers), functools.reduce(np.hypot, norms)


def lost_to_large_rows(problem: Problem, factor: Factor, x: Array) -> tuple[Array, int] | None:
    """The directions in which x misses small rows, and the rank once all rows weigh alike."""
    if problem.rcond is not None:
        return None
    directions, d = factor.weak_directions(WEAK), len(x)
    are_cut = factor.kept < d
    if not (
        directions.size
        and misses_small_rows(problem, directions, factor.lengths, x, are_cut=are_cut)
    ):
        return None
    plain = Problem(
        matrix=problem.matrix, rhs=problem.rhs, dtype=problem.dtype, tol=None, ridge=0.0, memory=0
    )
    even = Factor(plain, over_rows(problem, _even_band, merged, min_rows=8 * d), terms=d)
    is_better = even.rank - even.weak_directions(WEAK).shape[1] > factor.kept - directions.shape[1]
    return (directions, even.rank) if is_better else None


def _even_band(a: Array, b: Array) -> Array:
    return triangle(ratio(a, np.abs(a).max(axis=1, keepdims=True).astype(float)), 0 * b)


def large_rows_doubt(problem: Problem, directions: Array) -> str:
    return (
        f"Some rows are so much heavier than the others that those are lost in their rounding, "
        f"and they alone tell {columns_along(problem, directions)} apart. Use the default solver "
        "with independent columns, or bring the rows' sizes and weights closer."
    )


@attrs.frozen(eq=False)
class Sorted:
    """[R | Q^H B] of a QR factorization with sorted rows and pivoted columns.

    That keeps each row's errors in proportion to the row itself (Powell and Reid; Cox and Higham).
    """

    upper: Array
    projected: Array
    order: Array

    def solve(self, rhs: Array) -> Array:
        x = np.empty((len(self.order), rhs.shape[1]), self.upper.dtype)
        x[self.order] = scipy.linalg.solve_triangular(self.upper, rhs)
        return x


def sorted_factor(problem: Problem) -> Sorted:
    """One pass. The matrix must have full rank."""
    d, dtype = problem.matrix.shape[1], wide_dtype(problem)
    found = over_rows(problem, functools.partial(_sorted, dtype), _merge_sorted, min_rows=8 * d)
    if problem.ridge:
        penalty = math.sqrt(problem.ridge) * np.eye(d), np.zeros((d, problem.rhs.shape[1]))
        return _merge_sorted(found, _sorted(dtype, *penalty))
    return found


def _sorted(dtype: np.dtype, a: Array, b: Array) -> Sorted:
    rows = np.argsort(-np.abs(a).max(axis=1), kind="stable")
    q, upper, order = scipy.linalg.qr(a[rows].astype(dtype), mode="economic", pivoting=True)
    return Sorted(upper, linalg.adjoint_multiply(q, b[rows].astype(dtype)), order)


def _merge_sorted(*parts: Sorted) -> Sorted:
    a = np.vstack([part.upper[:, np.argsort(part.order)] for part in parts])
    return _sorted(a.dtype, a, np.vstack([part.projected for part in parts]))
