"""The indices outside each node that are among the nearest to one of its own."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sublinalg.points import NeighbourSearch
from sublinalg.protocols import Array
from sublinalg_hss._outside import WeightedIndices

_NEIGHBOURS = 16  # thinning leaves about two of each cluster, and a lattice has six all around
_THINNING = 2  # all rounds together then cost twice the first
_JITTER = 1e-12  # a k-d tree cannot split equal points, and would search them one by one


class Neighbours:
    """A short-ranged kernel joins a few close pairs, anywhere on the boundary of a node.

    Except on a line, that boundary touches more boxes than a sample opens, and two samples can
    agree by both missing a pair. So pairs are searched for: among all points, and then among ever
    fewer, since a point in a tight cluster has all its nearest neighbours in that cluster.
    """

    def __init__(
        self,
        own: WeightedIndices,
        others: WeightedIndices,
        coordinates: Array,
        rng: np.random.Generator,
    ) -> None:
        self._others = others
        count, size = own.indices.shape
        rows = _Cloud(own, coordinates, rng)
        cols = rows if others is own else _Cloud(others, coordinates, rng)
        pairs, kept = [], size
        while kept >= min(_NEIGHBOURS, size):
            here = rows.thinned(kept)
            there = here if cols is rows else cols.thinned(kept)
            forth = _nearest(here, there)
            back = forth if cols is rows else _nearest(there, here)
            for mine, theirs in forth, back[::-1]:
                apart = mine // size != theirs // size
                pairs.append((mine[apart] // size, theirs[apart]))
            kept //= _THINNING
        nodes, members = np.hstack(pairs)
        self._near = scipy.sparse.csr_array(
            (np.ones(len(nodes), bool), (nodes, members)), shape=(count, count * size)
        )

    def of(self, nodes: Array) -> WeightedIndices:
        """Each node's neighbours, padded with indices of no weight."""
        starts, stops = self._near.indptr[nodes, None], self._near.indptr[nodes + 1, None]
        places = starts + np.arange((stops - starts).max())
        members = self._near.indices.take(places, mode="clip")
        weights = self._others.weights.take(members) * (places < stops)
        return WeightedIndices(self._others.indices.take(members), weights)


class _Thinned(NamedTuple):
    members: Array
    points: Array
    search: NeighbourSearch


class _Cloud:
    """The points of a level's indices."""

    def __init__(
        self, members: WeightedIndices, coordinates: Array, rng: np.random.Generator
    ) -> None:
        points = coordinates.T[members.indices]
        gaps = np.abs(np.diff(points, axis=1, prepend=np.inf)).max(axis=2)
        starts = np.arange(len(gaps))[:, None] * gaps.shape[1]
        self._ranking = starts + np.argsort(-gaps, axis=1)
        self._points = (points + _JITTER * rng.random(points.shape)).reshape(gaps.size, -1)

    def thinned(self, kept: int) -> _Thinned:
        """Of each node, the points after the widest gaps: the first of each cluster."""
        members = np.sort(self._ranking[:, :kept]).ravel()
        return _Thinned(members, self._points[members], NeighbourSearch(self._points[members]))


def _nearest(sources: _Thinned, targets: _Thinned) -> tuple[Array, Array]:
    """Each source's place, repeated, and the places of its nearest targets."""
    found = targets.search.nearest(sources.points, _NEIGHBOURS)
    return sources.members.repeat(found.shape[1]), targets.members[found.ravel()]
