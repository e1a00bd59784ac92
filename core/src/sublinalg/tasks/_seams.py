"""What a sampled check adds for a hierarchical matrix: close points that the tree separates."""

import functools

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg.hierarchy import Hierarchical
from sublinalg.hierarchy._form import Form
from sublinalg.points import NeighbourSearch
from sublinalg.protocols import ErrorEstimate

_PAIRS_PER_LEVEL = 4  # the block that they span has under 30,000 entries for a million points


class Seams:
    """A short-ranged kernel has little else outside the leaves, and random rows pass them by."""

    def __init__(self, matrix: Matrix, points: Array | None) -> None:
        self.matrix, self._points = matrix, points

    def raised(self, estimate: ErrorEstimate, result: Hierarchical) -> ErrorEstimate:
        """`estimate`, but never below the error at a few close pairs of each level."""
        seams = self._seams(result._form)
        if not seams.size:
            return estimate
        entries = self.matrix.block(seams, seams)
        residual = entries - result.block(seams, seams)
        error = linalg.norm(residual) / (max(result.norm(), linalg.norm(entries)) or 1)
        if error > estimate.error:
            rows, cols = (
                seams[np.argsort(-linalg.column_norms(side))] for side in (residual.T, residual)
            )
            estimate = attrs.evolve(estimate, error=error, interval=None, rows=rows, cols=cols)
        return estimate

    def _seams(self, form: Form) -> Array:
        """The indices of the closest pairs that each level separates."""
        if self._points is None or self._points.shape[1] == 1:
            starts = np.cumsum(np.count_nonzero(form.slots >= 0, axis=1))[:-1]
            pairs = form.order[[starts - 1, starts]]
        else:
            pairs = self._nearest
        if self._points is not None:
            one, other = self._points[pairs] / 2
            pairs = pairs[:, np.argsort(np.abs(one - other).max(axis=1), kind="stable")]
        leaves = form.places[pairs] // form.slots.shape[1]
        apart = leaves[0] ^ leaves[1]
        levels = (pairs[:, apart >> height == 1] for height in range(len(form.levels)))
        return np.unique(np.hstack([level[:, :_PAIRS_PER_LEVEL] for level in levels]))

    @functools.cached_property
    def _nearest(self) -> Array:
        """Two rows: each distinct point's index, and that of its nearest neighbour."""
        assert self._points is not None
        points, first = np.unique(self._points, axis=0, return_index=True)
        if len(points) == 1:
            return np.zeros((2, 0), np.intp)
        points = points / np.abs(points).max()
        return np.array([first, first[NeighbourSearch(points).nearest(points, 2)[:, 1]]])
