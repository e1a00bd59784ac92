"""The leaves of the tree, and their dense blocks."""

import attrs
import numpy as np

from sublinalg import Matrix, hooks
from sublinalg.hierarchy import Request, leaf_slots
from sublinalg.protocols import Array
from sublinalg_hss._outside import WeightedIndices

BATCH_ENTRIES = 2**20  # 8 MiB of doubles: little memory, yet a call's overhead vanishes


@attrs.frozen(eq=False)
class Leaves:
    indices: Array
    """A row for each leaf. An unused slot repeats its neighbour's index."""
    used: Array
    diagonal: Array

    @property
    def depth(self) -> int:
        return len(self.indices).bit_length() - 1

    @property
    def weighted(self) -> WeightedIndices:
        return WeightedIndices(self.indices, self.used.astype(float))

    def homes(self) -> Array:
        """The leaf of each of the matrix's indices."""
        homes = np.empty(np.count_nonzero(self.used), np.intp)
        homes[self.indices] = np.arange(len(self.indices))[:, None]
        return homes

    def spread(self, most: int, rng: np.random.Generator) -> Array:
        """One leaf from each of `most` equal parts, a power of two; or all leaves."""
        count = min(len(self.indices), most)
        stride = len(self.indices) // count
        return np.arange(count) * stride + rng.integers(stride, size=count)


def read_leaves(matrix: Matrix, request: Request, leaf_size: int) -> Leaves:
    """The fewest leaves that are no larger than `leaf_size`, nor than the budget allows."""
    n = matrix.shape[0]
    size = max(min(leaf_size, request.max_leaf), 2)
    slots = leaf_slots(request.order, 1 << (-(-n // size) - 1).bit_length())
    used = slots >= 0
    indices = np.where(used, slots, np.roll(slots, 1, axis=1))
    diagonal = np.empty((*slots.shape, slots.shape[1]), matrix.dtype)
    step = max(BATCH_ENTRIES // diagonal[0].size, 1)
    for start in range(0, len(slots), step):
        hooks.notify(hooks.Progress(stage="reading the diagonal", fraction=start / len(slots)))
        batch = indices[start : start + step]
        diagonal[start : start + step] = matrix.blocks(batch, batch)
    diagonal[~used] = 0
    diagonal.swapaxes(1, 2)[~used] = 0
    return Leaves(indices, used, diagonal)
