"""The checks that `sublinalg.testing` runs for a `Covariance`, against a dense Cholesky factor."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg.testing import require, require_close
from sublinalg_processes._line import Term
from sublinalg_processes._protocols import Covariance

_SIZE = 300  # several leaves of a hierarchical matrix


def _with_points(entries: Array, x: Array) -> Matrix:
    return Matrix.from_function(
        lambda i, j: entries[np.ix_(i, j)], entries.shape, points=x, hermitian=True
    )


class _Model:
    """A Gaussian kernel on a line, with noise. Its one parameter is the log of its amplitude."""

    dimension, parameters, memory, seed = 1, 1, 2**30, 0

    def __init__(self, log_amplitude: float = 0.0) -> None:
        x, self._log_amplitude = np.linspace(0, 12, _SIZE)[:, None], log_amplitude
        self.y = np.sin(x) + 0.3 * np.random.default_rng(0).standard_normal(x.shape)
        self.X, self.smooth = x, np.exp(log_amplitude) * self._correlation(np.abs(x - x.T))
        self.dense = self.smooth + 0.1 * np.eye(_SIZE)
        self.signal, self.matrix = _with_points(self.smooth, x), _with_points(self.dense, x)

    def _correlation(self, r: Array) -> Array:
        return np.asarray(np.exp(-(r**2) / 2))

    def moved(self, parameter: int, step: float) -> "_Model":
        return type(self)(self._log_amplitude + step)

    def derivatives(self, rows: slice | Array, cols: slice | Array) -> Iterator[Array]:
        yield self.smooth[rows][:, cols].copy()

    def log_likelihood(self) -> float:
        fit = np.vdot(self.y, scipy.linalg.solve(self.dense, self.y, assume_a="pos"))
        return -float(fit + np.linalg.slogdet(2 * np.pi * self.dense)[1]) / 2


class _Rough(_Model):
    """With an exponential kernel, for a method that `needs_terms`."""

    trend, noise = None, np.full(_SIZE, 0.1)

    @property
    def terms(self) -> list[Term]:
        return [Term(float(self.smooth[0, 0]), 1.0, by_variance=(0,))]

    def _correlation(self, r: Array) -> Array:
        return np.asarray(np.exp(-r))


class Covariances:
    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance
        self._model = _Rough if getattr(covariance, "needs_terms", False) else _Model

    def likelihood(self) -> None:
        """It is within three times the error that it states, or a part in a million."""
        posterior, exact = self._covariance.factor(self._model()), self._model().log_likelihood()
        gap, stated = abs(posterior.log_likelihood - exact), posterior.error
        fault = f"its log likelihood is off by {gap:.1e}, but states {stated:.1e}"
        require(gap <= 3 * stated + 1e-6 * abs(exact), fault)

    def solves(self) -> None:
        posterior = self._covariance.factor(model := self._model())
        for x in (posterior.weights, posterior.solve(model.y)):
            require_close(model.dense @ x, model.y, 0.01, "does not solve K x = y")

    def gradient(self) -> None:
        found, step = self._covariance.factor(self._model()).gradient(), 1e-4
        exact = (self._model(step).log_likelihood() - self._model(-step).log_likelihood()) / (
            2 * step
        )
        require_close(found, np.array([exact]), 0.25, "has a wrong gradient")  # it may be sampled

    def seeds(self) -> None:
        first, second = (self._covariance.factor(self._model()).log_likelihood for _ in range(2))
        require(first == second, "one seed gave two results")

    def input_untouched(self) -> None:
        self._covariance.factor(model := self._model())
        require(np.array_equal(model.y, self._model().y), "wrote to y")
