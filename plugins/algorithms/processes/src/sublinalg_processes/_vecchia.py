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
_EXACT_DIMENSIONS = 4  # in more, an exact search would visit most points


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
        tree = KDTree(placed, balanced_tree=False)
        # Where the density varies, a box's centre does not have the neighbours of all its points.
        near = nearest(tree, centres, 2 * neighbours)
        own = nearest(tree, placed[start:], neighbours // 8 + 1)
        far = further(placed[:start], centres, neighbours // 16)
        for k, (first, last) in enumerate(itertools.pairwise(cuts)):
            central = near[k][near[k] < first][:neighbours]
            before = np.unique(np.hstack([central, far[k], *own[first - start : last - start]]))
            lines = np.append(before[before < first], np.arange(first, last))
            groups.append(Group(order[lines], last - first))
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
    slack = max(tree.m / _EXACT_DIMENSIONS - 1, 0)
    found = tree.query(centres, min(count, tree.n), slack, workers=threads.available())[1]
    return np.reshape(found, (len(centres), -1))


def further(shuffled: Array, centres: Array, count: int) -> Array:
    """The nearest in each of ever thinner samples, which look past a cluster that is close by."""
    sizes = (max(len(shuffled) >> 2 * k, 1) for k in (1, 2, 3))
    return np.hstack([nearest(KDTree(shuffled[:size]), centres, max(count, 1)) for size in sizes])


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
