"""One sweep up the tree, which finds each level's bases from the skeletons of the level below."""

import math

import attrs
import numpy as np

from sublinalg import Hierarchical, Matrix, hooks, linalg
from sublinalg.hierarchy import Level, Request
from sublinalg.protocols import Array
from sublinalg_hss._fits import Fits, Sample, assemble
from sublinalg_hss._leaves import BATCH_ENTRIES, Leaves
from sublinalg_hss._neighbours import Neighbours
from sublinalg_hss._outside import Outside, WeightedIndices
from sublinalg_hss._survey import Symmetry

_FIT_MARGIN = 3  # a fit aims this far below its share, since fresh entries agree less well
_MOST_WIDTH_PER_INDEX = 16  # a node that needs a wider sample does not compress
_PILOT_LEAVES = 4  # they only suggest the first width
_BATCHES_HELD = 16  # one for each doubling of a sample, and their copies
_WORTHWHILE_RANK = 0.7  # of a leaf's size


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """How hard a sweep tries."""

    tol: float
    norm: float
    symmetry: Symmetry
    width: int
    """Of the first samples; see `Outside`."""
    suspects: tuple[Array, Array]
    """Rows and columns that every sample includes."""
    is_hasty: bool = False
    """Whether the tolerance is known to be out of reach, so that no fit is tested."""


