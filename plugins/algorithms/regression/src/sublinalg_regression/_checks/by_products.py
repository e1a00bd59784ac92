"""The evidence of an iteration that has no dense factor."""

import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.evidence import Evidence, InverseRoot, NullSpace
from sublinalg_regression._factors.conjugate_residuals import Iteration, Verdict
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    data_eps,
    excess,
    is_same,
    require_memory,
    scaling_lengths,
)
from sublinalg_regression._problem.normal import Normal, normal_of

MOST_STEPS = 10_000  # enough for a scaled condition number of 300 at worst, and of 1e4 as a rule


def null_noise(problem: Problem) -> float:
    """The entries of a null vector that may be errors."""
    return max(1e-9, 100 * data_eps(problem))


@attrs.frozen(kw_only=True, eq=False)
class ByProducts(Evidence):
    has_verdict = True

    problem: Problem
    normal: Normal
    verdict: Verdict
    """Of x before it was rounded."""
    null: Array | None = None
    """The null space of the scaled columns that are not empty, if it is known."""
    doubt: str | None = None
    is_settled: bool = False
    """Whether x is proved, and is the shortest."""

    @staticmethod
    def gathered(problem: Problem, x: Array, normal: Normal) -> "ByProducts":
        """For an x that came with none."""
        verdict, doubt = _verdict_on(problem, normal, x), None
        if not verdict.is_complete:
            doubt = "The check ran out of steps, so x may be further from the best. Give a `ridge`."
        return ByProducts(problem=problem, normal=normal, verdict=verdict, doubt=doubt)

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        if not is_same(self.problem, problem):
            normal = normal_of(problem, np.random.default_rng(0))
            return ByProducts.gathered(problem, fit.x, normal).assess(problem, fit)
        normal, verdict = self.normal, self.verdict
        if not np.array_equal(verdict.iterate.x, fit.x * normal.scales):
            verdict = _verdict_on(problem, normal, fit.x)
        return ResidualEstimate(
            residual_norm=linalg.norm(verdict.iterate.misfit / normal.scales),
            error=excess(problem, verdict.iterate.residual, verdict.least, verdict.size),
            backward_error=float(verdict.backward_error.max()),
            doubt=self.doubt,
        )

    def null_space(self) -> NullSpace | None:
        if self.null is None:
            return None
        norms = self.normal.norms
        return NullSpace(self.null, scaling_lengths(norms), norms == 0, null_noise(self.problem))

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        """The iteration has converged, so the condition number bears being squared."""
        d, norms, null = problem.matrix.shape[1], self.normal.norms, self.null_space()
        require_memory(
            problem, d, "For standard errors, a Gram matrix", copies=5, remedy="fit fewer columns"
        )
        lengths = scaling_lengths(np.hypot(norms, math.sqrt(problem.ridge)))
        gram = self.normal.gram(lengths)
        gram[np.diag_indices(d)] += (math.sqrt(problem.ridge) / lengths[:, 0]) ** 2
        values, vectors = scipy.linalg.eigh(gram, driver="evd", overwrite_a=True)
        level = max(d * DOUBLE_EPS, 8 * self.normal.eps) * values[-1]
        cut = (
            d - fit.rank if null is not None and not problem.ridge else int(np.sum(values <= level))
        )
        if null is None and cut and self.is_settled:
            null = NullSpace(vectors[:, :cut], lengths, norms == 0, null_noise(problem))
        return InverseRoot(
            vectors[:, cut:] / np.sqrt(np.maximum(values[cut:], level)) / lengths, null
        )


def _verdict_on(problem: Problem, normal: Normal, x: Array) -> Verdict:
    iteration = Iteration(normal, problem.ridge, MOST_STEPS)
    return iteration.cycle(iteration.at(x.astype(normal.dtype) * normal.scales), data_eps(problem))
