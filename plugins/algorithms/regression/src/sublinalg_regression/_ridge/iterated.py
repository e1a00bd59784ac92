"""The path of a sparse matrix or an operator that is too large to factor."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sublinalg import InputError, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._checks.by_products import MOST_STEPS
from sublinalg_regression._problem.basics import data_eps, wide_dtype
from sublinalg_regression._ridge.choice import Rule

_ACCURACY = 1e-8  # of the normal equations; a residual is then right to second order
_STEP, _MARGIN = 10 ** (1 / 3), 2  # a search goes by this factor, and so many steps past the best
_WIDEST = 1e8  # the ratio to its first ridge at which a search ends
_PROBED_ROWS = 2**11  # entries in all probes, which give the trace to 2% of the rows at worst


class Iterated:
    """Conjugate gradients for each ridge, from the nearest one's solution.

    Random signs go beside b, and give the trace of the hat matrix (Girard, 1989).
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        (m, d), self._problem = problem.matrix.shape, problem
        self._signs = rng.choice([-1.0, 1.0], (m, -(-_PROBED_ROWS // m)))
        self._b = problem.rhs.to_dense().astype(wide_dtype(problem))
        self._sides = problem.matrix.rmatmat(np.hstack([self._b, self._signs]))
        self._solved: dict[float, Array] = {}
        strong = problem.matrix.rmatmat(problem.matrix.matmat(rng.standard_normal((d, 1))))
        weight = 1 if problem.penalty is None else abs(problem.penalty).max()
        self._first = (
            linalg.norm(problem.matrix.matmat(strong)) / linalg.norm(strong) / weight
        ) ** 2

    def solution(self, ridge: float) -> Array:
        return self._all(ridge)[:, : self._b.shape[1]]

    def figures(self, ridge: float) -> tuple[float, float, float]:
        x, count, penalty = self.solution(ridge), self._b.shape[1], self._problem.penalty
        trace = np.vdot(self._sides[:, count:], self._all(ridge)[:, count:]).real
        return (
            linalg.norm(self._b - self._problem.matrix.matmat(x)),
            linalg.norm(x if penalty is None else penalty @ x),
            float(trace) / self._signs.shape[1],
        )

    def search(self, rule: Rule) -> list[float]:
        """Ridges on both sides of the best score, or of the noise's residual if that is above."""
        ridges, target = [self._first / 100], rule.target(self._problem)
        while True:
            residuals, _, traces = zip(*map(self.figures, ridges), strict=True)
            best = int(np.argmin(list(map(rule.generalized_score, residuals, traces))))
            is_high_enough = residuals[-_MARGIN:][0] > target and best + _MARGIN < len(ridges)
            if best < _MARGIN and residuals[0] > target and ridges[0] > self._first / _WIDEST:
                ridges.insert(0, ridges[0] / _STEP)
            elif not is_high_enough and ridges[-1] < self._first * _WIDEST:
                ridges.append(ridges[-1] * _STEP)
            else:
                return ridges

    def _all(self, ridge: float) -> Array:
        if ridge in self._solved:
            return self._solved[ridge]
        matrix, penalty, sides = self._problem.matrix, self._problem.penalty, self._sides
        lengths = np.maximum(linalg.column_norms(sides), np.finfo(float).tiny)

        def normal(flat: Array) -> Array:
            x = flat.reshape(sides.shape)
            pull = x if penalty is None else penalty.conj().T @ (penalty @ x)
            return np.ravel(matrix.rmatmat(matrix.matmat(x)) + ridge * pull)

        nearest = min(self._solved, key=lambda other: abs(other - ridge), default=None)
        start = None if nearest is None else np.ravel(self._solved[nearest] / lengths)
        operator = LinearOperator((sides.size,) * 2, normal, dtype=sides.dtype)
        accuracy = max(_ACCURACY, math.sqrt(data_eps(self._problem)) / 100)
        x, failed = cg(
            operator, np.ravel(sides / lengths), start, rtol=accuracy, maxiter=MOST_STEPS
        )
        if failed:
            raise InputError(
                f"The iteration does not converge at a ridge of {ridge:.3g}, so it cannot be "
                "judged. Give `ridge` a list of larger ones."
            )
        self._solved[ridge] = x.reshape(sides.shape) * lengths
        return self._solved[ridge]
