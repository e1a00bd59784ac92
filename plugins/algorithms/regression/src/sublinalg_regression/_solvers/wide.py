"""Problems with fewer rows than columns."""

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.evidence import EvidencedFit
from sublinalg_regression._checks.wide import ByDual, BySVD
from sublinalg_regression._factors.wide import WideProblem, held, row_factor
from sublinalg_regression._problem.basics import DOUBLE_EPS, inverse_powers, rounded

_MOST_REFINEMENTS = 12  # each gains two digits or more, at the margin that `row_factor` asks


def solve_by_svd(problem: Problem, a: Array, b: Array) -> Fit:
    wide = WideProblem(problem, a, b)
    x = rounded(problem, wide.best)
    return EvidencedFit(x=x, rank=wide.rank, method="direct", evidence=BySVD(wide))


def solve_wide(problem: Problem) -> Fit:
    """By Cholesky and refinement, or by the SVD where rows are nearly dependent."""
    a, b = held(problem)
    found = None if problem.rcond is not None else row_factor(problem, a)
    if found is None:
        return solve_by_svd(problem, a, b)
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
    return EvidencedFit(x=x, rank=len(a), method="gram", evidence=ByDual(a, b, y))
