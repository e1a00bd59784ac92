"""The default solver."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg.linalg import triangle_of
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks import FactoredEstimate
from sublinalg_regression._direct import Direct
from sublinalg_regression._factor import Factor, FactoredFit
from sublinalg_regression._passes import sample_rows
from sublinalg_regression._precondition import SketchAndPrecondition, refine
from sublinalg_regression._sketch_and_solve import rows_for

_SMALL_WORK = 2**24  # m d^2
# QR takes 2 d flops an entry, and iterating a few dozen passes over memory.
_ITERATE_FROM_COLUMNS, _ITERATE_FROM_ASPECT = 160, 60
_GROWTH, _MOST_SAMPLES = 4, 4
_SAMPLE_SHARE = 1 / 8
_CHUNK_SHARE = 1 / 2


@attrs.frozen(kw_only=True)
class Auto:
    """The default: a sample where `tol` allows one, and otherwise full precision; with repair.

    With a `tol`, it solves a uniform sample of about d / tol rows, whatever m is. If the full
    check objects, it iterates with that check's sketch, which has seen every row. If another
    does, it takes a sample 4 times larger, up to 3 times, and then solves a matrix that is in
    memory from all its rows. Rare rows that neither the sample nor the check draws are missed.

    From all rows, a large, tall matrix in memory goes to `sketch-and-precondition`. Any other
    goes to `direct`, which reads a function or a file only once. So does a distributed matrix,
    wherever a sample would touch most of its chunks.
    """

    sublinear: ClassVar[bool] = True

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        m, d = problem.matrix.shape
        if (
            problem.tol is None
            or m * d * d <= _SMALL_WORK
            or not problem.matrix.traits.cheap_entries
        ):
            return _from_all_rows(problem, rng)
        count = rows_for(problem.tol, d)
        for _ in range(_MOST_SAMPLES):
            touches_most = problem.fold and problem.matrix.share_read(count, d) > _CHUNK_SHARE
            if count > _SAMPLE_SHARE * m or touches_most:
                return _from_all_rows(problem, rng)
            factor = Factor(
                problem, triangle_of(sample_rows(problem, count, rng)), terms=count / 16
            )
            fit = FactoredFit.of(
                problem, factor, factor.shortest(factor.solve()), "sketch-and-solve", count
            )
            if problem.check is None:
                return fit
            estimate = problem.check(fit)
            if isinstance(estimate, FactoredEstimate):
                # A missed column is restored even if it matters little to the residual.
                missed = estimate.error > 0.9 * problem.tol or estimate.factor.rank > fit.rank
                return refine(problem, estimate.factor) if missed else fit
            if estimate.error <= problem.tol:
                return fit
            count *= _GROWTH
        return _from_all_rows(problem, rng) if problem.matrix.traits.resident else fit

    def remedy(self, problem: Problem) -> str:
        return "Repair did not get there. Raise or give `tol`, or use solver='direct'."


def _from_all_rows(problem: Problem, rng: np.random.Generator) -> Fit:
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    cheap_passes = traits.cheap_products or (
        traits.in_place and d >= _ITERATE_FROM_COLUMNS and problem.rhs.shape[1] <= d // 16
    )
    iterate = cheap_passes and m >= _ITERATE_FROM_ASPECT * d and m * d * d > _SMALL_WORK
    return (SketchAndPrecondition() if iterate else Direct()).solve(problem, rng)
