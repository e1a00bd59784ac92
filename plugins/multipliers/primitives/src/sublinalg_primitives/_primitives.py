"""The four primitive square matrices. An n x l draw is the leftmost l columns."""

import math
import numbers
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, drawn, options
from sublinalg.protocols import Array, DrawnMultiplier


@attrs.frozen(kw_only=True)
class Permutation:
    """A random permutation matrix.

    As the first factor of a `product` it scatters the columns that the others read; as the last, it
    chooses random columns of theirs. Alone it reads l columns, and misses whatever is confined to
    the others. See Pan et al., Section 8.2.
    """

    sublinear: ClassVar[bool] = True

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        cols = _leftmost(shape)
        rows = rng.choice(shape[0], len(cols), replace=False)
        return drawn.from_entries(shape, rows, cols, np.ones(len(cols), np.finfo(dtype).dtype))


@attrs.frozen(kw_only=True)
class Diagonal:
    """A diagonal of random signs, or of points of the unit circle for a complex matrix.

    - `scales`: real values from which to draw the entries uniformly instead.

    It is meant as a factor of a `product`: alone it reads just the first l columns. See Pan et al.,
    Section 8.2.
    """

    sublinear: ClassVar[bool] = True

    scales: tuple[float, ...] | None = drawn.scales_field()

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        cols = _leftmost(shape)
        values = drawn.random_scales(len(cols), dtype, rng, self.scales)
        return drawn.from_entries(shape, cols, cols, values)


@attrs.frozen(kw_only=True)
class Shift:
    """The f-circular shift: ones below the diagonal, and f in the top right corner.

    - `f`: 1, -1, 0, or "random": a sign, or a point of the unit circle for a complex matrix. The
      shift is unitary unless f is 0.
    - `transposed`: whether to take the conjugate transpose, which shifts up.

    It is meant as a part of a `product` or `sum`: alone it reads just l neighbouring columns. See
    Pan et al., Section 8.2.
    """

    sublinear: ClassVar[bool] = True

    f: float | str = attrs.field(default=1)
    transposed: bool = attrs.field(default=False, validator=options.boolean())

    @f.validator
    def _check_f(self, _: object, value: Any) -> None:
        known = isinstance(value, numbers.Real | str) and value in (1, -1, 0, "random")
        if not known or isinstance(value, bool):
            raise InputError(f"f must be 1, -1, 0 or 'random', not {value!r}.")

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        cols = _leftmost(shape)
        rows = cols - 1 if self.transposed else cols + 1
        f = drawn.random_scales(1, dtype, rng, None if isinstance(self.f, str) else [self.f])
        values = np.where((rows < 0) | (rows == shape[0]), f, 1)
        return drawn.from_entries(shape, rows % shape[0], cols, values)


@attrs.frozen(kw_only=True)
class HadamardPrimitive:
    """The orthogonal matrix [[I, I], [I, -I]] / sqrt(2), one step of the Hadamard recursion.

    For odd n, the middle index has no partner and is left as it is. It is meant as a factor of a
    `product`: alone it reads just two runs of l neighbouring columns. See Pan et al., Section 8.2.
    """

    sublinear: ClassVar[bool] = True

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        cols, half = _leftmost(shape), (shape[0] + 1) // 2
        partners = np.where(cols < half, cols + half, cols - half)
        paired = partners < shape[0]
        own = np.where(paired, np.where(cols < half, 1, -1) * math.sqrt(0.5), 1)
        values = np.array([own, paired * math.sqrt(0.5)], np.finfo(dtype).dtype)
        rows = np.array([cols, partners % shape[0]])
        return drawn.from_entries(shape, rows, np.tile(cols, 2), values)


def _leftmost(shape: tuple[int, int]) -> Array:
    drawn.require_memory(shape, shape[1] * drawn.ENTRY_BYTES)
    return np.arange(shape[1])
