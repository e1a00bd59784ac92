"""From the data to the matrix whose SVD gives the components."""

import math
from typing import cast

import attrs
import numpy as np

from sublinalg import Matrix, linalg, passes
from sublinalg.protocols import Array
from sublinalg_pca._centred import centred
from sublinalg_pca._spreads import Spreads
from sublinalg_pca._weights import Metric, Totals


@attrs.frozen(kw_only=True, eq=False)
class Standardized:
    """`plain` is `(data - mean) / scale`, and `matrix` is that with the roots of any weights."""

    data: Matrix
    plain: Matrix
    matrix: Matrix
    mean: Array
    scale: Array
    is_constant: Array
    norm: float | None
    """The Frobenius norm of `matrix`, unless it is too dear to find."""
    error: float
    """That of the means and spreads, if they are estimates."""
    weights: Array | None
    metric: Metric | None

    @property
    def totals(self) -> Totals:
        return Totals.of(self.weights, self.data.shape[0])


def standardized(
    data: Matrix,
    spreads: Spreads,
    weights: Array | None,
    metric: Metric | None,
    *,
    center: bool,
    scale: bool,
) -> Standardized:
    n, totals = data.shape[1], Totals.of(weights, data.shape[0])
    spreads = spreads if center else spreads.uncentred(totals.weight)
    factors: Array | None = None
    scales, is_constant, norm = np.ones(n), np.zeros(n, bool), None
    if (norms := spreads.norms) is not None:
        is_constant = are_constant(norms, spreads.mean, totals.weight)
        if scale:
            scales = np.where(is_constant, 1, norms / math.sqrt(totals.freedom))
            factors = ~is_constant / scales
        elif spreads.mean[is_constant].any():  # they would leave rounding errors
            factors = 1.0 - is_constant
        norms = norms if factors is None else norms * factors
        norm = linalg.norm(norms if metric is None else norms * np.sqrt(metric.diagonal))
    plain = centred(data, spreads.mean, factors, spreads.large_means, fused=weights is None)
    matrix = weighted(plain, weights, metric)
    if norm is not None and metric is not None and not metric.is_diagonal:
        norm = frobenius_norm(matrix)
    return Standardized(
        data=data,
        plain=plain,
        matrix=matrix,
        mean=spreads.mean,
        scale=scales,
        is_constant=is_constant,
        norm=norm,
        error=spreads.error,
        weights=weights,
        metric=metric,
    )


def are_constant(norms: Array, mean: Array, weight: Array | float) -> Array:
    """0.3 beside 0.1 + 0.2 is no variation to be scaled up."""
    noise = linalg.Rounding.NOISE * np.finfo(float).eps * np.sqrt(weight) * np.abs(mean)
    return np.asarray(norms <= noise)


def weighted(matrix: Matrix, weights: Array | None, metric: Metric | None) -> Matrix:
    if weights is not None:
        matrix = matrix.affine(row_scales=np.sqrt(weights))
    if metric is None:
        return matrix
    if metric.is_diagonal:
        return matrix.affine(col_scales=np.sqrt(metric.diagonal))
    return cast(Matrix, matrix @ metric.root.astype(np.finfo(matrix.dtype).dtype))


def frobenius_norm(matrix: Matrix) -> float:
    return passes.reduce_rows(matrix, linalg.norm, math.hypot)
