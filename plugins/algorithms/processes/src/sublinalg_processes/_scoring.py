"""Fisher scoring within bounds, with a trust region, on the logarithms of the parameters."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.optimize

from sublinalg import hooks
from sublinalg.protocols import Array

_FIRST_RADIUS, _MOST_RADIUS, _LEAST_RADIUS = 1.0, 4.0, 1e-7
_NEARBY = 2.0  # a factor of 7; the gain that is stated is the best within it
_PATIENCE, _SLOW = 5, 10  # idle steps, which cross a plateau; times `enough`, still promised
_SECANT_STEP, _MOST_MISFIT = 0.7, 3  # longer steps mix curvatures; the factor that one may correct
_RIDGE = 1e-10  # of the information's diagonal; parameters may be redundant, as in c1 * c2
_MOST_DOUBT = 0.1  # of the log likelihood: a fall that a method's error may excuse


@attrs.frozen(eq=False)
class Score:
    """A log likelihood at `theta`."""

    theta: Array
    value: float
    gradient: Array
    information: Array
    error: float = 0.0
    """Of the value."""
    scatter: float = 0.0
    """The gain that the gradient's own error would promise."""
    posterior: Any = None


def climb(
    evaluate: Callable[[Array], Score], score: Score, bounds: Array, enough: float, steps: int
) -> tuple[Score, float]:
    """The best score within so many `steps`, and the gain that a quadratic still promises there.

    It stops once that is below `enough`. The information is the curvature only if the model is
    true, so the last step corrects it, by the formula of BFGS. `evaluate` may raise
    `numpy.linalg.LinAlgError`, and the step is then shortened.
    """
    radius, idle, rise, secant = _FIRST_RADIUS, 0, 0.0, None
    for left in range(steps, -1, -1):
        low, high = bounds.T - score.theta
        # Toward 0 or infinity the information vanishes, and the curvature is about the slope.
        curvature = _corrected(score.information + np.diag(np.abs(score.gradient) / 2), secant)
        near = np.maximum(low, -_NEARBY), np.minimum(high, _NEARBY)
        gain = max(_best(score.gradient, one, *near)[1] for one in (curvature, score.information))
        # A variance near 0 has no slope in its logarithm, but has one in itself.
        far = _best(score.gradient, score.information, near[0], np.expm1(np.minimum(high, 50)))[1]
        due = enough + score.scatter
        idle = idle + 1 if gain <= _SLOW * due and rise <= due else 0
        if max(gain, far) <= due or idle > _PATIENCE or radius < _LEAST_RADIUS or not left:
            break
        hooks.notify(hooks.Progress(stage="searching"))
        within = np.maximum(low, -radius), np.minimum(high, radius)
        is_free = np.where(score.gradient > 0, high, -low) > 0
        damping = _damping(score.gradient[is_free], curvature[np.ix_(is_free, is_free)], radius)
        step = _best(score.gradient, curvature + damping * np.eye(len(low)), *within)[0]
        promised = float(step @ (score.gradient - curvature @ step / 2))
        length = float(np.abs(step).max())
        try:
            trial = evaluate(np.clip(score.theta + step, *bounds.T))
        except np.linalg.LinAlgError:
            radius = length / 4
            continue
        rise, doubt = trial.value - score.value, min(score.error + trial.error, _MOST_DOUBT)
        if promised < doubt:  # the gradients then tell more than the values
            rise = min(rise + doubt, float((score.gradient + trial.gradient) @ step) / 2)
        secant = (step, score.gradient - trial.gradient) if length <= _SECANT_STEP else None
        if rise > 0.75 * promised:
            radius = min(max(radius, 2 * length), _MOST_RADIUS)
        elif not rise > 0.1 * promised:
            radius = length / 3
        score = trial if rise > 0 else score
        del trial  # it may hold a factorization
    return score, gain + score.scatter


def _damping(gradient: Array, curvature: Array, radius: float) -> float:
    """Levenberg's: about the least that keeps the step within the radius.

    The box alone would send every direction that is flat to a corner, however slight its slope.
    """
    values, vectors = np.linalg.eigh(curvature)
    dampings = np.abs(gradient).sum() / radius * 0.7 ** np.arange(120) + np.finfo(float).tiny
    steps = (gradient @ vectors / (np.abs(values) + dampings[:, None])) @ vectors.T
    return float(dampings[np.abs(steps).max(axis=1, initial=0) <= radius].min(initial=dampings[0]))


def _corrected(curvature: Array, secant: tuple[Array, Array] | None) -> Array:
    """By a step and the gradient's fall over it, with Powell's damping, which keeps it definite."""
    if secant is None:
        return curvature
    step, fall = secant
    image = curvature @ step
    if not (expected := step @ image) > 0:
        return curvature
    ratio = step @ fall / expected
    if (allowed := np.clip(ratio, 1 / _MOST_MISFIT, _MOST_MISFIT)) != ratio:
        fall = image + (fall - image) * (allowed - 1) / (ratio - 1)
    return np.asarray(
        curvature + (np.outer(fall, fall) / allowed - np.outer(image, image)) / expected
    )


def _root(information: Array) -> tuple[Array, Array]:
    """Scales s, and R with R^T R = information / (s s^T), but for a small ridge."""
    scales = np.sqrt(np.maximum(information.diagonal(), np.finfo(float).eps))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return scales, (vectors * np.sqrt(np.maximum(values, _RIDGE))).T


def _best(gradient: Array, curvature: Array, low: Array, high: Array) -> tuple[Array, float]:
    """The step in a box at which the quadratic is greatest, and its value there."""
    scales, root = _root(curvature)
    side = np.linalg.solve(root.T, gradient / scales)
    box = low * scales, np.maximum(high * scales, np.nextafter(low * scales, np.inf))
    step = scipy.optimize.lsq_linear(root, side, box, "bvls", tol=1e-14).x / scales
    return step, max(float(step @ (gradient - curvature @ step / 2)), 0.0)


def covariance_of(information: Array) -> Array:
    """Of the estimates. It is huge along what the data do not determine."""
    scales, root = _root(information)
    half = np.linalg.solve(root.T, np.diag(1 / scales))
    return np.asarray(half.T @ half)
