"""What an estimator gives to a method for Gaussian processes, and what it gets back."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, Protocol

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg.registry import Registry
from sublinalg.sources import Blocks
from sublinalg_processes._prediction import local_variances, product

_CHECKED_ROWS = 128  # they give a residual's norm to a tenth, if it is spread evenly
_BLOCK_ENTRIES = 2**22  # 32 MiB of doubles
_MOST_SOLVED = 2**28  # entries of right-hand sides, which a fast solver takes in ten seconds
_EPS = float(np.finfo(float).eps)


class Model(Protocol):
    """Observations y ~ N(0, K), at one value of K's parameters.

    A `Process` has more, which the methods use if it is there: a `trend`, `slopes` and `terms`.
    """

    @property
    def y(self) -> Array:
        """A column for each target."""

    @property
    def matrix(self) -> Matrix:
        """K, with the noise. Its `points` are in the kernel's own metric."""

    @property
    def signal(self) -> Matrix:
        """K without the noise."""

    @property
    def dimension(self) -> int: ...

    @property
    def parameters(self) -> int:
        """How many derivatives will be asked for: all, or none."""

    @property
    def memory(self) -> int:
        """The budget in bytes."""

    @property
    def seed(self) -> int: ...

    def moved(self, parameter: int, step: float) -> "Model":
        """With `step` added to that parameter."""

    def derivatives(self, rows: slice | Array, cols: slice | Array) -> Iterator[Array]:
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


@attrs.frozen(eq=False)
class Trend:
    """Generalized least squares on the `columns` F."""

    columns: Array
    solved: Array
    """K^-1 F."""
    lower: Array
    """The Cholesky factor of F^T K^-1 F, which is the inverse covariance of `coef`."""
    coef: Array

    @staticmethod
    def fitted(columns: Array, solved: Array, weights: Array) -> "Trend":
        try:
            lower = np.linalg.cholesky(columns.T @ solved)
        except np.linalg.LinAlgError as error:
            raise IndefiniteError from error
        coef = scipy.linalg.cho_solve((lower, True), columns.T @ weights)
        return Trend(columns, solved, lower, coef)

    def variances(self, rows: Array) -> Array:
        """Of each row's product with `coef`."""
        half = scipy.linalg.solve_triangular(self.lower, rows.T, lower=True)
        return np.asarray(np.einsum("ij,ij->j", half, half))


