"""Cross-approximation loops at a fixed rank."""

from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.linalg

from sublinalg import CUR, Matrix, as_matrix, hooks, options, registry
from sublinalg.protocols import Array, Goal, Sampler
from sublinalg_skeleton._choice import Choice, counts_within_budget, skeleton, top_directions

_SUBMATRIX_LOOPS = 5  # as in the paper's tests


@attrs.frozen(kw_only=True)
class Cross:
    """Cross approximation: let rows choose columns and columns choose rows, in turn.

    It starts from k = rank + `oversampling` random rows (`start` "horizontal") or columns
    ("vertical"). A step orthonormalizes the current block and lets the `sampler` choose k indices
    across it; a loop is two steps. It stops after `loops` loops, or when the choice repeats or the
    last one still meets the sampler's `bound`. With an `expansion` above 1, the blocks are that
    many times wider, and further loops within their intersection narrow them to k. The nucleus is
    the generator's pseudo-inverse, cut to `rank`.

    The paper's Tests 1 are `loops=0`; Tests 2 the defaults; Tests 3 `loops=0, expansion=4`; and
    Tests 4 `loops=1, expansion=4, start="vertical"`.

    Reads at most (loops expansion + 1) k (m + n) + (expansion k)^2 entries. It needs a `rank`. The
    loops find a local optimum, and miss any part of the matrix that no block touches. See Pan et
    al., Section 6.5.
    """

    sublinear: ClassVar[bool] = True

    sampler: Sampler = registry.samplers.field("maxvol")
    loops: int = attrs.field(default=5, validator=options.integer(0))
    start: str = attrs.field(
        default="horizontal", validator=options.choice(("horizontal", "vertical"))
    )
    oversampling: int = attrs.field(default=0, validator=options.integer(0))
    expansion: int = attrs.field(default=1, validator=options.integer(1))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        rank = goal.fixed_rank("cross")
        count = rank + self.oversampling
        counts = counts_within_budget(self.expansion * count, matrix, goal)
        choice = [Choice.at_random(*sizes, rng) for sizes in zip(matrix.shape, counts, strict=True)]
        rows, cols = self._alternate(matrix, choice, counts, self.loops, rng)
        if self.expansion > 1 and len(rows.indices) and len(cols.indices):
            inner = as_matrix(matrix.block(rows.indices, cols.indices))
            # Starting from all indices, the first step takes its choice from the whole submatrix.
            whole = [Choice(np.arange(len(side.indices)), side.scales) for side in (rows, cols)]
            counts = counts_within_budget(count, inner, goal)
            inner_rows, inner_cols = self._alternate(inner, whole, counts, _SUBMATRIX_LOOPS, rng)
            rows, cols = inner_rows.within(rows), inner_cols.within(cols)
        return skeleton(matrix, rows, cols, rank)

    def _alternate(
        self,
        matrix: Matrix,
        chosen: list[Choice],
        counts: tuple[int, int],
        loops: int,
        rng: np.random.Generator,
    ) -> list[Choice]:
        given = 0 if self.start == "horizontal" else 1
        for step in range(2 * loops):
            indices = chosen[given].indices
            block = (
                matrix.block(slice(None), indices)
                if given
                else matrix.block(indices, slice(None)).T
            )
            basis = top_directions(block, chosen[given], min(counts), rng)
            # Many choices are locally best, and rounding decides which one a sampler finds.
            if step > 1 and block.any() and self._still_dominant(basis, chosen[1 - given]):
                break
            choice = Choice.chosen(self.sampler, basis, counts[1 - given], rng)
            settled = step and np.array_equal(choice.indices, chosen[1 - given].indices)
            chosen[1 - given], given = choice, 1 - given
            if settled and block.any():
                break
            hooks.notify(hooks.Progress(stage="cross loops", fraction=(step + 1) / (2 * loops)))
        return chosen

    def _still_dominant(self, basis: Array, choice: Choice) -> bool:
        """Whether these rows give all others with coefficients within the sampler's `bound`."""
        bound = getattr(self.sampler, "bound", None)
        if bound is None or len(choice.indices) != basis.shape[1]:
            return False
        gesv: Any = scipy.linalg.get_lapack_funcs("gesv", (basis,))
        *_, coefficients, singular = gesv(basis[choice.indices].T, basis.T)
        return bool(not singular and np.abs(coefficients).max() <= bound)
