"""Reading the diagonal, and refusing a matrix that is visibly not positive semidefinite."""

import numpy as np

from sublinalg import InputError, Matrix, linalg
from sublinalg.protocols import Array

_SIDE = 32  # a larger block wastes entries, a smaller one calls


def slack(diagonal: Array, matrix: Matrix) -> float:
    """The largest defect put down to rounding, which small pivots amplify far beyond eps."""
    return float(np.finfo(matrix.dtype).eps ** (1 / 3)) * float(np.abs(diagonal).max())


def refusal(evidence: str) -> InputError:
    return InputError(
        f"pivoted-cholesky needs a Hermitian positive semidefinite matrix, but {evidence}. "
        "Use the default algorithm, or add a nugget if the cause is noise in the entries."
    )


def defects(blocks: Array) -> tuple[float, float]:
    """How far principal submatrices are from Hermitian, and their 2 x 2 ones from semidefinite."""
    roots = np.sqrt(np.maximum(blocks.diagonal(axis1=-2, axis2=-1).real, 0))
    with np.errstate(over="ignore"):
        asymmetry = np.abs(blocks - blocks.swapaxes(-1, -2).conj()).max()
    excess = (np.abs(blocks) - roots[..., None] * roots[..., None, :]).max()
    return float(asymmetry), float(excess)


def require_semidefinite(asymmetry: float, excess: float, allowed: float) -> None:
    if asymmetry > allowed:
        raise refusal(f"an entry differs from its mirror image's conjugate by {asymmetry:.2e}")
    if excess > allowed:
        raise refusal("a 1 x 1 or 2 x 2 principal submatrix has a negative eigenvalue")


def read_diagonal(matrix: Matrix) -> Array:
    """The diagonal in float64, from the diagonal blocks, which are inspected on the way.

    If a function knows its diagonal, only the first block is read.
    """
    n = matrix.shape[0]
    if matrix.shape[1] != n:
        raise InputError(
            f"pivoted-cholesky needs a square matrix, not {n} x {matrix.shape[1]}. "
            "Use the default algorithm."
        )
    known = None if matrix.traits.resident else matrix.diagonal()
    diagonal, worst = np.empty(n), np.zeros(2)
    inspected = matrix if known is None else matrix.part(slice(_SIDE), slice(_SIDE))
    for indices, blocks in inspected.diagonal_blocks(_SIDE):
        worst = np.maximum(worst, defects(blocks))
        diagonal[indices] = blocks.diagonal(axis1=1, axis2=2).real
    diagonal = diagonal if known is None else known.real.astype(np.float64)
    require_semidefinite(worst[0], max(worst[1], -diagonal.min()), slack(diagonal, matrix))
    with np.errstate(over="ignore"):
        linalg.require_representable(np.abs(diagonal).sum(), blocks)
    return np.maximum(diagonal, 0)
