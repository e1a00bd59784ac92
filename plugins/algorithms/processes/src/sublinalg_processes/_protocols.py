"""What an estimator gives to a method for Gaussian processes, and what it gets back."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, Protocol

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg.registry import Registry
from sublinalg.sources import Blocks

_CHECKED_ROWS = 128  # they give a residual's norm to a tenth, if it is spread evenly
_BLOCK_ENTRIES = 2**22  # 32 MiB of doubles


class Model(Protocol):
    """Observations y ~ N(0, K), at one value of K's parameters."""

    y: Array
    """A column for each target."""
    matrix: Matrix
    """K, with the noise. Its `points` are in the kernel's own metric."""
    signal: Matrix
    """K without the noise."""
    dimension: int
    parameters: int
    """How many derivatives will be asked for: all, or none."""
    memory: int
    """The budget in bytes."""
    seed: int

    def moved(self, parameter: int, step: float) -> "Model":
        """With `step` added to that parameter."""

    def derivatives(self, rows: slice, cols: slice) -> Iterator[Array]:
        """A block of K's derivative by each parameter."""


class Covariance(Protocol):
    """A way to factor K. Name a frozen attrs class in the group `sublinalg.covariances`."""

    def factor(self, model: Model) -> "Posterior":
        """Raises `numpy.linalg.LinAlgError` if K is not positive definite."""


covariances: Registry[Covariance] = Registry("covariances", "factor")


class IndefiniteError(InputError, np.linalg.LinAlgError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "The covariance is not positive definite to working precision. Raise `alpha`, or add "
            "a WhiteKernel."
        )


class Posterior(abc.ABC):
    """A factored model. A subclass gives `solve` and `again`, and calls `settle`."""

    method: ClassVar[str]
    step: ClassVar[float] = 1e-4
    """Of the differences that give the gradient. A noisier likelihood needs a longer one."""

    weights: Array
    """K^-1 y."""
    log_likelihood: float
    error: float
    """About how far `log_likelihood` may be off."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abc.abstractmethod
    def solve(self, b: Array) -> Array:
        """K^-1 b, for a block of columns."""

    @abc.abstractmethod
    def again(self, model: Model) -> "Posterior":
        """For a nearby model, with the same choices and random numbers."""

    def settle(self, weights: Array, logdet: float, logdet_error: float) -> None:
        """Set the likelihood, and its error: the determinant's and that of y^T K^-1 y."""
        y, self.weights = self.model.y, weights
        fit = float(np.einsum("ij,ij->", y, weights))
        self.log_likelihood = -(fit + y.shape[1] * logdet + y.size * math.log(2 * math.pi)) / 2
        self.error = (self._fit_error() + y.shape[1] * logdet_error) / 2

    def _fit_error(self) -> float:
        """To first order it is weights^T (K weights - y), of which some terms are sampled."""
        rows, residuals = sampled_residuals(self.model, self.weights)
        terms = len(self.weights) * np.einsum("ij,ij->i", self.weights[rows], residuals)
        return float(abs(terms.mean()) + 2 * terms.std() / math.sqrt(len(rows)))

    def gradient(self) -> Array:
        """Of the log likelihood, by central differences: two factorizations for each parameter."""

        def at(k: int, step: float) -> float:
            return self.again(self.model.moved(k, step)).log_likelihood

        rises = [at(k, self.step) - at(k, -self.step) for k in range(self.model.parameters)]
        return np.array([rise / (2 * self.step) for rise in rises])

    def halves(self, b: Array) -> tuple[Array, Array]:
        """P and Q with P^T Q = b^T K^-1 b."""
        return b, self.solve(b)

    def variances(self, cross: Matrix, prior: Array) -> Array:
        """What the data leave of `prior`. `cross` has a row for each new point."""
        step = max(_BLOCK_ENTRIES // cross.shape[1], 64)
        parts = (
            self.halves(cross.block(slice(start, start + step), slice(None)).T)
            for start in range(0, len(prior), step)
        )
        explained = np.concatenate([np.einsum("ij,ij->j", *two) for two in parts])
        left: Array = prior - explained
        return left


def sampled_residuals(model: Model, weights: Array) -> tuple[Array, Array]:
    """Random rows, and K weights - y in them, from the exact entries."""
    n = len(weights)
    rows = np.random.default_rng(model.seed).choice(n, min(n, _CHECKED_ROWS), replace=False)
    whole = Blocks(rows, np.arange(n), np.array([[0, len(rows), 0, n]]))
    products = model.matrix.block_product(whole, weights)
    if products is None:
        runs = np.array_split(rows, min(math.ceil(len(rows) * n / _BLOCK_ENTRIES), len(rows)))
        products = np.concatenate([model.matrix.block(run, slice(None)) @ weights for run in runs])
    return rows, products - model.y[rows]


def require_room(model: Model, numbers: float, what: str) -> None:
    if 8 * numbers > model.memory:
        raise InputError(
            f"{what} of {len(model.y):,} points needs {8 * numbers / 2**20:,.0f} MiB. Raise "
            "`memory`, or choose another method."
        )
