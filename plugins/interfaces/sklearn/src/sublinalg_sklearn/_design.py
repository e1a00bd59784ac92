"""Weights and an unpenalized intercept, posed as a plain least-squares problem."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import InputError, as_matrix
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import is_sparse


class Design:
    """A `matrix` and `rhs` for `lstsq`, and the way back from its solution. No intercept."""

    def __init__(self, X: Any, y: Array, weights: Array | None, *, lazy: bool) -> None:
        """If `lazy`, a dense X is altered as it is read, rather than in a copy."""
        self.matrix, self.rhs = _weighted(X, weights, lazy), _weighted(y, weights, lazy=False)

    def model(self, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept of each target."""
        return x, np.zeros(x.shape[1], x.dtype)

    def rank(self, solved: int) -> int:
        """The rank of X, centred if there is an intercept, from that of `matrix`."""
        return solved


class WithConstant(Design):
    """The intercept as one more column, for more samples than features.

    Unlike centring, this keeps X sparse, and does not turn the rounding errors of a constant
    column into a feature. The column is so large that its coefficient adds less than rounding to
    the penalty and to the solution's norm; the solvers scale columns, so its size does no harm.
    """

    def __init__(
        self, X: Any, y: Array, weights: Array | None, alpha: float, *, lazy: bool
    ) -> None:
        entries = X.data if is_sparse(X) else X
        total = len(y) if weights is None else weights.sum()
        largest = max(float(entries.max(initial=0)), -float(entries.min(initial=0)))
        size = max(largest * math.sqrt(X.shape[1]), math.sqrt(alpha / total)) or 1.0
        precision = np.finfo(X.dtype)
        exponent = math.frexp(size)[1] + precision.nmant // 2 + 4
        if exponent >= precision.maxexp:
            raise InputError(f"X or alpha is too large for {X.dtype}. Scale it down.")
        self._constant = math.ldexp(1, exponent)
        self.matrix = _weighted(X, weights, lazy, self._constant)
        self.rhs = _weighted(y, weights, lazy=False)

    def model(self, x: Array) -> tuple[Array, Array]:
        return x[:-1], x[-1] * self._constant

    def rank(self, solved: int) -> int:
        return max(solved - 1, 0)


class Reflected(Design):
    """The intercept eliminated, for a wide X, which the solvers hold whole anyway.

    A Householder reflection takes the constant column to the first row, which is dropped. For the
    other rows it amounts to a shift. Centring would leave a dependent row of rounding errors.
    """

    def __init__(self, X: Any, y: Array, weights: Array | None) -> None:
        m = X.shape[0]
        weights = np.ones(m) if weights is None else weights
        shares = weights / weights.sum()
        self._means = X.T @ shares, y.T @ shares
        first, roots, source = math.sqrt(shares[0]), np.sqrt(weights)[:, None], as_matrix(X)
        x_shift = (self._means[0] + first * source.block([0], slice(None))[0]) / (1 + first)
        y_shift = (self._means[1] + first * y[0]) / (1 + first)
        start = min(m - 1, 1)  # a lone sample stays, as a row of zeros
        shifted = source.affine(update=(np.ones(m), -x_shift))
        self.matrix = shifted.affine(row_scales=roots[:, 0]).part(slice(start, m))
        self.rhs = ((y - y_shift) * roots)[start:].astype(X.dtype)

    def model(self, x: Array) -> tuple[Array, Array]:
        return x, (self._means[1] - self._means[0] @ x).astype(x.dtype)


def _weighted(X: Any, weights: Array | None, lazy: bool, constant: float | None = None) -> Any:
    """X, then the `constant` column if any, with each row times the root of its weight."""
    if weights is None and constant is None:
        return X
    m, d = X.shape
    roots = None if weights is None else np.sqrt(weights).astype(X.dtype)[:, None]
    if is_sparse(X):
        X = scipy.sparse.csr_array(X)
        if constant is not None:
            column = scipy.sparse.csr_array(np.full((m, 1), constant, X.dtype))
            X = scipy.sparse.hstack([X, column], format="csr")
        return X if roots is None else X.multiply(roots)
    if lazy:
        matrix = as_matrix(X)
        if constant is not None:  # a column of X is taken again, and overwritten
            last = np.arange(d + 1) == d
            widened = matrix.part(cols=np.append(np.arange(d), 0))
            matrix = widened.affine(col_scales=~last, update=(np.full(m, constant), last))
        return matrix if roots is None else matrix.affine(row_scales=roots[:, 0])
    block: Array = np.empty_like(X, shape=(m, d + (constant is not None)))
    block[:, :d], block[:, d:] = X, constant or 0
    if roots is not None:
        block *= roots
    return block