class Posterior(abc.ABC):
    """A factored model. A subclass gives `solve` and `again`, and calls `settle`."""

    method: ClassVar[str]
    step: ClassVar[float] = 1e-4
    """Of the differences that give the gradient. A noisier likelihood needs a longer one."""

    weights: Array
    """K^-1 y. With a trend, y is what generalized least squares leave, here and elsewhere."""
    log_likelihood: float
    error: float
    """About how far `log_likelihood` may be off."""
    trend: "Trend | None" = None
    gradient_covariance: Array | None = None
    """Of the last gradient's error, if it was sampled."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abc.abstractmethod
    def solve(self, b: Array) -> Array:
        """K^-1 b, for a block of columns."""

    @abc.abstractmethod
    def again(self, model: Model) -> "Posterior":
        """For a nearby model, with the same choices and random numbers."""

    def settle(self, weights: Array, logdet: float, logdet_error: float) -> None:
        """Set the likelihood, and its error: the determinant's and that of y^T K^-1 y.

        `weights` is K^-1 y. The solutions for the trend's columns may follow, if they are at hand.
        """
        if (columns := getattr(self.model, "trend", None)) is not None:
            weights, solved = np.hsplit(weights, [self.model.y.shape[1]])
            self.trend = Trend.fitted(
                columns, solved if solved.size else self.solve(columns), weights
            )
            weights = weights - self.trend.solved @ self.trend.coef
        y, self.weights = self.residuals, weights
        fit = float(np.einsum("ij,ij->", y, weights))
        self.log_likelihood = -(fit + y.shape[1] * logdet + y.size * math.log(2 * math.pi)) / 2
        self.error = (self._fit_error() + y.shape[1] * logdet_error) / 2

    @property
    def is_accurate(self) -> bool:
        """An error of 1 is a factor of e in the likelihood. A large value needs fewer digits."""
        return self.error <= max(1.0, 1e-4 * abs(self.log_likelihood))

    @property
    def residuals(self) -> Array:
        """y less the trend."""
        y, trend = self.model.y, self.trend
        return y if trend is None else y - trend.columns @ trend.coef

    def _fit_error(self) -> float:
        """To first order it is weights^T (K weights - y), of which some terms are sampled."""
        rows, residuals = sampled_residuals(self.model, self.weights, self.residuals)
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

    def interpolate(self, new: Array, b: Array, solved: Array) -> Array:
        """For a `Process`, its means at the `new` points if y were b. `solved` is K^-1 b."""
        return product(self.model, new, b, solved)

    def variances(self, cross: Matrix, prior: Array) -> Array:
        """What the data leave of `prior`: exact, or for very many points from their neighbours.

        `cross` has a row for each new point.
        """
        if self._affords(len(prior)):
            return np.asarray(prior - self._explained(cross))
        return local_variances(self.model, cross, prior, self._explained)

    def precisions(self) -> Array:
        """The diagonal of K^-1, which is what the data explain of their own unit vectors."""
        points = self.model.matrix.points
        identity = Matrix.from_function(
            np.equal.outer, self.model.matrix.shape, dtype=float, points=points, compiled=True
        )
        return -self.variances(identity, np.zeros(identity.shape[0]))

    def _affords(self, solves: int) -> bool:
        return solves * len(self.weights) <= _MOST_SOLVED

    def _explained(self, cross: Matrix) -> Array:
        step = max(_BLOCK_ENTRIES // cross.shape[1], 64)
        parts = (
            self.halves(cross.block(slice(start, start + step), slice(None)).T)
            for start in range(0, cross.shape[0], step)
        )
        return np.concatenate([np.einsum("ij,ij->j", *two) for two in parts])


class Eliminated(Posterior):
    """By Cholesky's method, whose rounding changes an entry by eps sqrt(n) of the diagonal's."""

    def settle_by_pivots(self, weights: Array, sizes: Array, pivots: Array) -> None:
        """`sizes` is the diagonal of K, and the `pivots` multiply to its determinant."""
        self._sizes = sizes
        rounding = _EPS * math.sqrt(len(sizes)) * linalg.norm(sizes / pivots)
        self.settle(weights, float(np.log(pivots).sum()), rounding)

    def _fit_error(self) -> float:
        squares = np.einsum("i,ij->", self._sizes, self.weights**2)
        return _EPS * math.sqrt(len(self._sizes)) * float(squares)


def sides_of(model: Model) -> Array:
    """y, and the trend's columns beside it."""
    trend = getattr(model, "trend", None)
    return model.y if trend is None else np.hstack([model.y, trend])


def sampled_residuals(model: Model, weights: Array, y: Array) -> tuple[Array, Array]:
    """Random rows, and K weights - y in them, from the exact entries."""
    n = len(weights)
    rows = np.random.default_rng(model.seed).choice(n, min(n, _CHECKED_ROWS), replace=False)
    whole = Blocks(rows, np.arange(n), np.array([[0, len(rows), 0, n]]))
    products = model.matrix.block_product(whole, weights)
    if products is None:
        runs = np.array_split(rows, min(math.ceil(len(rows) * n / _BLOCK_ENTRIES), len(rows)))
        products = np.concatenate([model.matrix.block(run, slice(None)) @ weights for run in runs])
    return rows, products - y[rows]


def require_room(model: Model, numbers: float, what: str) -> None:
    if 8 * numbers > model.memory:
        raise InputError(
            f"{what} of {len(model.y):,} points needs {8 * numbers / 2**20:,.0f} MiB. Raise "
            "`memory`, or choose another method."
        )
