"""AnnData's layout, which is the same in HDF5 and in Zarr: sparse groups, and tables of names."""

import posixpath
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_files._stores._bands import compressed_matrix
from sublinalg_files._stores._cf import text
from sublinalg_files._stores._coordinates import as_labels
from sublinalg_files._stores._stored import Stored
from sublinalg_files._stores._tree import Tree

SPARSE_PARTS = ("data", "indices", "indptr")
# For each member, the tables whose indices name its rows and its columns.
_TABLES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "obs": ("obs",),
    "obsm": ("obs",),
    "obsp": ("obs", "obs"),
    "var": ("var",),
    "varm": ("var",),
    "varp": ("var", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw/var": ("raw/var",),
    "raw/varm": ("raw/var",),
}


def _sparse_form(attributes: Mapping[str, Any]) -> str:
    return text(attributes, "encoding-type").removesuffix("_matrix") or text(
        attributes, "h5sparse_format"
    )


def sparse_shape(attributes: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The shape of a group with these attributes, if it is a sparse matrix."""
    if _sparse_form(attributes) not in ("csr", "csc"):
        return None
    return tuple(map(int, np.ravel(attributes.get("shape", attributes.get("h5sparse_shape", [])))))


def sparse_group(attributes: Mapping[str, Any], member: Callable[[str], Stored]) -> Matrix:
    shape = sparse_shape(attributes) or ()
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"It holds a sparse array of shape {shape}. Save a nonempty matrix.")
    by_rows = _sparse_form(attributes) == "csr"
    return compressed_matrix((shape[0], shape[1]), *map(member, SPARSE_PARTS), by_rows=by_rows)


def is_nullable(tree: Tree, path: str) -> bool:
    """Whether this group holds numbers and a mask, as it does for pandas' Int64."""
    kind = text(tree.nodes[path].attributes, "encoding-type")
    return kind in ("nullable-integer", "nullable-boolean") and f"{path}/values" in tree.nodes


def label_tables(path: str) -> tuple[str, ...]:
    """The tables that name the first axes of an AnnData's member."""
    steps = path.strip("/").split("/")
    return _TABLES.get("/".join(steps[: 2 if steps[0] == "raw" else 1]), ())


def internals(tree: Tree) -> set[str]:
    """The paths of the arrays that mean nothing alone: indices, masks, and codes of categories."""

    def is_compound(attributes: Mapping[str, Any]) -> bool:
        kinds = ("categorical", "nullable-", "awkward-")
        is_sparse = sparse_shape(attributes) is not None
        return is_sparse or text(attributes, "encoding-type").startswith(kinds)

    groups = {
        p for p, node in tree.nodes.items() if not node.shape and is_compound(node.attributes)
    }
    return {path for path in tree.nodes if path and posixpath.dirname(path) in groups}


def is_anndata(tree: Tree, path: str) -> bool:
    if path in tree.nodes and text(tree.nodes[path].attributes, "encoding-type") == "anndata":
        return True
    tables = (tree.nodes.get(posixpath.join(path, name)) for name in ("obs", "var"))
    return all(node and text(node.attributes, "_index") for node in tables)  # before version 0.8


def name_tables(tree: Tree, path: str) -> tuple[str, ...]:
    """The tables that name the first axes of the array at `path`, if it is in an AnnData."""
    root = path
    while root:
        root = posixpath.dirname(root)
        if is_anndata(tree, root):
            return tuple(
                posixpath.join(root, table) for table in label_tables(path.removeprefix(root))
            )
    return ()


def index_of(tree: Tree, table: str) -> str | None:
    """The path of the array that holds a table's row names."""
    if table not in tree.nodes:
        return None
    index = f"{table}/{text(tree.nodes[table].attributes, '_index')}"
    for path in (index, f"{index}/values", f"{index}/codes"):
        if path in tree.nodes and tree.nodes[path].shape is not None:
            return path
    return None


def spelled_out(tree: Tree, index: str, names: Array) -> Array:
    """The categories, for an index that holds their codes."""
    categories = f"{posixpath.dirname(index)}/categories"
    if posixpath.basename(index) != "codes" or categories not in tree.nodes:
        return names
    return np.asarray(as_labels(tree.open(categories).whole()[0], {})[names])
