"""What the defaults ask of a costly matrix, or of a part of one."""

import abc
from typing import Any

import numpy as np

from sublinalg import LowRank, Matrix
from sublinalg.protocols import Array, ErrorEstimate, Goal
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg.sources import Source
from sublinalg_pairwise import _least_squares, _low_rank
from sublinalg_pairwise._account import Account
from sublinalg_pairwise._held_out import HeldOut


class Costly(Source):
    """A source with an account."""

    account: Account
    by_columns = False
    """Whether an evaluation gives a column. It then has a `guide`, and may have a coarse model."""
    is_cheap = False
    measure: Any = None
    """If it has items: from new ones and the indices of some columns to their block."""

    @abc.abstractmethod
    def known(self, axis: int, weights: Array) -> Array:
        """For each row (axis 0) or column, the sum of `weights` over its known entries."""

    def diagnose(self, error: float) -> str | None:
        if self.account.limit != "budget":
            return self.account.limit and "The columns that it needs do not fit. Raise `memory`."
        spent = f"{self.account.budget:,.0f} {self.account.unit}"
        return f"The budget of {spent} buys no better. Raise `budget`."


class Ledger:
    """A `sublinalg.protocols.Ledger` for these rows and columns of the source."""

    def __init__(self, source: Costly, rows: Array, cols: Array) -> None:
        self.source, self.account, self.rows, self.cols = source, source.account, rows, cols
        self.is_mirrored = source.traits.hermitian and np.array_equal(rows, cols)
        """Whether a column gives its row too."""

    @property
    def evaluations(self) -> int:
        return self.account.evaluations

    @property
    def affords_pass(self) -> bool:
        return self.source.is_cheap or self.missing() == 0

    def can_complete(self) -> bool:
        return self.missing() <= self.account.left

    def take_count(self) -> int:
        count, self.account.uncounted = self.account.uncounted, 0
        return count

    def part(self, rows: Any, cols: Any) -> "Ledger":
        return Ledger(self.source, self.rows[rows], self.cols[cols])

    def prices(self, axis: int) -> Array:
        """The entries that each row (axis 0) or column lacks."""
        own, other = (self.cols, self.rows) if axis else (self.rows, self.cols)
        weights = np.bincount(other, minlength=self.source.shape[1 - axis])
        return np.asarray(len(other) - self.source.known(axis, weights)[own])

    def missing(self) -> int:
        """The evaluations that would complete it, or somewhat more."""
        in_all = self.account.total - self.evaluations
        if in_all == 0 or self is self.source.ledger:
            return in_all
        prices = self.prices(1)
        if self.source.by_columns:
            return int(np.count_nonzero(prices))
        lacking = int(prices.sum())
        if self.is_mirrored:
            lacking = (lacking + int(np.count_nonzero(prices))) // 2
        return min(lacking, in_all)

    def approximate(
        self, matrix: Matrix, goal: Goal, rng: np.random.Generator, *, as_cur: bool
    ) -> LowRank | None:
        return _low_rank.approximate(matrix, goal, rng, as_cur=as_cur)

    def estimate(self, matrix: Matrix, approximation: LowRank) -> ErrorEstimate:
        return HeldOut(matrix).estimate(approximation)

    def solve(self, problem: Problem) -> Fit | None:
        return _least_squares.solve(problem)

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate | None:
        return _least_squares.assess(problem, fit)
