"""The Gram route: B^H B from one pass, where B is the tall one of A and its transpose."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, LowRank, Matrix, hooks, linalg, passes
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array, Goal
from sublinalg_adaptive._krylov import leading_pairs
from sublinalg_adaptive._lanczos import most_vectors
from sublinalg_adaptive._leading import leading_vectors, require_in_range
from sublinalg_adaptive._ritz import SPARE, Ritz, Tolerance, padded
from sublinalg_adaptive.eigen import all_values

# In units of eps times the norm. A Gram matrix summed by bands was measured at 0.6 of that.
GRAM_NOISE = 2
# LAPACK was measured to be faster than Lanczos up to this size, and this much more for each value.
_DIRECT_SIZE, _DIRECT_SIZE_PER_VALUE = 160, 6
_BLOCK = 8  # products are cheap here, and narrow blocks need the fewest vectors in all
_COPIES = 3  # of the Gram matrix: the sum, one band's part, and the eigenvectors
_CENTRE_ROWS = 64  # enough to find a mean that is large against the spread
_CENTRE_DEVIATIONS = 2  # of the mean of so many rows; a smaller one is not worth a copy


@attrs.frozen(kw_only=True)
class Gram:
    """The leading `rank` singular triplets of a tall or wide dense matrix, from its Gram matrix.

    One pass sums A^H A, or A A^H if that is smaller. A second projects A onto its leading
    eigenvectors, so that the values are A's own. Squaring loses the values below about 1e-6 of
    the largest. If any of those is wanted, the larger ones are taken out and it starts again.

    Reads every entry twice, in bands, and takes n flops for each if n is the shorter side. It
    raises `InputError` if three n x n arrays exceed the memory budget, and for a sparse matrix, an
    operator, or a store whose chunks are too long to give a band. See Golub and Van Loan (2013),
    Section 8.6.
    """

    sublinear: ClassVar[bool] = False
    leading_values: ClassVar[bool] = True

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        if not passes.has_bands(matrix):
            raise InputError(
                f"gram reads dense bands along the longer side, which {matrix!r} cannot give. "
                "Use algorithm='lanczos'."
            )
        if not gram_fits(matrix, goal):
            raise InputError(
                f"The Gram matrix of side {min(matrix.shape)} exceeds the memory budget. "
                "Raise `memory`, or use algorithm='lanczos'."
            )
        return leading_vectors(matrix, goal, GramSolver(matrix, goal, rng), rng).triplets(matrix)


def gram_fits(matrix: Matrix, goal: Goal) -> bool:
    double = np.zeros(0, np.result_type(matrix.dtype, float))
    return _COPIES * min(matrix.shape) <= 1.5 * most_vectors(matrix, goal, double)


@attrs.define(eq=False)
class GramSolver:
    name: ClassVar[str] = "gram"

    matrix: Matrix
    goal: Goal
    rng: np.random.Generator
    single: bool = False
    begun: Iterable[Array] | None = None
    """The bands of a pass that has been started already."""

    def solve(self, locked: Array, tolerance: Tolerance, scale: float | None) -> Ritz:
        hooks.notify(hooks.Progress(stage="Gram matrix", rank=locked.shape[1]))
        size, noise = len(locked), 0.0
        if np.finfo(locked.dtype).bits == 32:
            gram, noise = self._in_single(locked.dtype)
        else:
            gram = self._summed(functools.partial(_gram, locked, scale or 1))
        with np.errstate(over="ignore"):
            diagonal = gram.diagonal().astype(locked.dtype)
        require_in_range(diagonal, unscaled=scale is None and locked.size == 0)
        if size <= _DIRECT_SIZE + _DIRECT_SIZE_PER_VALUE * tolerance.count:
            return _directly(gram, tolerance, noise)
        return leading_pairs(
            functools.partial(_blas("hemm", "symm", gram), 1, gram, lower=True),
            locked.astype(gram.dtype),
            tolerance,
            block=_BLOCK,
            most_vectors=size,
            rng=self.rng,
            noise=noise,
        )

    def _summed(self, function: Callable[..., Array]) -> Array:
        bands, self.begun = self.begun, None
        with passes.iterating(self.matrix) as shared:
            part = functools.partial(_quietly, function, shared)
            if bands is None:
                return passes.sum_bands(self.matrix, part)
            with np.errstate(over="ignore", invalid="ignore"):
                return functools.reduce(operator.iadd, map(part, bands))

    def _in_single(self, dtype: np.dtype[Any]) -> tuple[Array, float]:
        """The Gram matrix from bands in single precision, and the norm of its errors.

        Those follow the largest value, which on real data is often the mean's. So B is taken as
        C + 1 c, with c near its mean row, and only [C, 1] is squared in single precision.
        """
        (m, n), matrix = self.matrix.shape, self.matrix
        indices = self.rng.integers(max(m, n), size=_CENTRE_ROWS)
        rows = matrix.block(slice(None), indices).T if m < n else matrix.block(indices, slice(None))
        centre = rows.mean(axis=0)
        moves = linalg.norm(centre) > _CENTRE_DEVIATIONS * linalg.norm(rows) / _CENTRE_ROWS
        whole = self._summed(functools.partial(_centred_gram, centre if moves else None, dtype))
        require_in_range(whole.diagonal(), unscaled=False)
        gram = np.asfortranarray(whole[: len(centre), : len(centre)])
        noise = GRAM_NOISE * float(np.finfo(dtype).eps) * linalg.norm(np.tril(gram))
        if not moves:
            return gram, noise
        centre = centre.astype(gram.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = whole[-1, :-1].conj() + max(m, n) / 2 * centre.conj()
        update = _blas("her2", "syr2", gram)
        return update(1, sums, centre.conj(), a=gram, lower=True, overwrite_a=True), noise


def _directly(gram: Array, tolerance: Tolerance, noise: float) -> Ritz:
    squares, vectors = all_values(gram)
    return Ritz(
        squares=padded(squares, tolerance.count + SPARE + 1),
        vectors=vectors,
        available=len(gram),
        errors=np.zeros(tolerance.count),
        noise=max(noise, Rounding.NOISE * float(np.finfo(float).eps) * squares[0]),
    )


def _blas(if_complex: str, if_real: str, like: Array) -> Any:
    return scipy.linalg.get_blas_funcs(if_complex if np.iscomplexobj(like) else if_real, (like,))


def _quietly(function: Callable[..., Array], shared: bool, band: Array) -> Array:
    """Overflow is looked for in the sum. This may run on any thread or worker."""
    with np.errstate(over="ignore", invalid="ignore"):
        return function(band, shared=shared)


def _lower_gram(band: Array, shared: bool) -> Array:
    """At least the lower triangle."""
    if shared:
        return (band.T @ band.conj()).T
    update = _blas("herk", "syrk", band)
    if band.strides[0] < band.strides[1]:
        return np.asarray(update(1, band, trans=2, lower=True))
    return np.asarray(update(1, band.T, lower=True).conj())


def _gram(locked: Array, scale: float, band: Array, *, shared: bool) -> Array:
    """The lower triangle of the band's part, without the directions `locked`."""
    band = band.astype(locked.dtype, copy=locked.size > 0 or scale != 1)
    if scale != 1:
        band *= scale
    for _ in range(2 if locked.size else 0):  # the second time removes the rounding of the first
        linalg.subtract_product(band, linalg.multiply(band, locked), locked.conj().T)
    return _lower_gram(band, shared)


def _centred_gram(
    centre: Array | None, dtype: np.dtype[Any], band: Array, *, shared: bool
) -> Array:
    """Likewise for [band - centre, 1] or the band alone, squared in `dtype`, returned in double."""
    if centre is None:
        moved = band.astype(dtype, copy=False)
    else:
        shape = len(band), band.shape[1] + 1
        moved = np.empty(shape, dtype, order="F" if band.strides[0] < band.strides[1] else "C")
        np.subtract(band, centre, out=moved[:, :-1], casting="same_kind")
        moved[:, -1] = 1
    return _lower_gram(moved, shared).astype(np.result_type(dtype, float))
