"""The evidence of factors L, whose own problem x solves."""

import functools
import math

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, linalg, passes
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.evidence import Evidence, InverseRoot
from sublinalg_regression._factors.spectrum import Spectrum
from sublinalg_regression._problem.basics import (
    data_eps,
    excess,
    inverse_powers,
    ratio,
    scaling_lengths,
)
from sublinalg_regression._problem.rows import BAND_ENTRIES, SHARES, require_finite


@attrs.frozen(eq=False)
class BySpectrum(Evidence):
    """With r = b - L x, x is exact for any matrix that agrees with L on x and, from the left, on r.

    So A x - L x and A^H r - L^H r bound the backward error. One pass gives both, and a few rows and
    columns estimate them.
    """

    factors: LowRank
    spectrum: Spectrum

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        return self.estimate(problem, fit, None)

    def estimate(
        self, problem: Problem, fit: Fit, sampler: np.random.Generator | None
    ) -> ResidualEstimate:
        """With a `sampler`, from a few rows and columns that it draws."""
        spectrum, root, penalty = self.spectrum, math.sqrt(problem.ridge), problem.penalty
        b = problem.rhs.to_dense()
        scales = inverse_powers(linalg.column_norms(b))
        x, b = fit.x.astype(spectrum.basis.dtype) * scales, b * scales
        image = self.factors.matmat(x)
        forward, adjoint, misfit = self._differences(problem, x, image, b - image, sampler)

        def penalized(z: Array) -> Array:
            return np.asarray(root * (z if penalty is None else penalty @ z))

        assert spectrum.left is not None
        gradient = spectrum.values[:, None] * linalg.adjoint_multiply(spectrum.left, b - image)
        pull = root * (penalized(x) if penalty is None else penalty.conj().T @ penalized(x))
        gradient -= linalg.adjoint_multiply(spectrum.basis, pull)
        own = spectrum.solution(problem.ridge) * scales
        unsolved = linalg.column_norms(ratio(gradient, spectrum.lengths(problem.ridge)))
        forward += unsolved + linalg.column_norms(penalized(x - own))

        lengths = self._lengths(problem)
        size = np.hypot(linalg.column_norms(x * lengths), linalg.column_norms(b))
        residual = np.hypot(misfit, linalg.column_norms(penalized(x)))
        backward = ratio(forward, size) + ratio(linalg.column_norms(adjoint / lengths), residual)
        # No direction is weaker than the ridge; of a penalty, only that of L's own is known.
        weakest = root if root and penalty is None else self.factors.svd(copy=False)[1][-1:].sum()
        is_exact = penalty is not None or self.factors is problem.factors
        distance = forward + (0 if is_exact else linalg.column_norms(adjoint) / (weakest or 1))
        least = residual * np.sqrt(np.maximum(1 - ratio(distance, residual) ** 2, 0))
        level = linalg.Rounding.USUAL * data_eps(problem) * math.sqrt(len(x))
        return ResidualEstimate(
            residual_norm=linalg.norm((misfit / scales)[None]),
            error=excess(problem, residual, least, size),
            backward_error=float(backward.max()),
            doubt=None if backward.max() <= level else _doubt(float(backward.max())),
        )

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        return InverseRoot(self.spectrum.basis / self.spectrum.lengths(problem.ridge).T, None)

    def _lengths(self, problem: Problem) -> Array:
        """Of the columns, with the penalty's rows."""
        _, values, vh = self.factors.svd(copy=False)
        top = float(values.max(initial=0)) or 1.0
        norms = top * np.sqrt(np.einsum("i,ij,ij->j", (values / top) ** 2, vh, vh.conj()).real)
        weights = 1 if problem.penalty is None else np.sqrt((abs(problem.penalty) ** 2).sum(axis=0))
        return scaling_lengths(np.hypot(norms, math.sqrt(problem.ridge) * weights))

    def _differences(
        self, problem: Problem, x: Array, image: Array, r: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array, Array]:
        """The norms of (A - L) x, the array (A - L)^H r, and the norms of b - A x."""
        matrix, expected = problem.matrix, self.factors.rmatmat(r)
        if rng is None:
            whole: Array | Matrix | None = matrix
            if not matrix.traits.cheap_products:
                whole = (
                    matrix.read_in_place()
                    if matrix.traits.held and matrix.dtype == x.dtype
                    else None
                )
            if whole is not None:
                gap, product, misfit = _of_band(x, whole, image, r)
            else:
                band = functools.partial(_of_band, x)
                gap, product, misfit = passes.reduce_rows(
                    matrix, band, _joined, image, r, entries=BAND_ENTRIES // 4, shares=SHARES
                )
            require_finite(problem, product)
            return gap, product - expected, misfit
        (rows, row_weights), (cols, col_weights) = (
            linalg.stratified_sample(size, linalg.Aim.PROBES, rng) for size in matrix.shape
        )
        gaps = matrix.block(rows, slice(None)) @ x - image[rows]
        adjoint = np.zeros_like(expected)
        adjoint[cols] = matrix.block(slice(None), cols).conj().T @ r - expected[cols]
        adjoint[cols] *= np.sqrt(col_weights)[:, None]
        gap = linalg.column_norms(gaps * np.sqrt(row_weights)[:, None])
        return gap, adjoint, linalg.column_norms(r)


def _of_band(x: Array, a: Array | Matrix, image: Array, r: Array) -> tuple[Array, Array, Array]:
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(a, Matrix):
            gap, product = a.matmat(x) - image, a.rmatmat(r)
        else:
            gap, product = linalg.multiply(a, x) - image, linalg.adjoint_multiply(a, r)
        return linalg.column_norms(gap), product, linalg.column_norms(r - gap)


def _joined(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    return np.hypot(first[0], second[0]), first[1] + second[1], np.hypot(first[2], second[2])


def _doubt(backward_error: float) -> str:
    return (
        f"x comes from low-rank factors, and is exact only for a matrix {backward_error:.1e} from "
        "A, relatively. Raise `memory`, for wider factors or a dense one."
    )
