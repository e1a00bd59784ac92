"""The Cholesky factor of a Gram matrix, and whether its rounding errors let it precondition."""

import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_regression._problem.basics import DOUBLE_EPS

_VECTORS, _STEPS = 4, 3  # of power iteration, which then comes within a factor of 2 as a rule


@attrs.frozen(eq=False)
class Cholesky:
    """R^H R is a matrix with ones on its diagonal."""

    upper: Array
    smallest: float
    """Its least eigenvalue, from above and as a rule within a factor of 2."""
    largest: float

    def margin(self, eps: float = DOUBLE_EPS) -> float:
        """How many times `smallest` exceeds what forming the matrix at this precision moves it."""
        return self.smallest / (eps * (4 * self.largest + 200 * math.sqrt(self.largest)))


def upper_factor(gram: Array) -> Array | None:
    """None if it is not positive definite."""
    try:
        return scipy.linalg.cholesky(gram, check_finite=False)
    except np.linalg.LinAlgError:
        return None


def cholesky(gram: Array) -> Cholesky | None:
    """With the extreme eigenvalues from a few steps of power and inverse iteration."""
    if (upper := upper_factor(gram)) is None:
        return None
    weak = strong = np.random.default_rng(0).standard_normal((len(gram), _VECTORS))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for _ in range(_STEPS):
            weak, strong = (vectors / linalg.column_norms(vectors) for vectors in (weak, strong))
            weak = scipy.linalg.cho_solve((upper, False), weak, check_finite=False)
            strong = linalg.multiply(gram, strong)
        inverse, largest = (float(linalg.column_norms(vectors).max()) for vectors in (weak, strong))
    return Cholesky(upper, 1 / inverse, largest) if math.isfinite(inverse) else None


def is_in_range(squares: Array, dtype: np.dtype) -> bool:
    """Whether sums of this size in `dtype` have neither overflowed nor lost digits to underflow."""
    precision = np.finfo(dtype)
    least = float(precision.tiny) / float(precision.eps) ** 2
    return bool(np.isfinite(squares).all() and squares.min() > least)
