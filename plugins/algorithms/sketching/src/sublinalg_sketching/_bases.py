"""From a sketch to a basis: the stage that both algorithms share."""

import numpy as np
import scipy.linalg

from sublinalg import AlgorithmFailure, Matrix, linalg
from sublinalg.protocols import Array


def in_field_of(matrix: Matrix, sketch: Array) -> Array:
    """`sketch`; or for a real matrix under a complex H, the sketch by Re H + Im H.

    That turns a Fourier transform into Hartley's. The two parts side by side would be twice as wide
    as a real multiplier's sketch, and so would win any comparison.
    """
    if matrix.dtype.kind == "c" or sketch.dtype.kind != "c":
        return sketch
    return np.asarray(sketch.real + sketch.imag)


def numerical_rank(sizes: Array, scale: float = 0.0) -> int:
    """How many singular values, or pivots, stand above the rounding of the largest or `scale`."""
    return int(np.count_nonzero(sizes > 4 * np.finfo(sizes.dtype).eps * sizes.max(initial=scale)))


def require_rank(found: int, rank: int, what: str) -> None:
    if found < rank:
        raise AlgorithmFailure(
            f"{what} has numerical rank {found}, below rank={rank}. The matrix may have that "
            "rank too; if not, try another seed, more oversampling or a denser multiplier."
        )


def range_basis(sketch: Array, variant: str, rank: int | None, *, strict: bool = True) -> Array:
    """Orthonormal columns for the sketch's numerical range (a) or its top `rank` directions (b)."""
    q, triangle = linalg.tall_qr(sketch, overwrite=True)
    u, values, _ = linalg.svd(triangle)
    if strict and rank is not None:
        require_rank(numerical_rank(values), rank, "The sketch A H")
    if variant == "b" and rank is not None:
        return linalg.multiply(q, u[:, :rank])
    # Pivoting on the triangle gives the sketch's own pivoted QR, at a fraction of the cost.
    rotation, pivoted, _ = scipy.linalg.qr(triangle, mode="economic", pivoting=True)
    width = max(numerical_rank(np.abs(pivoted.diagonal())), numerical_rank(values))
    return linalg.multiply(q, rotation[:, :width])
