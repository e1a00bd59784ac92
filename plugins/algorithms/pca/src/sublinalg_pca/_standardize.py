"""From the data to the matrix whose SVD gives the components."""

import math

import attrs
import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_pca._centred import centred
from sublinalg_pca._spreads import Spreads


@attrs.frozen(kw_only=True, eq=False)
class Standardized:
    """`matrix` is `(data - mean) / scale`."""

    data: Matrix
    matrix: Matrix
    mean: Array
    scale: Array
    is_constant: Array
    norm: float | None
    """The Frobenius norm of `matrix`, unless it is too dear to find."""
    error: float
    """That of the means and spreads, if they are estimates."""


def standardized(data: Matrix, spreads: Spreads, *, center: bool, scale: bool) -> Standardized:
    m, n = data.shape
    spreads = spreads if center else spreads.uncentred(m)
    factors: Array | None = None
    scales, is_constant, norm = np.ones(n), np.zeros(n, bool), None
    if (norms := spreads.norms) is not None:
        # 0.3 beside 0.1 + 0.2 is no variation to be scaled up.
        noise = linalg.Rounding.NOISE * np.finfo(float).eps * math.sqrt(m) * np.abs(spreads.mean)
        is_constant = norms <= noise
        if scale:
            scales = np.where(is_constant, 1, norms / math.sqrt(m - 1))
            factors = ~is_constant / scales
        elif spreads.mean[is_constant].any():  # they would leave rounding errors
            factors = 1.0 - is_constant
        norm = linalg.norm(norms if factors is None else norms * factors)
    return Standardized(
        data=data,
        matrix=centred(data, spreads.mean, factors, spreads.large_means),
        mean=spreads.mean,
        scale=scales,
        is_constant=is_constant,
        norm=norm,
        error=spreads.error,
    )
