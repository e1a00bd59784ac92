"""Sampling and re-scaling by leverage scores, after Drineas, Mahoney and Muthukrishnan (2008)."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_sampling._count import require_count


def _probabilities(tall: Array) -> Array:
    """The leverage scores of the numerical range, summing to 1; equal ones for a zero array."""
    m, k = tall.shape
    basis, values, _ = linalg.product_svd(tall, np.eye(k, dtype=tall.dtype))
    # The customary m eps would discard most of a long array in single precision.
    noise = (k + math.sqrt(m)) * float(np.finfo(tall.dtype).eps) * float(values.max(initial=0))
    rank = np.count_nonzero(values > noise)
    scores = linalg.column_norms(basis[:, :rank].T) ** 2 if rank else np.ones(m)
    probabilities: Array = scores / scores.sum()
    return probabilities


@attrs.frozen(kw_only=True)
class LeverageExactly:
    """Exactly `count` independent draws by leverage score, re-scaled.

    With Q an orthonormal basis of the array's numerical range, of rank r, row i is drawn with
    probability p_i = norm(Q[i])^2 / r and scaled by 1 / sqrt(count p_i). Rows may repeat.

    Takes O(m k^2) flops. The sample keeps the rank reliably only from about r log r rows on. See
    Drineas et al. (2008).
    """

    sublinear: ClassVar[bool] = True

    def select(self, tall: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        require_count(count, tall)
        probabilities = _probabilities(tall)
        rows = rng.choice(len(tall), count, p=probabilities)
        return rows, (1 / np.sqrt(count * probabilities[rows])).astype(tall.real.dtype)


@attrs.frozen(kw_only=True)
class LeverageExpected:
    """Each row kept or not by its leverage score, at most `count` in expectation, re-scaled.

    With p_i as in `leverage-exactly`, row i is kept with probability q_i = min(1, count p_i),
    independently of the others, and scaled by 1 / sqrt(q_i). Rows are distinct and sorted.

    Takes O(m k^2) flops. The number of rows is random, with mean sum(q_i): it may exceed `count`,
    and is 0 with probability at most exp(-count). See Drineas et al. (2008).
    """

    sublinear: ClassVar[bool] = True

    def select(self, tall: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        require_count(count, tall)
        chances = np.minimum(count * _probabilities(tall), 1)
        rows = np.flatnonzero(rng.random(len(tall)) < chances)
        return rows, (1 / np.sqrt(chances[rows])).astype(tall.real.dtype)
