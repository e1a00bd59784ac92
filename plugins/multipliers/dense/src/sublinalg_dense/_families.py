"""Matrices of independent entries of mean 0 and variance 1 / l, so that E[B B^H] = I."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import drawn
from sublinalg.protocols import DrawnMultiplier


@attrs.frozen(kw_only=True)
class Gaussian:
    """Independent normal entries, complex for a complex matrix.

    Their variance is 1 / l, so that E[B B^H] = I. Reads all n columns, at 2 n l flops a row, and
    stores n l entries. Its quality does not depend on the matrix's singular vectors. See Halko et
    al. (2011).
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        drawn.require_memory(shape, size * count * np.dtype(dtype).itemsize)
        parts = 2 if np.dtype(dtype).kind == "c" else 1
        values = rng.standard_normal((count, parts * size), np.finfo(dtype).dtype)
        values /= math.sqrt(parts * count)
        return drawn.from_dense(values.view(dtype).T)


@attrs.frozen(kw_only=True)
class Rademacher:
    """Independent random signs.

    They are divided by sqrt(l), so that E[B B^H] = I. Reads all n columns, at 2 n l flops a row,
    and stores n l entries. At a small n it can be rank deficient. See Achlioptas (2003).
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return _equispaced(2, shape, dtype, rng)


@attrs.frozen(kw_only=True)
class Ternary:
    """Independent entries -1, 0 and 1, equally likely.

    They are divided by sqrt(2 l / 3), so that E[B B^H] = I. Reads all n columns, at 2 n l flops a
    row, and stores n l entries. At a small n it can be rank deficient. See Pan et al., Section 11.
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return _equispaced(3, shape, dtype, rng)


def _equispaced(
    levels: int, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
) -> DrawnMultiplier:
    size, count = shape
    real = np.finfo(dtype).dtype
    drawn.require_memory(shape, size * count * (real.itemsize + 1))
    values = rng.integers(levels, size=(count, size), dtype=np.int8).astype(real)
    values -= (levels - 1) / 2
    values /= math.sqrt(count * (levels**2 - 1) / 12)
    return drawn.from_dense(values.T)
