"""`state-space`: Matern kernels on a line, exactly, in O(n) work."""

import math
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_processes._protocols import Eliminated, IndefiniteError, Model, Posterior

# The loads of a term of each order, which give 1, 1 + z and 1 + z + z^2 / 3 times exp(-z).
_LOADS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1.0, 1.0, 2 / 3]}
_MOST_DENSE = 500  # points, which LAPACK factors sooner than the compiled filter loads
_RUN, _THINNING = 500, 8  # a sample has a run of points, then of every eighth, and so on


@attrs.frozen
class Term:
    """A Matern kernel on a line; with an infinite `length` a constant, and with none noise."""

    variance: float
    length: float = math.inf
    order: float = 0.5
    by_variance: tuple[int, ...] = ()
    """The parameters that add to the logarithm of the variance."""
    by_length: tuple[int, ...] = ()


@attrs.frozen
class StateSpace:
    """For sums of Matern kernels of order 1/2, 3/2 and 5/2, constants and noise, on a line.

    Such a term is a linear system of one to three states, so Kalman's filter gives the Cholesky
    factorization. It reads no entry. With s states in all, it takes a sort and O(n s^2) flops, and
    as many for each derivative. See Hartikainen and Sarkka (2010).
    """

    def factor(self, model: Model) -> Posterior:
        if getattr(model, "terms", None) is None:
            raise InputError(
                "The state-space method takes points on a line, and sums of Matern kernels of "
                "order 1/2, 3/2 or 5/2. Choose another method."
            )
        return _Filtered(model, Line.of(model))


def suits_filter(model: Model) -> bool:
    return len(model.y) > _MOST_DENSE and getattr(model, "terms", None) is not None


