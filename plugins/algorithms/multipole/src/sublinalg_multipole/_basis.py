"""The nested skeletons of one side of a matrix."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields


@keep_old_fields(lines="indices")
@attrs.frozen(eq=False, slots=False)
class Basis:
    """A vector has a slot for each point, in the tree's order, and then for each node's skeleton.

    Nodes come after their children. A node's candidates are its points or its children's
    skeletons. It keeps the first `rank` of them, and `weights` give the others from those.
    """

    size: int
    indices: Array
    """The row or column of the matrix that each slot stands for."""
    shapes: Array
    """For each node, its number of candidates and its rank."""
    candidates: Array
    """The slots of all nodes' candidates."""
    weights: Array
    """All nodes' matrices, flattened."""

    @staticmethod
    def without_skeletons(order: Array) -> "Basis":
        return Basis(len(order), order, np.zeros((0, 2), np.intp), order[:0], np.zeros(0))

    @functools.cached_property
    def _nodes(self) -> list[tuple[slice, Array, Array]]:
        counts, ranks = self.shapes.T
        sizes, ends = (counts - ranks) * ranks, self.size + np.cumsum(ranks)
        parts = (
            np.split(self.candidates, np.cumsum(counts)),
            np.split(self.weights, np.cumsum(sizes)),
        )
        return [
            (slice(end - rank, end), slots, weights.reshape(-1, rank))
            for end, rank, slots, weights in zip(
                ends.tolist(), ranks.tolist(), *parts, strict=False
            )
            if rank
        ]

    def gathered(self, x: Array) -> Array:
        """x in every slot: what each skeleton has to carry for its box."""
        slots = np.empty((len(self.indices), x.shape[1]), x.dtype)
        slots[: self.size] = x[self.indices[: self.size]]
        for own, candidates, weights in self._nodes:
            values, rank = slots.take(candidates, axis=0), weights.shape[1]
            slots[own] = values[:rank] + (weights.T @ values[rank:].conj()).conj()
        return slots

    def spread(self, slots: Array) -> Array:
        """The adjoint of `gathered`. It uses up `slots`."""
        for own, candidates, weights in reversed(self._nodes):
            slots[candidates] += np.concatenate([slots[own], weights @ slots[own]])
        y = np.empty((self.size, slots.shape[1]), slots.dtype)
        y[self.indices[: self.size]] = slots[: self.size]
        return y

    def reach(self, indices: Array) -> Array:
        """A running count of the slots that have to do with these indices."""
        marks = np.zeros(len(self.indices), bool)
        marks[: self.size] = np.isin(self.indices[: self.size], indices)
        for own, candidates, _ in self._nodes:
            marks[own] = marks[candidates].any()
        return np.append(0, np.cumsum(marks))

    @property
    def nbytes(self) -> int:
        return self.indices.nbytes + self.candidates.nbytes + self.weights.nbytes

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Basis, attrs.astuple(self, recurse=False)

    def to_saved(self, side: str) -> dict[str, Array]:
        arrays = self.indices, self.shapes, self.candidates, self.weights
        return {f"{side}_{name}": array for name, array in zip(_SAVED, arrays, strict=True)}

    @staticmethod
    def from_saved(side: str, size: int, arrays: Mapping[str, Array]) -> "Basis":
        indices, shapes, candidates, weights = (arrays[f"{side}_{name}"] for name in _SAVED)
        if (
            any(one.dtype.kind != "i" for one in (indices, shapes, candidates))
            or weights.dtype.kind not in "fc"
        ):
            raise ValueError("its skeletons do not hold numbers")
        counts, ranks = shapes.T
        lengths = (size + ranks.sum(),), (counts.sum(),), (((counts - ranks) * ranks).sum(),)
        is_sound = (
            ((ranks >= 0) & (ranks <= counts) & (counts <= len(candidates))).all()
            and (indices.shape, candidates.shape, weights.shape) == lengths
            and np.array_equal(np.sort(indices[:size]), np.arange(size))
            and ((indices >= 0) & (indices < size)).all()
            and (
                (candidates >= 0)
                & (candidates < np.repeat(size + np.cumsum(ranks) - ranks, counts))
            ).all()
        )
        if not is_sound:
            raise ValueError("its skeletons do not suit each other")
        return Basis(size, indices, shapes, candidates, weights)


_SAVED = "lines", "shapes", "candidates", "weights"
