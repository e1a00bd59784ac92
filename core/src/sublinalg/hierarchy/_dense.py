"""LAPACK's factorizations, for a form that is one large block."""

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg.hierarchy._form import Form, in_runs
from sublinalg.linalg._products import blas, lapack


class Dense:
    """Cholesky's if the block is positive definite, and otherwise LU with partial pivoting."""

    def __init__(self, form: Form) -> None:
        self._form, block = form, form.diagonal[0]
        # LAPACK gets the transpose if that is what lies in its order.
        self._turned = not block.flags.f_contiguous
        own = block.T if self._turned else block
        self._factor, self._swaps, failed = np.empty(own.shape, own.dtype, "F"), None, True
        in_runs(lambda cols: np.copyto(self._factor[:, cols], own[:, cols]), own.T)
        if _is_hermitian(own):
            potrf = lapack("potrf", own)
            failed = potrf(self._factor, lower=True, overwrite_a=True, clean=False)[1]
            if failed:
                self._factor[...] = own
        if failed:
            self._swaps = lapack("getrf", own)(self._factor, overwrite_a=True)[1]
        self.is_definite = not failed

    @property
    def smallest_pivot(self) -> float:
        return float(np.abs(self._factor.diagonal()).min()) ** (1 + self.is_definite)

    def slogdet(self) -> tuple[complex, float]:
        pivots = self._factor.diagonal()
        logarithm = float(np.log(np.abs(pivots), dtype=np.float64).sum())
        if self._swaps is None:
            return 1 + 0j, 2 * logarithm
        turns = np.count_nonzero(self._swaps != np.arange(len(pivots)))
        phase = complex(np.prod(np.sign(pivots), dtype=complex)) * (-1) ** int(turns)
        return phase / abs(phase), logarithm

    def solve(self, b: Array) -> Array:
        b = b[self._form.order]
        if self._swaps is None:
            b = b.conj() if self._turned else b
            return self._placed(scipy.linalg.cho_solve((self._factor, True), b, check_finite=False))
        factors = self._factor, self._swaps
        x = scipy.linalg.lu_solve(factors, b, trans=1 if self._turned else 0, check_finite=False)
        return self._form.from_slots(x[None])

    def whitened(self, z: Array) -> Array:
        """R^-1 z, where R^H R is the block."""
        x = scipy.linalg.solve_triangular(
            self._factor, z, trans="C", lower=True, check_finite=False
        )
        return self._placed(x)

    def _placed(self, x: Array) -> Array:
        """In the caller's order. A Hermitian block's transpose gave the conjugate."""
        return self._form.from_slots((x.conj() if self._turned else x)[None])


def _is_hermitian(block: Array) -> bool:
    """To rounding, by two products, which take far less than a comparison across the diagonal."""
    x = np.random.default_rng(0).standard_normal(len(block)).astype(block.dtype)
    image, other = (blas("gemv", block)(1, block, x, trans=trans) for trans in (0, 2))
    level = linalg.Rounding.USUAL * float(np.finfo(block.dtype).eps)
    return linalg.norm(image - other) <= level * linalg.norm(image)
