"""Problems with fewer rows than columns."""

import math

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.cholesky import cholesky, is_in_range, upper_factor
from sublinalg_regression._factors.factor import cutoff_for
from sublinalg_regression._factors.shortest import is_harmless
from sublinalg_regression._problem.basics import require_memory, scaling_lengths, wide_dtype


def held(problem: Problem) -> tuple[Array, Array]:
    """A and B in double precision. A may be the caller's array, which is not yet known finite."""
    a, dtype = problem.matrix.read_in_place(), wide_dtype(problem)
    if a is None or a.dtype != dtype or not a.flags.forc:
        require_memory(problem, problem.matrix.shape[0], "A dense factorization", copies=2)
        a = problem.matrix.to_dense().astype(dtype, copy=False)
    return a, problem.rhs.to_dense().astype(dtype)


class WideProblem:
    """A wide problem, held whole. The SVD of its scaled columns gives the rank and the range."""

    def __init__(self, problem: Problem, a: Array, b: Array) -> None:
        m, d = problem.matrix.shape
        require_memory(problem, m, "A dense factorization", copies=6)
        if not np.isfinite(a).all():
            problem.matrix.to_dense()  # names the entry
        self.whole, self.a, self.b = a, a, b
        norms = linalg.column_norms(self.a)
        self.lengths = scaling_lengths(norms)
        u, values, vh = linalg.svd(self.a / self.lengths.T)
        data_eps, sum_eps = (float(np.finfo(t).eps) for t in (problem.matrix.dtype, u.dtype))
        cutoff = data_eps * 2 * math.sqrt(d) + sum_eps * d * values[0]
        cutoff = cutoff if problem.rcond is None else problem.rcond * values[0]
        self._norm = values[0]
        self.rank = int(np.count_nonzero(values > cutoff))
        self.gap = values[self.rank - 1] / cutoff if self.rank and cutoff else math.inf
        """How many times the weakest singular value that was kept is above the cut."""
        self.cut = vh[self.rank :].conj().T
        self.range, values, vh = u[:, : self.rank], values[: self.rank, None], vh[: self.rank]
        vh[:, norms == 0] = 0
        if problem.rcond is not None:
            self.a = linalg.multiply(self.range, values * vh) * self.lengths.T
        self.fitted = target = linalg.adjoint_multiply(self.range, self.b)
        """A times the best x, in the coordinates of `range`."""
        self.best = np.zeros((d, self.b.shape[1]), self.b.dtype)
        if self.rank:
            self._shortest((values * vh).conj().T * self.lengths, problem.ridge)
        if not problem.ridge:
            safe = linalg.adjoint_multiply(vh, target / values) / self.lengths
            damage = linalg.column_norms(linalg.multiply(self.a, self.best - safe))
            damage += float(np.finfo(problem.dtype).eps) * self.size(self.best)
            sizes = self.size(safe), linalg.column_norms(self.b), self._outside(safe)
            self.best = np.where(is_harmless(problem, damage, *sizes), self.best, safe)
        self.misfit = np.hypot(self._outside(self.best), linalg.column_norms(target - self.fitted))
        """The norm of the best x's residual, without the rounding errors within `range`."""

    def size(self, x: Array) -> Array:
        """The scale of the rounding errors in the residual of `x`."""
        length = self._norm * linalg.column_norms(x * self.lengths)
        size: Array = np.hypot(length, linalg.column_norms(self.b))
        return size

    def _outside(self, x: Array) -> Array:
        residual = self.b - linalg.multiply(self.a, x)
        inside = linalg.multiply(self.range, linalg.adjoint_multiply(self.range, residual))
        return linalg.column_norms(residual - inside)

    def _shortest(self, adjoint: Array, ridge: float) -> None:
        """Solve `adjoint^H x = fitted`. Sorted rows and pivoting keep QR accurate in each row."""
        order = np.argsort(-self.lengths[:, 0], kind="stable")
        q, r, pivots = scipy.linalg.qr(adjoint[order], mode="economic", pivoting=True)
        lower, target, rank = r.conj().T, self.fitted[pivots], self.rank
        if ridge:
            penalty = math.sqrt(ridge) * np.eye(rank, rank + target.shape[1])
            both = triangle_of(np.asfortranarray(np.vstack([np.hstack([lower, target]), penalty])))
            y = scipy.linalg.solve_triangular(both[:rank, :rank], both[:rank, rank:])
            self.fitted = linalg.multiply(lower, y)[np.argsort(pivots)]
        else:
            y = scipy.linalg.solve_triangular(lower, target, lower=True)
        self.best[order] = linalg.multiply(q, y)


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
