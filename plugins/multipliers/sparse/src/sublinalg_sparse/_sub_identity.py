"""The multiplier that only samples."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import drawn, options
from sublinalg.protocols import DrawnMultiplier


@attrs.frozen(kw_only=True)
class SubIdentity:
    """Distinct columns of the identity matrix, so that A B is a sample of A's columns.

    - `columns`: "random", in random order, or "leftmost".

    Reads l columns, and a draw costs O(l). It misses whatever is confined to the other columns.
    Leftmost ones are neighbours, which is poor on a smooth matrix. See Pan et al., Section 6.5.
    """

    sublinear: ClassVar[bool] = True

    columns: str = attrs.field(default="random", validator=options.choice(["leftmost", "random"]))

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        drawn.require_memory(shape, count * drawn.ENTRY_BYTES)
        cols = np.arange(count)
        rows = rng.choice(size, count, replace=False) if self.columns == "random" else cols
        return drawn.from_entries(shape, rows, cols, np.ones(count, np.finfo(dtype).dtype))
