"""For a check's `decide`: an error within its own uncertainty of `tol` gets a closer look."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import gammaincinv

from sublinalg import linalg
from sublinalg.protocols import Array, ErrorEstimate

__all__ = ["Look", "decided", "shortfall"]

_CHANCE = 1e-4  # that one look's upper bound is too low; a call may take ten looks


class Look(NamedTuple):
    """An estimate, and bounds between which the true error is all but sure to be."""

    estimate: ErrorEstimate
    low: float
    high: float

    @staticmethod
    def around(estimate: ErrorEstimate, margin: float, norm_margin: float = 0.0) -> "Look":
        """`margin` is that of the squared error, and `norm_margin` a share of the squared norm."""
        square, factor = estimate.error * estimate.error, 1 + norm_margin
        # No estimate here is likely to be three times too high in its square.
        low = math.sqrt(max(square - margin, square / 3) / factor)
        return Look(estimate, low, math.sqrt((square + margin) * factor))


def decided(looks: Iterable[Look], tol: float) -> ErrorEstimate:
    """The estimate of the first look that is clear of `tol`. Later ones are not taken.

    If none is, the error is the last one's upper bound, so that luck cannot pass for convergence.
    """
    for estimate, low, high in looks:
        if not low <= tol < high:
            return estimate
    error = estimate.error if estimate.error > tol else high
    return attrs.evolve(estimate, error=error, interval=(low, high))


def shortfall(sketch: Array, probes: int | None = None) -> float:
    """By what share of itself norm(E G)^2 may fall short of its mean, for a Gaussian G.

    If E has many equal singular values, their errors average out. A dominant one is seen through a
    chi-squared variable, and may be far too low; but it then shows in the sketch's own largest
    value. `probes` counts those of all sketches like this one, if their squares are averaged.
    """
    size, count = linalg.norm(sketch), sketch.shape[1]
    if size == 0:
        return 0.0
    unit = sketch / size
    largest = float(np.linalg.eigvalsh(linalg.adjoint_multiply(unit, unit))[-1])
    dominant = (largest - 1 / count) * count / (count - 1) if count > 1 else 1.0
    half = (probes or count) / 2
    return max(dominant, 0.0) * (half / float(gammaincinv(half, _CHANCE)) - 1)
