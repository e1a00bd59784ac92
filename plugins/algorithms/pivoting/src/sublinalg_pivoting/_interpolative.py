"""The interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin), by LAPACK."""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from sublinalg.protocols import Array

_GRAM_MARGIN = 64  # in units of eps: how far a squared threshold must clear a Gram matrix's noise
_LEAST_STAGE = 1e-8  # of the largest square; a stage that stopped sooner would gain too little


class Interpolator:
    """Writes the columns of a sample in terms of a few of them, for many samples of one dtype.

    A sample is an array in Fortran order, scaled so that squares neither overflow nor, where they
    matter, underflow. The object holds LAPACK's routines, which are slow to look up.
    `among_threads` takes NumPy's products, which release the interpreter lock as SciPy's do not.
    """

    def __init__(self, dtype: np.dtype[Any], *, among_threads: bool = False) -> None:
        self._among_threads = among_threads
        blas: Any = functools.partial(get_blas_funcs, dtype=dtype)
        lapack: Any = functools.partial(get_lapack_funcs, dtype=dtype)
        self._gemm, self._trsm, self._nrm2 = blas(("gemm", "trsm", "nrm2"))
        self._herk = blas("herk" if dtype.kind == "c" else "syrk")
        self._pstrf, self._geqrt, self._gemqrt = lapack(("pstrf", "geqrt", "gemqrt"))
        self._adjoint = "C" if dtype.kind == "c" else "T"
        self._noise = _GRAM_MARGIN * float(np.finfo(dtype).eps)

    def norm(self, sample: Array) -> float:
        """The Frobenius norm."""
        flat = sample.ravel("K")
        return float(self._nrm2(flat)) if flat.size else 0.0

    def fit(self, sample: Array, error: float, cap: int) -> tuple[Array, Array, float]:
        """Pivots, and the X with `sample[:, pivots[k:]] ~ sample[:, pivots[:k]] @ X`; its error.

        k is the least rank, up to `cap`, at which QR with column pivoting leaves `error`.

        The pivots come from a Cholesky factorization of the Gram matrix, which unlike LAPACK's
        pivoted QR stops early and runs at the speed of products. That resolves half of the
        digits; if more are needed, the columns chosen so far are projected out, and the
        rest is treated alike. That takes one product where the factor is accurate enough for the
        `error`, and otherwise Householder reflections.
        """
        size = sample.shape[1]
        pivots, rank = np.arange(size), 0
        triangle = np.empty((min(size, cap), size), sample.dtype, order="F")
        left = math.inf
        while left > error and rank < min(size, cap) and len(sample):
            gram = self._gram(sample)
            squares = gram.diagonal().real
            total, largest = float(squares.sum()), float(squares.max())
            if (left := math.sqrt(total)) <= error:
                break
            allowed, noise = error**2 / (size - rank), self._noise * largest
            resolved = allowed > noise
            # Noise in the Gram matrix, over the last pivot, stays in the residual of a product.
            subtracts = not resolved and noise**2 < allowed * _LEAST_STAGE * largest
            stop = allowed if resolved else noise**2 / allowed if subtracts else noise
            factor, order, found, _ = self._pstrf(gram, stop, overwrite_a=True)
            order -= 1
            found = min(max(found, 1), cap - rank, len(sample))
            pivots[rank:] = pivots[rank:][order]
            triangle[:rank, rank:] = triangle[:rank, rank:][:, order]
            if resolved:
                rows, rest = np.triu(factor[:found]), None
                beyond = max(total - self.norm(rows) ** 2, 0)
            else:
                ordered = sample.T.take(order, axis=0).T
                if subtracts:
                    rows = np.triu(factor[:found])
                    rest = self._subtract(ordered, self._trsm(1, rows[:, :found], rows[:, found:]))
                else:
                    rows, rest = self._reflect(ordered, found)
                beyond = self.norm(rest) ** 2
            # What is left after each number of these rows, from all of them down to one.
            tails = np.cumsum(np.square(np.abs(rows[:0:-1])).sum(axis=1)) + beyond
            spare = int(np.searchsorted(tails, error**2))
            left = math.sqrt(tails[spare - 1] if spare else beyond)
            triangle[rank : rank + found, rank:] = rows
            rank += found - spare
            if rest is None:
                break
            sample = rest
        coefficients = triangle[:rank, rank:]
        if coefficients.size:
            coefficients = self._trsm(1, triangle[:rank, :rank], coefficients)
        return pivots, coefficients, self.norm(sample) if left == math.inf else left

    def residual(self, pivots: Array, coefficients: Array, sample: Array) -> float:
        """The error of a fit on another sample."""
        return self.norm(self._subtract(sample.T.take(pivots, axis=0).T, coefficients))

    def _gram(self, sample: Array) -> Array:
        """Its upper triangle at least, in Fortran order."""
        if self._among_threads and sample.dtype.kind == "f":
            return np.asarray((sample.T @ sample).T)
        return np.asarray(self._herk(1, sample, trans=2))

    def _subtract(self, ordered: Array, coefficients: Array) -> Array:
        """What the first columns leave of the others, in their place."""
        chosen, rest = ordered[:, : len(coefficients)], ordered[:, len(coefficients) :]
        if self._among_threads:
            rest -= (coefficients.T @ chosen.T).T
        elif coefficients.size:
            self._gemm(-1, chosen, coefficients, 1, rest, overwrite_c=True)
        return rest

    def _reflect(self, ordered: Array, count: int) -> tuple[Array, Array]:
        """The first `count` rows of R, and what remains below."""
        chosen, others = ordered[:, :count], ordered[:, count:]
        mixer = self._geqrt(min(count, 32), chosen, overwrite_a=True)[1]
        if others.size:
            self._gemqrt(chosen, mixer, others, "L", self._adjoint, True)
        return np.triu(ordered[:count]), np.asfortranarray(others[count:])
