"""The error itself, in one of three norms."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, options
from sublinalg.protocols import Approximation, ErrorEstimate
from sublinalg_estimators._entrywise import chebyshev, frobenius
from sublinalg_estimators._spectral import spectral

_NORMS = {"frobenius": frobenius, "spectral": spectral, "chebyshev": chebyshev}
_MOST_SUSPECTS = 256  # more than a repair takes up at once


@attrs.frozen(kw_only=True)
class Exact:
    """The true error, in the Frobenius, spectral or Chebyshev norm.

    Gives norm(A - L) / norm(A) with the same `norm` above and below: "frobenius", "spectral" or
    "chebyshev", the largest modulus of an entry. A task compares that figure with `tol`, though
    its algorithm still aims at the Frobenius error. The worst columns are named for repair.

    The Frobenius and Chebyshev norms read all m n entries once, a tile at a time; an operator
    pays min(m, n) products. For the Frobenius norm of a large sparse matrix, only the nonzero
    columns of each of about sqrt(m) bands are formed, and the rest comes from L's factors.

    The spectral norms come from block Lanczos iteration, at two passes or block products a step.
    It stops within a relative 1e-4 of a singular value, and usually far closer; the random start
    makes that the largest one, except with negligible probability. After 300 steps it gives up
    with an `AccuracyWarning`. In every norm, an error of a few eps is itself mostly rounding.
    """

    sublinear: ClassVar[bool] = False

    norm: str = attrs.field(default="frobenius", validator=options.choice(_NORMS))

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        size, missed, by_column = _NORMS[self.norm](matrix, approximation, rng)
        worst = np.argsort(-by_column, kind="stable")[:_MOST_SUSPECTS]
        error = missed / size if size else math.inf if missed else 0.0
        return ErrorEstimate(error=error, cols=worst[by_column[worst] > 0])
