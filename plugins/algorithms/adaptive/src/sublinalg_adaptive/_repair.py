"""Whether a check has shown something that a method can act on."""

import math

import numpy as np

from sublinalg import LowRank, linalg
from sublinalg.protocols import ErrorEstimate
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive._cross import Cross
from sublinalg_adaptive._stream import Stream
from sublinalg_adaptive._subspace import Subspace

MOST_REPAIRS = 8  # each costs a check; errors that outlast them are not in a few places
# Where passes are cheap, a matrix that the cross keeps missing is better served by them.
CROSS_REPAIRS_BEFORE_PASSES = 2


def worth_repairing(
    result: LowRank, estimate: ErrorEstimate, method: Cross | Subspace | Stream, aim: Aim
) -> bool:
    if aim.tol is not None and estimate.error <= aim.tol:
        return False
    values = np.concatenate(
        [part.svd(copy=False)[1] for part in (result, result.discarded) if part]
    )
    norm = math.hypot(linalg.norm(values), method.error)
    if norm == 0:
        return estimate.error > 0
    if aim.tol is not None and result.rank < aim.kept(values, math.inf):
        return True  # keeping more terms may be all that is needed
    if method.rank >= aim.max_rank:
        return False
    unexplained = estimate.unexplained
    if unexplained is None:
        cut = linalg.norm(values[result.rank :]) / norm
        unexplained = math.sqrt(max(estimate.error**2 - cut**2, 0))
    # Otherwise the method has done what it can, unless the check surprises it.
    expected = max(method.error, aim.needed(norm, values)) / norm
    return unexplained > 1.5 * expected
