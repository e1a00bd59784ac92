"""The test that a matrix is Hermitian, and the view that relies on it."""

from typing import TypeAlias

import attrs
import numpy as np

from sublinalg import InputError, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg.sources import Source

_Lines: TypeAlias = Array | slice
_PROBES = 8  # a row's skew part then looks a hundredth of its size once in 1e14 times
_LEAST_SKEW = 1e-8  # what computing an inverse or a product may leave; it moves no value by more


def require_hermitian(matrix: Matrix, *, thorough: bool, rng: np.random.Generator) -> None:
    """Compare A G with A^H G, row by row so that no large entry hides the others.

    That takes two passes. Unless `thorough`, a few rows are compared with their columns.
    """
    if matrix.traits.hermitian:
        return
    n, real = matrix.shape[0], np.finfo(matrix.dtype).dtype
    lines: Array | None = np.arange(n)
    if not matrix.traits.cheap_entries:  # an operator need not have an adjoint
        probes = rng.standard_normal((n, 2 * _PROBES), real)
        ours = linalg.multiply(probes.T.astype(matrix.dtype), matrix.matmat(probes))
        theirs, lines = ours.conj().T, None
    elif thorough:
        probes = rng.standard_normal((n, _PROBES), real)
        ours, theirs = matrix.matmat(probes), matrix.rmatmat(probes)
    else:
        lines = linalg.stratified_sample(n, min(linalg.Aim.PROBES, n), rng)[0]
        ours, theirs = matrix.block(lines, slice(None)), matrix.block(slice(None), lines).conj().T
    sizes = np.maximum(linalg.column_norms(ours.T), linalg.column_norms(theirs.T))
    skews, rounding = (
        linalg.column_norms((ours - theirs).T),
        linalg.Rounding.USUAL * np.finfo(real).eps,
    )
    allowed = max(_LEAST_SKEW, float(rounding)) * sizes + float(rounding) * sizes.max() / 10
    if (skews > allowed).any():
        worst = int(np.argmax(skews - allowed))
        where = "it and its adjoint" if lines is None else f"row and column {lines[worst]}"
        raise not_hermitian(where, skews[worst] / sizes[worst])


def not_hermitian(where: str, share: float) -> InputError:
    return InputError(
        f"The matrix is not Hermitian: {where} differ by {share:.1e}, relatively. If that is "
        "noise, give (A + A^H) / 2. For singular values, use approximate."
    )


class Shifted(Source):
    """`A + shift I` for a Hermitian A, which is only ever multiplied from the left."""

    def __init__(self, base: Matrix, shift: float) -> None:
        self.shape, self.dtype, self._base, self._shift = base.shape, base.dtype, base, shift
        by_products = base.traits.cheap_products or base.traits.remote or base.traits.stored
        self.traits = attrs.evolve(
            base.traits, in_place=False, remote=False, cheap_products=by_products, hermitian=True
        )

    def read(self, rows: _Lines, cols: _Lines, block: Array) -> None:
        down, across = (np.r_[lines] for lines in (rows, cols))
        if self.traits.cheap_entries or len(down) >= len(across):
            self._base.block(rows, cols, out=block)
        else:
            block[...] = self._base.block(cols, rows).conj().T
        block[np.equal.outer(down, across)] += self._shift

    def product(self, x: Array, adjoint: bool) -> Array:
        image = self._base.matmat(x)
        image += self._shift * x
        return image
