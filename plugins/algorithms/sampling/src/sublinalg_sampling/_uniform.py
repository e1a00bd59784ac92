"""Sampling that does not look at the array."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_sampling._count import require_count


@attrs.frozen(kw_only=True)
class Uniform:
    """Distinct rows drawn with equal probability, each scaled by sqrt(m / count).

    Looks at no entry. It fails on a coherent array: a direction that only one row has is missed
    with probability 1 - count / m. See Pan et al., Section 7.3.
    """

    sublinear: ClassVar[bool] = True

    def select(self, tall: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        require_count(count, tall)
        rows = rng.choice(len(tall), count, replace=False)
        return rows, np.full(count, math.sqrt(len(tall) / count), tall.real.dtype)
