"""Chains of Givens rotations, applied by a banded solve."""

from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.linalg import get_lapack_funcs

from sublinalg import drawn, options
from sublinalg.protocols import Array, DrawnMultiplier, Multiplier
from sublinalg_rotations._factors import draw_with_transform, optional_multiplier


@attrs.frozen(kw_only=True)
class Givens:
    """Random columns of a unitary product of chains of Givens rotations.

    The matrix is D_1 P_1 G_1 ... D_k P_k G_k D, where each G is a chain of n - 1 rotations of
    coordinates (i, i + 1) by uniform angles, each P is a random permutation, and each D is a
    diagonal of random signs, or of points of the unit circle for a complex matrix.

    - `chains`: k.
    - `transform`: a multiplier that follows as the last factor and chooses the columns, such as
      `fourier`, whole or abridged.

    Reads all n columns, at O(k n) flops a row. A chain's entries halve, typically, with each step
    from its diagonal, so without a `transform` a few chains weigh only a few columns much, and can
    miss what is confined to the others. See Pan et al., Section 8.8.
    """

    sublinear: ClassVar[bool] = False

    chains: int = attrs.field(default=2, validator=options.integer(1))
    transform: Multiplier | None = attrs.field(default=None, converter=optional_multiplier)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return draw_with_transform(self._columns, self.transform, shape, dtype, rng)

    def _columns(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size = shape[0]
        drawn.require_memory(shape, self.chains * size * drawn.ENTRY_BYTES)
        chains = [_Chain(size, dtype, rng) for _ in range(self.chains)]
        units = drawn.random_scales(size, dtype, rng)

        def from_right(x: Array) -> Array:
            for chain in chains:
                x = chain.from_right(x)
            result: Array = x * units
            return result

        def from_left(x: Array) -> Array:
            x = x * units[:, None]
            for chain in reversed(chains):
                x = chain.from_left(x)
            return x

        cols = np.sort(rng.choice(size, shape[1], replace=False))
        return drawn.from_transform(
            size, dtype, from_right=from_right, from_left=from_left, cols=cols
        )


class _Chain:
    """D P G. Each rotation hands one coordinate to the next, which is a bidiagonal solve:

    G = diag(1, c) (I - S)^-1 diag(c, 1) - S^T, where S has the sines just above its diagonal.
    """

    def __init__(self, size: int, dtype: np.dtype, rng: np.random.Generator) -> None:
        angles = rng.uniform(0, 2 * np.pi, size - 1)
        real = np.finfo(dtype).dtype
        self._sines = np.sin(angles).astype(real)
        self._cosines = np.pad(np.cos(angles), 1, constant_values=1).astype(real)
        self._band = np.zeros((2, size), real, order="F")
        self._band[1, :-1] = -self._sines
        self._order, self._units = rng.permutation(size), drawn.random_scales(size, dtype, rng)

    def from_right(self, x: Array) -> Array:
        x = x.take(self._order, axis=1) * self._units
        result = self._solve(x * self._cosines[:-1], "N")
        result *= self._cosines[1:]
        result[:, :-1] -= x[:, 1:] * self._sines
        return result

    def from_left(self, x: Array) -> Array:
        rotated = self._solve(x.T * self._cosines[1:], "T")
        rotated *= self._cosines[:-1]
        rotated[:, 1:] -= x.T[:, :-1] * self._sines
        result = np.empty_like(rotated)
        result[:, self._order] = rotated * self._units
        return result.T

    def _solve(self, rows: Array, trans: str) -> Array:
        if rows.size == 0:
            return rows
        tbtrs: Any = get_lapack_funcs("tbtrs", (self._band, rows))
        solved: Array = tbtrs(self._band, rows.T, "L", trans, "U", overwrite_b=True)[0]
        return solved.T
