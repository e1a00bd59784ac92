"""The variance that the nearest observations explain at many new points."""

import math

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from sublinalg import Matrix, linalg, threads
from sublinalg.protocols import Array
from sublinalg_processes._vecchia import boxes_of, further, nearest, root_among

_BOX, _AT_ONCE = 128, 2048
_MOST_OWN = 64  # of a box's new points bring neighbours of their own


class Kriging:
    """New points whose nearest observations lie in one box share their neighbours.

    A quarter of those come from ever thinner samples, and so from ever further away.
    """

    def __init__(self, matrix: Matrix, cross: Matrix) -> None:
        new, old = cross.separate_points or (cross.points, cross.points)
        assert new is not None
        assert old is not None
        self._matrix, self._cross, self._old, self._new = matrix, cross, old, new
        order, cuts = boxes_of(old, max(round(math.log2(len(old) / _BOX)), 0))
        self._tree = KDTree(old)
        places = np.argsort(order)[nearest(self._tree, new, 1)[:, 0]]
        homes = np.searchsorted(cuts, places, "right") - 1
        ranked = np.argsort(homes, kind="stable")
        used, starts = np.unique(homes[ranked], return_index=True)
        self._members = np.split(ranked, starts[1:])
        self._centres = (np.add.reduceat(old[order], cuts[:-1]) / np.diff(cuts)[:, None])[used]

    def explained(self, count: int) -> Array:
        order = np.random.default_rng(0).permutation(len(self._old))
        far = order[further(self._old[order], self._centres, count // 12)]
        near = np.hstack([nearest(self._tree, self._centres, count * 3 // 4), far])
        own = nearest(self._tree, self._new, count // 32)
        out = np.empty(self._cross.shape[0])

        def work(k: int) -> None:
            members = self._members[k]
            lines = np.union1d(near[k], own[members[:: len(members) // _MOST_OWN + 1]])
            lower = root_among(self._matrix, lines)
            for some in np.split(members, range(_AT_ONCE, len(members), _AT_ONCE)):
                block = self._cross.block(some, lines).T
                half = scipy.linalg.solve_triangular(lower, block, lower=True, check_finite=False)
                out[some] = linalg.column_norms(half) ** 2

        with threads.serial_blas():
            threads.run_all(work, range(len(near)), threads.available())
        return out
