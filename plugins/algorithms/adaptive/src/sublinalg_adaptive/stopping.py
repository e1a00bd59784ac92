"""When subspace iteration is to widen, go on or stop. Here and on a cluster, the rules are these.

`values` are the singular values of the wide factors so far, and `error` is an upper estimate of
their absolute error.
"""

import math

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.linalg import Aim, Rounding
from sublinalg.protocols import Array

__all__ = ["Schedule", "suffices"]

_SETTLED = 0.005  # of the squared error; as much as `Aim.SHARE_OF_TAIL` concedes to the error
_MOST_POLISHING_PASSES = 40  # if each takes more than `_SETTLED`, they have taken a tenth
_HOPELESS_ROUNDS = 2  # at the widest basis that is allowed, with `tol` still out of reach
_LEAST_GROWN = 32  # columns; a pass with fewer takes about as long


def suffices(aim: Aim, values: Array, error: float) -> bool:
    """Whether truncating a projection gives about the rank and error that more passes would."""
    norm = math.hypot(linalg.norm(values), error)
    rounding = 0.0 if aim.tol else Rounding.USUAL * aim.eps * norm
    if error <= max(aim.needed(norm, values), rounding):
        return True
    met = aim.slack(values, error) is not None
    return met and aim.kept(values, error) <= Aim.EXTRA_RANK * aim.kept(values, 0.0)


@attrs.define(eq=False)
class Schedule:
    """The widths of one iteration's rounds, each of so many `passes`."""

    aim: Aim
    oversampling: int
    growth: int
    """The factor by which the basis grows while the rank is unknown."""
    passes: int = 1
    _previous: Array = attrs.field(init=False, factory=lambda: np.zeros(0))
    _polishing_rounds: int = attrs.field(init=False, default=0)

    def padded(self, rank: int) -> int:
        """The width for a known rank. A large one needs a fifth more, to converge as fast."""
        return rank + max(self.oversampling, rank // 5)

    def grown(self, width: int) -> int:
        """The width after this one, while the rank is unknown."""
        aim = self.aim
        most = self.padded(aim.rank or aim.max_rank)
        wanted = most if aim.tol is None else min(max(self.growth * width, _LEAST_GROWN), most)
        return min(wanted, aim.max_rank)

    def next_width(self, width: int, values: Array, error: float) -> int | None:
        """After a round of this width that did not suffice; None if another would be in vain."""
        aim, kept = self.aim, self.aim.kept(values, error)
        knows_rank = aim.slack(values, error) is not None or kept == aim.rank
        wanted = min(self.padded(kept), aim.max_rank) if knows_rank else self.grown(width)
        if wanted <= width:
            self._polishing_rounds += 1
            is_hopeless = aim.tol is not None and not knows_rank
            most = _HOPELESS_ROUNDS if is_hopeless else _MOST_POLISHING_PASSES // self.passes
            if self._polishing_rounds >= most or self._has_settled(values, error, kept):
                return None
        self._previous = values
        return wanted

    def _has_settled(self, values: Array, error: float, rank: int) -> bool:
        """Whether the last round took under `_SETTLED` of the squared error at this rank."""
        if len(self._previous) < rank:
            return False
        error = math.hypot(error, linalg.norm(values[rank:]))
        new, old = (one[:rank].astype(float) / error for one in (values, self._previous))
        is_real = new - old > 2 * Rounding.LEAST * self.aim.eps * new.max(initial=0)
        return bool(np.sum((new - old) * (new + old), where=is_real) <= _SETTLED)
