"""The families with a fixed number of nonzeros in each row and column."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import drawn, options
from sublinalg.protocols import Array, DrawnMultiplier
from sublinalg_circulant._choices import (
    draw_columns,
    draw_entries,
    draw_f,
    valid_columns,
    valid_entries,
    valid_f,
)


@attrs.frozen(kw_only=True)
class SparseCirculant:
    """Columns of an f-circulant matrix whose first column has a few nonzeros.

    - `nonzeros`: how many, q, at random places; all n if n is smaller.
    - `entries`: they are random "signs" or standard "gaussian".
    - `f`: the factor on entries above the diagonal: 1, -1 or "random", as in `circulant`.
    - `columns`: "random" or "leftmost".

    Reads at most q l columns, and a draw costs O(q l). It misses whatever is confined to the other
    columns. Leftmost columns read q runs of neighbours, which is poor on a smooth matrix. A square
    draw is singular if f = 1 and the signs add up to zero, which an odd q rules out. See Pan et
    al., Section 8.4.
    """

    sublinear: ClassVar[bool] = True

    nonzeros: int = attrs.field(default=10, validator=options.integer(1))
    entries: str = attrs.field(default="signs", validator=valid_entries)
    f: float | str = attrs.field(default=1, validator=valid_f)
    columns: str = attrs.field(default="random", validator=valid_columns)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size = shape[0]
        shifts = _draw_shifts(self.nonzeros, shape, rng)
        values = draw_entries(self.entries, len(shifts), dtype, rng)
        f = draw_f(self.f, dtype, rng)
        rows = np.add.outer(draw_columns(self.columns, shape, rng), shifts)
        cols = np.repeat(np.arange(shape[1]), len(shifts))
        return drawn.from_entries(
            shape, rows % size, cols, np.where(rows < size, values, f * values)
        )


@attrs.frozen(kw_only=True)
class UniformlySparse:
    """Columns of a matrix with the same number of random signs in every row and column.

    The matrix is the sum of q terms D_i P_i, for independent diagonals of signs D_i. So that no
    two terms meet, the permutations are P_i = P Z^(k_i) Q, for random permutations P and Q, the
    circular shift Z, and distinct random k_i.

    - `nonzeros`: q; n if n is smaller.

    Reads at most q l columns, and a draw costs O(q l). It misses whatever is confined to the other
    columns. See Pan et al., Section 8.4.
    """

    sublinear: ClassVar[bool] = True

    nonzeros: int = attrs.field(default=10, validator=options.integer(1))

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        size, count = shape
        shifts = _draw_shifts(self.nonzeros, shape, rng)
        shifted = np.add.outer(rng.choice(size, count, replace=False), shifts) % size
        # P is drawn only where these columns meet it.
        met, places = np.unique(shifted.ravel(), return_inverse=True)
        rows = rng.choice(size, len(met), replace=False)[places]
        cols = np.repeat(np.arange(count), len(shifts))
        return drawn.from_entries(shape, rows, cols, draw_entries("signs", len(rows), dtype, rng))


def _draw_shifts(nonzeros: int, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    count = min(nonzeros, shape[0])
    drawn.require_memory(shape, count * shape[1] * drawn.ENTRY_BYTES)
    return rng.choice(shape[0], count, replace=False)
