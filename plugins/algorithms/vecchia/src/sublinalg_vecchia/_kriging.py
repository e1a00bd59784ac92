"""The variance that the nearest observations explain at many new points."""

import math

import numpy as np
import scipy.linalg

from sublinalg import Matrix, linalg, threads
from sublinalg.points import NeighbourSearch, box_edges, kd_order
from sublinalg.protocols import Array
from sublinalg_vecchia._factors import cholesky_among, workers_for
from sublinalg_vecchia._groups import box_centres, distant_neighbours

_BOX = 128  # observations; a quarter of the fewest neighbours that are worth sharing
_AT_ONCE = 2048  # new points, whose block then takes some tens of megabytes
_MOST_OWN = 64  # of a box's new points bring neighbours of their own


class LocalKriging:
    """For a covariance `matrix`, and `cross`, which has a row for each new point.

    New points whose nearest observations lie in one box share their neighbours. A quarter of those
    come from ever thinner samples, and so from ever further away.
    """

    def __init__(self, matrix: Matrix, cross: Matrix) -> None:
        new, old = cross.separate_points or (cross.points, cross.points)
        assert new is not None
        assert old is not None
        self._matrix, self._cross, self._old, self._new = matrix, cross, old, new
        depth = max(round(math.log2(len(old) / _BOX)), 0)
        order, edges = kd_order(old, depth), box_edges(len(old), 2**depth)
        self._search = NeighbourSearch(old)
        places = np.argsort(order)[self._search.nearest(new, 1)[:, 0]]
        homes = np.searchsorted(edges, places, "right") - 1
        ranked = np.argsort(homes, kind="stable")
        used, starts = np.unique(homes[ranked], return_index=True)
        self._members = np.split(ranked, starts[1:])
        self._centres = box_centres(old[order], edges)[used]

    def explained(self, count: int) -> Array:
        """From about `count` neighbours. It can only fall short of what all points explain."""
        order = np.random.default_rng(0).permutation(len(self._old))
        far = order[distant_neighbours(self._old[order], self._centres, count // 12)]
        near = np.hstack([self._search.nearest(self._centres, count * 3 // 4), far])
        chosen = [one[:: len(one) // _MOST_OWN + 1] for one in self._members]
        own = self._search.nearest(self._new[np.concatenate(chosen)], count // 32)
        edges = np.cumsum([0, *map(len, chosen)])
        out = np.empty(self._cross.shape[0])

        def work(k: int) -> None:
            members = self._members[k]
            indices = np.union1d(near[k], own[edges[k] : edges[k + 1]])
            lower = cholesky_among(self._matrix, indices)
            for some in np.split(members, range(_AT_ONCE, len(members), _AT_ONCE)):
                block = self._cross.block(some, indices).T
                half = scipy.linalg.solve_triangular(lower, block, lower=True, check_finite=False)
                out[some] = linalg.column_norms(half) ** 2

        with threads.serial_blas():
            threads.run_all(work, range(len(near)), workers_for(self._matrix))
        return out
