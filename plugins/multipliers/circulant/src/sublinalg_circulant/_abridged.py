"""The circulant whose two Fourier factors are abridged."""

import cmath

import attrs
import numpy as np
import scipy.fft

from sublinalg import drawn, options
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg_circulant._choices import draw_columns, draw_f, valid_columns, valid_f

_DEEPEST_SUBLINEAR = 8  # a column then touches at most 256 columns of A


@attrs.frozen(kw_only=True)
class AbridgedCirculant:
    """Columns of a unitary f-circulant matrix whose two Fourier factors are abridged.

    The matrix is E^H F^H D F E, for the unitary abridged Fourier matrix F of depth d, a diagonal
    D of random points of the unit circle, and E = diag(f^(i/n)). That is an independent unitary
    f-circulant of size 2^d on each class of indices modulo s = n / 2^d, and it is built in this
    form. For a real matrix, D has the symmetry that makes it real. If 2^d does not divide n, s
    is rounded up and the blocks are smaller, so it is unitary at every n.

    - `depth`: d. From log2(n) on, the matrix is one dense block, which `circulant` applies faster.
    - `f`: 1, -1 or "random", as in `circulant`.
    - `columns`: "random" or "leftmost".

    Reads at most 2^d l columns, and a draw costs O(2^d l); it counts as sublinear up to depth 8. It
    never mixes two classes. Leftmost columns read 2^d runs of neighbours, which is poor on a smooth
    matrix, unless a `permutation` comes first in a `product`. The Hadamard form is the `product` of
    `hadamard`, `diagonal` and `hadamard`, neither scaled nor permuted. See Pan et al., Section 8.5.
    """

    depth: int = attrs.field(default=3, validator=options.integer(1))
    f: float | str = attrs.field(default=1, validator=valid_f)
    columns: str = attrs.field(default="random", validator=valid_columns)

    @property
    def sublinear(self) -> bool:
        return self.depth <= _DEEPEST_SUBLINEAR

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size = shape[0]
        stride = -(-size >> min(int(self.depth), 63))
        drawn.require_memory(shape, -(-size // stride) * shape[1] * drawn.ENTRY_BYTES)
        f = draw_f(self.f, dtype, rng)
        places, classes = np.divmod(draw_columns(self.columns, shape, rng), stride)
        lengths = -((classes - size) // stride)
        parts = []
        for length in np.unique(lengths):  # There are at most two.
            (cols,) = np.nonzero(lengths == length)
            met, blocks = np.unique(classes[cols], return_inverse=True)
            first = _unitary_first_columns(len(met), length, f, dtype, rng)
            lags = np.arange(length) - places[cols, None]
            values = first[blocks[:, None], lags]
            values[lags < 0] *= f
            rows = classes[cols, None] + stride * np.arange(length)
            parts.append((rows.ravel(), np.repeat(cols, length), values.ravel()))
        return drawn.from_entries(shape, *map(np.concatenate, zip(*parts, strict=True)))


def _unitary_first_columns(
    count: int, length: int, f: complex, dtype: np.dtype, rng: np.random.Generator
) -> Array:
    """A row for each of `count` polar factors of Gaussian f-circulants, real if those are."""
    real = np.dtype(dtype).kind != "c"
    gaussian: Array = rng.standard_normal((count, length))
    if not real:
        gaussian = gaussian + 1j * rng.standard_normal((count, length))
    twist = np.exp(1j * cmath.phase(f) * np.arange(length) / length)
    spectrum = scipy.fft.fft(gaussian * twist)
    first: Array = scipy.fft.ifft(spectrum / np.abs(spectrum)) / twist
    return (first.real if real else first).astype(dtype)
