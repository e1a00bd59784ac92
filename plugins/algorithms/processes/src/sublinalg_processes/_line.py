"""`state-space`: Matern kernels on a line, exactly, in O(n) work."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_kernels import scan
from sublinalg_processes._kalman import Filter, Smoother
from sublinalg_processes._protocols import Eliminated, IndefiniteError, Model, Posterior, sides_of

# The loads of a term of each order, which give 1, 1 + z and 1 + z + z^2 / 3 times exp(-z).
_LOADS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1.0, 1.0, 2 / 3]}
_MOST_DENSE = 500  # points, which LAPACK factors sooner than the filter is compiled
_AT_ONCE = 4  # columns, whose means still fit in registers
_FORGOTTEN = 200.0  # a rate times a gap, after which nothing is left, and nothing yet underflows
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

    needs_terms: ClassVar[bool] = True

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
        return Line(times[order], order)

    def sample(self) -> "Line":
        """A few thousand of the points, with gaps of all sizes, around the middle."""
        n = len(self.times)
        strides = _THINNING ** np.arange(math.ceil(math.log(max(n / _RUN, 1), _THINNING)) + 1)
        places = np.unique(n // 2 + np.outer(strides, np.arange(_RUN) - _RUN // 2))
        places = places[(places >= 0) & (places < n)]
        return Line(self.times[places], np.arange(n)[self.order][places])

    def restored(self, values: Array) -> Array:
        if isinstance(self.order, slice):
            return values
        out = np.empty(values.shape)
        out[self.order] = values
        return out

    def likelihood(self, model: Any) -> tuple[float, Array, Array]:
        """At the best trend, with its gradient and its information."""
        system, y = _System(model, self, model.noise), model.y[self.order]
        if model.trend is not None:
            trend, targets = model.trend[self.order], y.shape[1]
            passes = list(system.filtered(np.hstack([y, trend])))
            whitened = np.vstack([one.innovations for one in passes]) / np.sqrt(passes[0].pivots)
            gram = whitened[targets:] @ whitened.T
            y = y - trend @ np.linalg.lstsq(gram[:, targets:], gram[:, :targets])[0]
        value, moments = 0.0, np.zeros((model.parameters + 1, model.parameters))
        for one in system.filtered(y, model.parameters):
            value -= np.vdot(one.innovations, one.innovations / one.pivots) / 2
            value -= len(one.innovations) * np.log(math.tau * one.pivots).sum() / 2
            moments += one.moments
        return float(value), moments[0], moments[1:]


@attrs.frozen(eq=False)
class _Pass:
    """What the filter put out, a row for each quantity."""

    outputs: Array
    states: int
    moments: Array

    @property
    def pivots(self) -> Array:
        return np.asarray(self.outputs[0])

    @property
    def innovations(self) -> Array:
        return np.asarray(self.outputs[1 + self.states :])


class _System:
    """The kernel as a linear system on a line. It takes and gives values in the line's order."""

    def __init__(self, model: Any, line: Line, noise: Array) -> None:
        self._terms = [one for one in model.terms if one.length]
        self._white = [one for one in model.terms if not one.length]
        self._sizes = tuple(len(_LOADS[one.order]) for one in self._terms)
        self._noise = noise[line.order]
        self.signal = sum(one.variance for one in self._terms)
        self.diagonal = self._noise + sum(one.variance for one in model.terms)
        gaps = np.diff(line.times, prepend=line.times[0])
        rates = [math.sqrt(2 * one.order) / one.length for one in self._terms]
        steps = [np.minimum(rate * gaps, _FORGOTTEN) for rate in rates]
        self._steps = steps + [np.exp(-one) for one in steps]

    def filtered(self, y: Array, parameters: int = 0) -> Iterator[_Pass]:
        """For a few columns of y at a time; once if it has none."""
        every = range(parameters)

        def scales(term: Term) -> Array:
            return np.asarray(
                term.variance * np.array([1, *(k in term.by_variance for k in every)])
            )

        loads = [np.outer(scales(one), _LOADS[one.order]) for one in self._terms]
        white = sum(map(scales, self._white), np.zeros(parameters + 1))
        stretches = tuple(tuple(-(k in one.by_length) for one in self._terms) for k in every)
        for some in np.split(y.T, range(_AT_ONCE, y.shape[1], _AT_ONCE)):
            step = Filter(sizes=self._sizes, targets=len(some), stretches=stretches)
            state = step.start(np.column_stack([*loads, white]))
            outputs = scan(step, state, [*self._steps, self._noise, *some])
            # A point that repeats without noise leaves a pivot of rounding, of either sign.
            if not (outputs[0] >= Rounding.NOISE * np.finfo(float).eps * self.diagonal).all():
                raise IndefiniteError
            yield _Pass(outputs, sum(self._sizes), step.moments(state))

    def smoothed(self, found: _Pass) -> Array:
        """What later points add to each mean; without columns, what they take from the variance."""
        step = Smoother(sizes=self._sizes, targets=len(found.innovations))
        return scan(step, step.start(), [*self._steps, *found.outputs], backward=True)

    def solved(self, b: Array) -> tuple[Array, Array]:
        """K^-1 b, and the pivots."""
        rows = []
        for one in self.filtered(b):
            rows.append((one.innovations - self.smoothed(one)) / one.pivots)
        return np.vstack(rows).T, one.pivots

    def variances(self) -> tuple[Array, Array, Array]:
        """The pivots; the signal's variance given the points before; and what later ones take."""
        (found,) = self.filtered(np.empty((len(self._noise), 0)))
        firsts = 1 + np.cumsum([0, *self._sizes[:-1]])
        return found.pivots, found.outputs[firsts].sum(axis=0), self.smoothed(found)[0]


class _Filtered(Eliminated):
    method = "state-space"
    model: Any

    def __init__(self, model: Any, line: Line) -> None:
        super().__init__(model)
        self._line, system = line, _System(model, line, model.noise)
        weights, pivots = system.solved(sides_of(model)[line.order])
        self.settle_by_pivots(*map(line.restored, (weights, system.diagonal, pivots)))

    def solve(self, b: Array) -> Array:
        line = self._line
        return line.restored(_System(self.model, line, self.model.noise).solved(b[line.order])[0])

    def again(self, model: Model) -> Posterior:
        return _Filtered(model, self._line)

    def gradient(self) -> Array:
        return self._line.likelihood(self.model)[1]

    def precisions(self) -> Array:
        pivots, _, taken = _System(self.model, self._line, self.model.noise).variances()
        return self._line.restored((1 + taken / pivots) / pivots)

    def interpolate(self, new: Array, b: Array, solved: Array) -> Array:
        line, system = self._among(new)
        padded = np.pad(b, ((0, len(new)), (0, 0)))[line.order]
        means = [system.smoothed(one) - one.innovations for one in system.filtered(padded)]
        return line.restored(np.vstack(means).T)[len(b) :]

    def variances(self, cross: Matrix, prior: Array) -> Array:
        line, system = self._among((cross.separate_points or (cross.points,))[0])
        _, before, taken = system.variances()
        return np.asarray(prior - system.signal + line.restored(before - taken)[-len(prior) :])

    def _among(self, new: Any) -> tuple[Line, _System]:
        """The new points join the line as observations of 0 with infinite noise."""
        line = Line.sorting(np.append(self.model.X, new))
        noise = np.append(self.model.noise, np.full(len(new), np.inf))
        return line, _System(self.model, line, noise)