class Sweep:
    def __init__(
        self,
        matrix: Matrix,
        request: Request,
        leaves: Leaves,
        coordinates: Array,
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        self._matrix, self._request, self._leaves = matrix, request, leaves
        self._coordinates, self._plan, self._rng = coordinates, plan, rng
        self._width = plan.width
        self._batch = min(BATCH_ENTRIES, request.capacity // _BATCHES_HELD)
        # Each level's rows and columns add their errors in squares.
        self._allowance = plan.tol / math.sqrt(2 * leaves.depth)
        self._homes = leaves.homes()
        self.capped = False
        """Whether a limit on the rank, not the tolerance, decided the error."""

    def leaves_compress(self) -> bool:
        """Whether a few leaves have ranks well below their size."""
        weighted = self._leaves.weighted
        size = weighted.indices.shape[1]
        nodes = self._leaves.spread(_PILOT_LEAVES, self._rng)
        outside = Outside(weighted, self._coordinates)
        fits = self._fit_nodes(nodes, weighted, outside, None, 0, self._request.rank or size)
        return bool(fits.ranks.max() <= _WORTHWHILE_RANK * size)

    def run(self) -> Hierarchical:
        rows = cols = self._leaves.weighted
        levels: list[Level] = []
        shapes: list[tuple[int, int]] = []
        for _ in range(self._leaves.depth):
            nodes, size = rows.indices.shape
            shapes.append((nodes, size))
            cap = min(self._request.rank or size, self._request.affordable_rank(nodes, shapes))
            level, rows, cols = self._level(rows, cols, cap)
            levels.append(level)
            rows, cols = rows.paired(), cols.paired()
        return Hierarchical(self._request.order, self._leaves.diagonal, levels)

    def _level(
        self, rows: WeightedIndices, cols: WeightedIndices, cap: int
    ) -> tuple[Level, WeightedIndices, WeightedIndices]:
        symmetry = self._plan.symmetry
        sides = [self._fit_side(rows, cols, 0, cap)]
        if symmetry is None:
            sides.append(self._fit_side(cols, rows, 1, cap))
        ranks = np.max([np.hstack([fits.ranks for fits in side]) for side in sides], axis=0)
        rank = int(ranks.max())
        error = max(linalg.norm(np.hstack([fits.errors for fits in side])) for side in sides)
        if rank == cap and error > self._allowance:
            self.capped = True
            self._allowance = error / _FIT_MARGIN  # more care above would be in vain

        row_bases, rows = assemble(sides[0], rows, rank)
        sibling = np.arange(len(ranks)) ^ 1
        if symmetry is None:
            col_bases, cols = assemble(sides[1], cols, rank)
            couplings = self._matrix.blocks(rows.indices, cols.indices[sibling])
        else:
            upper = self._matrix.blocks(rows.indices[::2], rows.indices[1::2])
            col_bases, cols, lower = row_bases, rows, upper.swapaxes(1, 2)
            if symmetry == "hermitian":
                col_bases, lower = col_bases.conj(), lower.conj()
            couplings = np.stack([upper, lower], axis=1).reshape(len(ranks), rank, rank)
        level = Level(row_bases=row_bases, col_bases=col_bases, couplings=couplings, ranks=ranks)
        return level, rows, cols

    def _fit_side(
        self, own: WeightedIndices, others: WeightedIndices, axis: int, cap: int
    ) -> list[Fits]:
        """Each node's rows (axis 0) or columns, in terms of a few of them."""
        count, size = own.indices.shape
        if size == 0:
            return [Fits(count, 0, 0, self._matrix.dtype, count)]
        outside = Outside(others, self._coordinates)
        points, near = self._request.points, None
        if points is not None and points.shape[1] > 1 and not outside.is_small(self._width):
            near = Neighbours(own, others, self._coordinates, self._rng)
        batches, start = [], 0
        while start < count:
            if axis == 0:
                left = (2 * count - start) / (2 * len(self._leaves.indices))
                hooks.notify(hooks.Progress(stage="compressing", fraction=1 - left))
            step = max(self._batch // (size * outside.count(2 * self._width)), 1)
            nodes = np.arange(start, min(start + min(step, count // 2), count))
            batches.append(self._fit_nodes(nodes, own, outside, near, axis, cap))
            start += len(nodes)
        return batches

    def _fit_nodes(
        self,
        nodes: Array,
        own: WeightedIndices,
        outside: Outside,
        near: Neighbours | None,
        axis: int,
        cap: int,
    ) -> Fits:
        """Fit a sample and test on a fresh one twice as wide, which is fitted next if need be."""
        count, size = own.indices.shape
        share = self._allowance / math.sqrt(count)
        fits = Fits(len(nodes), size, min(cap, size), self._matrix.dtype, len(self._leaves.indices))
        first = self._width
        widest = max(_MOST_WIDTH_PER_INDEX * max(size, self._plan.width), 2 * first)

        def draw(pending: Array, width: int) -> Sample:
            some = nodes[pending]
            weighted = own.of(some)
            others = outside.sample(some, weighted.indices, width, self._rng)
            # Neighbours join the tests, so that a node that they matter to looks further as well.
            if near is not None and width > first and outside.count(width) < outside.total:
                others = others.joined(near.of(some))
            return self._read(weighted, others.joined(self._suspects(some, count, 1 - axis)), axis)

        def settle(pending: Array, sample: Sample, width: int) -> None:
            reached = fits.fit(pending, sample, share / _FIT_MARGIN)
            if outside.count(width) >= outside.total or width >= widest or self._plan.is_hasty:
                return
            width *= 2
            step = max(self._batch // (size * outside.count(width)), 1)
            for start in range(0, len(pending), step):
                some, bars = pending[start : start + step], reached[start : start + step]
                sample = draw(some, width)
                failed = fits.residuals(some, sample) > _FIT_MARGIN * bars
                if 2 * np.count_nonzero(failed) > len(nodes) and width == 2 * self._width:
                    self._width = width
                if failed.any():
                    sample = sample.of(failed)
                    settle(some[failed], sample, width)

        width = 1 << outside.total.bit_length() if outside.is_small(first) else first
        settle(np.arange(len(nodes)), draw(np.arange(len(nodes)), width), width)
        fits.trim()
        return fits

    def _suspects(self, nodes: Array, count: int, axis: int) -> WeightedIndices:
        indices = self._plan.suspects[axis]
        homes = self._homes[indices] // (len(self._leaves.indices) // count)
        return WeightedIndices(
            np.tile(indices, (len(nodes), 1)), (homes != nodes[:, None]).astype(float)
        )

    def _read(self, own: WeightedIndices, others: WeightedIndices, axis: int) -> Sample:
        if axis == 0:
            blocks = self._matrix.blocks(own.indices, others.indices)
        else:
            blocks = self._matrix.blocks(others.indices, own.indices).swapaxes(1, 2)
        root = math.sqrt(self._plan.norm)  # in two halves, since its reciprocal may overflow
        return Sample(blocks, own.weights / root, others.weights / root)
