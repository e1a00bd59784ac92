"""Choosing every box's skeleton, from the leaves up."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from sublinalg import PluginError, hooks, linalg
from sublinalg.protocols import Array
from sublinalg_multipole._basis import Basis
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


@attrs.frozen(eq=False)
class _Skeleton:
    slots: Array
    indices: Array
    reach: Array
    """The norm of each index's column in the box's whole basis, which magnifies its errors."""


class Nesting:
    """One side's basis. `read(own, others)` gives the block with its own indices as the rows.

    Or it gives several such blocks side by side, of matrices that are to share the basis.
    """

    def __init__(
        self,
        read: Callable[[Array, Array], Array],
        trees: tuple[Tree, Tree],
        method: Skeletonizer,
        tolerance: Tolerance,
        rng: np.random.Generator,
    ) -> None:
        self._read, (self._tree, self._other), self._method = read, trees, method
        self._tolerance, self._rng, self._room = tolerance, rng, tolerance.room
        self._indices, self._end = [self._tree.order], len(self._tree.order)
        self._nodes: list[tuple[Array, Array]] = []
        self._recent = 0  # the rank of the latest box, as a guess at the next one's
        self.spans = np.full((len(self._tree.start), 2), -1, np.intp)
        """The slots of each node's skeleton, if it has one."""

    def basis(self, nodes: Array, partners: Array) -> Basis:
        """`partners` are far from `nodes`, and so from all below those."""
        tree, order = self._tree, np.argsort(nodes, kind="stable")
        lists = np.split(
            partners[order], np.searchsorted(nodes[order], np.arange(1, len(tree.start)))
        )
        error = self._tolerance.error / math.sqrt(self._needed(nodes).sum() or 1)
        done: list[_Skeleton | None] = []
        pending: list[tuple[int, Pool | FarField | None]] = [
            (0, Pool(np.zeros(0, np.intp), np.zeros(0)))
        ]
        while pending:
            node, far = pending.pop()
            if isinstance(far, Pool):
                pending += self._descend(
                    node, far.joined(self._other, lists[node], self._pool_size, self._rng)
                )
                continue
            below = [done.pop(-2), done.pop()] if tree.child[node] else [self._points_of(node)]
            done.append(far and self._choose(node, below, far, error))  # type: ignore[arg-type]
            hooks.notify(
                hooks.Progress(
                    stage="choosing skeletons", fraction=tree.stop[node] / len(tree.order)
                )
            )
        shapes = np.array(
            [(len(slots), weights.shape[1]) for slots, weights in self._nodes], np.intp
        )
        candidates = np.concatenate([tree.order[:0], *(slots for slots, _ in self._nodes)])
        weights = np.concatenate([np.zeros(0), *(weights.ravel() for _, weights in self._nodes)])
        self._nodes.clear()
        return Basis(
            len(tree.order),
            np.concatenate(self._indices),
            shapes.reshape(-1, 2),
            candidates,
            weights,
        )

    @property
    def _pool_size(self) -> int:
        return (
            self._tolerance.effort * _POOL_A_RANK * max(self._recent or _FIRST_GUESS, _LEAST_GUESS)
        )

    def _needed(self, nodes: Array) -> Array:
        needed = np.bincount(nodes, minlength=len(self._tree.start)) > 0
        for node in np.flatnonzero(self._tree.child):
            needed[self._tree.child[node] : self._tree.child[node] + 2] |= needed[node]
        return needed

    def _descend(self, node: int, pool: Pool) -> list[tuple[int, Pool | FarField | None]]:
        tree, far = self._tree, None
        if len(pool.places):
            own = np.linspace(tree.start[node], tree.stop[node] - 1, _PROBED_ROWS).astype(np.intp)
            probed = self._read(tree.order[own], self._other.order[pool.places])
            sizes = np.abs(probed).reshape(-1, len(pool.places)).max(axis=0)
            far = FarField(pool, self._other, tree.low[node], tree.high[node], sizes.astype(float))
        if not (first := int(tree.child[node])):
            return [(node, far)]
        thinned = pool if far is None else far.draw(self._pool_size // 2, self._rng)
        return [(node, far), (first + 1, thinned), (first, thinned)]

    def _points_of(self, node: int) -> _Skeleton:
        slots = np.arange(self._tree.start[node], self._tree.stop[node])
        return _Skeleton(slots, self._tree.order[slots], np.ones(len(slots)))

    def _choose(self, node: int, below: list[_Skeleton], far: FarField, error: float) -> _Skeleton:
        parts = zip(*(attrs.astuple(one, recurse=False) for one in below), strict=True)
        slots, indices, reach = map(np.concatenate, parts)
        found = (
            self._fit(indices, reach, far, error) if 0 < len(indices) <= _MOST_CANDIDATES else None
        )
        kept, weights = np.arange(len(indices)), np.zeros((0, len(indices)))
        rest = kept[:0]
        if found is not None and len(found[0]) <= _SAVING * len(indices):
            others = np.delete(kept, found[0])
            if (size := found[1].itemsize * len(others) * len(found[0])) <= self._room:
                kept, rest, weights = found[0], others, found[1][others]
                self._room -= size
        own = reach[kept] * np.sqrt(1 + linalg.column_norms(weights) ** 2)
        self._nodes.append(
            (slots[np.append(kept, rest)], weights * (reach[kept] / reach[rest, None]))
        )
        self._indices.append(indices[kept])
        self.spans[node] = self._end, self._end + len(kept)
        self._end += len(kept)
        return _Skeleton(np.arange(*self.spans[node]), indices[kept], own)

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

        guess, fitted = min(self._recent or len(indices) // 2, len(indices)), _FITTED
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
            self._recent, is_ample = len(rows) or self._recent, 2 * len(rows) < block.shape[1]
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
