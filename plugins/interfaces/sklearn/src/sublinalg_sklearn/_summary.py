"""All that least squares needs of the rows so far, in no more rows than there are columns."""

import math
from typing import NamedTuple

import numpy as np

from sublinalg import InputError, linalg, memory_limit
from sublinalg.protocols import Array

_COPIES = 8  # of the triangle, while it is merged and solved


class Summary(NamedTuple):
    weight: float
    mean: Array
    triangle: Array
    """R of the QR factorization of the weighted rows about their mean."""

    @staticmethod
    def empty(width: int) -> "Summary":
        if _COPIES * 8 * width**2 > memory_limit():
            raise InputError(f"partial_fit would keep {width:,} x {width:,} numbers. Use fit.")
        return Summary(0.0, np.zeros(width), np.zeros((0, width)))

    def merged(self, rows: Array, weights: Array) -> "Summary":
        if not (added := float(weights.sum())):
            return self
        origin = self.mean if self.weight else rows[weights.argmax()]
        moved = rows - origin.astype(float)  # in which a large mean has cancelled
        step, weight = weights @ moved / added, self.weight + added
        moved -= step
        moved *= np.sqrt(weights)[:, None]
        stack = np.vstack([self.triangle, step * math.sqrt(self.weight * added / weight), moved])
        return Summary(weight, origin + step * (added / weight), linalg.triangle_of(stack))

    def rows(self) -> tuple[Array, Array]:
        """Rows and weights that have the same sums and sums of products as all that were merged.

        A solver thus judges their rank as it would have judged that of those.
        """
        count = len(self.triangle)
        arms = self.triangle * math.sqrt(count / self.weight)
        return self.mean + np.vstack([arms, -arms]), np.full(2 * count, self.weight / (2 * count))
