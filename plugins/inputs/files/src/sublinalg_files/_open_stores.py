"""Arrays that another library has opened, which stay as lazy as they are by path.

Every run loads this. An object can only be of a library that is imported, so none is imported here.
"""

import importlib
import sys
from typing import Any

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
        return _of_anndata(source)
    if any(_is_a(source, "anndata.abc", kind) for kind in ("CSRDataset", "CSCDataset")):
        return _of_group(getattr(source, "group", None))
    return _of_group(source) if any(_is_a(source, *kind) for kind in _GROUPS) else None


def _of_anndata(data: Any) -> Matrix:
    if (entries := data.X) is None:
        raise InputError("The AnnData has no X. Pass one of its layers, or an array of obsm.")
    rows, cols = data.obs_names.to_numpy(), data.var_names.to_numpy()
    return as_matrix(entries).with_metadata(row_labels=rows, col_labels=cols)


def _of_group(group: Any) -> Matrix:
    """AnnData keeps a sparse matrix as a group."""
    from sublinalg_files._common import damage
    from sublinalg_files._stores._anndata import sparse_group, sparse_shape

    reader = "_hdf5" if _is_a(group, "h5py", "Group") else "_zarr"
    if reader == "_hdf5" and not group.id.valid:
        raise InputError("The file of the group is closed. Keep it open while in use.")
    if sparse_shape(getattr(group, "attrs", {})) is None:
        raise InputError(
            f'A {type(group).__name__} holds arrays by name. Pass one of them, as in data["name"].'
        )
    with damage("a sparse matrix", "The group"):
        return sparse_group(group.attrs, lambda part: _module(reader).stored(group[part]))
