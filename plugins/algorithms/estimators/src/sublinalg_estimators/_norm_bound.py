"""An upper bound on the error of a matrix that is known to be nearly of low rank.

Let A = B + E with B of rank r at most, and let F and H^H have r orthonormal rows, so that
G = F A H is r x r, with least singular value s. The skeleton is S = X G Y, for X = A H G^-1 and
Y = G^-1 F A. The projectors P = I - X F and Q = I - H Y have norms |X| and |Y| at most, and
A - S = P A Q. If |E| < s, then F B H is invertible and B = B H (F B H)^-1 F B. Since P A H = 0
and F A Q = 0,

    A - S = P E Q + P E H (F B H)^-1 F E Q,    so    |A - S|_F <= |X| |Y| e / (1 - e / s)

for any e from |E|_F up to s. F and H combine a few rows and columns, so only those are read.
"""

import math
import numbers
import warnings
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import AccuracyWarning, InputError, LowRank, Matrix, linalg, options
from sublinalg.protocols import Approximation, Array, ErrorEstimate
from sublinalg_estimators._exact import Exact

_EXTRA_ROWS = 8  # beyond twice the rank, so that a tiny rank has spare rows too
_ROUNDING = 8  # in units of eps
_TIGHTENINGS = 3  # each puts the bound into its own formula, and gains less than the last


