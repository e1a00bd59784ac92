"""A least-squares refit of the cross's core, from one random submatrix."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_adaptive._factor import Factor

_ROWS_PER_TERM = 4  # 16 entries for each unknown, so that the refit does not fit noise


class Survey:
    """The D for which U (I + D) V^T best fits the pivots and a random submatrix beyond them.

    Interpolation magnifies what the factors miss, and most of that error lies in their own span,
    where a fit to many more entries than terms removes it: by a factor of 2 to 3 as a rule. The
    submatrix is also a finer net than whole rows are for an error confined to a small patch, as
    between the pivots of a kernel that is not smooth.
    """

    def __init__(self, left: Factor, right: Factor, rng: np.random.Generator) -> None:
        self.rank = len(left.pivots)
        count = max(math.isqrt(left.size + right.size), _ROWS_PER_TERM * self.rank)
        (rows, row_scales), (cols, col_scales) = (_sample(f, count, rng) for f in (left, right))
        u, v = left.array[rows] * row_scales, right.array[cols] * col_scales
        residual = left.matrix.block(rows, cols)
        residual *= row_scales
        residual *= col_scales.T
        linalg.subtract_product(residual, u, v.T)
        self.unfitted_error = linalg.norm(residual)

        (u_basis, u_triangle), (v_basis, v_triangle) = (
            linalg.tall_qr(side, accuracy=1e-4) for side in (u, v)
        )
        inside = linalg.multiply(linalg.adjoint_multiply(u_basis, residual), v_basis.conj())
        linalg.subtract_product(residual, linalg.multiply(u_basis, inside), v_basis.T)
        self.correction = solve_both_sides(u_triangle, inside, v_triangle)
        core = linalg.multiply(u_triangle, v_triangle.T) + inside
        self.values: Array = linalg.singular_values(core) if self.rank else np.zeros(0)
        """The refitted approximation's singular values, roughly."""
        sizes = linalg.column_norms(residual)
        self.error = linalg.norm(sizes)
        self.worst_cols: Array = cols[self.rank :][np.argsort(-sizes[self.rank :])]


def _sample(factor: Factor, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The pivots and other indices, with the scales that make sums of squares unbiased."""
    others, weights = linalg.stratified_sample(
        factor.size, min(count, factor.size // 3), rng, exclude=factor.pivots
    )
    scales = np.sqrt(np.concatenate([np.ones(len(factor.pivots)), weights]))
    return np.concatenate([factor.pivots, others]), scales.astype(factor.array.real.dtype)[:, None]


def solve_both_sides(left: Array, target: Array, right: Array) -> Array:
    """The D with `left @ D @ right.T = target`, but for directions that would magnify rounding."""
    cutoff = math.sqrt(np.finfo(target.dtype).eps)
    half = linalg.least_squares(left, target, cutoff=cutoff)
    return linalg.least_squares(right, half.T, cutoff=cutoff).T
