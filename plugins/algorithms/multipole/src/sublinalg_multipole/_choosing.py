"""Choosing one box's skeleton, from samples of its far field."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from sublinalg import PluginError, linalg
from sublinalg.protocols import Array
from sublinalg_multipole._far_field import FarField, Pool
from sublinalg_multipole._skeletons import Skeletonizer
from sublinalg_multipole._tree import Tree

_COLUMNS_A_RANK, _SPARE_COLUMNS, _FRESH_COLUMNS = 3.5, 30, 60  # so that a fit seldom fails its test
_FITTED, _ACCEPTED = 0.55, 1.5  # of a box's error: on its own sample, and on a fresh one
_POOL_A_RANK = 30  # far columns to draw from: several times what a fit and its test take
_FIRST_GUESS, _LEAST_GUESS = 150, 40  # of a rank, for the size of a pool
_PROBED_ROWS = 3  # the ends of a box and its middle, which may lie on different edges
_ATTEMPTS = 4  # each with a larger sample; then the box is kept whole
_MOST_CANDIDATES = 3000  # beyond that, choosing would take longer than it could save
_SAVING = 0.9  # the share of the candidates above which all are kept
_WORK_ARRAYS = 6  # copies of a sample that a skeletonizer may hold


@attrs.frozen(kw_only=True)
class Tolerance:
    error: float
    """The Frobenius error that one side's skeletons may add."""
    eps: float
    effort: int
    """A factor for the sizes of all samples."""
    room: int
    """The bytes for one side's weights, and as many for the work on a box."""

    @property
    def boxes_at_once(self) -> int:
        """How many of the largest size there is room to work on."""
        most = _WORK_ARRAYS * 8 * _MOST_CANDIDATES**2 * _COLUMNS_A_RANK * self.effort
        return max(int(self.room / most), 1)


@attrs.frozen(eq=False)
class Skeleton:
    indices: Array
    reach: Array
    """The norm of each index's column in the box's whole basis, which magnifies its errors."""
    order: Array
    """Of the box's candidates: those that are kept, and then the others."""
    weights: Array
    """They give the others from those that are kept."""


@attrs.define(eq=False)
class Chooser:
    """It works on boxes one after another. `read(own, others)` has its own indices as the rows.

    Or that gives several such blocks side by side, of matrices that are to share the basis.
    """

    _read: Callable[[Array, Array], Array]
    _tree: Tree
    _other: Tree
    _method: Skeletonizer
    _tolerance: Tolerance
    _rng: np.random.Generator
    room: int
    """The bytes that are left for its weights."""
    recent: int = 0
    """The rank of the latest box, as a guess at the next one's."""

    @property
    def _pool_size(self) -> int:
        guess = max(self.recent or _FIRST_GUESS, _LEAST_GUESS)
        return self._tolerance.effort * _POOL_A_RANK * guess

    def far_field(self, node: int, inherited: Pool, partners: Array) -> FarField | None:
        """From what is far from its parent, and the boxes that are far from it alone."""
        tree, pool = self._tree, inherited.joined(self._other, partners, self._pool_size, self._rng)
        if not len(pool.places):
            return None
        own = np.linspace(tree.start[node], tree.stop[node] - 1, _PROBED_ROWS).astype(np.intp)
        probed = self._read(tree.order[own], self._other.order[pool.places])
        sizes = np.abs(probed).reshape(-1, len(pool.places)).max(axis=0)
        return FarField(pool, self._other, tree.low[node], tree.high[node], sizes.astype(float))

    def passed_down(self, far: FarField | None) -> Pool:
        if far is None:
            return Pool(np.zeros(0, np.intp), np.zeros(0))
        return far.draw(self._pool_size // 2, self._rng)

    def choose(self, indices: Array, reach: Array, far: FarField, error: float) -> Skeleton:
        """Among these candidates."""
        found = (
            self._fit(indices, reach, far, error) if 0 < len(indices) <= _MOST_CANDIDATES else None
        )
        kept, weights = np.arange(len(indices)), np.zeros((0, len(indices)))
        rest = kept[:0]
        if found is not None and len(found[0]) <= _SAVING * len(indices):
            others = np.delete(kept, found[0])
            if (size := found[1].itemsize * len(others) * len(found[0])) <= self.room:
                kept, rest, weights = found[0], others, found[1][others]
                self.room -= size
        own = reach[kept] * np.sqrt(1 + linalg.column_norms(weights) ** 2)
        weights = weights * (reach[kept] / reach[rest, None])
        return Skeleton(indices[kept], own, np.append(kept, rest), weights)

    def _fit(
        self, indices: Array, reach: Array, far: FarField, error: float
    ) -> tuple[Array, Array] | None:
        """A skeleton that holds on fresh columns, or None."""
        effort = self._tolerance.effort

        def sampled(count: float) -> tuple[Array, bool]:
            pool = far.draw(int(count * effort), self._rng)
            block = self._read(indices, self._other.order[pool.places])
            block = block.astype(np.result_type(block, float), copy=False)
            block *= np.tile(np.sqrt(pool.counts), block.shape[1] // len(pool.counts))
            block *= reach[:, None]
            return block, pool is far.pool

        guess, fitted = min(self.recent or len(indices) // 2, len(indices)), _FITTED
        for _ in range(_ATTEMPTS):
            count = min(_COLUMNS_A_RANK * guess + _SPARE_COLUMNS, len(far.pool.places))
            width = max(min(count * effort, len(far.pool.places)), len(indices))
            if _WORK_ARRAYS * 8 * len(indices) * width > self._tolerance.room:
                return None
            block, has_all = sampled(count)
            size = linalg.norm(block)
            error = max(error, 4 * self._tolerance.eps * size)
            is_exact = has_all and far.pool.is_whole
            rows, weights = self._skeletonize(block, size, error * (1 if is_exact else fitted))
            self.recent, is_ample = len(rows) or self.recent, 2 * len(rows) < block.shape[1]
            if has_all or len(rows) > _SAVING * len(indices):
                return (rows, weights) if is_exact or is_ample else None
            fresh = sampled(max(_FRESH_COLUMNS, len(rows)))[0]
            if is_ample and linalg.norm(fresh - weights @ fresh[rows]) <= _ACCEPTED * error:
                return rows, weights
            guess = max(len(rows), math.ceil(1.8 * guess) + 10)
            fitted *= 0.7 if is_ample else 1
        return None

    def _skeletonize(self, block: Array, size: float, error: float) -> tuple[Array, Array]:
        if size <= error:
            return np.zeros(0, np.intp), block[:, :0]
        block /= size
        rows, weights = self._method.skeletonize(block, error / size, self._rng)
        is_choice = len(np.unique(rows)) == len(rows) and ((rows >= 0) & (rows < len(block))).all()
        if not (
            is_choice and weights.shape == (len(block), len(rows)) and np.isfinite(weights).all()
        ):
            raise PluginError(
                f"{self._method!r} gave no distinct rows with a column of weights each."
            )
        return rows, weights
