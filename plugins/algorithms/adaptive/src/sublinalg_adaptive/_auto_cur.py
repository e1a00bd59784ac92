"""The default policy of `cur`."""

import math
from typing import ClassVar, cast

import attrs
import numpy as np

from sublinalg import CUR, LowRank, Matrix, as_matrix, linalg
from sublinalg.protocols import Goal
from sublinalg_adaptive._aim import is_worth_clearing
from sublinalg_adaptive._auto import Auto
from sublinalg_adaptive._default import Default

# In units of tol: the approximation to start from, and the errors to try to reach from it. The
# first rung is loose, so as not to chase noise that `tol` allows.
_RUNGS = ((0.8, (0.85, 0.6)), (0.4, (0.9, 0.6)), (0.1, (0.8, 0.4)))
_UNCHECKED = 0.25, 0.7  # these add up to less than 1 even in the worst case
_CLEAR_SHARE = 0.55  # a check knows nothing of a skeleton's error, so its bounds are wide
_MARGIN = 0.97  # of `tol`, for the noise of the probes below
_PROBE_BLOCKS, _PROBES = 4, linalg.Aim.PROBES  # they halve the noise of one check


@attrs.frozen(kw_only=True, getstate_setstate=False)
class AutoCUR(Default):
    """The default of `cur`: the `auto` approximation, expressed through columns and rows.

    LU pivoting on the approximation L's singular vectors orders the rows and columns. The
    middle factor is pinv(C) L pinv(R), which is stable even with no spare rows (Stewart 1999).

    For a `rank`, it takes exactly that many of each. For a `tol`, it takes the fewest that stay
    within it by a margin, and more, from a tighter approximation, while the check objects. Reads
    what `auto` reads, up to (m + n) k entries more for its k terms, and checks at least twice.
    It misses what `auto` misses, and passes `consider` on to it.
    """

    gives_cur: ClassVar[bool] = True

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        if matrix.ledger:
            if found := matrix.ledger.approximate(matrix, goal, rng, as_cur=True):
                return cast(CUR, found)
            matrix, goal = as_matrix(matrix.to_dense()), attrs.evolve(goal, most_sampled=0)
        auto = Auto(consider=self.consider)
        if goal.tol is None:
            return _skeleton_of(auto.approximate(matrix, goal, rng), matrix, goal, None)
        if goal.check is None:
            start, share = _UNCHECKED
            inner = auto.approximate(matrix, attrs.evolve(goal, tol=start * goal.tol), rng)
            return _skeleton_of(inner, matrix, goal, share * goal.tol)

        for start, shares in _RUNGS:
            inner = auto.approximate(matrix, attrs.evolve(goal, tol=start * goal.tol), rng)
            estimate = goal.check(inner)
            lost = estimate.error if estimate.unexplained is None else estimate.unexplained
            for share in _cleared(shares, inner, goal.tol):
                spare = math.sqrt(max(share**2 - min(lost / goal.tol, 1) ** 2, 0))
                result = _skeleton_of(inner, matrix, goal, spare * goal.tol or None)
                # If the approximation itself falls short, no tighter one is to be had.
                if result.rank == goal.rank or estimate.error > goal.tol:
                    return result
                # The factors must agree too, or one of several noisy checks would pass by luck.
                expected = math.hypot(lost, _distance(result, inner, rng))
                if expected <= _MARGIN * goal.tol and goal.check(result).error <= goal.tol:
                    return result
                if spare == 0:  # every term is in use already
                    break
        return result


def _cleared(shares: tuple[float, ...], inner: LowRank, tol: float) -> tuple[float, ...]:
    parts = [part for part in (inner, inner.discarded) if part is not None]
    values = np.concatenate([part.svd(copy=False)[1] for part in parts])
    least, more = (
        linalg.truncation_rank(values, share * tol * linalg.norm(values))
        for share in (shares[0], _CLEAR_SHARE)
    )
    if not is_worth_clearing(inner.shape, least, more):
        return shares
    return _CLEAR_SHARE, *(share for share in shares if share < _CLEAR_SHARE)


def _skeleton_of(inner: LowRank, matrix: Matrix, goal: Goal, tol: float | None) -> CUR:
    return inner.to_cur(matrix, rank=goal.rank, tol=tol).found_by(inner.report.method)


def _distance(skeleton: CUR, approximation: LowRank, rng: np.random.Generator) -> float:
    """The skeleton's relative distance from the untruncated approximation, by random probes."""
    parts = [part for part in (approximation, approximation.discarded) if part]
    size = math.hypot(*(linalg.norm(part.svd(copy=False)[1]) for part in parts))
    gaps = []
    for _ in range(_PROBE_BLOCKS):
        probes = rng.standard_normal((skeleton.shape[1], _PROBES), np.finfo(skeleton.dtype).dtype)
        gaps.append(linalg.norm(sum((part @ probes for part in parts), -(skeleton @ probes))))
    return math.hypot(*gaps) / math.sqrt(_PROBE_BLOCKS * _PROBES) / size if size else 0.0
