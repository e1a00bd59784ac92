"""Residuals and preconditioned conjugate gradients, for the solver and the full check alike."""

import math

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import inverse_powers, wide_dtype
from sublinalg_regression._problem.gradient import descend


def _descend(
    problem: Problem, factor: Factor, x: Array, scales: Array | None
) -> tuple[Array, Array]:
    """For the matrix that `rcond` leaves."""
    if (kept := factor.truncation) is None:
        return descend(problem, x, scales, factor.lengths)
    plain = attrs.evolve(problem, ridge=0.0)
    gradient, norms = descend(plain, linalg.multiply(kept, x), scales, factor.lengths)
    return linalg.adjoint_multiply(kept, gradient) - problem.ridge * x, norms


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


class Descent:
    """Conjugate gradients (Hestenes and Stiefel) on the whitened normal equations, for all b."""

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
