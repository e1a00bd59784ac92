"""The small factorization of a matrix, sample or sketch that every method here works from."""

import functools
import math
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._shortest import is_harmless, without

_NOT_TALL = "for a large matrix that is not tall, use scipy.sparse.linalg.lsmr"


def wide_dtype(problem: Problem) -> np.dtype:
    """Small arrays and sums are kept in double precision, whatever the data's."""
    return np.result_type(problem.dtype, np.float64)


def require_memory(
    problem: Problem, rows: int, what: str, *, copies: int = 3, remedy: str = _NOT_TALL
) -> None:
    width = problem.matrix.shape[1] + problem.rhs.shape[1]
    needed = copies * rows * width * wide_dtype(problem).itemsize
    if needed > problem.memory:
        raise InputError(
            f"{what} of {rows} x {width} needs {needed / 2**20:,.2f} MiB, above the memory budget. "
            f"Raise `memory`, or {remedy}."
        )


def rounded(problem: Problem, x: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        x = x.astype(problem.dtype)
    if not np.isfinite(x).all():
        raise InputError(f"The solution is too large for {problem.dtype}. Scale b down.")
    return x


def scaling_lengths(norms: Array) -> Array:
    """What to divide columns of these `norms` by. An empty one is given the longest's length."""
    present = norms > np.finfo(float).tiny
    return np.where(present, norms, norms.max() if present.any() else 1)[:, None]


class Factor:
    """A square root R of an estimate of A^H A + ridge I, with columns scaled and rank revealed.

    It is made from [S A | S B], or that array's triangle, for an S that nearly keeps norms. With
    P the pseudo-inverse of R, A P is then nearly orthonormal; `whiten` applies P^H, `unwhiten` P.
    """

    def __init__(self, problem: Problem, triangle: Array, *, terms: float = 1.0) -> None:
        """`terms` is how many were summed for an entry of the sketch, each with its rounding."""
        d = problem.matrix.shape[1]
        if not np.isfinite(triangle).all():
            raise InputError("The data's norm is too large for its dtype. Scale it down.")
        data_eps, sum_eps = (float(np.finfo(t).eps) for t in (problem.matrix.dtype, triangle.dtype))
        self._cutoff = data_eps * 2 * math.sqrt(d) + sum_eps * (16 + math.sqrt(terms))
        self.rhs_norms = linalg.column_norms(triangle[:, d:])
        plain = None
        if problem.ridge:
            plain = Factor(attrs.evolve(problem, ridge=0.0), triangle, terms=terms)
        if plain and not plain._swamps(problem.ridge):
            penalty = math.sqrt(problem.ridge) * np.eye(d, triangle.shape[1])
            triangle = triangle_of(np.asfortranarray(np.vstack([triangle, penalty])))
        lengths = linalg.column_norms(triangle[:, :d])
        self.lengths, self.empty = scaling_lengths(lengths), lengths == 0
        self._problem, self._plain = problem, plain
        self._eps = float(np.finfo(problem.dtype).eps)
        self._residuals = linalg.column_norms(triangle[d:, d:])
        self._r = np.asfortranarray(triangle[:d, :d] / self.lengths.T)
        self._projected = triangle[:d, d:]
        # An SVD costs as much as a whole sampled regression, so a sound triangle is spared it.
        self._triangular = len(self._r) == d and _reciprocal_condition(self._r) > 10 * self._cutoff
        self._kept = d if self._triangular else int(np.sum(self._svd[1] > self._floor))
        self.rank: int = plain.rank if plain else self._kept

    @functools.cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        square = np.zeros((self._r.shape[1],) * 2, self._r.dtype)
        square[: len(self._r)] = self._r
        return linalg.svd(square)

    @property
    def norm(self) -> float:
        """The spectral norm of the matrix with its columns scaled."""
        return float(self._svd[1][0])

    def _swamps(self, ridge: float) -> bool:
        """Whether `ridge` changes nothing, except to let rounding into the null space."""
        if self._triangular or self._kept == 0:
            return False
        weakest = self._svd[1][self._kept - 1] * self.lengths.min()
        return bool(math.sqrt(ridge) <= math.sqrt(self._eps) * weakest)

    @property
    def _floor(self) -> float:
        # Columns have length 1, so their own rounding is absolute; the SVD's is relative.
        return self._cutoff + 4 * float(np.finfo(self._r.dtype).eps) * self.norm

    @functools.cached_property
    def _dependencies(self) -> Array:
        """An orthonormal basis for the null space of the scaled columns that are not empty."""
        if self._triangular:
            return np.zeros((len(self.lengths), 0), self._r.dtype)
        vectors = self._svd[2][self._kept :].conj().T
        if self.empty.any():
            count = vectors.shape[1] - np.count_nonzero(self.empty)
            vectors = linalg.svd(vectors * ~self.empty[:, None])[0][:, :count]
        return vectors

    @property
    def null_space(self) -> Array:
        """Directions in which x does not change the sketch. An empty column has one to itself."""
        units = np.equal.outer(np.arange(len(self.empty)), np.flatnonzero(self.empty))
        null_space: Array = np.hstack([self._dependencies * ~self.empty[:, None], units])
        return null_space / self.lengths

    def whiten(self, gradient: Array) -> Array:
        scaled = gradient / self.lengths
        if self._triangular:
            return scipy.linalg.solve_triangular(self._r, scaled, trans="C", check_finite=False)
        _, values, vh = self._svd
        whitened: Array = linalg.multiply(vh[: self._kept], scaled) / values[: self._kept, None]
        return whitened

    def unwhiten(self, y: Array) -> Array:
        if self._triangular:
            scaled = scipy.linalg.solve_triangular(self._r, y, check_finite=False)
        else:
            _, values, vh = self._svd
            scaled = linalg.adjoint_multiply(vh[: self._kept], y / values[: self._kept, None])
        x: Array = scaled / self.lengths
        return x

    def solve(self) -> Array:
        """The sketched problem's solution, with the least norm once columns are scaled."""
        if self._triangular:
            return self.unwhiten(self._projected)
        left = self._svd[0][: len(self._projected), : self._kept]
        return self.unwhiten(linalg.adjoint_multiply(left, self._projected))

    def shortest(self, x: Array) -> Array:
        """The shortest of the solutions that fit as `x` does, if rounding lets it keep that fit.

        A ridge solution too has no part in A's null space, but a small ridge lets rounding in.
        """
        plain = self._plain or self
        if plain._triangular:
            return x
        x = np.where(plain.empty[:, None], 0, x)
        pending = np.ones(x.shape[1], bool)
        # How much of a null vector is rounding is unknown, and clearing too much spoils it.
        for noise in (100 * plain._cutoff, plain._cutoff, plain._cutoff / 100):
            short = without(plain._dependencies, plain.lengths, noise, x)
            accepted = pending & self._fits_as_well(short, x)
            x, pending = np.where(accepted, short, x), pending & ~accepted
            if not pending.any():
                break
        return x

    def _fits_as_well(self, short: Array, x: Array) -> Array:
        size, short_size = (linalg.column_norms(part * self.lengths) for part in (x, short))
        image = linalg.multiply(self._r, (short - x) * self.lengths)
        damage = linalg.column_norms(image) + self._eps * short_size
        harmless = is_harmless(self._problem, damage, size, self.rhs_norms, self._residuals)
        scales = scaling_lengths(self.rhs_norms)[:, 0]  # so that no product overflows
        gradient = linalg.adjoint_multiply(self._r, image / scales) * self.lengths
        sizes = np.hypot(short_size, self.rhs_norms) / scales, self._residuals / scales
        stable: Array = self.backward_errors(gradient, *sizes) <= 2 * self._floor
        return harmless & stable

    def backward_errors(self, gradient: Array, size: Array, residual: Array) -> Array:
        """Karlson and Walden's estimate, for columns of length 1 and solutions of this `size`."""
        _, values, vh = self._svd
        size = np.where(size > 0, size, 1)
        damping = np.hypot(values[:, None] * size, residual)
        parts = linalg.multiply(vh, gradient / self.lengths)
        return linalg.column_norms(parts / np.where(damping > 0, damping, 1))

    def strong_part(self, gradient: Array, size: Array, residual: Array) -> Array:
        """The gradient without the directions that are too weak for x to change the residual."""
        _, values, vh = self._svd
        reach = values[:, None] * size
        damping = np.hypot(reach, residual)
        weights = (reach / np.where(damping > 0, damping, 1)) ** 2
        parts = weights * linalg.multiply(vh, gradient / self.lengths)
        strong: Array = linalg.adjoint_multiply(vh, parts) * self.lengths
        return strong


def _reciprocal_condition(triangle: Array) -> float:
    # As an LU factorization with L = I; older SciPy does not wrap trcon.
    gecon: Any = scipy.linalg.get_lapack_funcs("gecon", (triangle,))
    return float(gecon(triangle, np.abs(triangle).sum(axis=0).max())[0])


@attrs.frozen(kw_only=True, eq=False)
class FactoredFit(Fit):
    """A fit with its factor, which spares a check from making its own."""

    factor: Factor
    sampled_rows: int | None
    """How many rows the factor comes from, or None if from all, so that it misses no direction."""

    @staticmethod
    def of(
        problem: Problem, factor: Factor, x: Array, method: str, sampled_rows: int | None = None
    ) -> "FactoredFit":
        return FactoredFit(
            x=rounded(problem, x),
            rank=factor.rank,
            method=method,
            factor=factor,
            sampled_rows=sampled_rows,
        )
