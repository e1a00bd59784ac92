"""Least squares with the Cholesky factor of the Gram matrix as a preconditioner."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg.regression import Fit, Problem
from sublinalg_regression._factors.gram import gram_factor
from sublinalg_regression._solvers.direct import Direct
from sublinalg_regression._solvers.precondition import refine
from sublinalg_regression._solvers.wide import solve_wide


@attrs.frozen(kw_only=True)
class Gram:
    """Backward-stable least squares from the Gram matrix and a few passes, where that suffices.

    The Cholesky factor of A^H A, with the columns scaled, is only a preconditioner: x is refined
    against A itself until its backward error is at rounding level. From 40 columns the product is
    tried in single precision first. For a wide matrix it is A A^H, with the rows scaled.

    Reads every entry 3 to 7 times, in m d^2 flops. It needs a condition number below about 1e6
    after scaling. Any other matrix goes to `direct`, as does one with `rcond`. See Bjorck (1987).
    """

    sublinear: ClassVar[bool] = False

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if problem.matrix.shape[0] < problem.matrix.shape[1]:
            return solve_wide(problem)
        factor = gram_factor(problem, rng)
        return Direct().solve(problem, rng) if factor is None else refine(problem, factor, "gram")
