"""Least squares from a sample of costly rows, which checks itself by leaving each row out."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_pairwise._held_out import fixed_stream

_GROWTH = 1.5  # of the rows, while the sample's own estimate is above `tol`
_SOLE = 0.99  # a leverage from which a row settles a direction alone, so that no other tests it


def solve(problem: Problem) -> Fit | None:
    """The fit to the fewest rows that meet `tol`, or to all that the budget buys."""
    ledger, (m, d) = problem.matrix.ledger, problem.matrix.shape
    if ledger.affords_pass or ledger.source.by_columns:
        ledger.account.require(ledger.missing())
        return None
    order, costs = _in_order(problem)
    most, count = int(np.count_nonzero(costs <= ledger.account.left)), _needed(problem)
    if most <= d:
        ledger.account.require(costs[min(d, m - 1)])
    while not (2 * count > m == most):
        sample = _Sample(problem, order[: min(count, most)])
        # The excess scatters about its mean as chi-squared(d) does.
        likely = sample.assess(sample.x, spread=1 + 3 * math.sqrt(2 / d))
        if count >= most or (likely.error <= (problem.tol or 0) and not likely.doubt):
            return Fit(x=sample.x.astype(problem.dtype), rank=sample.rank, method="sampled-rows")
        count = math.ceil(_GROWTH * count)
    return None


def assess(problem: Problem, fit: Fit) -> ResidualEstimate | None:
    """From the rows that `solve` read; for another solver's fit, from as many as it would."""
    ledger, (m, d) = problem.matrix.ledger, problem.matrix.shape
    if ledger.affords_pass or ledger.source.by_columns:
        return None
    order, costs = _in_order(problem)
    count = max(int(np.count_nonzero(costs == 0)), _needed(problem))
    count = max(min(count, int(np.count_nonzero(costs <= ledger.account.left))), d + 1)
    return None if count >= m else _Sample(problem, order[:count]).assess(fit.x)


def _needed(problem: Problem) -> int:
    """The squared residual's relative excess is about d / (rows - d)."""
    m, d = problem.matrix.shape
    return m if problem.tol is None else 4 * d + 16 + math.ceil(d / 2 / problem.tol)


def _in_order(problem: Problem) -> tuple[Array, Array]:
    """The rows in an order that all runs share, and what the first 1, 2, ... of them still cost."""
    order, ledger = fixed_stream().permutation(problem.matrix.shape[0]), problem.matrix.ledger
    # The right-hand sides may be further columns of the same source.
    further = min(problem.rhs.shape[1], max(ledger.source.shape[1] - len(ledger.cols), 0))
    prices = ledger.prices(0)
    prices = prices + further * (prices > 0)
    return order, np.cumsum(prices[order])


class _Sample:
    """The problem on k of the m rows, scaled up to all. Rare rows that it lacks are missed."""

    def __init__(self, problem: Problem, rows: Array) -> None:
        (m, d), wide = problem.matrix.shape, np.result_type(problem.dtype, float)
        self._problem, self._count = problem, len(rows)
        a, b = (
            math.sqrt(m / len(rows)) * part.block(rows, slice(None)).astype(wide)
            for part in (problem.matrix, problem.rhs)
        )
        self._a = np.vstack([a, math.sqrt(problem.ridge) * np.eye(d)])
        self._b = np.pad(b, ((0, d), (0, 0)))
        lengths = np.where(norms := linalg.column_norms(self._a), norms, 1)
        u, values, vh = linalg.svd(self._a / lengths)
        self._eps = float(np.finfo(problem.matrix.dtype).eps)
        cut = linalg.Rounding.USUAL * self._eps if problem.rcond is None else problem.rcond
        self.rank = rank = int(np.count_nonzero(values > cut * values[0]))
        self._u = u[:, :rank]
        along = linalg.adjoint_multiply(self._u, self._b) / values[:rank, None]
        self.x = linalg.adjoint_multiply(vh[:rank], along) / lengths[:, None]
        if rank < d:  # the shortest
            null = linalg.tall_qr(vh[rank:].conj().T / lengths[:, None])[0]
            self.x -= null @ linalg.adjoint_multiply(null, self.x)

    def assess(self, x: Array, spread: float = 1.0) -> ResidualEstimate:
        """Without row i the fit moves by sqrt(h) r / (1 - h), for its leverage h and residual r."""
        (m, d), k, tol = self._problem.matrix.shape, self._count, self._problem.tol
        own, misfit = self._b - self._a @ self.x, self._b - self._a @ x
        leverage = (linalg.column_norms(self._u[:k].T) ** 2)[:, None]
        left_out = own[:k] / (1 - leverage.clip(max=_SOLE))
        noise = linalg.column_norms(np.sqrt(leverage * (1 - k / m)) * left_out)
        distance = np.hypot(math.sqrt(spread) * noise, linalg.column_norms(misfit - own))
        least = linalg.column_norms(own)
        floor = linalg.Rounding.STALLED * self._eps * linalg.column_norms(self._b)
        ratios = np.divide(
            distance, np.maximum(least, floor), where=distance > floor, out=0 * floor
        )
        error, doubt = float(np.hypot(1, ratios.max()) - 1), None
        remedy = 'Raise `budget`, or use check="full" without one.'
        if self.rank < d or leverage.max() > _SOLE:
            doubt = f"The {k:,} rows that were read do not settle every column. {remedy}"
        elif error > (tol or 0) and not self._problem.matrix.ledger.can_complete():
            doubt = f"The budget buys a residual about {error:.3g} above the least. Raise `budget`."
        size = np.hypot(linalg.column_norms(misfit[:k]), math.sqrt(2) * noise)
        return ResidualEstimate(residual_norm=linalg.norm(size), error=error, doubt=doubt)
