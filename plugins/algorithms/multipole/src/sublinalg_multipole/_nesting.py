"""Every box's skeleton, from the leaves up.

Subtrees are independent, so threads can take them. Each has its own random numbers and its own
share of the memory, so that the result is the same with any number of threads.
"""

import math
import threading
from collections.abc import Callable

import numpy as np

from sublinalg import hooks, threads
from sublinalg.protocols import Array
from sublinalg_multipole._basis import Basis
from sublinalg_multipole._choosing import Chooser, Skeleton, Tolerance
from sublinalg_multipole._far_field import FarField, Pool
from sublinalg_multipole._skeletons import Skeletonizer
from sublinalg_multipole._tree import Tree, ranges

_SUBTREES, _LEAST_SUBTREE = 24, 4000  # at least so many, unless they had fewer points than this
# A box's mean candidates^2 rank. Below it, threads were measured to only wait for the interpreter.
_LEAST_SHARED_WORK = 2.5e6


class Nesting:
    """One side's basis. `read` is as in `Chooser`. Up to `workers` threads call it, in turn."""

    def __init__(
        self,
        read: Callable[[Array, Array], Array],
        trees: tuple[Tree, Tree],
        method: Skeletonizer,
        tolerance: Tolerance,
        rng: np.random.Generator,
        workers: int,
    ) -> None:
        turn = threading.Lock()

        def read_in_turn(own: Array, others: Array) -> Array:
            with turn:
                return read(own, others)

        self._setting = read_in_turn, *trees, method, tolerance
        self._tree, self._rng, self._tolerance = trees[0], rng, tolerance
        self._workers = min(workers, tolerance.boxes_at_once)
        self._skeletons: dict[int, Skeleton] = {}
        self._caller, self._points_done = threading.get_ident(), 0
        self.spans = np.full((len(self._tree.start), 2), -1, np.intp)
        """The slots of each node's skeleton, if it has one."""

    def basis(self, nodes: Array, partners: Array) -> Basis:
        """`partners` are far from `nodes`, and so from all below those."""
        tree, order = self._tree, np.argsort(nodes, kind="stable")
        self._partners = np.split(
            partners[order], np.searchsorted(nodes[order], np.arange(1, len(tree.start)))
        )
        self._error = self._tolerance.error / math.sqrt(self._needed(nodes).sum() or 1)
        roots, levels = self._top()
        room = self._run(self._climb, roots, self._tolerance.room)
        for level in reversed(levels):
            room = self._run(self._join, level, room)
        return self._assembled()

    def _needed(self, nodes: Array) -> Array:
        needed = np.bincount(nodes, minlength=len(self._tree.start)) > 0
        for node in np.flatnonzero(self._tree.child):
            needed[self._tree.child[node] : self._tree.child[node] + 2] |= needed[node]
        return needed

    def _children(self, node: int) -> list[int]:
        return [first, first + 1] if (first := int(self._tree.child[node])) else []

    def _size(self, node: int) -> int:
        return int(self._tree.stop[node] - self._tree.start[node])

    def _top(self) -> tuple[dict[int, Pool], list[dict[int, Pool]]]:
        """The subtrees' roots, and by depth the nodes above them; each with its parent's pool."""
        chooser = Chooser(*self._setting, self._rng, 0)
        most = max(self._size(0) // _SUBTREES, _LEAST_SUBTREE)
        roots: dict[int, Pool] = {}
        levels, level = [], {0: chooser.passed_down(None)}
        while level:
            above = {
                node: pool
                for node, pool in level.items()
                if self._size(node) > most and self._children(node)
            }
            roots |= {node: pool for node, pool in level.items() if node not in above}
            levels.append(above)
            level = {}
            for node, pool in above.items():
                far = chooser.far_field(node, pool, self._partners[node])
                level |= dict.fromkeys(self._children(node), chooser.passed_down(far))
        return roots, levels

    def _run(
        self, work: Callable[[Chooser, int, Pool], None], pools: dict[int, Pool], room: int
    ) -> int:
        """The nodes share the `room` by their sizes. Gives what they leave of it."""
        nodes = sorted(pools, key=self._size, reverse=True)
        total, streams = sum(map(self._size, nodes)), self._rng.spawn(len(nodes))
        shares = [room * self._size(node) // total for node in nodes]
        choosers = [Chooser(*self._setting, *own) for own in zip(streams, shares, strict=True)]
        jobs = list(zip(choosers, nodes, strict=True))
        first = 0 if self._skeletons else 1  # alone, to show how large the boxes are
        for some in (jobs[:first], jobs[first:]):
            threads.run_all(lambda job: work(*job, pools[job[1]]), some, self._threads())
        return room - sum(shares) + sum(chooser.room for chooser in choosers)

    def _threads(self) -> int:
        work = [len(one.order) ** 2 * len(one.indices) for one in self._skeletons.values()]
        return self._workers if sum(work) >= _LEAST_SHARED_WORK * len(work) else 1

    def _climb(self, chooser: Chooser, root: int, inherited: Pool) -> None:
        """A subtree, depth first, so that few pools are held."""
        pending: list[tuple[int, Pool | FarField | None]] = [(root, inherited)]
        while pending:
            node, far = pending.pop()
            if not isinstance(far, Pool):
                self._choose(chooser, node, far)
                continue
            far = chooser.far_field(node, far, self._partners[node])
            pending.append((node, far))
            if children := self._children(node):
                thinned = chooser.passed_down(far)
                pending += [(child, thinned) for child in reversed(children)]

    def _join(self, chooser: Chooser, node: int, inherited: Pool) -> None:
        """Its pool is drawn anew, since the children now show how large that has to be."""
        below = [self._skeletons.get(child) for child in self._children(node)]
        chooser.recent = max((len(one.indices) for one in below if one), default=0)
        self._choose(chooser, node, chooser.far_field(node, inherited, self._partners[node]))

    def _choose(self, chooser: Chooser, node: int, far: FarField | None) -> None:
        tree, children = self._tree, self._children(node)
        if far is not None:
            indices = tree.order[tree.start[node] : tree.stop[node]]
            reach = np.ones(len(indices))
            if below := [self._skeletons[child] for child in children]:
                indices = np.concatenate([one.indices for one in below])
                reach = np.concatenate([one.reach for one in below])
            self._skeletons[node] = chooser.choose(indices, reach, far, self._error)
        self._points_done += 0 if children else self._size(node)
        if threading.get_ident() == self._caller:
            share = self._points_done / self._size(0)
            hooks.notify(hooks.Progress(stage="choosing skeletons", fraction=share))

    def _assembled(self) -> Basis:
        tree, points = self._tree, self._tree.spans
        # Each node follows its children at once, so a product finds their slots in cache.
        nodes = sorted(self._skeletons, key=lambda node: (tree.stop[node], self._size(node)))
        found = [self._skeletons.pop(node) for node in nodes]
        shapes = np.array([(len(one.order), len(one.indices)) for one in found], np.intp)
        shapes = shapes.reshape(-1, 2)
        ends = len(tree.order) + np.cumsum(shapes[:, 1])
        self.spans[nodes] = np.column_stack([ends - shapes[:, 1], ends])
        candidates = [tree.order[:0]]
        for node, one in zip(nodes, found, strict=True):
            spans = self.spans[children] if (children := self._children(node)) else points[[node]]
            candidates.append(ranges(*spans.T)[one.order])
        return Basis(
            len(tree.order),
            np.concatenate([tree.order, *(one.indices for one in found)]),
            shapes,
            np.concatenate(candidates),
            np.concatenate([np.zeros(0), *(one.weights.ravel() for one in found)]),
        )
