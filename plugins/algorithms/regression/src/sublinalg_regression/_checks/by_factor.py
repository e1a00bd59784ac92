"""The evidence of a triangular factor."""

from typing import Any

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.cut import loss_of
from sublinalg_regression._checks.evidence import Evidence, EvidencedFit, InverseRoot, NullSpace
from sublinalg_regression._checks.large_rows import large_rows_doubt, lost_to_large_rows
from sublinalg_regression._factors.conjugate_gradients import Descent, Point
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._factors.qr import exact_factor
from sublinalg_regression._problem.basics import data_eps, excess, is_same, rounded
from sublinalg_regression._problem.gradient import descend

_MOST_STEPS = 40  # each takes a third off the distance at least, so these gain seven digits


@attrs.frozen(kw_only=True, eq=False)
class FactoredEstimate(ResidualEstimate):
    """An estimate with the check's factor, from which a repair can start."""

    factor: Factor
    residual_norms: Array
    """For each right-hand side."""


@attrs.frozen(eq=False)
class ByFactor(Evidence):
    factor: Factor
    sampled_rows: int | None = None
    point: Point | None = None
    """The last pass that the solver made, which the check need not repeat."""
    sound: Array | None = None
    """An x that is known not to miss small rows."""
    recovered: InverseRoot | None = None
    """In place of the factor's own, if directions that it cut were recovered."""

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        factor, point = self.factor, self.point
        is_known = point and is_same(point.problem, problem)
        if not (point and is_known and np.array_equal(point.x, fit.x * point.scales)):
            point = Point(problem, factor, fit.x)
        descent = Descent(problem, factor, point)
        noise = float(np.finfo(problem.dtype).eps) * point.size
        for _ in range(_MOST_STEPS):
            left = point.residual**2 - descent.gained - descent.remaining**2
            least = np.sqrt(np.maximum(left, 0))
            unsure = descent.remaining > np.maximum(least / 10, 4 * noise)
            if not unsure.any():
                break
            descent.step(unsure)
        backward = factor.backward_errors(point.gradient, point.size, point.residual)
        misfit = point.misfit
        if factor.truncation is not None:  # the point is that of the truncated matrix
            misfit = descend(problem, point.x, point.scales, factor.lengths)[1]
        estimate = FactoredEstimate(
            residual_norm=linalg.norm(misfit / point.scales),
            error=excess(problem, point.residual, least, point.size),
            backward_error=float(backward.max()),
            factor=factor,
            residual_norms=misfit / point.scales,
        )
        return self._with_doubt(problem, fit, point.residual / point.scales, estimate)

    def null_space(self) -> NullSpace | None:
        if self.recovered is not None:
            return self.recovered.null
        _, lengths, empty = self.factor.dependencies
        return NullSpace(self.factor.clear_dependencies, lengths, empty, 100 * self.factor.cutoff)

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        factor, inflation = self.factor, 1.0
        if self.recovered is not None:
            return self.recovered
        if not factor.is_exact and (problem.tol is None or factor.rows is None):
            return ByFactor(exact_factor(problem)).inverse_root(problem, fit)
        if self.sampled_rows is not None:  # x is the regression on those rows alone
            inflation = problem.matrix.shape[0] / self.sampled_rows
        elif factor.rows is not None:  # the inverse of a sketch is too large by this much
            inflation = 1 - factor.kept / factor.rows
        return InverseRoot(factor.unwhiten(np.eye(factor.kept)), self.null_space(), inflation)

    def _with_doubt(
        self, problem: Problem, fit: Fit, residual: Array, estimate: FactoredEstimate
    ) -> FactoredEstimate:
        """The figures so far take the factor's rank on trust."""
        factor = estimate.factor
        if problem.rcond is not None and fit.rank > factor.rank:
            return attrs.evolve(
                estimate, doubt="The solver has ignored `rcond`. Use the default one."
            )
        if (loss := loss_of(problem, factor)) and (
            lost := loss.befalls(residual, problem.tol)
        ).any():
            reachable = np.maximum(loss.least, data_eps(problem) * factor.rhs_norms)
            error = max(float((residual[lost] / reachable[lost]).max()) - 1, estimate.error)
            return attrs.evolve(estimate, error=error, doubt=loss.doubt(problem))
        is_sound = self.sound is not None and np.array_equal(self.sound, fit.x)
        if not is_sound and (large := lost_to_large_rows(problem, factor, fit.x)):
            return attrs.evolve(estimate, doubt=large_rows_doubt(problem, large[0]))
        return estimate


def fit_of(problem: Problem, factor: Factor, method: str, **more: Any) -> EvidencedFit:
    """The shortest solution of the factor's own problem."""
    x = rounded(problem, factor.shortest(factor.solve()))
    return EvidencedFit(x=x, rank=factor.rank, method=method, evidence=ByFactor(factor, **more))
