"""Arrays that another library has opened, which stay as lazy as they are by path.

Every run loads this. An object can only be of a library that is imported, so none is imported here.
"""

import importlib
import sys
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix

# A library's class, and the module and function that read it.
_READERS = (
    ("h5py", "Dataset", "_hdf5", "of_dataset"),
    ("zarr", "Array", "_zarr", "of_array"),
    ("netCDF4", "Variable", "_netcdf", "of_variable"),
    ("xarray", "DataArray", "_xarray", "of_data_array"),
)
_GROUPS = (("h5py", "Group"), ("zarr", "Group"), ("netCDF4", "Dataset"), ("xarray", "Dataset"))


def _is_a(source: object, library: str, name: str) -> bool:
    kind = getattr(sys.modules.get(library), name, None)
    return isinstance(kind, type) and isinstance(source, kind)


def _module(name: str) -> Any:
    return importlib.import_module(f"sublinalg_files._stores.{name}")


def matrix_of(source: object) -> Matrix | None:
    for library, kind, module, function in _READERS:
        if _is_a(source, library, kind):
            matrix: Matrix = getattr(_module(module), function)(source)
            return matrix
    if _is_a(source, "anndata", "AnnData"):
        return _of_anndata(source, "X")
    if any(_is_a(source, "anndata.abc", kind) for kind in ("CSRDataset", "CSCDataset")):
        return _of_group(getattr(source, "group", None))
    return _of_group(source) if any(_is_a(source, *kind) for kind in _GROUPS) else None


def member_of(source: Any, variable: str) -> Matrix | None:
    """The array of this name in an open store, as its path and that name would give it."""
    if _is_a(source, "anndata", "AnnData"):
        matrix = _of_anndata(source, variable.strip("/"))
    elif isinstance(source, Mapping) or any(_is_a(source, *kind) for kind in _GROUPS):
        try:
            member = source[variable]
        except LookupError:
            known = ", ".join(map(repr, list(getattr(source, "variables", source))[:30]))
            raise InputError(f"There is no array {variable!r}. Name one of {known}.") from None
        matrix = _as_matrix(member)
    else:
        return None
    return matrix.with_metadata(
        reading=attrs.evolve(matrix.reading, variable=variable, is_table=False)
    )


def _as_matrix(member: Any) -> Matrix:
    is_vector = isinstance(member, np.ndarray) and member.ndim == 1
    return as_matrix(member[:, None] if is_vector else member, missing="keep")


def _at(data: Any, path: str) -> Any:
    """`data.layers["counts"]` for "layers/counts"; None if there is none."""
    first, _, rest = path.partition("/")
    member = getattr(data, first, None)
    if member is None or not rest:
        return member
    return _at(member, rest) if first == "raw" else member.get(rest)


def _of_anndata(data: Any, path: str) -> Matrix:
    tables = _module("_anndata").label_tables(path)
    entries = _at(data, path) if tables and not path.startswith(("X/", "raw/X/")) else None
    if entries is None or isinstance(entries, Mapping):
        raise InputError(
            f"The AnnData has no {path}. Give a `variable` that it has, such as a layer or an "
            "array of obsm."
        )
    labels = [_at(data, f"{table}_names").to_numpy() for table in tables] + [None]
    return _as_matrix(entries).with_metadata(row_labels=labels[0], col_labels=labels[1])


def _of_group(group: Any) -> Matrix:
    """AnnData keeps a sparse matrix as a group."""
    from sublinalg_files._common import damage
    from sublinalg_files._stores._anndata import sparse_group, sparse_shape

    reader = "_hdf5" if _is_a(group, "h5py", "Group") else "_zarr"
    if reader == "_hdf5" and not group.id.valid:
        raise InputError("The file of the group is closed. Keep it open while in use.")
    if sparse_shape(getattr(group, "attrs", {})) is None:
        raise InputError(
            f"A {type(group).__name__} holds arrays by name. Pass one of them, or its `variable`."
        )
    with damage("a sparse matrix", "The group"):
        return sparse_group(group.attrs, lambda part: _module(reader).stored(group[part]))
