"""Checks of the `ErrorEstimator` protocol.

The approximation is a multiple of the matrix, so its relative error is the same in every norm.
"""

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg.testing import require
from sublinalg_testing._tools import (
    COMPLEX,
    DOUBLE,
    DType,
    MethodSuite,
    gaussian,
    lazy_low_rank,
    require_linear_growth,
    rng,
    rounding,
)


def _problem(dtype: DType, error: float, scale: float = 1) -> list[Array]:
    """A matrix, and the factors of an approximation with that relative error."""
    left, right = gaussian((170, 4), dtype), gaussian((4, 140), dtype, seed=101)
    return [scale * left @ right, left * (scale * (1 - error)), right]


class Estimators(MethodSuite):
    def _data(self) -> list[Array]:
        return _problem(DOUBLE, 0.3)

    def _answer(self, *data: Array, seed: int = 0) -> float:
        dense, left, right = data
        estimate = self._component.estimate(
            sla.as_matrix(dense), sla.LowRank(left, right), rng(seed)
        )
        require(isinstance(estimate, ErrorEstimate), "returned no ErrorEstimate")
        for indices, size in zip((estimate.rows, estimate.cols), dense.shape, strict=True):
            require(np.all((indices >= 0) & (indices < size)), "gave an index out of range")
        return float(estimate.error)

    def _require_right(self, dtype: DType, scale: float = 1, error: float = 0.01) -> None:
        seen = self._answer(*_problem(dtype, error, scale))
        is_bound = self._declares("upper_bound")
        low, high = (0.99 * error, np.inf) if is_bound else (error / 3, error * 3)
        require(low <= seen <= high, f"saw {seen:.2e} for an error of {error} in {dtype}")

    def dense_agreement(self) -> None:
        for error in (1e-9, 0.01, 1.0):
            self._require_right(DOUBLE, error=error)
        seen = self._answer(*_problem(DOUBLE, 0.0))
        require(seen <= 1e4 * rounding(DOUBLE), f"saw {seen:.2e} for an exact approximation")

    def adjoint(self) -> None:
        self._require_right(COMPLEX, error=1e-6)

    def zero_matrix(self) -> None:
        seen = self._answer(np.zeros((30, 20)), np.zeros((30, 0)), np.zeros((0, 20)))
        require(seen == 0, f"saw {seen} for zero against zero")

    def declared_sublinearity(self) -> None:
        def reads(n: int) -> int:
            matrix, factor = lazy_low_rank(n, 4)
            self._component.estimate(matrix, sla.LowRank(factor, factor.T), rng())
            return matrix.entries_read

        if self._declares("sublinear"):
            require_linear_growth(reads)
