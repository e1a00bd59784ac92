"""How a goal's error is shared between finding the factors and truncating them."""

import math

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, linalg
from sublinalg.protocols import Array, Goal

# Errors add in squares, so this share of `tol` leaves truncation most of it.
_SHARE_OF_TOL = 0.4
# And this share of the error that a rank forces adds half a percent to it.
SHARE_OF_TAIL = 0.1
_MARGIN = 0.98
# In units of eps: the least error worth seeking, the singular values that are noise, and the
# error below which a lack of progress is put down to rounding.
LEAST_ERROR, NOISE_VALUE, ROUNDING_LEVEL = 16, 4, 1000


@attrs.frozen(kw_only=True)
class Aim:
    rank: int | None
    tol: float | None
    max_rank: int
    eps: float
    value_tol: float | None = None
    """If set, the factors' error is to be at most this share of the last value that is wanted."""
    misses: int = 0
    """Checks failed so far; each one tightens the aim."""

    @staticmethod
    def of(goal: Goal, matrix: Matrix) -> "Aim":
        eps = float(np.finfo(matrix.dtype).eps)
        return Aim(rank=goal.rank, tol=goal.tol, max_rank=goal.max_rank, eps=eps)

    def tightened(self) -> "Aim":
        return attrs.evolve(self, misses=self.misses + 1)

    def needed(self, norm: float, values: Array) -> float:
        """An error of the untruncated factors so small that truncating them is near optimal."""
        forced = linalg.norm(values[self.rank :]) if self.rank else 0.0
        relative = max(_SHARE_OF_TOL * (self.tol or 0.0), LEAST_ERROR * self.eps)
        enough = SHARE_OF_TAIL * forced
        if self.value_tol is not None:
            enough = min(enough, self.value_tol * self.last_value(values))
        return max(relative * norm, enough) * 0.5**self.misses

    def last_value(self, values: Array) -> float:
        return float(values[self.rank - 1]) if self.rank and self.rank <= len(values) else 0.0

    def slack(self, values: Array, error: float) -> float | None:
        """What truncation may add to the factors' own `error`; None if that exceeds `tol`."""
        norm = math.hypot(linalg.norm(values), error)
        allowed = (self.tol or 0.0) * _MARGIN ** (1 + self.misses) * norm
        return allowed * math.sqrt(1 - (error / allowed) ** 2) if error < allowed else None

    def kept(self, values: Array, error: float) -> int:
        """The rank to return from factors with these singular values and this error."""
        signal = int(np.count_nonzero(values > NOISE_VALUE * self.eps * values.max(initial=0)))
        wanted = linalg.truncation_rank(values, self.slack(values, error) or 0.0)
        return min(wanted, signal, self.rank or signal)

    def truncate(self, wide: LowRank, error: float) -> LowRank:
        return wide.truncate(rank=self.kept(wide.svd(copy=False)[1], error) or None)

    def is_rounding(self, error: float, norm: float) -> bool:
        """Whether `error` is about what rounding leaves, and no `tol` asks for less."""
        return self.tol is None and error <= ROUNDING_LEVEL / 10 * self.eps * norm

    def stalled_by_rounding(self, errors: list[float], norm: float) -> bool:
        """Whether two rounds brought no progress, at an error that rounding can explain."""
        return len(errors) > 2 and 0.9 * errors[-3] < errors[-1] <= ROUNDING_LEVEL * self.eps * norm
