"""The test that a matrix is Hermitian, and the view that relies on it."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sublinalg import InputError, Matrix, as_matrix, linalg
from sublinalg.protocols import Array

_PROBES = 8  # a row's skew part then looks a hundredth of its size once in 1e14 times
_LEAST_SKEW = 1e-8  # what computing an inverse or a product may leave; it moves no value by more


def require_hermitian(matrix: Matrix, *, thorough: bool, rng: np.random.Generator) -> None:
    """Compare A G with A^H G, row by row so that no large entry hides the others.

    That takes two passes. Unless `thorough`, a few rows are compared with their columns.
    """
    if matrix.traits.hermitian:
        return
    n, real = matrix.shape[0], np.finfo(matrix.dtype).dtype
    indices: Array | None = np.arange(n)
    if not matrix.traits.cheap_entries:  # an operator need not have an adjoint
        probes = rng.standard_normal((n, 2 * _PROBES), real)
        ours = linalg.multiply(probes.T.astype(matrix.dtype), matrix.matmat(probes))
        theirs, indices = ours.conj().T, None
    elif thorough:
        probes = rng.standard_normal((n, _PROBES), real)
        ours, theirs = matrix.matmat(probes), matrix.rmatmat(probes)
    else:
        indices = linalg.stratified_sample(n, min(linalg.Aim.PROBES, n), rng)[0]
        along: Any = slice(None)
        if matrix.ledger:  # only where they cross, and the same ones in every run
            along = indices = np.linspace(0, n - 1, len(indices)).astype(np.intp)
        ours, theirs = matrix.block(indices, along), matrix.block(along, indices).conj().T
    sizes = np.maximum(linalg.column_norms(ours.T), linalg.column_norms(theirs.T))
    skews = linalg.column_norms((ours - theirs).T)
    rounding = linalg.Rounding.USUAL * np.finfo(real).eps
    allowed = max(_LEAST_SKEW, float(rounding)) * sizes + float(rounding) * sizes.max() / 10
    if (skews > allowed).any():
        worst = int(np.argmax(skews - allowed))
        where = "it and its adjoint" if indices is None else f"row and column {indices[worst]}"
        raise not_hermitian(where, skews[worst] / sizes[worst])


def not_hermitian(where: str, share: float) -> InputError:
    return InputError(
        f"The matrix is not Hermitian: {where} differ by {share:.1e}, relatively. If that is "
        "noise, give (A + A^H) / 2. For singular values, use approximate."
    )


def shifted(matrix: Matrix, shift: float) -> Matrix:
    """`A + shift I` for a Hermitian A, which need have no adjoint. It is known by its products."""
    if matrix.traits.cheap_entries and not shift:
        return matrix

    def product(x: Array) -> Array:
        return np.asarray(matrix.matmat(x) + shift * x)

    operator: Any = LinearOperator
    products = dict.fromkeys(("matvec", "rmatvec", "matmat", "rmatmat"), product)
    return as_matrix(operator(matrix.shape, dtype=matrix.dtype, **products))
