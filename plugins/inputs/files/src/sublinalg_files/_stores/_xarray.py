"""xarray's `DataArray`, in memory, in a file or in Dask, with its coordinates as labels."""

import importlib.metadata
from typing import Any

import numpy as np

from sublinalg import Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._common import damage, matrix_shape
from sublinalg_files._stores._cf import Decoding
from sublinalg_files._stores._coordinates import as_labels, labelled
from sublinalg_files._stores._stored import Box, Stored, flattened, in_memory

_RANGE = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
_SCANNED = 2**20  # entries at a time


def of_data_array(array: Any) -> Matrix:
    matrix_shape(array.shape, array.dtype)
    axes = [
        as_labels(array[axis].to_numpy(), array[axis].attrs) if axis in array.coords else None
        for axis in array.dims
    ]
    return labelled(_entries(array.variable), array.shape, axes)


def _entries(variable: Any) -> Matrix:
    rest = _Remainder(variable)
    if variable.chunks is not None:
        if _dask_is_read(variable.data):
            data = variable.data
            return as_matrix(data.map_blocks(rest.applied, dtype=rest.dtype) if rest else data)
        chunks = tuple(map(max, variable.chunks))
    elif not _is_in_a_file(variable):
        if isinstance(data := variable.data, np.ndarray) and rest.alters(data):
            return flattened(in_memory(data).changed(rest.applied, rest.dtype))
        return as_matrix(data[:, None] if data.ndim == 1 else data)
    else:
        preferred = variable.encoding.get("preferred_chunks") or {}
        sizes = [preferred.get(axis, 1) for axis in variable.dims]
        chunks = tuple(int(np.max(size)) for size in sizes) if preferred else ()

    def read(box: Box) -> tuple[Array, int]:
        with damage("as xarray found it", "The array's file"):
            values = variable[box].to_numpy()
        return values, values.nbytes

    array = Stored(shape=variable.shape, dtype=variable.dtype, read=read, chunks=chunks or None)
    return flattened(array.changed(rest.applied, rest.dtype) if rest else array)


def _is_in_a_file(variable: Any) -> bool:
    """xarray has no public way to tell. If its private ones change, all is read by chunks."""
    is_wrapped = type(getattr(variable, "_data", variable)).__module__.startswith("xarray.")
    return is_wrapped and not getattr(variable, "_in_memory", False)


def _dask_is_read(data: Any) -> bool:
    """Whether a plugin takes this chunked array. Without one, `as_matrix` would load it."""
    is_dask = type(data).__module__.startswith("dask.")
    return is_dask and bool(importlib.metadata.entry_points(group="sublinalg", name="dask"))


class _Remainder:
    """The decoding that xarray has left undone.

    It never applies a valid range or netCDF's default fill, and on request applies nothing. An
    array that was computed from another keeps attributes that no longer hold, but no `encoding`.
    """

    def __init__(self, variable: Any) -> None:
        attributes, encoding = dict(variable.attrs), variable.encoding
        is_as_read = "dtype" in encoding
        is_netcdf = is_as_read and (
            "contiguous" in encoding or str(encoding.get("source")).endswith((".nc", ".cdf"))
        )
        if not is_as_read:
            stale = _RANGE + _PACKING * (variable.dtype.kind not in "iu")
            attributes = {key: value for key, value in attributes.items() if key not in stale}
        done = {*_PACKING, "_Unsigned", "_FillValue", "missing_value"} & set(encoding)
        self._is_decoded = is_as_read and bool(done)
        if self._is_decoded:
            attributes |= {key: encoding[key] for key in done}
            # Its marks are NaN by now. One that no entry can equal keeps the default fill out.
            attributes |= dict.fromkeys(done & {"_FillValue", "missing_value"}, np.nan)
        stored = np.dtype(encoding["dtype"]) if self._is_decoded else variable.dtype
        self._decoding = Decoding(stored, attributes, is_netcdf=is_netcdf)
        self.dtype: np.dtype[Any] = self._decoding.dtype
        if self._is_decoded and variable.dtype.kind in "fc":
            self.dtype = variable.dtype

    def __bool__(self) -> bool:
        return self._decoding.masks if self._is_decoded else not self._decoding.is_needless

    def applied(self, values: Array) -> Array:
        if not self._is_decoded:
            return self._decoding.decoded(values)
        entries = values.astype(self.dtype)
        entries[self._gaps(values)] = np.nan
        return entries

    def alters(self, values: Array) -> bool:
        """Whether these values, which are all in memory, cannot be used as they are."""
        if not self or (self._decoding.changes_numbers and not self._is_decoded):
            return bool(self)
        step = max(_SCANNED * len(values) // values.size, 1)
        return any(self._gaps(values[at : at + step]).any() for at in range(0, len(values), step))

    def _gaps(self, values: Array) -> Array:
        return self._decoding.missing(self._decoding.repacked(values))
