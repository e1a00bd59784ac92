"""The small factorization of a matrix, sample or sketch that every method here works from."""

import functools
import math
from typing import Any, cast

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.shortest import is_harmless, without
from sublinalg_regression._problem.basics import data_eps, offsets_of, ratio, scaling_lengths
from sublinalg_regression._problem.rows import reduced

_PANEL = 32  # columns that LAPACK reflects at a time; its usual number
_MOST_NOISE = 1e-2  # in a null vector; a larger entry is taken as real whatever the conditioning


def cutoff_for(problem: Problem, terms: float) -> float:
    """The singular value, for columns of length 1, that rounding in the data and sums explains."""
    own, wide = (float(np.finfo(dtype).eps) for dtype in (problem.matrix.dtype, float))
    return own * 2 * math.sqrt(problem.matrix.shape[1]) + wide * (16 + math.sqrt(terms))


class Factor:
    """A square root R of an estimate of A^H A + ridge I, with columns scaled and rank revealed.

    It is made from [S A | S B], or that array's triangle, for an S that nearly keeps norms. With
    P the pseudo-inverse of R, A P is then nearly orthonormal; `whiten` applies P^H, `unwhiten` P.
    """

    truncation: Array | None = None
    """If `rcond` cut anything, the projection T for which A T takes the place of A."""
    gains_digits = False
    """Whether it is so near A's own that plain refinement converges at once."""

    def __init__(
        self, problem: Problem, triangle: Array, *, terms: float = 1.0, rows: int | None = None
    ) -> None:
        """`terms` is how many were summed for an entry of the sketch, each with its rounding.

        `rows` is the height of S, or None for the matrix itself.
        """
        d, rcond = problem.matrix.shape[1], problem.rcond
        if not np.isfinite(triangle).all():
            raise InputError("The data's norm is too large for its dtype. Scale it down.")
        self.cutoff, self.rows, self.is_exact = cutoff_for(problem, terms), rows, rows is None
        self.rhs_norms = linalg.column_norms(triangle[:, d:])
        plain = None
        if problem.ridge:
            plain = Factor(attrs.evolve(problem, ridge=0.0), triangle, terms=terms)
        if plain and not plain._swamps(problem.ridge):
            if (kept := plain.truncation) is not None:
                triangle = np.hstack([linalg.multiply(triangle[:, :d], kept), triangle[:, d:]])
            triangle = reduced(d, triangle, math.sqrt(problem.ridge) * np.eye(d, triangle.shape[1]))
            self.truncation, rcond = kept, None
        self._problem, self._plain = problem, plain
        self._residuals = linalg.column_norms(triangle[d:, d:])
        self._projected = triangle[:d, d:]
        lengths, offsets = linalg.column_norms(triangle[:, :d]), offsets_of(problem)
        self.empty = lengths == 0
        self._scale(triangle, lengths if offsets is None else np.hypot(lengths, offsets))
        # An SVD costs as much as a whole sampled regression, so a sound triangle is spared it.
        self._soundness = _reciprocal_condition(self._r) if len(self._r) == d else 0.0
        self._triangular = rcond is None and self._soundness > 10 * self.cutoff
        # They bear on the rank alone, unless they cancel only in the products.
        if self._triangular and offsets is not None and not problem.matrix.traits.cheap_products:
            self._scale(triangle, lengths)
        if rcond is not None:
            self._truncate(rcond)
        else:
            self.kept = d if self._triangular else int(np.sum(self._svd[1] > self._floor))
        self.rank: int = plain.rank if plain else self.kept

    def _scale(self, triangle: Array, lengths: Array) -> None:
        d, self.lengths = len(lengths), scaling_lengths(lengths)
        self._r = np.asfortranarray(triangle[:d, :d] / self.lengths.T)

    def _truncate(self, rcond: float) -> None:
        _, values, vh = self._svd
        self.kept = int(np.sum(values > rcond * values[0]))
        if self.kept < len(values):
            projection = linalg.adjoint_multiply(vh[: self.kept], vh[: self.kept])
            self._r, values[self.kept :] = linalg.multiply(self._r, projection), 0
            self.truncation = projection / self.lengths * (self.lengths.T * ~self.empty)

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
        if self._triangular or self.kept == 0:
            return False
        weakest = self._svd[1][self.kept - 1] * self.lengths.min()
        return bool(math.sqrt(ridge) <= math.sqrt(data_eps(self._problem)) * weakest)

    @property
    def _floor(self) -> float:
        # Columns have length 1, so their own rounding is absolute; the SVD's is relative.
        return self.cutoff + 4 * float(np.finfo(self._r.dtype).eps) * self.norm

    @functools.cached_property
    def _dependencies(self) -> Array:
        """An orthonormal basis for the null space of the scaled columns that are not empty."""
        if self._triangular:
            return np.zeros((len(self.lengths), 0), self._r.dtype)
        vectors = self._svd[2][self.kept :].conj().T
        if self.empty.any():
            count = vectors.shape[1] - np.count_nonzero(self.empty)
            vectors = linalg.svd(vectors * ~self.empty[:, None])[0][:, :count]
        return vectors

    @property
    def dependencies(self) -> tuple[Array, Array, Array]:
        """Of A without the ridge: that basis, the lengths that scale it, and the empty columns."""
        plain = self._plain or self
        return plain._dependencies, plain.lengths, plain.empty

    @property
    def clear_dependencies(self) -> Array:
        """That basis without the columns that have a part only since rounding turned it their way.

        It turns a null vector toward each other singular vector by the cutoff over that value.
        """
        plain = self._plain or self
        if not (basis := plain._dependencies).size:
            return basis
        _, values, vh = plain._svd
        errors = plain.cutoff * linalg.column_norms(vh[: plain.kept] / values[: plain.kept, None])
        is_noise = linalg.column_norms(basis.T) < np.minimum(errors, _MOST_NOISE)
        return np.asarray(basis * ~is_noise[:, None])

    def weak_directions(self, level: float) -> Array:
        """Those that were cut, and those that were kept with a singular value below `level`."""
        if self._triangular and self._soundness > level:
            return self._dependencies
        _, values, vh = self._svd
        weak = vh[: self.kept][values[: self.kept] < level]
        return np.hstack([self._dependencies, weak.conj().T])

    def cut(self) -> tuple[Array, Array, float]:
        """Each right-hand side's norm along the cut directions and beyond all directions, and how
        many times the weakest singular value that was kept is above the cut."""
        u, values, _ = self._svd
        along = linalg.adjoint_multiply(u[: len(self._projected), self.kept :], self._projected)
        gap = values[self.kept - 1] / self._floor if self.kept else math.inf
        return linalg.column_norms(along), self._residuals, gap

    @property
    def null_space(self) -> Array:
        """Directions in which x does not change the sketch. An empty column has one to itself."""
        units = np.equal.outer(np.arange(len(self.empty)), np.flatnonzero(self.empty))
        null_space: Array = np.hstack([self._dependencies * ~self.empty[:, None], units])
        return null_space / self.lengths

    def whiten(self, gradient: Array) -> Array:
        scaled = gradient / self.lengths
        if self._triangular:
            return _divided(self._r, scaled, adjoint=True)
        _, values, vh = self._svd
        whitened: Array = linalg.multiply(vh[: self.kept], scaled) / values[: self.kept, None]
        return whitened

    def unwhiten(self, y: Array) -> Array:
        if self._triangular:
            scaled = _divided(self._r, y, adjoint=False)
        else:
            _, values, vh = self._svd
            scaled = linalg.adjoint_multiply(vh[: self.kept], y / values[: self.kept, None])
        x: Array = scaled / self.lengths
        return x

    def solve(self) -> Array:
        """The sketched problem's solution, with the least norm once columns are scaled."""
        if self._triangular:
            return self.unwhiten(self._projected)
        left = self._svd[0][: len(self._projected), : self.kept]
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
        tries = [(plain._dependencies, share * plain.cutoff) for share in (100, 1, 1 / 100)]
        for basis, noise in [(plain.clear_dependencies, 100 * plain.cutoff), *tries]:
            short = without(basis, plain.lengths, noise, x)
            accepted = pending & self._fits_as_well(short, x)
            x, pending = np.where(accepted, short, x), pending & ~accepted
            if not pending.any():
                break
        return x

    def _fits_as_well(self, short: Array, x: Array) -> Array:
        size, short_size = (linalg.column_norms(part * self.lengths) for part in (x, short))
        image = linalg.multiply(self._r, (short - x) * self.lengths)
        damage = linalg.column_norms(image) + data_eps(self._problem) * short_size
        harmless = is_harmless(self._problem, damage, size, self.rhs_norms, self._residuals)
        scales = scaling_lengths(self.rhs_norms)[:, 0]  # so that no product overflows
        gradient = linalg.adjoint_multiply(self._r, image / scales) * self.lengths
        sizes = np.hypot(short_size, self.rhs_norms) / scales, self._residuals / scales
        # With no residual to damp it, that estimate is rounding over rounding in a null direction.
        plain = ratio(linalg.column_norms(image) / scales, sizes[0])
        stable: Array = np.minimum(self.backward_errors(gradient, *sizes), plain) <= 2 * self._floor
        return harmless & stable

    def backward_errors(self, gradient: Array, size: Array, residual: Array) -> Array:
        """Karlson and Walden's estimate, for columns of length 1 and solutions of this `size`."""
        size, scaled = np.where(size > 0, size, 1), gradient / self.lengths
        if self._triangular and self.is_exact and len(size) == 1:  # asked once, so no SVD pays
            damped = _damped(self._r * size, float(residual[0]))
            return linalg.column_norms(_divided(damped, scaled, adjoint=True))
        _, values, vh = self._svd
        damping = np.hypot(values[:, None] * size, residual)
        return linalg.column_norms(ratio(linalg.multiply(vh, scaled), damping))

    def strong_part(self, gradient: Array, size: Array, residual: Array) -> Array:
        """The gradient without the directions that are too weak for x to change the residual."""
        _, values, vh = self._svd
        reach = values[:, None] * size
        damping = np.hypot(reach, residual)
        weights = ratio(reach, damping) ** 2
        parts = weights * linalg.multiply(vh, gradient / self.lengths)
        strong: Array = linalg.adjoint_multiply(vh, parts) * self.lengths
        return strong


def _divided(upper: Array, b: Array, *, adjoint: bool) -> Array:
    trtrs: Any = scipy.linalg.get_lapack_funcs("trtrs", (upper, b))
    return np.asarray(trtrs(upper, b, trans=2 * adjoint)[0])


def _damped(upper: Array, damping: float) -> Array:
    """The triangular factor of `upper` on top of `damping` times the identity."""
    d, tpqrt = len(upper), cast(Any, scipy.linalg.get_lapack_funcs("tpqrt", (upper,)))
    return np.asarray(tpqrt(d, min(d, _PANEL), upper, damping * np.eye(d), True, True)[0])


def _reciprocal_condition(triangle: Array) -> float:
    # As an LU factorization with L = I; older SciPy does not wrap trcon.
    gecon: Any = scipy.linalg.get_lapack_funcs("gecon", (triangle,))
    return float(gecon(triangle, np.abs(triangle).sum(axis=0).max())[0])
