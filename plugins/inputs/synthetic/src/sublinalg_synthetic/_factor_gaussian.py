"""Products of thin Gaussian factors, generated where they are read."""

import functools
import math
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, linalg, options
from sublinalg.protocols import Array
from sublinalg_synthetic._field import GaussianField
from sublinalg_synthetic._shape import Shaped

_FACTOR_ENTRIES = 2**18  # made at a time, so that they stay in cache
# Products of multiples of 2^-20 add up exactly below 2^13, in whatever order BLAS takes them.
_GRID = 2.0**20


def _cosines(size: int, indices: Array, terms: Array) -> Array:
    """Columns of the DCT-II basis, which are orthogonal and have a mean square of 1."""
    waves = np.cos(np.outer(terms, (indices + 0.5) * (math.pi / size))).T
    scaled: Array = waves * np.where(terms == 0, 1, math.sqrt(2))
    return scaled


def _on_grid(factor: Array) -> Array:
    factor *= _GRID
    np.rint(factor, out=factor)
    factor /= _GRID
    return factor


@attrs.frozen(kw_only=True)
class FactorGaussian(Shaped):
    """The product of two thin factors, one or both Gaussian, plus optional Gaussian noise.

    The matrix is A B + `perturbation` G, where A is `m` x `rank`, B is `rank` x `n` and G is
    standard Gaussian; it is square by default. `side` names the standard Gaussian factors: "left",
    "right" or "two-sided". A factor that is not Gaussian holds the first `rank` vectors of the
    discrete cosine basis, with a mean square of 1.

    Random numbers are functions of their indices, so nothing is stored and the sides may be any
    below 2^63. A p x q block costs (p + q) `rank` of them, and p q more if it is perturbed.
    The factors are rounded to multiples of 2^-20, which makes A B exact up to a rank of several
    thousand: an entry has the same bits in every block.
    """

    sublinear: ClassVar[bool] = True

    rank: int = attrs.field(default=8, validator=options.integer(1))
    side: str = attrs.field(
        default="two-sided", validator=options.choice(["left", "right", "two-sided"])
    )
    perturbation: float = attrs.field(default=0.0, validator=options.number())

    def __attrs_post_init__(self) -> None:
        self._require_sides()
        self._require_rank(self.rank)
        if self.perturbation < 0:
            raise InputError(f"perturbation must be 0 or more, not {self.perturbation}.")

    def generate(self, rng: Any = None) -> Matrix:
        generator = np.random.default_rng(rng)
        first, second, noise = (GaussianField.draw(generator) for _ in range(3))
        m, n = self.shape
        left = functools.partial(_cosines, m) if self.side == "right" else first
        right = functools.partial(_cosines, n) if self.side == "left" else second

        def block(rows: Array, cols: Array) -> Array:
            order: Any = "F" if len(rows) > len(cols) else "C"
            entries = np.zeros((len(rows), len(cols)), order=order)
            step = max(_FACTOR_ENTRIES // max(entries.shape), 1)
            for start in range(0, self.rank, step):
                terms = np.arange(start, min(start + step, self.rank))
                a, b = _on_grid(left(rows, terms)), _on_grid(right(cols, terms))
                linalg.subtract_product(entries, -a, b.T)
            if self.perturbation:
                entries += float(self.perturbation) * noise(rows, cols)
            return entries

        return Matrix.from_function(block, self.shape, dtype=np.float64)
