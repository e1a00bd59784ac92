"""Accelerated randomly pivoted Cholesky."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.linalg import get_blas_funcs

from sublinalg import Matrix, hooks, linalg, options
from sublinalg.protocols import Array, Goal
from sublinalg_cholesky._diagonal import (
    defects,
    read_diagonal,
    refusal,
    require_semidefinite,
    slack,
)
from sublinalg_cholesky._result import PartialCholesky

_NOISE = 4  # in units of eps sqrt(rank + 1), relative to a diagonal entry


@attrs.frozen(kw_only=True)
class PivotedCholesky:
    """Accelerated randomly pivoted Cholesky, for positive semidefinite matrices.

    Builds A ~ F F^H from columns of A, each drawn with probability proportional to the diagonal
    of the residual (Epperly, Tropp and Webber, 2024). A round proposes `block_size` pivots and
    thins them by rejection on their own submatrix. The survivors are distributed as if drawn one
    by one, but are eliminated together; so `block_size` changes the speed, not the accuracy.

    It stops at `rank`, at the memory budget, at rounding level, or at the first column where
    trace(A - F F^H) is at most `tol` times a lower bound on A's Frobenius norm. The trace bounds
    the Frobenius error, so a `tol` above rounding is met with certainty, but at more than the
    least rank, and far more if the spectrum has a flat tail, as a nugget gives it. The result is
    a `PartialCholesky`, with `factor`, `pivots` and `trace_error`; saving it stores a plain
    `LowRank`.

    Reads 32 n entries for the diagonal, in n / 32 calls, or n if it is known; then n for each pivot
    and `block_size`^2 a round. Under `tol`, part of the last round may go unused. The diagonal of
    an operator costs n products. A matrix that is not square, or in which the entries read show a
    departure from Hermitian semidefinite above eps^(1/3) times the largest diagonal entry, raises
    `InputError`. A departure that is smaller or lies elsewhere goes unnoticed, and voids the
    guarantee. See Epperly et al. (2024).
    """

    sublinear: ClassVar[bool] = True
    positive_semidefinite: ClassVar[bool] = True

    block_size: int = attrs.field(default=64, validator=options.integer(1))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> PartialCholesky:
        limit = min(goal.rank or goal.max_rank, goal.max_rank)
        state = _Elimination(matrix, limit, goal.tol)
        while state.rank < limit and not state.converged:
            proposals = state.propose(min(self.block_size, matrix.shape[0]), rng)
            if proposals.size == 0:
                break
            pivots, triangle = state.thin(proposals, rng)
            if pivots.size:
                state.eliminate(pivots, triangle)
                hooks.notify(hooks.Progress(stage="pivoting", rank=state.rank))
        return state.result()


class _Elimination:
    """The factor so far, and the diagonal of what it leaves."""

    def __init__(self, matrix: Matrix, limit: int, tol: float | None) -> None:
        self._matrix, self._limit, self._tol = matrix, limit, tol
        self._diagonal = read_diagonal(matrix)
        self._slack = slack(self._diagonal, matrix)
        self._residual = self._diagonal.copy()
        self._pivots = np.zeros(0, np.intp)
        width = 0 if tol else limit
        self._storage: Array = np.empty((matrix.shape[0], width), matrix.dtype, order="F")
        self._norm = 0.0  # of F F^H, which that of A is no less than
        self.converged = False

    @property
    def rank(self) -> int:
        return len(self._pivots)

    @property
    def _factor(self) -> Array:
        return self._storage[:, : self.rank]

    @property
    def _noise(self) -> float:
        return _NOISE * math.sqrt(self.rank + 1) * float(np.finfo(self._matrix.dtype).eps)

    def propose(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws from the residual's diagonal; none if that is only rounding."""
        floors = self._noise * self._diagonal
        if np.maximum(self._residual, 0).sum() <= floors.sum():
            return self._pivots[:0]
        weights = np.where(self._residual > floors, self._residual, 0)
        return rng.choice(len(weights), count, p=weights / weights.sum())

    def thin(self, proposals: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The proposals that survive rejection, and the Cholesky factor of their residual."""
        block = self._matrix.block(proposals, proposals)
        require_semidefinite(*defects(block), self._slack)
        known = self._factor[proposals]
        linalg.subtract_product(block, known, known.conj().T)
        # Taking over the recomputed diagonal keeps a pivot that is noise from coming up forever.
        self._residual[proposals] = sizes = block.diagonal().real.copy()
        bars = np.maximum(rng.random(len(sizes)) * sizes, self._noise * self._diagonal[proposals])
        accepted: list[int] = []
        lower = np.zeros_like(block)
        for j in range(len(proposals)):
            if block[j, j].real > bars[j] and self.rank + len(accepted) < self._limit:
                accepted.append(j)
                root = math.sqrt(block[j, j].real)
                lower[j:, j] = block[j:, j] / root
                lower[j, j] = root
                block[j:, j:] -= np.outer(lower[j:, j], lower[j:, j].conj())
                bars[proposals == proposals[j]] = np.inf
        return proposals[accepted], lower[np.ix_(accepted, accepted)]

    def eliminate(self, pivots: Array, triangle: Array) -> None:
        """Append the columns for these pivots, or as many of them as `tol` needs."""
        new = self._room(len(pivots))
        self._matrix.block(slice(None), pivots, out=new)
        linalg.subtract_product(new, self._factor, self._factor[pivots].conj().T)
        trsm: Any = get_blas_funcs("trsm", (new,))
        trsm(1, triangle, new, side=1, lower=True, trans_a=2, overwrite_b=True)

        left = self._residual - _row_squares(new)
        are_tiny = np.abs(triangle.diagonal()) ** 2 <= self._slack
        if is_noise := not left.min() >= -self._slack and bool(are_tiny.any()):
            # The entries have fewer digits than their type, and such pivots magnify the rounding.
            kept = int(are_tiny.argmax())
            new, pivots, triangle = new[:, :kept], pivots[:kept], triangle[:kept, :kept]
            left = self._residual - _row_squares(new)
        if not left.min() >= -self._slack:
            raise refusal(f"elimination leaves {left.min():.2e} at diagonal entry {left.argmin()}")
        new[self._pivots], new[pivots] = 0, triangle
        count = self._needed(new, float(np.abs(left).sum())) if len(pivots) else 0
        self.converged |= is_noise
        if count < len(pivots):
            left = self._residual - _row_squares(new[:, :count])
        self._pivots = np.concatenate([self._pivots, pivots[:count]])
        left[self._pivots] = 0
        self._residual = left

    def result(self) -> PartialCholesky:
        whole = self.rank == self._storage.shape[1]
        return PartialCholesky(
            factor=self._storage if whole else self._factor.copy(order="F"),
            pivots=self._pivots,
            # Entries that rounding made negative are error too, and must not cancel the rest.
            trace_error=float(np.abs(self._residual).sum()),
        )

    def _room(self, count: int) -> Array:
        end = self.rank + count
        if end > self._storage.shape[1]:
            shape = len(self._storage), min(2 * end, self._limit)
            grown = np.empty(shape, self._storage.dtype, order="F")
            grown[:, : self.rank] = self._factor
            self._storage = grown
        return self._storage[:, self.rank : end]

    def _needed(self, new: Array, trace: float) -> int:
        """The fewest of the `new` columns that meet `tol`, given the `trace` that all leave."""
        if self._tol is None:
            return int(new.shape[1])
        # F F^H has the Frobenius norm of F^H F, which gains a row and a column for each pivot.
        gram = linalg.adjoint_multiply(self._storage[:, : self.rank + new.shape[1]], new)
        gains = gram.diagonal(-self.rank).real.astype(np.float64)
        above = linalg.column_norms(np.triu(gram, 1 - self.rank))
        borders = np.hypot(gains, math.sqrt(2) * above)
        norms = np.hypot(self._norm, np.hypot.accumulate(borders))
        traces = trace + np.append(np.cumsum(gains[:0:-1])[::-1], 0)
        self._norm = float(norms[-1])
        met = traces <= self._tol * np.maximum(norms, linalg.norm(self._diagonal))
        self.converged = bool(met.any())
        return int(met.argmax()) + 1 if self.converged else len(met)


def _row_squares(a: Array) -> Array:
    if a.dtype.kind == "c":
        return np.asarray(_row_squares(a.real) + _row_squares(a.imag))
    with np.errstate(over="ignore"):
        return np.asarray(np.einsum("ij,ij->i", a, a))
