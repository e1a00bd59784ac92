"""The protocols of least squares: what a solver and a check of its result must do."""

from collections.abc import Callable
from typing import Any, Protocol

import attrs
import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg._matrix.matrix import Matrix
from sublinalg.results._low_rank import LowRank

__all__ = ["Fit", "LeastSquaresSolver", "Problem", "ResidualCheck", "ResidualEstimate"]


@attrs.frozen(kw_only=True, eq=False)
class Fit:
    """A solver's answer."""

    x: Array
    """The d x p solution, in the problem's dtype."""
    rank: int
    """The numerical rank of what the solver saw of the matrix."""
    method: str | None = None
    """The method that found it, for the report; by default the solver's own name."""
    rank_is_bound: bool = False
    """Whether the solver only knows that the rank is at most `rank`."""


@attrs.frozen(kw_only=True, eq=False)
class ResidualEstimate:
    """What a check saw of a fit."""

    residual_norm: float
    """The Frobenius norm of B - A x."""
    error: float
    """The residual over the least possible, less 1, for the worst right-hand side. A ridge term
    is part of both. An excess at the level of rounding counts as none."""
    backward_error: float | None = None
    """The least relative change to the columns of A and B that would make x exact, if known."""
    doubt: str | None = None
    """A reason to distrust x whatever these figures say, with its remedy. It becomes a warning."""


@attrs.frozen(kw_only=True, eq=False)
class Problem:
    """Minimize `norm(A x - b)^2 + ridge norm(x)^2` for each column b of B."""

    matrix: Matrix
    rhs: Matrix
    """B, m x p. It is complex only if the matrix is."""
    dtype: DType
    tol: float | None
    """The residual may be 1 + tol times the least; None asks for full precision."""
    ridge: float
    memory: int
    """The bytes that a solver may allocate."""
    check: Callable[[Fit], ResidualEstimate] | None = None
    """The caller's check, for solvers that repair. Return the very fit that was checked last, and
    it is not checked a second time."""
    fold: Callable[[Callable[[Array, Array], Any], Callable[..., Any]], Any] | None = None
    """For a distributed matrix, one pass on its workers: `fold(function, combine)` is
    `passes.reduce_rows(matrix, function, combine, rhs)`, which serves every other matrix too."""
    rcond: float | None = None
    """With A's columns scaled to length 1, singular values up to this share of the largest count
    as 0. By default those do that rounding explains."""
    penalty: Any = None
    """For a check: a sparse P, if the ridge weighs `norm(P x)^2`. A solver gets it as rows of A."""
    factors: LowRank | None = None
    """The matrix itself, if it was given by its factors."""


class LeastSquaresSolver(Protocol):
    """A method for least squares. Where solutions tie, it gives the one of least norm."""

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """The best solution found, even if it misses `tol`; the core checks it."""


class ResidualCheck(Protocol):
    """A check of a least-squares fit."""

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        """Estimate how far the fit's residual is above the least possible."""
