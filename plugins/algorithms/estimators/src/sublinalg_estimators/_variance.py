"""The error from the variance of random entries of the residual."""

import math
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import ndtri, stdtrit

from sublinalg import LowRank, Matrix, linalg, options
from sublinalg.protocols import Approximation, ErrorEstimate
from sublinalg_checks.close_calls import Look, decided
from sublinalg_estimators._exact import Exact

_CLOSER, _CHANCE = (1, 4, 16), 1e-4  # times the samples at a close call; of a false pass in each
_SIDE = 8  # of a sampled block; small, so that the sample has many independent ones
_LARGEST_LOG = 100.0  # keeps the interval finite


@attrs.frozen(kw_only=True)
class VarianceTest:
    """The error from random entries of the residual, with a confidence interval.

    Draws `samples` independent uniformly random 8 x 8 submatrices. The mean square of the
    residual's entries, over that of the matrix's, estimates the squared relative Frobenius error;
    the known norm of a `LowRank` sharpens the denominator. `ErrorEstimate.interval` is Student's
    interval for the logarithm of that ratio, at the level `confidence`. It comes from the scatter
    between submatrices, so the entries need not be Gaussian, centred or of one variance.

    Reads 64 `samples` entries whatever the size of the matrix, and all of a smaller one; an
    operator pays 8 products a submatrix. It assumes that the error is spread over the matrix, as
    noise of measurement or rounding is. If much of it sits in a few entries, rows or columns, at an
    edge or along the diagonal, the sample misses it, and the estimate and the whole interval are
    too low, with no sign of that. A sample of nothing but zeros gives no interval. See Pan et al.,
    last appendix.
    """

    sublinear: ClassVar[bool] = True

    samples: int = attrs.field(default=200, validator=options.integer(10))
    confidence: float = attrs.field(default=0.95, validator=options.number(0, 1))

    def decide(
        self, matrix: Matrix, approximation: Approximation, tol: float, rng: np.random.Generator
    ) -> ErrorEstimate:
        def look(more: int) -> Look:
            seen = attrs.evolve(self, samples=more * self.samples).estimate(
                matrix, approximation, rng
            )
            if seen.interval is None or not seen.error:
                return Look(seen, seen.error, seen.error)
            widening = ndtri(1 - _CHANCE) / ndtri((1 + self.confidence) / 2)
            factor = math.exp(min(math.log(seen.interval[1] / seen.error) * widening, _LARGEST_LOG))
            return Look(seen, seen.error / factor, seen.error * factor)

        return decided(map(look, _CLOSER), tol)

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        m, n = matrix.shape
        if m * n <= self.samples * _SIDE**2:
            exact = Exact().estimate(matrix, approximation, rng)
            return attrs.evolve(exact, interval=(exact.error, exact.error))
        rows, cols = (rng.integers(size, size=(self.samples, _SIDE)) for size in (m, n))
        entries, fitted = (
            np.stack([source.block(*at).ravel() for at in zip(rows, cols, strict=True)], axis=1)
            for source in (matrix, approximation)
        )
        sizes = np.array([linalg.column_norms(a) for a in (entries, fitted, entries - fitted)])
        if not sizes[0].any():
            return ErrorEstimate(error=math.inf if sizes[2].any() else 0.0)

        known = 0.0  # the root mean square norm of a submatrix of the approximation
        if isinstance(approximation, LowRank):
            known = linalg.norm(approximation.svd(copy=False)[1]) * (_SIDE / math.sqrt(m * n))
        scale = max(sizes.max(), known)
        whole, fit, missed = (sizes / scale) ** 2
        if not missed.any():
            return ErrorEstimate(error=0.0, interval=(0.0, 0.0))
        # |A|^2 = |L|^2 + (|A|^2 - |L|^2), and only the bracket need be estimated.
        corrected = (known / scale) ** 2 + (whole - fit)
        if known and missed.mean() < corrected.mean():
            whole = corrected
        if not whole.any():
            return ErrorEstimate(error=math.inf)

        error = math.sqrt(missed.mean()) / math.sqrt(whole.mean())
        scatter = np.std(missed / missed.mean() - whole / whole.mean(), ddof=1)
        quantile = -stdtrit(self.samples - 1, (1 - self.confidence) / 2)
        factor = math.exp(min(quantile * scatter / (2 * math.sqrt(self.samples)), _LARGEST_LOG))
        return ErrorEstimate(error=error, interval=(error / factor, error * factor))
