"""Products of Householder reflections, dense or sparse."""

import attrs
import numpy as np
from scipy.linalg import solve_triangular

from sublinalg import drawn, linalg, options
from sublinalg.protocols import Array, DrawnMultiplier, Multiplier
from sublinalg_rotations._factors import draw_with_transform, optional_multiplier

_WIDEST_SUBLINEAR = 256  # columns of A that one column touches, as for `hadamard`


@attrs.frozen(kw_only=True)
class Householder:
    """Random columns of a unitary product of Householder reflections, dense or sparse.

    The matrix is D P_0 R_1 P_1 ... R_k P_k, where each R is I - 2 w w^T / (w^T w) for a real
    Gaussian w, each P is a random permutation, and D is a diagonal of random signs, or of points
    of the unit circle for a complex matrix.

    - `reflections`: k.
    - `nonzeros`: q, to make each w sparse; by default it is dense. One sparse reflection would
      leave nearly every column as it is, so each R is then n / q of them on disjoint coordinates.
    - `transform`: a multiplier that follows as the last factor and chooses the columns, such as
      `fourier`, whole or abridged.

    The dense form reads all n columns, at O(k n) flops a row. It is a signed permutation plus a
    matrix of rank k, so for k far below l it does little more than sample. The sparse form reads at
    most q^k columns for each in the support of `transform`, or q^k l without one, and a draw costs
    O(k) times that. It counts as sublinear up to q^k = 256, and misses whatever is confined to the
    other columns. See Pan et al., Section 8.8.
    """

    reflections: int = attrs.field(default=2, validator=options.integer(1))
    nonzeros: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(options.integer(2))
    )
    transform: Multiplier | None = attrs.field(default=None, converter=optional_multiplier)

    @property
    def sublinear(self) -> bool:
        if self.nonzeros is None or int(self.nonzeros) ** int(self.reflections) > _WIDEST_SUBLINEAR:
            return False
        return self.transform is None or bool(getattr(self.transform, "sublinear", False))

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return draw_with_transform(self._columns, self.transform, shape, dtype, rng)

    def _columns(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, real = shape[0], np.finfo(dtype).dtype
        if self.nonzeros is None:
            stored = (size + self.reflections) * self.reflections
            drawn.require_memory(shape, 16 * stored + size * drawn.ENTRY_BYTES)
            reflected = _dense(self.reflections, shape, real, rng)
        else:
            width = int(min(self.nonzeros, size))
            reach = min(width ** int(self.reflections) * shape[1], size)
            drawn.require_memory(shape, self.reflections * reach * drawn.ENTRY_BYTES)
            reflected = _sparse(self.reflections, width, shape, real, rng)
        count = reflected.shape[0]
        rows, units = rng.choice(size, count, replace=False), drawn.random_scales(count, dtype, rng)
        scatter = drawn.from_entries((size, count), rows, np.arange(count), units)
        return drawn.product(scatter, reflected)


def _dense(
    reflections: int, shape: tuple[int, int], real: np.dtype, rng: np.random.Generator
) -> DrawnMultiplier:
    """R_1 ... R_k = I - W T^-1 W^T, where T is the upper triangle of W^T W, its diagonal halved.

    A permuted Gaussian vector is Gaussian, so the permutations between them can be left out.
    """
    vectors = rng.standard_normal((reflections, shape[0])).astype(real, copy=False).T
    triangle = np.triu(linalg.multiply(vectors.T, vectors))
    triangle[np.diag_indices(reflections)] /= 2

    def reflect(x: Array, transpose: bool) -> Array:
        weights = linalg.multiply(vectors.T, x)
        weights = solve_triangular(triangle, weights, "T" if transpose else "N", check_finite=False)
        result: Array = x - linalg.multiply(vectors, weights)
        return result

    return drawn.from_transform(
        shape[0],
        real,
        from_right=lambda x: reflect(x.T, transpose=True).T,
        from_left=lambda x: reflect(x, transpose=False),
        cols=rng.choice(*shape, replace=False),
    )


def _sparse(
    reflections: int, width: int, shape: tuple[int, int], real: np.dtype, rng: np.random.Generator
) -> DrawnMultiplier:
    """Columns of R_1 P_1 ... R_k P_k without their zero rows, which a permutation will place."""
    size, count = shape
    if reflections > 1:  # Halving keeps the nesting shallow.
        right = _sparse(reflections // 2, width, shape, real, rng)
        left = _sparse(reflections - reflections // 2, width, (size, right.shape[0]), real, rng)
        return drawn.product(left, right)
    blocks, places = np.divmod(rng.choice(size, count, replace=False), width)
    met, blocks = np.unique(blocks, return_inverse=True)
    # Only the matrix's last block can be short, and it comes last here too.
    height = len(met) * width - max((int(met.max(initial=0)) + 1) * width - size, 0)
    owners = np.arange(height) // width
    w = rng.standard_normal(height)
    w = (w / np.sqrt(np.bincount(owners, w * w))[owners]).astype(real)
    chosen, cols = blocks * width + places, np.arange(count)
    projection = drawn.product(
        drawn.from_entries((height, len(met)), np.arange(height), owners, w),
        drawn.from_entries((len(met), count), blocks, cols, w[chosen]),
    )
    identity = drawn.from_entries((height, count), chosen, cols, np.ones(count, real))
    return drawn.signed_sum([identity, projection], [1, -2])
