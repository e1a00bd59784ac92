"""CUR from rows and columns chosen blindly, or from a look at one submatrix."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import CUR, Matrix, as_matrix, options, registry
from sublinalg.protocols import Goal, LRAAlgorithm, Sampler
from sublinalg_skeleton._choice import Choice, counts_within_budget, skeleton


@attrs.frozen(kw_only=True)
class Primitive:
    """CUR from rows and columns that are chosen without looking at the matrix.

    The `sampler` is shown equal rows, and takes k = rank + `oversampling` of each: a random rule
    picks uniformly, and a pivoting one makes a fixed choice. The nucleus is the pseudo-inverse of
    their intersection, cut to `rank`.

    Reads k (m + n) entries, the least possible. It needs a `rank`, and is accurate only where the
    singular vectors are spread evenly; without oversampling its error has a heavy tail. See Pan et
    al., Section 6.5.
    """

    sublinear: ClassVar[bool] = True

    sampler: Sampler = registry.samplers.field("uniform")
    oversampling: int = attrs.field(default=0, validator=options.integer(0))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        rank = goal.fixed_rank("primitive")
        counts = counts_within_budget(rank + self.oversampling, matrix, goal)
        rows, cols = (
            Choice.chosen(self.sampler, np.ones((size, 1)), count, rng)
            for size, count in zip(matrix.shape, counts, strict=True)
        )
        return skeleton(matrix, rows, cols, rank)


@attrs.frozen(kw_only=True)
class Cynical:
    """CUR from the rows and columns that are best within one random submatrix.

    The `inner` algorithm approximates a random submatrix of side `expansion` rank. Its rows and
    columns, or those of its conversion to CUR, then serve for the whole matrix.

    Reads (expansion rank)^2 entries and C and R: rank (m + n) at the defaults. It needs a `rank`,
    and misses whatever the submatrix does not show. See Pan et al., Section 6.5.
    """

    sublinear: ClassVar[bool] = True

    inner: LRAAlgorithm = registry.algorithms.field("cross")
    expansion: int = attrs.field(default=4, validator=options.integer(1))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        rank = goal.fixed_rank("cynical")
        rows, cols = (
            Choice.at_random(size, min(size, self.expansion * rank), rng) for size in matrix.shape
        )
        part = as_matrix(matrix.block(rows.indices, cols.indices))
        found = self.inner.approximate(
            part, Goal(rank=rank, tol=None, max_rank=min(part.shape)), rng
        )
        chosen = found if isinstance(found, CUR) else found.to_cur(part, rank=rank)
        rows = Choice.unscaled(chosen.rows).within(rows)
        cols = Choice.unscaled(chosen.cols).within(cols)
        return skeleton(matrix, rows, cols, rank)
