"""A penalty as further rows of A, so that every solver and check applies."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg import Matrix, as_matrix, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, LeastSquaresSolver, Problem, ResidualEstimate
from sublinalg_regression._checks.evidence import Evidence, EvidencedFit, InverseRoot
from sublinalg_regression._checks.full import FullCheck
from sublinalg_regression._problem.normal import gathered


@attrs.frozen(eq=False)
class _ByStack(Evidence):
    has_verdict = True

    stack: Problem
    fit: Fit
    rng: np.random.Generator

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        estimate = FullCheck().assess(self.stack, attrs.evolve(self.fit, x=fit.x), self.rng)
        misfit = linalg.norm(problem.rhs.to_dense() - problem.matrix.matmat(fit.x))
        return attrs.evolve(estimate, residual_norm=misfit)

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        raise NotImplementedError("regress takes no penalty")


def solve_stacked(problem: Problem, solver: LeastSquaresSolver, rng: np.random.Generator) -> Fit:
    """Minimize the norm of [A; sqrt(ridge) P] x - [b; 0]. No sample of those rows would do."""
    if problem.penalty is None:
        return solver.solve(problem, rng)
    rows = (math.sqrt(problem.ridge) * problem.penalty).astype(problem.dtype)
    b = np.pad(problem.rhs.to_dense(), ((0, rows.shape[0]), (0, 0)))
    plain: dict[str, Any] = dict.fromkeys(("tol", "penalty", "factors", "check", "fold"))
    matrix = _stacked(problem.matrix, rows, problem.memory)
    stack = attrs.evolve(problem, matrix=matrix, rhs=as_matrix(b), ridge=0.0, **plain)
    fit = solver.solve(stack, rng)
    return EvidencedFit(
        x=fit.x,
        rank=fit.rank,
        rank_is_bound=fit.rank_is_bound,
        method=fit.method,
        evidence=_ByStack(stack, fit, rng.spawn(1)[0]),
    )


def _stacked(top: Matrix, rows: Any, memory: int) -> Matrix:
    """It is as cheap to read as `top`."""
    m, shape = top.shape[0], (top.shape[0] + rows.shape[0], top.shape[1])
    if (found := top.nonzeros()) and (held := gathered(found, top.shape, memory)) is not None:
        return as_matrix(scipy.sparse.vstack([held, rows], format="csr"))
    if top.traits.held and 4 * math.prod(shape) * rows.dtype.itemsize <= memory:
        return as_matrix(np.vstack([top.to_dense(), rows.toarray()]))

    def block(down: Array, across: Array) -> Array:
        entries = np.empty((len(down), len(across)), rows.dtype)
        entries[down < m] = top.block(down[down < m], across)
        entries[down >= m] = rows[down[down >= m] - m][:, across].toarray()
        return entries

    def product(x: Array) -> Array:
        return np.concatenate([top.matmat(x), rows @ x])

    def adjoint(y: Array) -> Array:
        return np.asarray(top.rmatmat(y[:m]) + rows.conj().T @ y[m:])

    if not top.traits.cheap_products:
        return Matrix.from_function(block, shape, dtype=rows.dtype)
    operator: Any = LinearOperator
    return as_matrix(operator(shape, product, adjoint, product, rows.dtype, adjoint))
