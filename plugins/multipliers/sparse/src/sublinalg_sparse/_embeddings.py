"""Sparse embeddings: a few random signs in every row, so that E[B B^H] = I."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import drawn, options
from sublinalg.protocols import DrawnMultiplier


@attrs.frozen(kw_only=True)
class CountSketch:
    """One random sign in every row: each column of A is added to one column of the sketch.

    The rows are dealt to the l columns at random and evenly, so none is empty, the columns are
    orthogonal, and E[B B^H] = I. Reads all n columns, at n flops a row. Two columns of A that alone
    carry a direction each meet with probability 1 / l, so the worst matrices of rank r need l of
    order r^2. See Clarkson and Woodruff (2013).
    """

    sublinear: ClassVar[bool] = False

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return _dealt(1, shape, dtype, rng)


@attrs.frozen(kw_only=True)
class SparseSign:
    """A few random signs in every row: nearly a Gaussian sketch, at a cost independent of l.

    It is q independent `count-sketch` matrices of about l / q columns each, side by side and
    divided by sqrt(q), so that E[B B^H] = I.

    - `nonzeros`: q; l if l is smaller.

    Reads all n columns, at 2 q n flops a row. With l near n it can be rank deficient. See Kane and
    Nelson (2014).
    """

    sublinear: ClassVar[bool] = False

    nonzeros: int = attrs.field(default=8, validator=options.integer(1))

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        return _dealt(min(int(self.nonzeros), shape[1]), shape, dtype, rng)


def _dealt(
    groups: int, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
) -> DrawnMultiplier:
    size, count = shape
    drawn.require_memory(shape, groups * size * drawn.ENTRY_BYTES)
    edges = np.arange(groups + 1)[:, None] * count // groups
    rows = np.broadcast_to(np.arange(size), (groups, size))
    cols = edges[:-1] + rng.permuted(rows, axis=1) % np.diff(edges, axis=0)
    levels = (np.array([-1, 1]) / math.sqrt(groups)).astype(np.finfo(dtype).dtype)
    return drawn.from_entries(shape, rows.T, cols.T, rng.choice(levels, (size, groups)))