def _fraction(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise InputError(f"{field.name} must be a number >= 0 and below 1, not {value!r}.")


@attrs.frozen(kw_only=True)
class NormBound:
    """An upper bound on the error, from a few rows and columns of a matrix near low rank.

    The caller vouches for two things, in the Frobenius norm: that A is within `distance` times
    norm(A) of some matrix of rank `rank`, by default the approximation's; and that norm(A) is at
    most `max_norm`, by default twice the norm of the approximation or of the skeleton S below,
    whichever is larger. The first alone proves nothing: one huge unread entry brings any matrix
    relatively close to rank 1. Given both, the bound is certain, and holds for any `LowRank` L.

    S is built on rows and columns pivoted from singular vectors, and as many random ones.
    norm(S - L) is computed, and norm(A - S) is at most K e / (1 - e / s), where e is `distance`
    times norm(A), s is singular value number `rank` of their intersection, and K is a
    computed norm, typically sqrt(m n) / `rank` or less. So the bound exceeds the error by about
    K `distance`. `ErrorEstimate.interval` adds the matching lower bound.

    Reads (2 `rank` + 8) (m + n) entries at most. It needs e < s, and so a gap in the spectrum after
    `rank`; a steady decay has none. If that fails, or the entries read contradict the options, it
    gives an `AccuracyWarning` and a bound of 1 or more that assumes nothing. Without `distance`, or
    where it would read half the matrix, it reads every entry and gives the exact error. See Pan et
    al., Section 6.2.
    """

    distance: float | None = attrs.field(default=None, validator=optional(_fraction))
    rank: int | None = attrs.field(default=None, validator=optional(options.integer(1)))
    max_norm: float | None = attrs.field(default=None, validator=optional(options.number(0)))

    @property
    def sublinear(self) -> bool:
        return self.distance is not None

    @property
    def upper_bound(self) -> bool:
        return True

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        if self.distance is not None:
            if not isinstance(approximation, LowRank):
                raise InputError("distance applies to a LowRank only. Leave it out.")
            rank = self.rank or max(approximation.rank, 1)
            if 2 * _row_count(rank) * sum(matrix.shape) < math.prod(matrix.shape):
                return self._bound(_Skeleton(matrix, approximation, rank, rng), self.distance)
        exact = Exact().estimate(matrix, approximation, rng)
        return attrs.evolve(exact, interval=(exact.error, exact.error))

    def _bound(self, skeleton: "_Skeleton", distance: float) -> ErrorEstimate:
        distance = float(distance) + skeleton.rounding
        most = self.max_norm or 2 * max(skeleton.norm, skeleton.approximation_norm)
        for _ in range(_TIGHTENINGS):
            most = min(most, skeleton.norm + skeleton.gap(distance * most))
        gap = skeleton.gap(distance * most)
        least = max(skeleton.seen_norm, skeleton.norm - gap)

        if skeleton.seen_distance > distance * most or least > most * (1 + skeleton.rounding):
            return _unconditional(
                skeleton, "the entries read contradict its options. Raise `distance` or `max_norm`"
            )
        if gap == math.inf:
            return _unconditional(
                skeleton,
                f"the entries read do not show rank {skeleton.rank} above `distance`. Give the "
                "`rank` after which the spectrum has a gap, or use check='sampled'",
            )
        gap += skeleton.rounding * (skeleton.norm + skeleton.approximation_norm)
        high = min((skeleton.separation + gap) / least, 1 + skeleton.approximation_norm / least)
        return ErrorEstimate(error=high, interval=(max(skeleton.separation - gap, 0) / most, high))


def _unconditional(skeleton: "_Skeleton", cause: str) -> ErrorEstimate:
    """The triangle inequality, with the norm of what was read in place of the matrix's."""
    warnings.warn(f"norm-bound proves nothing useful: {cause}.", AccuracyWarning, stacklevel=2)
    size, seen = skeleton.approximation_norm, skeleton.seen_norm
    ratio = size / seen if seen else math.inf if size else 0.0
    return ErrorEstimate(error=(1 + ratio) * (1 + skeleton.rounding))


def _row_count(rank: int) -> int:
    return 2 * rank + _EXTRA_ROWS


def _choose(vectors: Array, rank: int, rng: np.random.Generator) -> Array:
    """Rows that pivot the leading `vectors`, and random ones in case those mislead."""
    leading = vectors[:, :rank]
    pivots = linalg.pivot_rows(leading)
    count = _row_count(rank) - len(pivots)
    others, _ = linalg.stratified_sample(len(vectors), count, rng, exclude=pivots, guide=leading)
    return np.concatenate([pivots, others])


def _singular_values(tall: Array) -> Array:
    return linalg.svd(linalg.tall_qr(tall)[1])[1]


class _Skeleton:
    """The norms that the bound needs, from a few rows and columns, in double precision."""

    def __init__(
        self, matrix: Matrix, approximation: LowRank, rank: int, rng: np.random.Generator
    ) -> None:
        u, values, vh = approximation.svd(copy=False)
        wide = np.result_type(matrix.dtype, np.float64)
        cols = _choose(vh.T, rank, rng)
        c = matrix.block(slice(None), cols).astype(wide, copy=False)
        basis, triangle = linalg.tall_qr(c)
        rotation, c_values, _ = linalg.svd(triangle)
        rows = _choose(linalg.multiply(basis, rotation[:, :rank]), rank, rng)
        del basis
        r = matrix.block(rows, slice(None)).astype(wide, copy=False)
        spectra = c_values, _singular_values(r.T)

        self.rank = rank
        self.rounding = _ROUNDING * float(max(np.finfo(matrix.dtype).eps, np.finfo(u.dtype).eps))
        self.approximation_norm = linalg.norm(values)
        # A submatrix is no larger than the matrix, and no farther from any rank.
        self.seen_norm = max(map(linalg.norm, spectra))
        self.seen_distance = max(linalg.norm(spectrum[rank:]) for spectrum in spectra)
        self.norm, self.separation = self.seen_norm, math.inf
        self._least_value = self._growth = 0.0

        p, core, qh = linalg.svd(c[rows])
        if len(core) < rank or core[rank - 1] <= self.rounding * core[0]:
            return
        x = linalg.multiply(c, qh[:rank].conj().T) / core[:rank]
        gy = linalg.adjoint_multiply(p[:, :rank], r)
        del c, r
        self._least_value = float(core[rank - 1])
        self._growth = float(_singular_values(x)[0] * _singular_values(gy.T / core[:rank])[0])
        triangle = linalg.tall_qr(np.hstack([x, u]))[1]
        difference = linalg.multiply(triangle[:, :rank], gy)
        self.norm = linalg.norm(difference)
        difference = difference - linalg.multiply(triangle[:, rank:] * values, vh)
        self.separation = linalg.norm(difference)
        """norm(S - L)."""

    def gap(self, distance: float) -> float:
        """A bound on norm(A - S), if A is within this absolute `distance` of the rank."""
        if distance >= self._least_value:
            return math.inf
        return self._growth * distance / (1 - distance / self._least_value)
