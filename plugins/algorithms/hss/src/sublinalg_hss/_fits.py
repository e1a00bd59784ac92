"""Interpolative decompositions of a batch of nodes, and a level's bases from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sublinalg import threads
from sublinalg.protocols import Array
from sublinalg_hss._outside import WeightedIndices
from sublinalg_pivoting import Interpolator

_PIVOT_NOISE = 6  # in units of eps; a pivot of QR overrates the singular value that it stands for
# Calls to LAPACK cost more than the work on a small node; a small tree does not repay compiling.
_LARGEST_COMPILED, _FEWEST_COMPILED = 128, 512
_NODES_PER_TASK = 16  # enough work to repay a thread's call


class Sample(NamedTuple):
    """Blocks of nodes x own indices x sampled ones, and weights for their rows and columns."""

    blocks: Array
    own: Array
    others: Array

    def of(self, some: Array | slice) -> "Sample":
        return Sample(*(part[some] for part in self))

    def weighted(self) -> Array:
        real = np.finfo(self.blocks.dtype).dtype
        weighted: Array = np.multiply(self.blocks, self.others.astype(real)[:, None], order="C")
        weighted *= self.own.astype(real)[:, :, None]
        return weighted


class Fits:
    """For each node, its weighted rows in terms of the first `ranks[node]` of its `pivots`.

    `coefficients[node]` has a row for each pivot, which is zero for those first ones.
    `leaves` is their number in the whole tree.
    """

    def __init__(self, nodes: int, size: int, cap: int, dtype: np.dtype[Any], leaves: int) -> None:
        self.pivots = np.zeros((nodes, size), np.intp)
        self.coefficients = np.zeros((nodes, size, cap), dtype)
        self.ranks, self.errors = np.zeros(nodes, np.intp), np.zeros(nodes)
        self._noise = _PIVOT_NOISE * float(np.finfo(dtype).eps)
        small = size <= _LARGEST_COMPILED and leaves >= _FEWEST_COMPILED
        self._interpolator = None if small and dtype.kind == "f" else Interpolator(dtype)

    def fit(self, nodes: Array, sample: Sample, aim: float) -> Array:
        """Fit these nodes anew. Returns `aim` for each, or what rounding or the cap left of it."""
        aims = np.full(len(nodes), aim)
        if self._interpolator is None:
            from sublinalg_hss._loops import fit  # numba is slow to import

            self._compiled(fit, nodes, sample, aims, self._noise)
        else:
            for k, (node, block) in enumerate(zip(nodes, sample.weighted(), strict=True)):
                aims[k] = max(aim, self._noise * self._interpolator.norm(block))
                self.pivots[node], found, self.errors[node] = self._interpolator.fit(
                    block.T, float(aims[k]), self.coefficients.shape[2]
                )
                rank = self.ranks[node] = len(found)
                self.coefficients[node] = 0
                self.coefficients[node, rank:, :rank] = found.T
        reached: Array = np.maximum(aims, self.errors[nodes])
        return reached

    def residuals(self, nodes: Array, sample: Sample) -> Array:
        """The errors of these nodes' fits on another sample."""
        errors = np.empty(len(nodes))
        if self._interpolator is None:
            from sublinalg_hss._loops import residuals

            self._compiled(residuals, nodes, sample, errors)
        else:
            for k, (node, block) in enumerate(zip(nodes, sample.weighted(), strict=True)):
                rank = self.ranks[node]
                found = self.coefficients[node, rank:, :rank].T
                errors[k] = self._interpolator.residual(self.pivots[node], found, block.T)
        return errors

    def trim(self) -> None:
        """Free the room for larger ranks."""
        self.coefficients = self.coefficients[:, :, : self.ranks.max()].copy()

    def _compiled(
        self, loop: Callable[..., None], nodes: Array, sample: Sample, out: Array, *more: float
    ) -> None:
        fits = self.pivots, self.coefficients, self.ranks, self.errors

        def work(start: int) -> None:
            some = slice(start, start + _NODES_PER_TASK)
            arrays = tuple(map(np.ascontiguousarray, sample.of(some)))
            loop(arrays, nodes[some], fits, out[some], *more)

        threads.run_all(work, range(0, len(nodes), _NODES_PER_TASK), threads.available())


def assemble(
    batches: list[Fits], weighted: WeightedIndices, rank: int
) -> tuple[Array, WeightedIndices]:
    """The nodes' bases, without the weights, and their skeletons in the tree's order.

    A node that needs less than `rank` keeps its next pivots too, exactly.
    """
    nodes, size = weighted.indices.shape
    bases = np.empty((nodes, size, rank), batches[0].coefficients.dtype)
    skeleton = WeightedIndices(np.empty((nodes, rank), np.intp), np.empty((nodes, rank)))
    start = 0
    for fits in batches:
        pivots, batch = fits.pivots, slice(start, start + len(fits.pivots))
        node, start = np.arange(len(pivots))[:, None], batch.stop
        padded = np.zeros((len(pivots), size, rank), bases.dtype)
        padded[:, :, : fits.coefficients.shape[2]] = fits.coefficients
        padded[:, :rank] = np.eye(rank)
        kept = np.argsort(pivots[:, :rank], axis=1)
        padded = padded.swapaxes(1, 2)[node, kept].swapaxes(1, 2)
        weights = weighted.weights[batch][node, pivots]
        skeleton.indices[batch] = weighted.indices[batch][node, pivots[node, kept]]
        skeleton.weights[batch] = weights[node, kept] * np.linalg.norm(padded, axis=1)
        padded *= weights[node, kept][:, None] / np.where(weights > 0, weights, np.inf)[:, :, None]
        bases[batch][node, pivots] = padded
    return bases, skeleton
