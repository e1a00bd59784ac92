"""A prescribed spectrum between random singular vectors."""

from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, linalg, options
from sublinalg.protocols import Array
from sublinalg_synthetic._shape import Shaped

_MOST_ENTRIES = 25_000_000  # its two dense QR factorizations take seconds at 5000 x 5000


def _haar(rows: int, cols: int, rng: np.random.Generator) -> Array:
    basis, triangle = linalg.tall_qr(rng.standard_normal((cols, rows)).T, overwrite=True)
    basis *= np.copysign(1, triangle.diagonal())  # Householder's signs are not uniform
    return basis


@attrs.frozen(kw_only=True)
class SVDGenerated(Shaped):
    """Singular values 1, 1/2, ..., 1/`rank`, then all `tail`, with random singular vectors.

    The matrix is `m` x `n`, square by default. Its singular vectors are orthogonalized Gaussian
    ones, and `tail` is from 0 to 1/`rank`.

    It takes O(m n min(m, n)) flops and is held in memory, so m n is limited to 25,000,000.
    """

    sublinear: ClassVar[bool] = False

    rank: int = attrs.field(default=8, validator=options.integer(1))
    tail: float = attrs.field(default=1e-10, validator=options.number())

    def __attrs_post_init__(self) -> None:
        m, n = self.shape
        if m * n > _MOST_ENTRIES:
            raise InputError(
                f"{'m' if m > n else 'n'}={max(m, n)} is too large: this matrix is held in memory. "
                f"Keep m n <= {_MOST_ENTRIES}, or use factor-gaussian."
            )
        self._require_rank(self.rank)
        if not 0 <= self.tail <= 1 / self.rank:
            raise InputError(f"tail must be from 0 to 1/rank = {1 / self.rank:g}, not {self.tail}.")

    def generate(self, rng: Any = None) -> Matrix:
        generator = np.random.default_rng(rng)
        values = np.full(min(self.shape) if self.tail else self.rank, float(self.tail))
        values[: self.rank] = 1 / np.arange(1, self.rank + 1)
        left, right = (_haar(side, len(values), generator) for side in self.shape)
        left *= values
        return as_matrix(linalg.multiply(left, right.T))