@attrs.frozen(eq=False)
class Line:
    """Times in order, and where each of them stood."""

    times: Array
    order: Array | slice

    @staticmethod
    def of(model: Any) -> "Line":
        return Line.sorting(model.X[:, 0])

    @staticmethod
    def sorting(times: Array) -> "Line":
        order = slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times)
        return Line(np.require(times[order], float, "CW"), order)

    def sample(self) -> "Line":
        """A few thousand of the points, with gaps of all sizes, around the middle."""
        n = len(self.times)
        strides = _THINNING ** np.arange(math.ceil(math.log(max(n / _RUN, 1), _THINNING)) + 1)
        places = np.unique(n // 2 + np.outer(strides, np.arange(_RUN) - _RUN // 2))
        places = places[(places >= 0) & (places < n)]
        return Line(self.times[places], np.arange(n)[self.order][places])

    def restored(self, values: Array) -> Array:
        out = np.empty(values.shape)
        out[self.order] = values
        return out

    def likelihood(self, model: Any) -> tuple[float, Array, Array]:
        """At the best trend, with its gradient and its information."""
        y, targets = model.y, model.y.shape[1]
        if model.trend is not None:
            sweep = _Sweep(model, self, np.hstack([y, model.trend]), model.noise)
            gram = sweep.innovations[:, targets:].T @ (sweep.innovations / sweep.pivots[:, None])
            y = y - model.trend @ np.linalg.lstsq(gram[:, targets:], gram[:, :targets])[0]
        sweep = _Sweep(model, self, y, model.noise, model.parameters)
        fit = np.einsum("ij,ij,i->", sweep.innovations, sweep.innovations, 1 / sweep.pivots)
        value = -(fit + targets * np.log(math.tau * sweep.pivots).sum()) / 2
        information = sweep.moments[:-1]
        return float(value), sweep.moments[-1], information + np.tril(information, -1).T


class _Sweep:
    """The filter's pass over the line. Its results are in the line's order."""

    def __init__(self, model: Any, line: Line, y: Array, noise: Array, parameters: int = 0) -> None:
        from sublinalg_processes._kalman import forward  # numba is slow to import

        self._heads, self._rates, loads, by_rates, white = _system(model.terms, parameters)
        y, noise = np.require(y[line.order], float, "CW"), noise[line.order] + white[0]
        (n, targets), d, self._times = y.shape, len(self._heads), line.times
        self._found, self.pivots = np.empty((n, d + targets)), np.empty(n)
        self.moments = np.zeros((parameters + 1, parameters))
        system = self._heads, self._rates, loads, line.times, noise, y, by_rates, white[1:]
        state = np.zeros((parameters + 1, d + targets, d))
        forward(*system, self._found, self.pivots, state, self.moments)
        self.signal = float(loads[0] @ self._heads)
        self.sizes, self.innovations = self.signal + noise, self._found[:, d:]
        # A point that repeats without noise leaves a pivot of rounding, of either sign.
        if not (self.pivots >= 2 * np.finfo(float).eps * self.sizes).all() or not self.pivots.all():
            raise IndefiniteError

    def unexplained(self) -> Array:
        """The signal's variance at each point, given those before it."""
        return np.asarray(self._found[:, : len(self._heads)] @ np.array(self._heads))

    def smoothed(self, *, variances: bool = False) -> Array:
        """What the later points add to each mean; and last, what they take from each variance."""
        from sublinalg_processes._kalman import backward

        (n, targets), d = self.innovations.shape, len(self._heads)
        out = np.empty((n, targets + variances))
        state = np.zeros((targets + d if variances else targets, d))
        backward(self._heads, self._rates, self._times, self._found, self.pivots, state, out)
        return out

    def solution(self) -> Array:
        return np.asarray((self.innovations - self.smoothed()) / self.pivots[:, None])


def _system(terms: list[Term], parameters: int) -> tuple[Any, Array, Array, Array, Array]:
    """The heads, rates, loads, the rates' derivatives and the noise, as `_kalman` takes them."""
    every = np.arange(parameters)
    heads, rates, loads, by_rates, white = [], [], [], [], np.zeros(parameters + 1)
    for term in terms:
        scales = term.variance * np.array([1, *(k in term.by_variance for k in every)])
        if not term.length:
            white += scales
            continue
        for place, load in enumerate(_LOADS[term.order]):
            heads.append(float(place == 0))
            rates.append(math.sqrt(2 * term.order) / term.length)
            loads.append(load * scales)
            by_rates.append([-float(k in term.by_length) for k in every])
    return (
        tuple(heads),
        np.array(rates),
        np.array(loads).T.copy(),
        np.array(by_rates).T.copy(),
        white,
    )


class _Filtered(Eliminated):
    method = "state-space"
    model: Any

    def __init__(self, model: Any, line: Line) -> None:
        super().__init__(model)
        self._line, sweep = line, _Sweep(model, line, model.y, model.noise)
        weights, sizes, pivots = map(line.restored, (sweep.solution(), sweep.sizes, sweep.pivots))
        self.settle_by_pivots(weights, sizes, pivots)

    def solve(self, b: Array) -> Array:
        return self._line.restored(_Sweep(self.model, self._line, b, self.model.noise).solution())

    def again(self, model: Model) -> Posterior:
        return _Filtered(model, self._line)

    def gradient(self) -> Array:
        return self._line.likelihood(self.model)[1]

    def precisions(self) -> Array:
        sweep = _Sweep(self.model, self._line, self.model.y[:, :0], self.model.noise)
        spread = sweep.smoothed(variances=True)[:, 0]
        return self._line.restored((1 + spread / sweep.pivots) / sweep.pivots)

    def interpolate(self, cross: Matrix, b: Array, solved: Array) -> Array:
        line, sweep = self._among(cross, b)
        return line.restored(sweep.smoothed() - sweep.innovations)[len(b) :]

    def variances(self, cross: Matrix, prior: Array) -> Array:
        line, sweep = self._among(cross, self.model.y[:, :0])
        left = line.restored(sweep.unexplained() - sweep.smoothed(variances=True)[:, 0])
        return np.asarray(prior - sweep.signal + left[len(self.weights) :])

    def _among(self, cross: Matrix, b: Array) -> tuple[Line, _Sweep]:
        """The new points join the line as observations of 0 with infinite noise."""
        new = (cross.separate_points or (cross.points,))[0]
        assert new is not None
        line = Line.sorting(np.append(self.model.X, new))
        noise = np.append(self.model.noise, np.full(len(new), np.inf))
        return line, _Sweep(self.model, line, np.pad(b, ((0, len(new)), (0, 0))), noise)
