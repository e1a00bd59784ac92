"""Wide problems with independent rows: x = A^H y, where (A A^H + ridge I) y = b."""

import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._cholesky import cholesky, is_in_range, upper_factor
from sublinalg_regression._factor import cutoff_for
from sublinalg_regression._problem import DOUBLE_EPS, inverse_powers, rounded
from sublinalg_regression._wide import WideFit, held

_MOST_REFINEMENTS = 12


@attrs.frozen(kw_only=True, eq=False)
class DualFit(Fit):
    a: Array
    b: Array
    y: Array

    def distance(self, ridge: float, misfit: Array) -> Array:
        """A bound on how far x is from the best, measured as residuals are.

        Whatever y is, [ridge y; -sqrt(ridge) A^H y] is orthogonal to the range of the matrix with
        its ridge. So the residual's part in that range is no longer than the rest of it.
        """
        if not ridge:
            return linalg.column_norms(misfit)
        stray = linalg.column_norms(self.x - linalg.adjoint_multiply(self.a, self.y))
        norms = linalg.column_norms(misfit - ridge * self.y)
        return np.asarray(np.hypot(norms, math.sqrt(ridge) * stray))


def solve_wide(problem: Problem) -> Fit:
    """By Cholesky and refinement, or by the SVD where rows are nearly dependent."""
    a, b = held(problem)
    found = None if problem.rcond is not None else row_factor(problem, a)
    if found is None:
        return WideFit.of(problem, a, b)
    upper, lengths = found
    scales = inverse_powers(linalg.column_norms(b))
    x, y, remainder = np.zeros((a.shape[1], b.shape[1]), b.dtype), np.zeros_like(b), b * scales
    before = np.full(b.shape[1], np.inf)
    for _ in range(_MOST_REFINEMENTS):
        step = scipy.linalg.cho_solve((upper, False), remainder / lengths) / lengths
        change = linalg.adjoint_multiply(a, step)
        x, y, now = x + change, y + step, linalg.column_norms(change)
        if ((now > before / 2) | (now <= 4 * DOUBLE_EPS * linalg.column_norms(x))).all():
            break
        remainder, before = b * scales - linalg.multiply(a, x) - problem.ridge * y, now
    with np.errstate(over="ignore"):
        x, y = rounded(problem, x / scales), y / scales
    return DualFit(x=x, rank=len(a), method="gram", a=a, b=b, y=y)


def row_factor(problem: Problem, a: Array) -> tuple[Array, Array] | None:
    """R and the lengths that scale it, if the rows are clearly independent."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = a @ a.conj().T
    squares = gram.diagonal().real
    if not is_in_range(squares, a.dtype):
        return None
    lengths = np.sqrt(squares)[:, None]
    factored = cholesky(gram / lengths / lengths.T)
    if factored is None or factored.margin() < 100:
        return None
    if math.sqrt(factored.smallest) <= 10 * cutoff_for(problem, 1) * math.sqrt(len(a) / a.shape[1]):
        return None
    if not problem.ridge:
        return factored.upper, lengths
    lengths = np.sqrt(squares + problem.ridge)[:, None]
    upper = upper_factor((gram + problem.ridge * np.eye(len(a))) / lengths / lengths.T)
    return None if upper is None else (upper, lengths)
