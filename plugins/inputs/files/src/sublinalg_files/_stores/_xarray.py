"""xarray's `DataArray`, in memory, in a file or in Dask, with its coordinates as labels."""

import functools
import importlib.metadata
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sublinalg import InputWarning, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._common import damage, matrix_shape
from sublinalg_files._stores._cf import Decoding
from sublinalg_files._stores._coordinates import as_labels, labelled, time_axis
from sublinalg_files._stores._stored import Box, Stored, flattened, in_memory

_RANGE = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
# The steps of a Dask graph that only read entries or move them.
_READING = (
    "original-open_dataset",
    "open_dataset",
    "getitem",
    "transpose",
    "rechunk",
    "concatenate",
)
_SCANNED = 2**20  # entries at a time


def of_data_array(array: Any) -> Matrix:
    matrix_shape(array.shape, array.dtype)
    first = time_axis([(axis, _marks(array, axis)) for axis in array.dims])
    rest = _Remainder(array.variable, array.name)
    entries = _entries(array.variable, rest, first)
    labels = [_labels(array, axis) for axis in array.dims]
    return labelled(entries, array.shape, labels, first, array.dims)


def _marks(array: Any, axis: Any) -> dict[str, Any]:
    """The attributes of an axis. xarray has taken the units off dates that it has decoded."""
    if axis not in array.coords:
        return {}
    kinds = ("DatetimeIndex", "CFTimeIndex", "PeriodIndex")
    is_time = array[axis].dtype.kind == "M" or type(array.indexes.get(axis)).__name__ in kinds
    return dict(array[axis].attrs) | ({"standard_name": "time"} if is_time else {})


def _labels(array: Any, axis: Any) -> Array | None:
    if axis not in array.coords:
        return None
    labels = as_labels(array[axis].to_numpy(), array[axis].attrs)
    if axis in array.indexes and array.ndim <= 2 and labels.dtype == array[axis].dtype:
        from sublinalg_files._tables._index import labels_of  # xarray has imported pandas

        return labels_of(array.indexes[axis])
    return labels


def _entries(variable: Any, rest: "_Remainder", first: int) -> Matrix:
    if variable.chunks is not None:
        if _dask_is_read(variable.data):
            data = np.moveaxis(variable.data, first, 0) if first else variable.data
            return as_matrix(data.map_blocks(rest.applied, dtype=rest.dtype) if rest else data)
        chunks = tuple(map(max, variable.chunks))
    elif not _is_in_a_file(variable):
        if isinstance(data := variable.data, np.ndarray) and rest.alters(data):
            return flattened(in_memory(data).changed(rest.applied, rest.dtype).with_first(first))
        data = np.moveaxis(data, first, 0) if first else data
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
    return flattened((array.changed(rest.applied, rest.dtype) if rest else array).with_first(first))


def _is_in_a_file(variable: Any) -> bool:
    """xarray has no public way to tell. If its private ones change, all is read by chunks."""
    is_wrapped = type(getattr(variable, "_data", variable)).__module__.startswith("xarray.")
    return is_wrapped and not getattr(variable, "_in_memory", False)


def _is_unchanged(variable: Any) -> bool:
    """Whether its values are surely those of its file, since they are yet to be read."""
    if variable.chunks is not None:
        steps = getattr(getattr(variable.data, "dask", None), "layers", [""])
        return all(str(step).startswith(_READING) for step in steps)
    wrapper = getattr(variable, "_data", None)
    while wrapper is not None and not getattr(wrapper, "_copied", False):  # by an assignment
        wrapper = getattr(wrapper, "array", None)
    return wrapper is None and _is_in_a_file(variable)


def _pieces(values: Any) -> Iterator[Array]:
    step = max(_SCANNED * len(values) // max(values.size, 1), 1)
    return (np.asarray(values[at : at + step]) for at in range(0, len(values), step))


def _dask_is_read(data: Any) -> bool:
    """Whether a plugin takes this chunked array. Without one, `as_matrix` would load it."""
    is_dask = type(data).__module__.startswith("dask.")
    return is_dask and bool(importlib.metadata.entry_points(group="sublinalg", name="dask"))


class _Remainder:
    """The decoding that xarray has left undone.

    It never applies a valid range or netCDF's default fill, and on request applies nothing. An
    array that was computed from another keeps attributes that no longer hold, but no `encoding`.
    One that was changed in place, copied or joined keeps both. So a number outside the valid range
    is missing only if the file has that number too.
    """

    def __init__(self, variable: Any, name: object) -> None:
        attributes, encoding = dict(variable.attrs), variable.encoding
        self._origin: Any = None if _is_unchanged(variable) else (encoding.get("source"), name)
        self._has_warned = False
        done = {*_PACKING, "_Unsigned", "_FillValue", "missing_value"} & set(encoding)
        is_as_read = "dtype" in encoding
        is_unpacked = (
            is_as_read and not done and variable.dtype.kind != np.dtype(encoding["dtype"]).kind
        )
        if is_unpacked:  # by the caller
            attributes = {key: value for key, value in attributes.items() if key not in _PACKING}
        is_netcdf = is_as_read and (
            "contiguous" in encoding or str(encoding.get("source")).endswith((".nc", ".cdf"))
        )
        if not is_as_read:
            stale = _RANGE if variable.dtype.kind in "iu" else _RANGE + _PACKING
            attributes = {key: value for key, value in attributes.items() if key not in stale}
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
        entries = values.astype(self.dtype) if self._is_decoded else self._decoding.unpacked(values)
        entries[self._gaps(values)] = np.nan
        return entries

    def alters(self, values: Array) -> bool:
        """Whether these values, which are all in memory, cannot be used as they are."""
        if not self or (self._decoding.changes_numbers and not self._is_decoded):
            return bool(self)
        return any(self._gaps(piece).any() for piece in _pieces(values))

    def _numbers(self, values: Array) -> Array:
        decoding = self._decoding
        return decoding.repacked(values) if self._is_decoded else decoding.signed(values)

    def _gaps(self, values: Array) -> Array:
        numbers = self._numbers(values)
        gaps = self._decoding.missing(numbers)
        if self._origin is None or not (outside := self._decoding.out_of_range(numbers)).any():
            return gaps
        known = self._invalid_in_file
        gaps[outside] = np.isin(numbers[outside], [] if known is None else known)
        is_open = known is None or (known.size and not gaps[outside].all())
        if is_open and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The array has values outside its valid range, which may no longer describe it. "
                "They are read as data, unless its file has them too. Mask the invalid ones with "
                ".where(), and remove the attribute with .drop_attrs().",
                InputWarning,
                stacklevel=2,
            )
        return gaps

    @functools.cached_property
    def _invalid_in_file(self) -> Array | None:
        """The distinct numbers outside the range, from one pass; None if the file is gone."""
        import xarray

        source, name = self._origin
        found = [np.empty(0)]
        try:
            with xarray.open_dataset(
                source, mask_and_scale=self._is_decoded, decode_times=False
            ) as file:
                for numbers in map(self._numbers, _pieces(file.variables[name])):
                    found.append(np.unique(numbers[self._decoding.out_of_range(numbers)]))
        except (OSError, ValueError, LookupError, TypeError, RuntimeError):
            return None
        return np.unique(np.concatenate(found))
