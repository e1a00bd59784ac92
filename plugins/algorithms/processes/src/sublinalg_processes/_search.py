"""The most likely parameters: found on a cheap likelihood, and then judged by an accurate one."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_processes._line import Line, suits_filter
from sublinalg_processes._process import Process
from sublinalg_processes._protocols import Covariance, IndefiniteError, Posterior
from sublinalg_processes._scoring import Score, climb, covariance_of
from sublinalg_vecchia import Group, groups_of, likelihood

_NEIGHBOURS = 24  # of each point and of its group; on real terrain, 16 left ten times the gain
_FEW_GROUPS = 32  # some 1,500 points, on which the starts compete
_STEPS, _ACCURATE_STEPS = 100, 40  # ten and none are usual
_SAME_HILL = 0.3  # in the logarithm of every parameter
_EXACT_UP_TO = 1000  # points whose information is taken from one block, in a fifth of a second
_CHEAP_UP_TO = 2500  # points whose accurate likelihood takes a tenth of a second
# Of the log likelihood, which falls by 0.5 over one standard error of a parameter.
_DISTINCT, _ROUGHLY = 2.0, 0.5  # between two optima; and on a few points
_CHEAPLY = 0.03  # about what Vecchia's own optimum loses
_NEARLY, _FULLY = 0.2, 1e-4  # where an accurate step takes seconds, and where it does not


@attrs.frozen(eq=False)
class Optimum:
    theta: Array
    posterior: Posterior
    """There, by the accurate method."""
    shortfall: float
    """About how much higher the log likelihood is at the true optimum that is nearest."""
    covariance: Array
    """Of `theta`, from Fisher's information."""

    @property
    def is_reached(self) -> bool:
        """To within a standard error."""
        return self.shortfall <= _ROUGHLY


def maximize(model: Process, method: Covariance, starts: Sequence[Array], bounds: Array) -> Optimum:
    """Climb from the `starts` to the best optimum, within a row of `bounds` for each parameter.

    The cheap likelihood is Vecchia's, first of a few groups of points and then of all; on a line it
    is the exact one. A step reads about 400 entries a point, of K and of each derivative. Then
    `method` gives its gradient, and the climb goes on by that while it promises a gain. The optimum
    is a local one. Raises `IndefiniteError` if no start has a definite covariance.
    """
    starts = [np.clip(start, *bounds.T) for start in starts]
    cheap = _Cheap(model.at(starts[0]))
    scores = _rough_optima(cheap, starts, bounds)
    score = max(scores, key=lambda one: one.value)
    cheap.regroup(model.at(score.theta))
    enough = _FULLY if cheap.is_exact or len(model.y) <= _CHEAP_UP_TO else _NEARLY
    # All the points may prefer another optimum than a few did.
    rivals = [_attempt(cheap.score, one.theta, bounds, math.inf, 0) for one in scores]
    if any(rivals):
        score = max(filter(None, rivals), key=lambda one: one.value)
        score = climb(cheap.score, score, bounds, enough if cheap.is_exact else _CHEAPLY, _STEPS)[0]

    def accurate(theta: Array) -> Score:
        posterior = method.factor(model.at(theta, sloped=True))
        own = score if theta is score.theta and any(rivals) else cheap.score(theta)
        is_same = cheap.is_exact and posterior.method == "state-space"
        gradient, scatter = own.gradient if is_same else posterior.gradient(), 0.0
        if (covariance := posterior.gradient_covariance) is not None:
            scatter = float(np.vdot(covariance, covariance_of(own.information))) / 2
        value, error = posterior.log_likelihood, posterior.error
        return Score(theta, value, gradient, own.information, error, scatter, posterior)

    # Small blocks may be definite where the whole is not.
    for theta in (score.theta, *(one.theta for one in scores), *starts):
        try:
            best, shortfall = climb(accurate, accurate(theta), bounds, enough, _ACCURATE_STEPS)
        except np.linalg.LinAlgError:
            continue
        information = best.information
        if len(model.y) <= _EXACT_UP_TO:
            whole = [Group(np.arange(len(model.y)), len(model.y))]
            information = _by_groups(best.posterior.model, whole)[2]
        return Optimum(best.theta, best.posterior, shortfall, covariance_of(information))
    raise IndefiniteError


def _rough_optima(cheap: "_Cheap", starts: list[Array], bounds: Array) -> list[Score]:
    """The distinct ones to which the starts lead on a few of the points."""
    scores: list[Score] = []

    def evaluate(theta: Array) -> Score:
        if any(np.abs(theta - one.theta).max() < _SAME_HILL for one in scores):
            raise _KnownOptimumError
        return cheap.score(theta, few=True)

    for start in starts:
        found = _attempt(evaluate, start, bounds, _ROUGHLY, _STEPS)
        if found and all(abs(found.value - one.value) > _DISTINCT for one in scores):
            scores.append(found)
    if not scores:
        raise IndefiniteError
    return scores


def _attempt(
    evaluate: Callable[[Array], Score], theta: Array, bounds: Array, enough: float, steps: int
) -> Score | None:
    try:
        return climb(evaluate, evaluate(theta), bounds, enough, steps)[0]
    except (np.linalg.LinAlgError, _KnownOptimumError):
        return None


class _KnownOptimumError(Exception):
    """A climb is about to end where another did."""


class _Cheap:
    def __init__(self, model: Process) -> None:
        self._model, self._points = model, np.zeros(0)
        self.is_exact = suits_filter(model)
        if self.is_exact:
            self._line = Line.of(model)
            self._sample = self._line.sample()
        self.regroup(model)

    def regroup(self, model: Process) -> None:
        """Which points are near depends on the lengths along the axes."""
        points = None if self.is_exact else model.matrix.points
        if points is not None and not np.array_equal(points, self._points):
            rng, self._points = np.random.default_rng(model.seed), points
            self._groups = groups_of(points, _NEIGHBOURS, rng, each=_NEIGHBOURS)

    def score(self, theta: Array, *, few: bool = False) -> Score:
        """`few` groups are spread over all scales, from the coarsest on."""
        model = self._model.at(theta, sloped=True)
        if self.is_exact:
            value, gradient, information = (self._sample if few else self._line).likelihood(model)
        else:
            count = len(self._groups)
            chosen = (
                np.unique(np.geomspace(1, count, _FEW_GROUPS).astype(int) - 1)
                if few
                else range(count)
            )
            value, gradient, information = _by_groups(model, [self._groups[k] for k in chosen])
        if not np.isfinite([value, *gradient, *information.flat]).all():
            raise IndefiniteError
        return Score(theta, value, gradient, information)


def _by_groups(model: Process, groups: list[Group]) -> tuple[float, Array, Array]:
    trend = model.y[:, :0] if model.trend is None else model.trend
    return likelihood(model.matrix, model.principal_derivatives, groups, model.y, trend)
