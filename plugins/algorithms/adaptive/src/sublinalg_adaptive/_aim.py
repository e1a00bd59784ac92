"""The aim of a method that finds wide factors, truncates them, and may be asked to do better."""

import math

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, linalg
from sublinalg.linalg import Rounding
from sublinalg.protocols import Goal

LEAST_PROGRESS = 0.9  # work that takes under a tenth off the error has stalled
_CLEAR_SHARES, _CHEAP_RANK = (0.9, 0.8), 1.1  # of `tol`, and of the least rank that meets it
_QUICKLY_CHECKED = 2**21  # entries, which the closest look takes hundredths of a second for


def is_worth_clearing(shape: tuple[int, int], least: int, more: int) -> bool:
    """Whether to keep `more` terms than the `least`, if that brings the error well below `tol`.

    Near `tol` a check looks closer, which for a large matrix can cost more than all the rest.
    """
    return math.prod(shape) > _QUICKLY_CHECKED and more <= _CHEAP_RANK * least


@attrs.frozen(kw_only=True)
class Aim(linalg.Aim):
    @staticmethod
    def of(goal: Goal, matrix: Matrix) -> "Aim":
        eps = float(np.finfo(matrix.dtype).eps)
        return Aim(rank=goal.rank, tol=goal.tol, max_rank=goal.max_rank, eps=eps)

    def tightened(self) -> "Aim":
        return attrs.evolve(self, misses=self.misses + 1)

    def truncate(self, wide: LowRank, error: float) -> LowRank:
        values = wide.svd(copy=False)[1]
        rank = least = self.kept(values, error)
        for share in _CLEAR_SHARES if self.tol else ():
            clearer = attrs.evolve(self, tol=share * (self.tol or 0))
            more = clearer.kept(values, error)
            if clearer.slack(values, error) and is_worth_clearing(wide.shape, least, more):
                rank = more
        return wide.truncate(rank=rank or None)

    def is_rounding(self, error: float, norm: float) -> bool:
        """Whether `error` is about what rounding leaves, and no `tol` asks for less."""
        return self.tol is None and error <= Rounding.USUAL * self.eps * norm

    def stalled_by_rounding(self, errors: list[float], norm: float) -> bool:
        """Whether two rounds brought no progress, at an error that rounding can explain."""
        floor = Rounding.STALLED * self.eps * norm
        return len(errors) > 2 and LEAST_PROGRESS * errors[-3] < errors[-1] <= floor
