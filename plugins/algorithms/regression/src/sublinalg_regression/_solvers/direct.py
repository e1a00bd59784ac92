"""Least squares by orthogonal factorization of the whole matrix."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.by_factor import fit_of
from sublinalg_regression._factors.qr import exact_factor
from sublinalg_regression._factors.wide import held
from sublinalg_regression._solvers.wide import solve_by_svd


@attrs.frozen(kw_only=True)
class Direct:
    """LAPACK's Householder QR, streamed over the rows; for a wide matrix, its SVD.

    Columns are scaled to length 1 before the rank is decided, so a tiny column is not mistaken
    for a dependent one.

    Reads every entry once, in 2 m d^2 flops and O(d^2) memory; a wide matrix is held whole. See
    Demmel et al. (2012).
    """

    sublinear: ClassVar[bool] = False

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if problem.matrix.shape[0] < problem.matrix.shape[1]:
            return solve_by_svd(problem, *held(problem))
        return fit_of(problem, exact_factor(problem), "direct")
