"""Residuals and preconditioned conjugate gradients, for the solver and the full check alike."""

import math

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._factor import Factor
from sublinalg_regression._passes import descend
from sublinalg_regression._problem import inverse_powers, is_same, rounded, wide_dtype


def _descend(
    problem: Problem, factor: Factor, x: Array, scales: Array | None
) -> tuple[Array, Array]:
    """For the matrix that `rcond` leaves."""
    if (kept := factor.truncation) is None:
        return descend(problem, x, scales, factor.lengths)
    plain = attrs.evolve(problem, ridge=0.0)
    pull, norms = descend(plain, linalg.multiply(kept, x), scales, factor.lengths)
    return linalg.adjoint_multiply(kept, pull) - problem.ridge * x, norms


class Point:
    """A solution with its true residual, from one pass. All is multiplied by `scales`."""

    def __init__(self, problem: Problem, factor: Factor, x: Array) -> None:
        self.problem, self.scales = problem, inverse_powers(factor.rhs_norms)
        self.x = x.astype(wide_dtype(problem)) * self.scales
        self.gradient, self.misfit = _descend(problem, factor, self.x, self.scales)
        self.residual = np.hypot(
            self.misfit, math.sqrt(problem.ridge) * linalg.column_norms(self.x)
        )
        self.length = linalg.column_norms(self.x * factor.lengths)
        self.size = np.hypot(self.length, factor.rhs_norms * self.scales)
        """The scale of the rounding errors in a residual."""
        self.whitened = factor.whiten(self.gradient)
        """Its norm is about that of A (x - x_best)."""


@attrs.frozen(kw_only=True, eq=False)
class FactoredFit(Fit):
    """A fit with its factor, which spares a check from making its own."""

    factor: Factor
    sampled_rows: int | None = None
    """How many rows the factor comes from, or None if from all, so that it misses no direction."""
    point: Point | None = None
    """The last pass that the solver made, which the check need not repeat."""

    @staticmethod
    def of(
        problem: Problem, factor: Factor, method: str, *, sampled_rows: int | None = None
    ) -> "FactoredFit":
        """The shortest solution of the factor's own problem."""
        x = rounded(problem, factor.shortest(factor.solve()))
        return FactoredFit(
            x=x, rank=factor.rank, method=method, factor=factor, sampled_rows=sampled_rows
        )

    def point_for(self, problem: Problem) -> Point:
        last = self.point
        if last and is_same(last.problem, problem) and np.array_equal(last.x, self.x * last.scales):
            return last
        return Point(problem, self.factor, self.x)


class Descent:
    """Conjugate gradients on the whitened normal equations, for all right-hand sides at once."""

    def __init__(self, problem: Problem, factor: Factor, start: Point) -> None:
        self._problem, self._factor = problem, factor
        self._remainder, self._direction = start.whitened.copy(), start.whitened.copy()
        self.gradient = start.gradient.copy()
        self.change = np.zeros_like(start.whitened)
        self.remaining = linalg.column_norms(self._remainder)
        self.gained = np.zeros_like(self.remaining)
        """By how much the squared residual has fallen."""

    def step(self, active: Array) -> None:
        """One pass, which moves the `active` columns."""
        # Directions of length 1 keep the squares below in range.
        lengths = linalg.column_norms(self._direction)
        unit = self._direction / np.where(lengths > 0, lengths, 1)
        x = self._factor.unwhiten(unit)
        gradient, image = _descend(self._problem, self._factor, x, None)
        curvature = np.hypot(image, math.sqrt(self._problem.ridge) * linalg.column_norms(x)) ** 2
        active = active & (curvature > 0) & (lengths > 0)
        slope = np.sum(unit.conj() * self._remainder, axis=0).real
        distance = np.divide(slope, curvature, out=np.zeros_like(slope), where=active)
        self.change += distance * unit
        self.gained += distance * slope
        self.gradient += distance * gradient
        self._remainder += distance * self._factor.whiten(gradient)
        before, self.remaining = self.remaining, linalg.column_norms(self._remainder)
        ratio = np.divide(self.remaining, before, out=np.zeros_like(before), where=active)
        self._direction = self._remainder + ratio**2 * self._direction
