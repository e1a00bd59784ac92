"""The nested skeletons of one side of a matrix."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from sublinalg.protocols import Array


@attrs.frozen(eq=False, slots=False)
class Basis:
    """A vector has a slot for each point, in the tree's order, and then for each node's skeleton.

    Nodes come after their children. A node's candidates are its points or its children's
    skeletons. It keeps the first `rank` of them, and `weights` give the others from those.
    """

    size: int
    lines: Array
    """The row or column of the matrix that each slot stands for."""
    shapes: Array
    """For each node, its number of candidates and its rank."""
    candidates: Array
    """The slots of all nodes' candidates."""
    weights: Array
    """All nodes' matrices, flattened."""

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
        slots = np.empty((len(self.lines), x.shape[1]), x.dtype)
        slots[: self.size] = x[self.lines[: self.size]]
        for own, candidates, weights in self._nodes:
            values, rank = slots.take(candidates, axis=0), weights.shape[1]
            slots[own] = values[:rank] + (weights.T @ values[rank:].conj()).conj()
        return slots

    def spread(self, slots: Array) -> Array:
        """The adjoint of `gathered`. It uses up `slots`."""
        for own, candidates, weights in reversed(self._nodes):
            slots[candidates] += np.concatenate([slots[own], weights @ slots[own]])
        y = np.empty((self.size, slots.shape[1]), slots.dtype)
        y[self.lines[: self.size]] = slots[: self.size]
        return y

    def reach(self, lines: Array) -> Array:
        """A running count of the slots that have to do with these lines."""
        marks = np.zeros(len(self.lines), bool)
        marks[: self.size] = np.isin(self.lines[: self.size], lines)
        for own, candidates, _ in self._nodes:
            marks[own] = marks[candidates].any()
        return np.append(0, np.cumsum(marks))

    @property
    def nbytes(self) -> int:
        return self.lines.nbytes + self.candidates.nbytes + self.weights.nbytes

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Basis, attrs.astuple(self, recurse=False)

    def to_saved(self, side: str) -> dict[str, Array]:
        return {f"{side}_{name}": getattr(self, name) for name in _SAVED}

    @staticmethod
    def from_saved(side: str, size: int, arrays: Mapping[str, Array]) -> "Basis":
        lines, shapes, candidates, weights = (arrays[f"{side}_{name}"] for name in _SAVED)
        if (
            any(one.dtype.kind != "i" for one in (lines, shapes, candidates))
            or weights.dtype.kind not in "fc"
        ):
            raise ValueError("its skeletons do not hold numbers")
        counts, ranks = shapes.T
        lengths = (size + ranks.sum(),), (counts.sum(),), (((counts - ranks) * ranks).sum(),)
        is_sound = (
            ((ranks >= 0) & (ranks <= counts) & (counts <= len(candidates))).all()
            and (lines.shape, candidates.shape, weights.shape) == lengths
            and np.array_equal(np.sort(lines[:size]), np.arange(size))
            and ((lines >= 0) & (lines < size)).all()
            and (
                (candidates >= 0)
                & (candidates < np.repeat(size + np.cumsum(ranks) - ranks, counts))
            ).all()
        )
        if not is_sound:
            raise ValueError("its skeletons do not suit each other")
        return Basis(size, lines, shapes, candidates, weights)


_SAVED = "lines", "shapes", "candidates", "weights"
