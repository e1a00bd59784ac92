"""Checks of the `ErrorEstimator` protocol.

The approximation is a multiple of the matrix, so its relative error is the same in every norm.
"""

import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg._matrix.opening import as_matrix
from sublinalg.protocols import ErrorEstimate, ErrorEstimator
from sublinalg.results._low_rank import LowRank
from sublinalg.testing._tools import (
    COMPLEX,
    DOUBLE,
    DTYPES,
    SCALES,
    declares,
    gaussian,
    lazy_low_rank,
    require,
    require_linear_growth,
    require_repeatable,
    rng,
    rounding,
)


def _factors(dtype: DType) -> tuple[Array, Array]:
    return gaussian((170, 4), dtype), gaussian((4, 140), dtype, seed=101)


def _estimate(estimator: ErrorEstimator, dtype: DType, error: float, scale: float = 1) -> float:
    left, right = _factors(dtype)
    approximation = LowRank(left * (scale * (1 - error)), right)
    estimate = estimator.estimate(as_matrix(scale * left @ right), approximation, rng())
    require(isinstance(estimate, ErrorEstimate), "returned no ErrorEstimate")
    for indices, size in ((estimate.rows, 170), (estimate.cols, 140)):
        require(np.all((indices >= 0) & (indices < size)), "named a line out of range")
    return estimate.error


def _require_near(estimator: ErrorEstimator, dtype: DType, error: float, scale: float = 1) -> None:
    seen = _estimate(estimator, dtype, error, scale)
    bound = declares(estimator, "upper_bound")
    low, high = (0.99 * error, np.inf) if bound else (error / 3, error * 3)
    require(low <= seen <= high, f"saw {seen:.2e} for an error of {error} ({dtype}, scale {scale})")


def dense_agreement(estimator: ErrorEstimator) -> None:
    for error in (1e-9, 0.01, 1.0):
        _require_near(estimator, DOUBLE, error)
    seen = _estimate(estimator, DOUBLE, 0.0)
    require(seen <= 1e4 * rounding(DOUBLE), f"saw {seen:.2e} for an exact approximation")


def adjoint(estimator: ErrorEstimator) -> None:
    _require_near(estimator, COMPLEX, 1e-6)


def zero_matrix(estimator: ErrorEstimator) -> None:
    zero = LowRank(np.zeros((30, 0)), np.zeros((0, 20)))
    seen = estimator.estimate(as_matrix(np.zeros((30, 20))), zero, rng()).error
    require(seen == 0, f"saw {seen} for zero against zero")


def dtypes(estimator: ErrorEstimator) -> None:
    for dtype in DTYPES:
        _require_near(estimator, dtype, 0.01)


def seeds(estimator: ErrorEstimator) -> None:
    require_repeatable(lambda: [np.array(_estimate(estimator, DOUBLE, 0.3))])


def scale_invariance(estimator: ErrorEstimator) -> None:
    for scale in SCALES:
        _require_near(estimator, DOUBLE, 0.01, scale)


def input_untouched(estimator: ErrorEstimator) -> None:
    left, right = _factors(DOUBLE)
    arrays = [left, right, 2 * left @ right]
    copies = [array.copy(order="F") for array in arrays]
    estimator.estimate(as_matrix(copies[2]), LowRank(*copies[:2]), rng())
    require(all(map(np.array_equal, arrays, copies)), "wrote to the caller's arrays")


def declared_sublinearity(estimator: ErrorEstimator) -> None:
    def reads(n: int) -> int:
        matrix, factor = lazy_low_rank(n, 4)
        estimator.estimate(matrix, LowRank(factor, factor.T), rng())
        return matrix.entries_read

    if declares(estimator, "sublinear"):
        require_linear_growth(reads, "read")


CHECKS = (
    dense_agreement,
    adjoint,
    zero_matrix,
    dtypes,
    seeds,
    scale_invariance,
    input_untouched,
    declared_sublinearity,
)
