"""The four families, each a choice of columns of P D T."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import InputError, drawn, options
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg_butterfly._drawn import draw_columns
from sublinalg_butterfly._recursive import draw_recursively
from sublinalg_butterfly._transforms import AbridgedFourier, AbridgedHadamard, Butterfly

_DEEPEST_SUBLINEAR = 8  # a column then touches at most 256 columns of A
_WHOLE = 63  # a depth that no size reaches


@attrs.frozen(kw_only=True)
class _Abridged:
    depth: int = attrs.field(default=3, validator=options.integer(1))
    scaled: bool = attrs.field(default=True, validator=options.boolean())
    permuted: bool = attrs.field(default=True, validator=options.boolean())
    recursive: bool = attrs.field(default=False, validator=options.boolean())
    scales: tuple[float, ...] | None = drawn.scales_field()
    columns: str = attrs.field(default="leftmost", validator=options.choice(["leftmost", "random"]))

    def __attrs_post_init__(self) -> None:
        if self.scales is not None and not self.scaled:
            raise InputError("scales has no effect unless scaled is true. Drop one of the two.")

    @property
    def sublinear(self) -> bool:
        return self.depth <= _DEEPEST_SUBLINEAR

    def _draw(
        self, butterfly: Butterfly, count: int, rng: np.random.Generator, gain: float = 1
    ) -> DrawnMultiplier:
        def scales(length: int) -> Array:
            values = self.scales if self.scaled else [1]
            return gain * drawn.random_scales(length, butterfly.dtype, rng, values)

        size = butterfly.size
        recursive = self.recursive and (self.scaled or self.permuted)
        stored = min(butterfly.width * count, size) * (butterfly.depth if recursive else 1)
        drawn.require_memory((size, count), stored * drawn.ENTRY_BYTES)
        if self.columns == "random" and count < size:
            cols = np.sort(rng.choice(size, count, replace=False))
        else:
            cols = np.arange(count)
        draw = draw_recursively if recursive else draw_columns
        return draw(butterfly, cols, scales, self.permuted, rng)


@attrs.frozen(kw_only=True)
class Hadamard(_Abridged):
    """Columns of an abridged Hadamard matrix, scaled and permuted at random.

    The matrix is P D kron(H, I) / 2^(d/2), for the Hadamard matrix H of order 2^d, a diagonal D of
    random signs and a random permutation P. Where 2^d does not divide n, an index without a
    partner skips that step of the recursion, so the columns are orthonormal at every n.

    - `depth`: d. Beyond log2(n) it changes nothing.
    - `scaled`, `permuted`: whether D and P are there. They give AH, ASH, APH and ASPH.
    - `recursive`: whether every step has a D and a P of its own: T = P D H_1 diag(T', T''), for
      the `hadamard-primitive` H_1 and independent T' and T'' of depth d - 1.
    - `scales`: real values from which to draw D uniformly instead, such as -4 to 4. The columns
      are then not orthonormal, and a zero hides a column of the matrix.
    - `columns`: "leftmost" or "random".

    Reads at most 2^d l columns; it counts as sublinear up to depth 8. A draw costs O(2^d l), and at
    most O(d n), as does a row of a product. It misses whatever is confined to the other columns.
    Unpermuted leftmost columns read 2^d runs of neighbours, which is poor on a smooth matrix. See
    Pan et al., Section 8.3.
    """

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return self._draw(_hadamard(shape[0], self.depth, dtype), shape[1], rng)


@attrs.frozen(kw_only=True)
class Fourier(_Abridged):
    """Columns of an abridged Fourier matrix, scaled and permuted at random.

    The matrix is P D F, for d steps F of the FFT, a diagonal D of random points of the unit circle
    and a random permutation P. With s = n / 2^d, row c + 2^d p of F has exp(2 pi i c j / n) /
    2^(d/2) in the columns j = p + q s. Where 2^d does not divide n, s is rounded up and the
    blocks are shorter, so the columns are orthonormal at every n. It is complex even for a real
    matrix.

    The options, the cost and the failures are those of `hadamard`. `scaled` and `permuted` give AF,
    ASF, APF and ASPF. From `depth` log2(n) on, F is the unitary DFT. In the `recursive` form, T''
    is multiplied by the step's twiddle factors. See Pan et al., Section 8.3.
    """

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return self._draw(_fourier(shape[0], self.depth, dtype), shape[1], rng)


@attrs.frozen(kw_only=True)
class SRHT:
    """The subsampled randomized Hadamard transform.

    It is sqrt(n / l) times l random columns of D H, for random signs D and the orthogonal Hadamard
    matrix H, so that E[B B^H] = I. If n is no power of two, H is that of `hadamard` at full depth,
    whose entries differ in size, and its rows are permuted at random.

    Reads all n columns, at O(n log n) flops a row. The worst matrices of rank r need l of order r
    log r. See Tropp (2011).
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        family = _Abridged(permuted=int(size).bit_count() > 1, columns="random")
        return family._draw(_hadamard(size, _WHOLE, dtype), count, rng, math.sqrt(size / count))


@attrs.frozen(kw_only=True)
class SRFT:
    """The subsampled randomized Fourier transform.

    It is sqrt(n / l) times l random columns of D F, for a diagonal D of random points of the unit
    circle and the unitary DFT F, so that E[B B^H] = I. It is complex even for a real matrix.

    Reads all n columns, at O(n log n) flops a row. The worst matrices of rank r need l of order r
    log r. See Woolfe et al. (2008).
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        family = _Abridged(permuted=False, columns="random")
        return family._draw(_fourier(size, _WHOLE, dtype), count, rng, math.sqrt(size / count))


def _hadamard(size: int, depth: int, dtype: np.dtype) -> Butterfly:
    return AbridgedHadamard(size, depth, np.finfo(dtype).dtype)


def _fourier(size: int, depth: int, dtype: np.dtype) -> Butterfly:
    return AbridgedFourier(size, depth, np.result_type(dtype, np.complex64))
