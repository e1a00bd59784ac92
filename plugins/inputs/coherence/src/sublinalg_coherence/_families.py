"""The four regression inputs of Pan et al."""

import abc
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, linalg, options
from sublinalg.protocols import Array

_MOST_ENTRIES = 2**28  # it is held in memory: 2 GiB


@attrs.frozen(kw_only=True)
class _Tall(abc.ABC):
    sublinear: ClassVar[bool] = False

    m: int = attrs.field(default=4096, validator=options.integer(1))
    n: int = attrs.field(default=100, validator=options.integer(1))

    def __attrs_post_init__(self) -> None:
        if not self.n <= self.m <= _MOST_ENTRIES // self.n:
            raise InputError(
                f"m must be from n to 2**28 / n, as the matrix is tall and held in memory, "
                f"not {self.m} for n={self.n}."
            )

    def generate(self, rng: Any = None) -> Matrix:
        return as_matrix(self._draw(np.random.default_rng(rng)))

    @abc.abstractmethod
    def _draw(self, rng: np.random.Generator) -> Array: ...


@attrs.frozen(kw_only=True)
class Gaussian(_Tall):
    """An m x n matrix of independent standard normal entries: no row matters more than another."""

    def _draw(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal((self.m, self.n))


@attrs.frozen(kw_only=True)
class IllConditioned(_Tall):
    """Random singular vectors, with singular values 1e4, 1e3, ..., 1e-9 and the rest 1e-10."""

    def _draw(self, rng: np.random.Generator) -> Array:
        u, v = (linalg.tall_qr(rng.standard_normal((size, self.n)))[0] for size in (self.m, self.n))
        return linalg.multiply(u, 10.0 ** np.maximum(4 - np.arange(self.n), -10)[:, None] * v)


@attrs.frozen(kw_only=True)
class SemiCoherent(_Tall):
    """A Gaussian block, and a diagonal of n / 2 signs whose rows each carry a column alone."""

    def _draw(self, rng: np.random.Generator) -> Array:
        alone = self.n // 2
        rows, cols = self.m - alone, self.n - alone
        matrix = np.zeros((self.m, self.n))
        matrix[:rows, :cols] = rng.standard_normal((rows, cols))
        matrix[rows:, cols:] = np.diag(rng.choice([-1.0, 1.0], alone))
        return matrix


@attrs.frozen(kw_only=True)
class Coherent(_Tall):
    """A diagonal of n signs above rows of zeros: a sample must find every one of the n rows."""

    def _draw(self, rng: np.random.Generator) -> Array:
        matrix = np.zeros((self.m, self.n))
        np.fill_diagonal(matrix, rng.choice([-1.0, 1.0], self.n))
        return matrix
