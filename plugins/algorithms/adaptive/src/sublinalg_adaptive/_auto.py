"""The default algorithm."""

import math
from typing import cast

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, as_matrix
from sublinalg.protocols import Goal
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive._default import Default
from sublinalg_adaptive._storage import fits, is_streamed
from sublinalg_adaptive._stream import sketch_width
from sublinalg_adaptive._to_tolerance import to_tolerance
from sublinalg_adaptive._to_values import to_values

_SMALL_FILE = 2**22  # entries; a store is asked for as many at a time
_MOST_WIDENINGS, _WIDENING = 3, 1.05  # of the rank; they make up for the noise of a check


@attrs.frozen(kw_only=True, getstate_setstate=False)
class Auto(Default):
    """The default: the method that suits the goal, the storage and the spectrum, with repair.

    Where the singular values fall fast, that is cross approximation, which reads
    O((m + n) rank) entries; or one streamed sketch, for a file in which a few columns cost
    a pass. Tiny matrices get LAPACK's SVD.

    Otherwise a `rank` goes to the Gram route if the matrix is dense and has a short side, and to
    block Lanczos if not. A small random submatrix tells which case it is. Under a sampled check
    it stays with the cross until a quarter of the entries have been read. A `tol` goes to subspace
    iteration. For a distributed matrix, the cluster's own methods replace all but the Gram route
    and Lanczos.

    Where the check finds an error that the method did not know of, the method resumes from the
    rows and columns that the check names, up to 8 times. What neither the method's probes nor
    the check touch is missed.

    A side is short up to 400 + 24 `rank`; half that if the matrix is square, and 4096 for a store
    or function. Either is loaded first if it needs many passes and takes at most a third of the
    budget. If the result for a `tol` misses a `value_tol`, the method for its rank follows.

    A costly matrix, such as `sublinalg_pairwise` makes, is left to its `ledger`, and is loaded if
    that finds it best to compute every entry.

    The algorithms in `consider` are first asked for a `bid`. The lowest below 1 runs, and its
    result stands if the check agrees; otherwise all goes as above.
    """

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        if (won := self._by_winner(matrix, goal, rng)) is not None:
            return won
        if matrix.ledger and (found := matrix.ledger.approximate(matrix, goal, rng, as_cur=False)):
            return cast(LowRank, found)
        if matrix.ledger or _is_small_file(matrix, goal):
            matrix, goal = as_matrix(matrix.to_dense()), attrs.evolve(goal, most_sampled=0)
        if goal.value_tol is None:
            return to_tolerance(matrix, goal, rng)
        if goal.tol is None:
            return to_values(matrix, goal, rng)
        result = to_tolerance(matrix, goal, rng)
        if result.rank == 0 or (goal.check is not None and goal.check(result).values_met):
            return result
        # The leading triplets of that rank are no worse, but the check's estimate of them may be.
        rank, most = result.rank, min(goal.rank or goal.max_rank, goal.max_rank)
        for _ in range(_MOST_WIDENINGS):
            result = to_values(matrix, attrs.evolve(goal, rank=rank), rng)
            if goal.check is None or goal.check(result).error <= goal.tol or rank == most:
                break
            rank = min(int(_WIDENING * rank) + 1, most)
        return result


def _is_small_file(matrix: Matrix, goal: Goal) -> bool:
    """Whether it fits where a streamed sketch would. Loading is one pass too, and loses nothing."""
    aim = Aim.of(goal, matrix)
    sketch = 2 * sketch_width(aim, matrix.shape) * sum(matrix.shape)
    small = math.prod(matrix.shape) <= max(sketch, _SMALL_FILE)
    return small and fits(matrix, goal) and is_streamed(matrix, aim)
