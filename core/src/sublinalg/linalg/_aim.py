"""What rounding leaves, and how a goal's error is shared between finding factors and cutting."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg._base.types import Array
from sublinalg.linalg._norms import norm, truncation_rank


class Rounding:
    """Relative errors in units of the dtype's machine epsilon, as seen on exact low-rank inputs."""

    NOISE = 4
    """A singular value this far below the largest is what a factorization makes of 0."""
    LEAST = 16
    """The least Frobenius error worth seeking."""
    USUAL = 100
    """What a chain of a few factorizations and products leaves."""
    UNATTAINABLE = 200
    """A tolerance below twice that may be missed by any method."""
    STALLED = 1000
    """Below this, a lack of progress is put down to rounding."""


def significant(values: Array, eps: float | None = None) -> int:
    """How many of these singular values are above rounding, by default that of their own dtype."""
    floor = Rounding.NOISE * (eps or np.finfo(values.dtype).eps) * values.max(initial=0)
    return int(np.count_nonzero(values > floor))


def value_ceilings(values: Array, shifts: Array | float, error: float) -> Array:
    """The most that the singular values of A can be, given those of U S V^H = A - E.

    A V = U S + E V, and A differs from A V V^H by at most E. So a true value is at most
    hypot(s + f, `error`), where the shift f is the length of E v. That is of second order in E for
    a projection, whose f is 0.
    """
    return np.asarray(np.hypot(values + shifts, error))


@attrs.frozen(kw_only=True)
class Aim:
    """A goal for a method that finds wide factors and then truncates them."""

    SHARE_OF_TOL: ClassVar[float] = 0.4
    """Errors add in squares, so this share of `tol` leaves truncation over 90% of it."""
    SHARE_OF_TAIL: ClassVar[float] = 0.1
    """This share of the error that a rank forces adds half a percent to it."""
    MARGIN: ClassVar[float] = 0.98
    """Of `tol`, for the noise of a check that knows what was cut."""
    SAMPLE_MARGIN: ClassVar[float] = 1.3
    """On an error that comes from a sample, which is more often low than high."""
    EXTRA_RANK: ClassVar[float] = 1.1
    """Of the least rank that would do. A smaller excess is not worth further passes."""
    PROBES: ClassVar[int] = 12
    """Gaussian vectors for an error. Even at rank one, they see half of it 199 times in 200."""

    rank: int | None
    tol: float | None
    max_rank: int
    eps: float
    value_tol: float | None = None
    """If set, the factors' error is to be at most this share of the last value that is wanted."""
    misses: int = 0
    """Checks failed so far; each one tightens the aim."""

    def needed(self, norm_of_all: float, values: Array) -> float:
        """An error of the untruncated factors so small that truncating them is near optimal."""
        relative = max(self.SHARE_OF_TOL * (self.tol or 0.0), Rounding.LEAST * self.eps)
        enough = self.SHARE_OF_TAIL * (norm(values[self.rank :]) if self.rank else 0.0)
        if self.value_tol is not None:
            enough = min(enough, self.value_tol * self.last_value(values))
        return max(relative * norm_of_all, enough) * 0.5**self.misses

    def last_value(self, values: Array) -> float:
        """The last that is wanted, or 0 if there are too few."""
        return float(values[self.rank - 1]) if self.rank and self.rank <= len(values) else 0.0

    def slack(self, values: Array, error: float, *, orthogonal: bool = True) -> float | None:
        """What truncation may add to the factors' own `error`; None if that exceeds `tol`.

        The two add in squares if they are `orthogonal`, as for a projection.
        """
        share = (self.tol or 0.0) * self.MARGIN ** (1 + self.misses)
        allowed = share * math.hypot(norm(values), error)
        if not error < allowed:
            return None
        return allowed * math.sqrt(1 - (error / allowed) ** 2) if orthogonal else allowed - error

    def kept(self, values: Array, error: float, *, orthogonal: bool = True) -> int:
        """The rank to return from factors with these singular values and this error."""
        wanted = truncation_rank(values, self.slack(values, error, orthogonal=orthogonal) or 0.0)
        return min(wanted, significant(values, self.eps), self.rank or wanted)
