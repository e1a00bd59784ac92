"""A sparse Cholesky factor of a covariance's inverse, from groups and their neighbours."""

import itertools
import math

import attrs
import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from sublinalg import Matrix, hooks, threads
from sublinalg.protocols import Array
from sublinalg_processes._protocols import IndefiniteError

GROUP_SIZE = 48  # within a factor of sqrt(2); larger ones would leave their rims few neighbours
_AT_ONCE = 256


@attrs.frozen(eq=False)
class Group:
    lines: Array
    """Its nearest predecessors, and then its own `size` points."""
    size: int


def groups_of(points: Array, neighbours: int, rng: np.random.Generator) -> list[Group]:
    """From coarse to fine: each level is a random half of the points so far, cut into boxes."""
    n = len(points)
    order, stop = rng.permutation(n), n
    depth = round(math.log2(max(n / GROUP_SIZE, 1)))
    groups = []
    while stop > neighbours and depth > 0:
        start, depth = stop // 2, depth - 1
        boxed, cuts = boxes_of(points[order[start:stop]], depth)
        order[start:stop], cuts = order[start:stop][boxed], start + cuts
        placed = points[order[:stop]]
        centres = np.add.reduceat(placed, cuts[:-1]) / np.diff(cuts)[:, None]
        near = nearest(KDTree(placed, balanced_tree=False), centres, 2 * neighbours)
        for (first, last), found in zip(itertools.pairwise(cuts), near, strict=True):
            before = found[found < first][:neighbours]
            groups.append(Group(order[np.append(before, np.arange(first, last))], last - first))
        # The coarser levels are yet to be sorted into boxes, which changes no set of predecessors.
        stop = start
    return [*groups, Group(order[:stop].copy(), stop)]


def boxes_of(points: Array, depth: int) -> tuple[Array, Array]:
    """An order, and where each box starts in it, after halving so often along the widest side."""
    order, cuts = np.arange(len(points)), np.array([0, len(points)])
    for level in range(1, depth + 1):
        placed, box = points[order], np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        sides = np.maximum.reduceat(placed, cuts[:-1]) - np.minimum.reduceat(placed, cuts[:-1])
        order = order[np.lexsort((placed[np.arange(len(box)), sides.argmax(axis=1)[box]], box))]
        cuts = np.unique(np.arange(2**level + 1) * len(points) >> level)
    return order, cuts


def nearest(tree: KDTree, centres: Array, count: int) -> Array:
    found = tree.query(centres, min(count, tree.n), workers=threads.available())[1]
    return np.reshape(found, (len(centres), -1))


def root_among(matrix: Matrix, lines: Array) -> Array:
    """The Cholesky factor, in the lower triangle."""
    block = matrix.block(lines, lines).T
    lower, failed = scipy.linalg.lapack.dpotrf(block, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise IndefiniteError
    return np.asarray(lower)


class InverseRoot:
    """U, such that U U^T is near K^-1: Vecchia's approximation, with groups in place of points.

    Noise hides the function from a few neighbours, so hundreds are needed, and a group shares the
    cost of theirs. U^T K U has ones on its diagonal.
    """

    def __init__(self, matrix: Matrix, groups: list[Group]) -> None:
        self._groups = groups
        self._columns: list[Array] = [np.zeros((0, 0))] * len(groups)

        def factor(k: int) -> None:
            lines, size = groups[k].lines, groups[k].size
            last = np.eye(len(lines), size, size - len(lines), order="F")
            self._columns[k] = scipy.linalg.solve_triangular(
                root_among(matrix, lines), last, trans="T", lower=True, check_finite=False
            )

        with threads.serial_blas():
            for start in range(0, len(groups), _AT_ONCE):
                hooks.notify(hooks.Progress(stage="preconditioning", fraction=start / len(groups)))
                some = range(start, min(start + _AT_ONCE, len(groups)))
                threads.run_all(factor, some, threads.available())
        pivots = [one.diagonal(one.shape[1] - len(one)) for one in self._columns]
        self.variances: Array = np.concatenate(pivots) ** -2.0
        """Of each point, given its neighbours. Their product is the determinant of (U U^T)^-1."""

    def times(self, x: Array) -> Array:
        out = np.zeros(x.shape)
        for group, columns in zip(self._groups, self._columns, strict=True):
            out[group.lines] += columns @ x[group.lines[-group.size :]]
        return out

    def transposed_times(self, x: Array) -> Array:
        out, x = np.empty(x.shape), np.ascontiguousarray(x)
        for group, columns in zip(self._groups, self._columns, strict=True):
            out[group.lines[-group.size :]] = columns.T @ x.take(group.lines, axis=0)
        return out
