"""From an iteration's factors to columns and rows, with the columns left on the workers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import sublinalg as sla
from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_dask import _passes
from sublinalg_dask._iteration import Iteration
from sublinalg_dask._plan import Plan
from sublinalg_dask._tall import Tall, pivots_of

# In units of tol: the approximations to start from, the first loose so as not to chase noise that
# `tol` allows; and the errors to aim for from each.
_STARTS, _AIMS = (0.8, 0.3, 0.1), (0.95, 0.7)


class _Choice:
    """Columns C and rows R in the order of pivoting, and the iteration's factors in their bases."""

    def __init__(self, iteration: Iteration) -> None:
        grid, (m, n) = iteration.grid, iteration.grid.shape
        u, values, vh = iteration.svd(iteration.width)
        count = min(len(values), iteration.job.rank or len(values))
        bands: Sequence[int] = range(grid.count(0))
        cols = np.arange(n)
        if iteration.columns is not None:  # stay within the chunks that were read already
            bands, cols = iteration.bands, grid.indices(1, iteration.columns)
        self.cols = cols[pivots_of(vh[:count, cols].T)]
        self.rows = u.pivots(count, bands)
        count = min(len(self.rows), len(self.cols))
        self.rows, self.cols = self.rows[:count], self.cols[:count]

        plan = Plan("reading columns")
        kept = plan.run([], _passes.band_columns(plan, grid, self.cols))[1]
        self.c = Tall(kept, grid.sizes(0), count, grid.dtype)
        self.r = _passes.block(grid, self.rows, slice(0, n))
        iteration.note(slice(0, m), self.cols)
        iteration.note(self.rows, slice(0, n))
        left = self.c.triangle_with(u)
        right = linalg.triangle_of(np.vstack([self.r, vh]).T)
        self._triangles = left, right
        core = linalg.multiply(left[:, count:] * values, right[:, count:].T)
        self._core = core[:count, :count]
        size = max(core.shape)
        core = np.pad(core, [(0, size - side) for side in core.shape])
        self.distances = linalg.skeleton_errors(core)[: count + 1]
        """From the factors, of the best approximation by each number of leading columns."""

    def nucleus(self, count: int) -> tuple[Array, Array]:
        x, y = linalg.nucleus(self._core, *self._triangles, count)
        return x.astype(self.r.dtype), y.astype(self.r.dtype)


class Skeleton:
    """C X Y R on `count` rows and columns, with its relative error from the chunks."""

    def __init__(self, iteration: Iteration, choice: _Choice, count: int) -> None:
        self.choice, self.count, self.sampled = choice, count, iteration.columns is not None
        self.x, self.y = choice.nucleus(count)
        self.right = linalg.multiply(self.y, choice.r[:count])
        columns = range(iteration.grid.count(1))
        error = iteration.misfit(choice.c.times(self.x), self.right, columns, sample=self.sampled)
        self.error = error / iteration.norm

    def result(self, *, flipped: bool, gather: bool) -> sla.CUR:
        choice, count = self.choice, self.count
        c, r = choice.c.array(gather=gather)[:, :count], choice.r[:count].copy()
        rows, cols, x, y = choice.rows[:count], choice.cols[:count], self.x, self.y
        if flipped:
            rows, cols, c, x, y, r = cols, rows, r.T, y.T, x.T, c.T
        if gather:
            return sla.CUR(rows=rows, cols=cols, C=c, nucleus=(x, y), R=r)
        basis, triangle = linalg.tall_qr(self.right.T)
        plan = Plan("orthogonalizing")
        bands = choice.c.rotated(plan, linalg.multiply(self.x, triangle.T))
        left, triangle = Tall.factored(plan, bands, choice.c.heights)
        tall, values, vh = left.svd(triangle, basis.T, count)
        u = tall.array(gather=False)
        svd: Any = (vh.T, values, u.T) if flipped else (u, values, vh)
        return sla.remote.RemoteCUR(rows=rows, cols=cols, C=c, nucleus=(x, y), R=r, svd=svd)


def skeleton(iteration: Iteration) -> Skeleton | None:
    """The job's rank in columns, or the fewest that meet its `tol`; None for a matrix of zeros."""
    tol, rank = iteration.job.tol, iteration.job.rank
    for start in _STARTS:
        iteration.advance(tol and start * tol)
        if iteration.norm == 0:
            return None
        choice = _Choice(iteration)
        most = len(choice.rows)
        if tol is None:
            return Skeleton(iteration, choice, most)
        for aim in _AIMS:
            errors = np.hypot(choice.distances, iteration.error)
            count = max(int(np.count_nonzero(errors[:-1] > aim * tol * iteration.norm)), 1)
            result = Skeleton(iteration, choice, count)
            if result.error <= tol or count == rank:
                return result
            if count == most:
                break
        if iteration.columns is None and iteration.error > start * tol * iteration.norm:
            break  # no tighter approximation is to be had
        iteration.stop_skipping()
    return result
