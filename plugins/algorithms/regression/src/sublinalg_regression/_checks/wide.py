"""The evidence for a wide matrix: its SVD, or a solution of the dual problem."""

import math

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.cut import has_gap
from sublinalg_regression._checks.evidence import Evidence, InverseRoot
from sublinalg_regression._factors.wide import WideProblem, held, row_factor
from sublinalg_regression._problem.basics import columns_along, data_eps, excess, ratio


class _OfWide(Evidence):
    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        _, values, vh = linalg.svd(held(problem)[0])
        lengths = np.hypot(values[: fit.rank], math.sqrt(problem.ridge))
        return InverseRoot(vh[: fit.rank].conj().T / lengths, None)


@attrs.frozen(eq=False)
class ByDual(_OfWide):
    """x = A^H y, where (A A^H + ridge I) y = b."""

    a: Array
    b: Array
    y: Array

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        misfit = self.b - linalg.multiply(self.a, fit.x.astype(self.a.dtype))
        distance, norms = self._distance(fit.x, problem.ridge, misfit), linalg.column_norms(misfit)
        residual = np.hypot(norms, math.sqrt(problem.ridge) * linalg.column_norms(fit.x))
        lengths = np.hypot(linalg.column_norms(self.a), math.sqrt(problem.ridge))[:, None]
        size = np.hypot(linalg.column_norms(fit.x * lengths), linalg.column_norms(self.b))
        least = residual * np.sqrt(np.maximum(1 - ratio(distance, residual) ** 2, 0))
        return ResidualEstimate(
            residual_norm=linalg.norm(norms),
            error=excess(problem, residual, least, size),
            backward_error=float(ratio(distance, size).max()),
        )

    def _distance(self, x: Array, ridge: float, misfit: Array) -> Array:
        """A bound on how far x is from the best, measured as residuals are.

        Whatever y is, [ridge y; -sqrt(ridge) A^H y] is orthogonal to the range of the matrix with
        its ridge. So the residual's part in that range is no longer than the rest of it.
        """
        if not ridge:
            return linalg.column_norms(misfit)
        stray = linalg.column_norms(x - linalg.adjoint_multiply(self.a, self.y))
        norms = linalg.column_norms(misfit - ridge * self.y)
        return np.asarray(np.hypot(norms, math.sqrt(ridge) * stray))


@attrs.frozen(eq=False)
class BySVD(_OfWide):
    wide: WideProblem

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        wide, root = self.wide, math.sqrt(problem.ridge)
        image = linalg.multiply(wide.a, fit.x.astype(wide.a.dtype))
        misfit, size = linalg.column_norms(wide.b - image), wide.size(fit.x)
        length, best_length, change = (
            root * linalg.column_norms(x) for x in (fit.x, wide.best, fit.x - wide.best)
        )
        distance = np.hypot(
            linalg.column_norms(linalg.adjoint_multiply(wide.range, image) - wide.fitted), change
        )
        residual, least = np.hypot(misfit, length), np.hypot(wide.misfit, best_length)
        return ResidualEstimate(
            residual_norm=linalg.norm(
                wide.b - wide.whole @ fit.x if wide.a is not wide.whole else misfit[None]
            ),
            error=excess(problem, residual, least, size),
            backward_error=float(ratio(distance, size).max()),
            doubt=_wide_doubt(problem, wide),
        )


def _wide_doubt(problem: Problem, wide: WideProblem) -> str | None:
    """With independent rows any b can be met, so what is left of it was cut."""
    if problem.rcond is not None or wide.rank == len(wide.a) or problem.ridge:
        return None
    is_left = wide.misfit > data_eps(problem) ** (2 / 3) * linalg.column_norms(wide.b)
    if not is_left.any() or (has_gap(problem, wide.gap) and not row_factor(problem, wide.a)):
        return None
    return (
        f"Directions were cut in which {columns_along(problem, wide.cut)} cancel nearly to "
        "rounding, but the right-hand side has a part there, so the fit is not the best. Scale the "
        "rows alike, use a better conditioned basis, or give a `ridge`. `rcond` accepts the cut."
    )
