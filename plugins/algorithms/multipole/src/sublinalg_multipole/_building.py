"""From two trees of points to a form: the skeletons of both sides, and the blocks between them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, threads
from sublinalg.protocols import Array
from sublinalg_multipole._choosing import Tolerance
from sublinalg_multipole._form import Form, arranged
from sublinalg_multipole._nesting import Nesting
from sublinalg_multipole._skeletons import Pivoted, Skeletonizer
from sublinalg_multipole._tree import Pairs, Tree

# Of the tolerance, for each side. Nested errors are not independent, and an error above half the
# tolerance makes the check look closer, which can cost more than the set-up.
AIM = 0.3 / math.sqrt(2)
REPAIRS = 3  # each builds anew, and the last has 64 times the samples


class Built(NamedTuple):
    form: Form
    """With nothing stored."""
    partition: Array
    skeletons: Array
    """For each box of the columns, the slots of its skeleton; -1 if it needed none."""


def built(
    reads: Sequence[Callable[[Array, Array], Array]],
    trees: tuple[Tree, Tree],
    pairs: Pairs,
    method: Skeletonizer,
    tolerance: Tolerance,
    rng: np.random.Generator,
    *,
    compiled: bool,
    mirrored: bool = False,
) -> Built:
    """`reads` give a block at rows and columns: for the rows' skeletons, and for the columns'.

    A function that is not `compiled`, and a plugin's `method`, are called from one thread only.
    """
    workers = threads.available() if compiled and isinstance(method, Pivoted) else 1
    nodes, are_far = pairs.nodes, pairs.are_far
    down = Nesting(reads[0], trees, method, tolerance, rng, workers)
    with threads.serial_blas():  # its threads only slow down such small blocks
        if mirrored:
            across, rows = down, down.basis(nodes[are_far], nodes[::-1][are_far])
            cols = rows
        else:
            across = Nesting(
                lambda j, i: reads[1](i, j).conj().T, trees[::-1], method, tolerance, rng, workers
            )
            rows = down.basis(*nodes[:, are_far[0]])
            cols = across.basis(*nodes[::-1, are_far[1]])
    whole = [tree.spans[own] for tree, own in zip(trees, nodes, strict=True)]
    sides = zip((down, across), nodes, are_far, whole, strict=True)
    spans = np.hstack(
        [np.where(far[:, None], side.spans[own], points) for side, own, far, points in sides]
    )
    ranks = np.where(are_far.any(axis=0), (spans[:, 1::2] - spans[:, ::2]).min(axis=1), -1)
    form = Form(rows, cols, arranged(spans, mirrored=mirrored), np.zeros(0))
    return Built(form, np.column_stack([*whole, ranks]), across.spans)


def repaired(tolerance: Tolerance, excess: float) -> Tolerance:
    """After an error of `excess` times the goal. A large one is what the samples have missed."""
    tighter = max(0.5 / excess, 0.2) * tolerance.error
    return attrs.evolve(tolerance, error=tighter, effort=4 * tolerance.effort)


def leaf_size(dimension: int, tol: float) -> int:
    """Two or three times the rank that a smooth kernel has at this many digits."""
    digits = max(-math.log10(tol), 3)
    return int(min(max({1: 0, 2: 22 * digits}.get(dimension, 8.5 * digits**2), 100), 1000))


def points_of(matrix: Matrix, rows: Any = None, cols: Any = None) -> tuple[Array, Array]:
    """Scaled by a power of two, so that no distance overflows. One array if they are the same."""
    own = matrix.separate_points or (matrix.points, None)
    cols = own[1] if cols is None else cols
    rows = own[0] if rows is None else rows
    if rows is None or (cols is None and matrix.shape[0] != matrix.shape[1]):
        lacking = "points" if rows is None else "col_points"
        raise InputError(
            f"multipole needs to know where the rows and columns lie. Give `{lacking}`."
        )
    first = _checked(rows, matrix.shape[0], "points")
    second = first if cols is None else _checked(cols, matrix.shape[1], "col_points")
    if first.shape[1] != second.shape[1]:
        raise InputError("points and col_points differ in dimension. Give both in one space.")
    exponent = math.frexp(max(np.abs(first).max(), np.abs(second).max()))[1]
    scaled = np.ldexp(first, -exponent)
    return scaled, scaled if np.array_equal(first, second) else np.ldexp(second, -exponent)


def _checked(points: Any, count: int, name: str) -> Array:
    try:
        is_vector = not isinstance(points, Matrix | str) and np.ndim(points) == 1
        array = as_matrix(np.asarray(points)[:, None] if is_vector else points).to_dense()
    except ValueError as error:
        raise InputError(f"In {name}: {str(error).partition(';')[0].rstrip('.')}.") from error
    if len(array) != count:
        raise InputError(f"{name} has {len(array)} rows. Give {count} points, one in each.")
    return np.ascontiguousarray(array, np.result_type(array, float)).view(float)
