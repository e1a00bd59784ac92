"""The spectral norms of a matrix and of its residual, from products alone."""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sublinalg import AccuracyWarning, Matrix, linalg
from sublinalg.protocols import Approximation, Array

_Product: TypeAlias = Callable[[Array], Array]

_ACCURACY = 1e-4  # relative; an error is quoted to three digits
_BLOCK, _KEPT, _WIDEST = 6, 18, 48  # vectors: three blocks are kept, and eight held
_MOST_STEPS = 300  # a safeguard against a spectrum that is flat at the top
_NOISE = 32  # of a product, in units of eps times the matrix's norm


def spectral(
    matrix: Matrix, approximation: Approximation, rng: np.random.Generator
) -> tuple[float, float, Array]:
    """The two norms, and the moduli in the residual's top right singular vector."""
    wide = np.result_type(matrix.dtype, np.float64)
    if min(matrix.shape) <= _WIDEST:  # no larger than the Krylov basis would be
        dense = matrix.to_dense().astype(wide, copy=False)
        _, values, vh = linalg.svd(dense - approximation.block(slice(None), slice(None)))
        return float(linalg.svd(dense)[1][0]), float(values[0]), values[0] * np.abs(vh[0])

    start = rng.standard_normal((matrix.shape[1], _BLOCK)).astype(wide)
    size, _ = _largest(matrix.matmat, matrix.rmatmat, start, 0.0)
    # Products with a double-precision block are in double, unless an operator does otherwise.
    eps = float(np.finfo(wide if matrix.traits.cheap_entries else matrix.dtype).eps)
    missed, vector = _largest(
        lambda x: matrix.matmat(x) - approximation.matmat(x),
        lambda y: matrix.rmatmat(y) - approximation.rmatmat(y),
        start,
        _NOISE * eps * size,
    )
    return size, missed, np.abs(vector)


def _largest(
    forward: _Product, adjoint: _Product, start: Array, noise: float
) -> tuple[float, Array]:
    """The top singular value, and its right vector of that length, by restarted block Lanczos.

    ARPACK would take a pass over the matrix for each single vector, square the norm, and never
    converge on a residual that is only rounding.
    """
    basis = linalg.tall_qr(start)[0]
    image = forward(basis)
    for _ in range(_MOST_STEPS):
        q, triangle = linalg.tall_qr(image)
        u, values, vh = linalg.svd(triangle)
        rotation = vh.conj().T
        back = adjoint(linalg.multiply(q, u[:, :_BLOCK]))
        misfit = back - linalg.multiply(basis, rotation[:, :_BLOCK] * values[:_BLOCK])
        if linalg.norm(misfit[:, 0]) <= _ACCURACY * values[0] + noise:
            break
        if basis.shape[1] + _BLOCK > _WIDEST:
            basis, image = (linalg.multiply(part, rotation[:, :_KEPT]) for part in (basis, image))
        # One QR of both keeps the new vectors orthogonal to the old, whatever the misfit's rank.
        fresh = linalg.tall_qr(np.hstack([basis, misfit]))[0][:, -_BLOCK:]
        basis, image = np.hstack([basis, fresh]), np.hstack([image, forward(fresh)])
    else:
        warnings.warn(
            f"The spectral norm had not settled after {_MOST_STEPS} steps, and may be too low. "
            "Use norm='frobenius', or make the operator's products more accurate.",
            AccuracyWarning,
            stacklevel=2,
        )
    return linalg.norm(back[:, 0]), back[:, 0]
