"""From a tree of named arrays to a matrix: which array, what its numbers mean, and its labels."""

import itertools
import math
import posixpath
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._common import choose, matrix_shape, quoted
from sublinalg_files._stores import _anndata
from sublinalg_files._stores._coordinates import (
    MOST_LABELS,
    auxiliary,
    labelled,
    labels_in,
    time_axis,
)
from sublinalg_files._stores._stored import Stored, flattened
from sublinalg_files._stores._tree import Tree


def chosen(tree: Tree, variable: str | None, note: str = "") -> str:
    """The path of the array to read. One that is passed over can still be named."""
    shapes = {}
    for path, node in tree.nodes.items():
        if node.is_numeric and node.shape:
            shapes[path] = node.shape
        elif node.shape is None and (shape := _anndata.sparse_shape(node.attributes)) is not None:
            shapes[path] = shape
        elif _anndata.is_nullable(tree, path):
            shapes[path] = tree.nodes[f"{path}/values"].shape or ()
    if variable is not None and variable.strip("/") in shapes:
        return variable.strip("/")
    if variable is None and "X" in shapes and _anndata.is_anndata(tree, ""):
        return "X"
    shapes = _without(shapes, _anndata.internals(tree))
    shapes = _without(shapes, auxiliary(tree)) or shapes
    if variable is None:
        scalars = {path for path, shape in shapes.items() if math.prod(shape) <= 1}
        shapes = _without(shapes, scalars) or shapes
    return choose(shapes, variable, note)


def _without(shapes: Mapping[str, tuple[int, ...]], paths: set[str]) -> dict[str, tuple[int, ...]]:
    return {path: shape for path, shape in shapes.items() if path not in paths}


def matrix_at(tree: Tree, path: str) -> Matrix:
    node = tree.nodes[path]
    if node.shape is not None:
        array = tree.open(path)
        matrix_shape(array.shape, array.dtype)
        return matrix_of(array, tree, path)
    if _anndata.is_nullable(tree, path):
        parts = (tree.open(_member(tree, path, part)).whole()[0] for part in ("values", "mask"))
        values, mask = (part.reshape(len(part), -1) for part in parts)
        return _described(as_matrix(np.where(mask, np.nan, values)), tree, path)
    matrix = _anndata.sparse_group(
        node.attributes, lambda part: tree.open(_member(tree, path, part))
    )
    return _described(matrix, tree, path)


def matrix_of(array: Stored, tree: Tree, path: str) -> Matrix:
    """The `array` that stands at `path`, decoded and labelled, with a row for each time."""
    node = tree.nodes[path]
    dimensions = []
    for axis, name in itertools.zip_longest(node.axes, node.dimensions):
        attributes = tree.nodes[axis].attributes if axis and axis in tree.nodes else {}
        dimensions.append((name or posixpath.basename((axis or "").rstrip("/")), attributes))
    first = time_axis(dimensions[: len(array.shape)])
    matrix = flattened(array.decoded().padded(node.shape or ()).with_first(first))
    return _described(matrix, tree, path, first, [name for name, _ in dimensions])


def _member(tree: Tree, group: str, name: str) -> str:
    path = posixpath.join(group, name)
    if path not in tree.nodes or tree.nodes[path].shape is None:
        raise InputError(f"Its sparse matrix lacks {quoted(path)}. Write or copy it again.")
    return path


def _described(
    matrix: Matrix, tree: Tree, path: str, first: int = 0, axes: Sequence[object] = ()
) -> Matrix:
    """`matrix`, with the name and the labels of the array at `path`."""
    node, skipped = tree.nodes[path], list[str]()
    shape = node.shape or matrix.shape
    tables = _anndata.name_tables(tree, path)
    sources = [_anndata.index_of(tree, table) for table in tables] or node.axes

    def labels(source: str | None, size: int) -> Array | None:
        if source is None or source not in tree.nodes or not (found := tree.nodes[source].shape):
            return None
        if tables and found != (size,):
            raise InputError(
                f"It is damaged: {quoted(source)} has {found[0]} names for {size} lines of "
                f"{quoted(path)}. Write it again."
            )
        if found[0] != size or size > MOST_LABELS:
            return None
        try:
            array = tree.open(source)
        except InputError:  # the entries can be had without it
            skipped.append(f"the labels in {quoted(source)}, which cannot be read safely")
            return None
        names = labels_in(array) if array.shape[0] == size else None
        return _anndata.spelled_out(tree, source, names) if tables and names is not None else names

    matrix = labelled(matrix, shape, list(map(labels, sources, shape)), first, axes)
    return named(matrix, path, tuple(skipped))


def named(matrix: Matrix, name: str, skipped: tuple[str, ...] = ()) -> Matrix:
    """`matrix`, whose `reading` says which array it is."""
    reading = attrs.evolve(matrix.reading, variable=name or None, skipped=skipped)
    return matrix.with_metadata(reading=reading)
