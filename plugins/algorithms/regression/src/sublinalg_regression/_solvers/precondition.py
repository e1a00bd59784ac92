"""Least squares at full precision, by sketching and iterating."""

import contextlib
import copy
import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import hooks, linalg, options, threads
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.by_factor import ByFactor
from sublinalg_regression._checks.evidence import EvidencedFit
from sublinalg_regression._factors.conjugate_gradients import Descent, Point
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._factors.qr import sketched_factor
from sublinalg_regression._problem.basics import ratio, rounded
from sublinalg_regression._solvers.direct import Direct

METHOD = "sketch-and-precondition"
_MOST_REFINEMENTS = 5  # two suffice in theory; the rest are for a poor sketch
_MOST_STEPS = 60  # at a factor of 2 each, they gain all of a double's digits
_PLAIN_GAIN = 100  # a pass; below that, conjugate gradients repay their last pass
LEAST_SKETCH = 1024  # so that rows which alone carry a column do not cancel
_SAFE_NONZEROS = 4  # with fewer, two such rows can fall on each other


@attrs.frozen(kw_only=True)
class SketchAndPrecondition:
    """Backward-stable least squares from a sparse sketch and a few dozen passes.

    The QR factor of S A, for a sparse sign matrix S with `oversampling` d rows and `nonzeros`
    entries a column, makes A nearly orthonormal. Starting from the sketched problem's solution,
    conjugate gradients then gain a factor of sqrt(oversampling) a pass. One run is only forward
    stable, so they restart from the true residual until the backward error is at rounding level,
    as Epperly, Meier and Nakatsukasa propose. With a `tol` they stop once that is safely met.

    Reads every entry 10 to 30 times, in place. A matrix with fewer rows than the sketch would have
    goes to `direct`, as does one with `rcond`. Directions below rounding in the scaled matrix count
    as null. With fewer than 4 `nonzeros`, the sketch can lose a column that few rows carry. See
    Rokhlin and Tygert (2008) and Epperly et al. (2024b).
    """

    sublinear: ClassVar[bool] = False

    oversampling: int = attrs.field(default=32, validator=options.integer(2))
    nonzeros: int = attrs.field(default=4, validator=options.integer(1))

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        m, d = problem.matrix.shape
        size = max(self.oversampling * d, LEAST_SKETCH)
        if m <= size or problem.rcond is not None:
            return Direct().solve(problem, rng)
        fit = refine(problem, sketched_factor(problem, size, self.nonzeros, rng), METHOD)
        # A check that used this sketch would share its blind spots.
        return fit if self.nonzeros >= _SAFE_NONZEROS else Fit(x=fit.x, rank=fit.rank)


def refine(problem: Problem, factor: Factor, method: str) -> EvidencedFit:
    """From the factor's own solution to one that is backward stable, or well within `tol`."""
    level = float(np.finfo(problem.dtype).eps) * max(factor.norm / 5, 0.5)
    # BLAS threads that spin after each small solve would slow the passes.
    with threads.serial_blas() if problem.matrix.traits.resident else contextlib.nullcontext():
        point = _refined(problem, factor, level)
    x = rounded(problem, factor.shortest(point.x / point.scales))
    return EvidencedFit(
        x=x, rank=factor.rank, method=method, evidence=ByFactor(factor, point=point)
    )


def _refined(problem: Problem, factor: Factor, level: float) -> Point:
    def visit(x: Array) -> Point:
        # Where a step or two will do, a rounded x lets the check share the last pass.
        return Point(problem, factor, rounded(problem, x) if factor.gains_digits else x)

    point, is_plain = visit(factor.solve()), factor.gains_digits
    errors, refinement = np.full(len(point.size), np.inf), 0
    eps = float(np.finfo(problem.dtype).eps)
    while refinement < _MOST_REFINEMENTS:
        # Judged against x alone, since b's share of `size` would hide the errors of a small x.
        size = np.maximum(point.length, eps * point.size)
        previous, errors = errors, factor.backward_errors(point.gradient, size, point.residual)
        active = (errors > level) & ((refinement < 2) | (errors < previous / 2))
        active &= linalg.column_norms(point.whitened) > _allowed(problem, point)
        if not active.any():
            break
        is_plain = is_plain and bool((errors < previous / _PLAIN_GAIN)[active].all())
        if is_plain:
            point = visit((point.x + active * factor.unwhiten(point.whitened)) / point.scales)
            continue
        start = copy.copy(point)
        if refinement >= 2:
            # What is left in weak directions is rounding. Following it would move x by its own
            # length, and so bring back the errors that this restart is to remove.
            start.gradient = factor.strong_part(point.gradient, size, point.residual)
            start.whitened = factor.whiten(start.gradient)
        point = visit(_improve(problem, factor, start, active) / point.scales)
        refinement += 1
    return point


def _allowed(problem: Problem, point: Point) -> Array:
    """A distance from the optimum that leaves the residual well within `tol`."""
    share = math.sqrt(1 - 1 / (1 + min(problem.tol or 0.0, 1.0)) ** 2)
    allowed: Array = share / 3 * point.residual
    return allowed


def _improve(problem: Problem, factor: Factor, point: Point, active: Array) -> Array:
    eps, wide_eps = (float(np.finfo(dtype).eps) for dtype in (problem.dtype, point.x.dtype))
    descent = Descent(problem, factor, point)
    start = descent.remaining
    x: Array = point.x
    for _ in range(_MOST_STEPS):
        descent.step(active)
        change = factor.unwhiten(descent.change)
        x = point.x + change
        # The correction's own rounding errors are in proportion to its length, and only a
        # restart removes them.
        lengths = [linalg.column_norms(part * factor.lengths) for part in (x, change)]
        size = np.maximum(lengths[0], eps * point.size)
        floor = np.maximum(eps / 4, 4 * wide_eps * ratio(lengths[1], size))
        active = active & (factor.backward_errors(descent.gradient, size, point.residual) > floor)
        active &= descent.remaining > np.maximum(wide_eps * start, _allowed(problem, point))
        relative = ratio(descent.remaining, point.size)
        hooks.notify(hooks.Progress(stage="iterating", error=float(relative.max())))
        if not active.any():
            break
    return x
