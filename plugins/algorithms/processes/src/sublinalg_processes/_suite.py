"""The checks that `sublinalg.testing` runs for a `Covariance`, against a dense Cholesky factor."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg.testing import require, require_close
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
        self.smooth = np.exp(log_amplitude - (x - x.T) ** 2 / 2)
        self.dense = self.smooth + 0.1 * np.eye(_SIZE)
        self.signal, self.matrix = _with_points(self.smooth, x), _with_points(self.dense, x)

    def moved(self, parameter: int, step: float) -> "_Model":
        return _Model(self._log_amplitude + step)

    def derivatives(self, rows: slice | Array, cols: slice | Array) -> Iterator[Array]:
        yield self.smooth[rows][:, cols].copy()

    def log_likelihood(self) -> float:
        fit = np.vdot(self.y, scipy.linalg.solve(self.dense, self.y, assume_a="pos"))
        return -float(fit + np.linalg.slogdet(2 * np.pi * self.dense)[1]) / 2


class Covariances:
    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance

    def likelihood(self) -> None:
        """It is within three times the error that it states, or a part in a million."""
        posterior, exact = self._covariance.factor(_Model()), _Model().log_likelihood()
        gap, stated = abs(posterior.log_likelihood - exact), posterior.error
        fault = f"its log likelihood is off by {gap:.1e}, but states {stated:.1e}"
        require(gap <= 3 * stated + 1e-6 * abs(exact), fault)

    def solves(self) -> None:
        posterior = self._covariance.factor(model := _Model())
        for x in (posterior.weights, posterior.solve(model.y)):
            require_close(model.dense @ x, model.y, 0.01, "does not solve K x = y")

    def gradient(self) -> None:
        found, step = self._covariance.factor(_Model()).gradient(), 1e-4
        exact = (_Model(step).log_likelihood() - _Model(-step).log_likelihood()) / (2 * step)
        require_close(found, np.array([exact]), 0.25, "has a wrong gradient")  # it may be sampled

    def seeds(self) -> None:
        first, second = (self._covariance.factor(_Model()).log_likelihood for _ in range(2))
        require(first == second, "one seed gave two results")

    def input_untouched(self) -> None:
        self._covariance.factor(model := _Model())
        require(np.array_equal(model.y, _Model().y), "wrote to y")
