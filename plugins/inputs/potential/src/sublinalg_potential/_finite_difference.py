"""The discrete Poisson kernel of a square."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.fft

from sublinalg import InputError, Matrix, as_matrix, options
from sublinalg.protocols import Array

_LARGEST = 10_000  # it takes a sparse factorization, and is held in memory
_FITTED_GAPS = {160: 9, 400: 17, 800: 17, 1200: 20, 1600: 21, 3200: 29}


def _default_gap(n: int) -> int:
    """The fitted gaps, interpolated; centred below them, and growing like sqrt(n) above."""
    sizes, gaps = zip(*_FITTED_GAPS.items(), strict=True)
    fitted = np.interp(n, sizes, gaps) * math.sqrt(max(n / sizes[-1], 1))
    centred = (n // 4 - n // 8 - 1) // 2
    return min(round(float(fitted)), centred)


def _ring(corner: int, side: int) -> tuple[Array, Array]:
    """The coordinates of a square's nodes, anticlockwise from its lower left corner."""
    steps = np.arange(side)
    x = corner + np.concatenate([steps, np.full(side, side), side - steps, np.zeros(side, int)])
    return x, np.roll(x, side)


def _from_lower_edge(x: Array, y: Array, grid: int) -> Array:
    """The values at the nodes (x, y) due to a 1 at each node (p, 0), by a sine series."""
    width = grid + 1
    angles = np.arange(1, width) * (math.pi / width)
    rates = 2 * np.arcsinh(np.sin(angles / 2))
    # sinh(rate (width - y)) / sinh(rate width), in a form that cannot overflow
    with np.errstate(under="ignore"):
        modes = np.exp(-np.outer(y, rates)) * np.expm1(-2 * np.outer(width - y, rates))
        modes *= np.sin(np.outer(x, angles)) / (width * np.expm1(-2 * width * rates))
    values: Array = scipy.fft.dst(modes, type=1, overwrite_x=True)
    return values


@attrs.frozen(kw_only=True)
class FiniteDifference:
    """A block of the inverse five-point Laplacian: a stand-in for the paper's matrix.

    The grid has the nodes 1..N in each direction, N = `n` / 4. The matrix maps values at the n
    boundary nodes to the discrete harmonic function on a square ring, whose side is N // 2 + 2
    and whose lower left corner is (`gap`, `gap`). Rows and columns run anticlockwise from the
    lower left. If 8 divides n, the shape is (n / 2 + 8) x n.

    The paper gives shapes and ranks but no geometry. At its six sizes the default `gap` was fitted
    to those ranks, so agreement with them is no evidence that this is the same matrix.

    It takes O(n^2 log n) flops and is held in memory; `n` is a multiple of 4 from 20 to 10,000.
    """

    sublinear: ClassVar[bool] = False

    n: int = attrs.field(default=800, validator=options.integer(20))
    gap: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(options.integer(1))
    )

    def __attrs_post_init__(self) -> None:
        if self.n > _LARGEST:
            raise InputError(
                f"n={self.n} is too large: this matrix is held in memory. "
                f"Use n <= {_LARGEST}, or laplacian."
            )
        if self.n % 4:
            raise InputError(
                f"n must be a multiple of 4, such as {self.n - self.n % 4}, not {self.n}."
            )
        widest = self.n // 4 - self._side
        if self.gap is not None and self.gap > widest:
            raise InputError(f"gap={self.gap} puts the ring off the grid. Use gap <= {widest}.")

    @property
    def _side(self) -> int:
        return int(self.n) // 8 + 2

    def generate(self, rng: Any = None) -> Matrix:
        """The matrix, in memory. It is not random."""
        n = int(self.n)
        grid = n // 4
        x, y = _ring(int(self.gap or _default_gap(n)), self._side)
        entries = np.empty((len(x), n))
        for edge in np.hsplit(entries, 4):
            edge[...] = _from_lower_edge(x, y, grid)
            x, y = y, grid + 1 - x  # a quarter turn brings the next edge to the bottom
        return as_matrix(entries)
