"""The dense families, which are applied by FFT."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import drawn
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg_circulant._choices import (
    draw_columns,
    draw_entries,
    draw_f,
    valid_columns,
    valid_entries,
    valid_f,
)
from sublinalg_circulant._convolution import Convolution


@attrs.frozen(kw_only=True)
class Circulant:
    """Columns of a random f-circulant matrix, applied by FFT.

    Entry (i, j) is v[i - j] on and below the diagonal, and f v[n + i - j] above it.

    - `entries`: v is real, standard "gaussian" or random "signs".
    - `f`: 1 for a circulant, -1 for a skew-circulant, or "random": a point of the unit circle for
      a complex matrix, and a sign for a real one.
    - `columns`: "random" or "leftmost".

    Reads all n columns, at O(n log n) flops a row. Leftmost columns are adjacent shifts of one
    vector, which a smooth matrix can hardly tell apart: they can lose several digits. A square draw
    of signs can be singular. See Pan et al., Section 8.4.
    """

    sublinear: ClassVar[bool] = False

    entries: str = attrs.field(default="gaussian", validator=valid_entries)
    f: float | str = attrs.field(default=1, validator=valid_f)
    columns: str = attrs.field(default="random", validator=valid_columns)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        drawn.require_memory(shape, shape[0] * drawn.ENTRY_BYTES)
        first = draw_entries(self.entries, shape[0], dtype, rng)
        square = Convolution(first, draw_f(self.f, dtype, rng) * first[1:])
        return _select(square, self.columns, shape, rng)


@attrs.frozen(kw_only=True)
class Toeplitz:
    """Columns of a random Toeplitz matrix, applied by FFT.

    Entry (i, j) is t[i - j], for 2 n - 1 independent real values t.

    - `entries`: t is standard "gaussian" or random "signs".
    - `columns`: "random" or "leftmost".

    Reads all n columns, at O(n log n) flops a row. As with `circulant`, leftmost columns can lose
    several digits on a smooth matrix. See Pan et al., Section 11.2.
    """

    sublinear: ClassVar[bool] = False

    entries: str = attrs.field(default="gaussian", validator=valid_entries)
    columns: str = attrs.field(default="random", validator=valid_columns)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        drawn.require_memory(shape, shape[0] * drawn.ENTRY_BYTES)
        size = shape[0]
        values = draw_entries(self.entries, 2 * size - 1, dtype, rng)
        return _select(Convolution(values[:size], values[size:]), self.columns, shape, rng)


@attrs.frozen(kw_only=True)
class BlockCirculant:
    """Columns of a 2 x 2 block matrix of random circulants, applied by FFT.

    The matrix is [[U, V], [V, -U]] D / sqrt(n), for independent real circulants U and V and a
    diagonal D of random signs. For odd n, the last row and column of the next size are dropped.

    - `entries`: the first columns of U and V are standard "gaussian" or random "signs".
    - `columns`: "random" or "leftmost".

    Reads all n columns, at O(n log n) flops a row. Columns have about unit length but are not
    orthogonal. As with `circulant`, leftmost ones can lose several digits on a smooth matrix. See
    Pan et al., Section 8.8.
    """

    sublinear: ClassVar[bool] = False

    entries: str = attrs.field(default="gaussian", validator=valid_entries)
    columns: str = attrs.field(default="random", validator=valid_columns)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        drawn.require_memory(shape, shape[0] * drawn.ENTRY_BYTES)
        size = shape[0]
        u, v = draw_entries(self.entries, (2, (size + 1) // 2), dtype, rng) / math.sqrt(size)
        square = _Blocks(u, v, draw_entries("signs", size, dtype, rng))
        return _select(square, self.columns, shape, rng)


class _Blocks:
    """With W = U + iV, a real (a, b) @ [[U, V], [V, -U]] is the two parts of (a - ib) @ W."""

    def __init__(self, u: Array, v: Array, signs: Array) -> None:
        first = u + 1j * v
        self._both, self._half = Convolution(first, first[1:]), len(first)
        self._signs, self.dtype = signs, signs.dtype

    def from_right(self, x: Array) -> Array:
        result: Array = self._mix(x, transpose=False) * self._signs
        return result

    def from_left(self, x: Array) -> Array:
        return self._mix(x.T * self._signs, transpose=True).T

    def _mix(self, rows: Array, transpose: bool) -> Array:
        if np.iscomplexobj(rows):
            return self._mix(rows.real, transpose) + 1j * self._mix(rows.imag, transpose)
        half, rest = self._half, rows.shape[1] - self._half
        packed = rows[:, :half].astype(np.result_type(rows, self._both.dtype))
        packed.imag[:, :rest] = -rows[:, half:]
        mixed = self._both.from_left(packed.T).T if transpose else self._both.from_right(packed)
        return np.hstack([mixed.real, mixed.imag[:, :rest]])


def _select(
    square: Convolution | _Blocks, columns: str, shape: tuple[int, int], rng: np.random.Generator
) -> DrawnMultiplier:
    return drawn.from_transform(
        shape[0],
        square.dtype,
        from_right=square.from_right,
        from_left=square.from_left,
        cols=draw_columns(columns, shape, rng),
    )
