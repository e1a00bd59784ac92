"""A first look at the spectrum, from one small random submatrix."""

import math

import attrs
import numpy as np

from sublinalg import Matrix, linalg, passes
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array

_LEAST_SIDE = 32  # a smaller submatrix shows no trend
_SHARE_OF_WORK = 1e-3  # its side cubed over m n^2; its SVD then takes 3% of the Gram route's time
_TERMS_SHARE = 3 / 4  # of its values; the last ones of a square submatrix are small by chance


@attrs.frozen
class SampledSpectrum:
    """It only picks the method to try first, so a wrong guess costs time and no accuracy."""

    sample: Array
    """Rows and columns of B, the tall one of A and its transpose."""

    @staticmethod
    def at(matrix: Matrix, rank: int, rng: np.random.Generator) -> "SampledSpectrum | None":
        short, long = sorted(matrix.shape)
        side = min(_side(rank), short // 2, int(math.cbrt(_SHARE_OF_WORK * long * short**2)))
        if side < _LEAST_SIDE:
            return None
        sample = matrix.block(*(_indices(size, side, rng) for size in matrix.shape))
        return SampledSpectrum(sample.T if passes.is_wide(matrix) else sample)

    @staticmethod
    def into(tile: Array, rank: int, rng: np.random.Generator) -> "SampledSpectrum | None":
        """From entries that have been read already."""
        side = min(_side(rank), *tile.shape)
        sample = tile[np.ix_(*(_indices(size, side, rng) for size in tile.shape))]
        return (
            SampledSpectrum(sample) if side >= _LEAST_SIDE and np.isfinite(sample).all() else None
        )

    def falls_fast(self, rank: int, value_tol: float) -> bool:
        """Whether the terms that a cross may take would do, with at most one projection."""
        values, side = linalg.singular_values(self.sample), len(self.sample)
        tail = linalg.norm(values[int(_TERMS_SHARE * side) :])
        rounding = Rounding.USUAL * float(np.finfo(values.dtype).eps) * values[0]
        return bool(tail <= max(math.sqrt(value_tol) * values[min(rank, side // 4) - 1], rounding))

    def spread(self, rank: int) -> float:
        """The last wanted value over the first, once the mean row is taken out; 0 if unknown."""
        if 2 * rank > len(self.sample):
            return 0.0
        values = linalg.singular_values(self.sample - self.sample.mean(axis=0))
        return float(values[rank - 1] / values[0]) if values[0] else 0.0


def _side(rank: int) -> int:
    """Room for the 3 rank + 32 terms of a cross."""
    return int((3 * rank + 32) / _TERMS_SHARE)


def _indices(size: int, count: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.choice(size, count, replace=False))
