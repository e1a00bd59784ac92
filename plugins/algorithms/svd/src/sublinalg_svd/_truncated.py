"""The best approximation, from a dense SVD."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import InputError, LowRank, Matrix, linalg
from sublinalg.protocols import Goal

_NOISE = 4  # in units of eps times the largest singular value


@attrs.frozen(kw_only=True)
class TruncatedSVD:
    """The best possible approximation, by LAPACK's dense SVD: the baseline for the others.

    Keeps the leading singular triplets: `rank` of them, or the fewest that meet `tol`, whichever
    is less. No matrix of that rank is closer in the Frobenius or the spectral norm. Singular
    values under 4 eps times the largest are rounding, and are never kept. It has no options.

    Reads all m n entries once, holds them, and takes O(m n min(m, n)) flops. It raises
    `InputError`, before reading, if the memory budget does not hold factors of full rank. See
    Eckart and Young (1936).
    """

    sublinear: ClassVar[bool] = False

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        m, n = matrix.shape
        if goal.max_rank < min(m, n):
            times = math.ceil(min(m, n) / goal.max_rank)
            raise InputError(
                f"truncated-svd holds the whole {m} x {n} matrix and its full SVD, which exceed "
                f"the memory budget. Raise `memory` {times} times, or use the default algorithm."
            )
        u, values, vh = linalg.svd(matrix.to_dense())
        noise = _NOISE * np.finfo(values.dtype).eps * values[0]
        significant = max(int(np.count_nonzero(values > noise)), 1)
        rank = min(goal.rank or significant, significant)
        return LowRank.from_svd(u, values, vh).truncate(rank=rank, tol=goal.tol)
