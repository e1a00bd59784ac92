"""netCDF's classic formats, read on demand; and variables that netCDF4 has opened.

SciPy maps the first two formats into memory. The third, CDF-5, needs netCDF4.
"""

import math
import threading
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_files._common import damage, library, matrix_shape, quoted
from sublinalg_files._stores._cf import Decoding
from sublinalg_files._stores._coordinates import MOST_LABELS, labelled, labels_in, time_axis
from sublinalg_files._stores._named_arrays import chosen, matrix_at, named
from sublinalg_files._stores._stored import Box, Stored, flattened, in_memory
from sublinalg_files._stores._tree import Node, Tree

_WHAT = "a netCDF file"
_NEEDED = {
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("_Unsigned", "scale_factor", "add_offset", "units", "calendar", "axis", "standard_name"),
    *("bounds", "climatology", "coordinates", "grid_mapping"),
}
_LOCK = threading.Lock()  # the C library allows one thread at a time


def read(path: Path, variable: str | None) -> Matrix:
    with path.open("rb") as file:
        head = file.read(8)
    with damage(_WHAT):
        if head[:4] not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            raise ValueError("it does not start as one")
        if head[4:] == b"\xff" * 4:
            raise ValueError("its number of records was never written")
        tree = _by_netcdf4(path) if head[3] == 5 else _by_scipy(path)
        return matrix_at(tree, chosen(tree, variable))


def _tree(arrays: dict[str, Stored], axes: dict[str, Any], attributes: dict[str, Any]) -> Tree:
    nodes = {
        name: Node(
            attributes=array.attributes,
            shape=array.shape,
            is_numeric=array.dtype.kind in "iuf",
            # A variable of several axes is no coordinate, even if it is named after one.
            axes=tuple(axis if _is_coordinate(axis, arrays, axes) else None for axis in axes[name]),
            dimensions=tuple(axes[name]),
        )
        for name, array in arrays.items()
    }
    return Tree({"": Node(attributes=attributes), **nodes}, arrays.__getitem__)


def _is_coordinate(name: str, arrays: dict[str, Stored], axes: dict[str, Any]) -> bool:
    if name not in arrays or axes[name][:1] != (name,):
        return False
    return len(axes[name]) == 1 or arrays[name].dtype.kind == "S"


class _Classic(scipy.io.netcdf_file):
    """SciPy makes each attribute a member, so that one named "data" or "mode" replaces its own."""

    def _read_att_array(self) -> dict[str, Any]:
        given = super()._read_att_array()  # type: ignore[misc]
        return {key: value for key, value in given.items() if key in _NEEDED}


def _by_scipy(path: Path) -> Tree:
    # The map outlives the file. Once that is closed, SciPy no longer warns that the map is in use.
    with path.open("rb") as file:
        try:
            opened: Any = _Classic(file, mmap=True)
        except MemoryError as error:
            raise ValueError("its header declares more than the file holds") from error
    arrays, axes = {}, {}
    for spelled, one in opened.variables.items():
        name = _utf8(spelled)
        arrays[name] = in_memory(
            one.data, attributes=one._attributes, is_netcdf=True, mapped=one.data
        )
        axes[name] = tuple(map(_utf8, one.dimensions))
    return _tree(arrays, axes, opened._attributes)


def _utf8(name: str) -> str:
    """SciPy reads names as Latin-1."""
    try:
        return name.encode("latin-1").decode()
    except UnicodeDecodeError:
        return name


def _by_netcdf4(path: Path) -> Tree:
    with _LOCK:
        opened = library("netCDF4", "netcdf").Dataset(path.absolute())
    if path.stat().st_size < _least_size(opened):  # the library would read zeros past the end
        opened.close()
        raise InputError("It is truncated. Write or copy it again.")
    arrays = {name: _stored(one, repr(str(path))) for name, one in opened.variables.items()}
    axes = {name: one.dimensions for name, one in opened.variables.items()}
    return _tree(arrays, axes, _attributes(opened))


def _least_size(opened: Any) -> int:
    """The bytes of a CDF-5 file: its header, in which counts take 8 and tags 4, and its data."""

    def counted(value: Any) -> int:
        size = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
        return 8 + size + -size % 4

    def attributes(owner: Any) -> int:
        pairs = _attributes(owner, encoding="ascii").items()
        return 12 + sum(counted(key) + 4 + counted(_a_byte_each(value)) for key, value in pairs)

    size = 36 + attributes(opened) + sum(counted(name) + 8 for name in opened.dimensions)
    for name, one in opened.variables.items():
        size += counted(name) + 8 * one.ndim + 28 + attributes(one)
        size += math.prod(one.shape) * one.dtype.itemsize
    return size


def _a_byte_each(value: Any) -> Any:
    return "?" * len(value) if isinstance(value, str) else value


def _attributes(owner: Any, **options: str) -> dict[str, Any]:
    return {key: owner.getncattr(key, **options) for key in owner.ncattrs()}


def _stored(variable: Any, subject: str, *, masked: bool = False) -> Stored:
    """Its stored numbers; or if `masked`, the entries that netCDF4 gives, with NaN under a mask."""
    attributes = _attributes(variable)
    is_plain = not isinstance(variable.datatype, library("netCDF4", "netcdf").VLType)
    dtype = variable.dtype if is_plain else np.dtype(object)
    if masked:
        matrix_shape(variable.shape, dtype)
        dtype = Decoding(dtype, attributes, is_netcdf=False).dtype

    def read(box: Box) -> tuple[Array, int]:
        with _LOCK, damage(_WHAT, subject):
            if not variable.group().isopen():
                raise InputError(f"The file of {subject} is closed. Keep it open while in use.")
            settings = variable.mask, variable.scale, variable.chartostring
            _set_conversions(variable, masked, masked and variable.scale, False)
            try:
                values = variable[box]
            finally:
                _set_conversions(variable, *settings)
        size = values.size * np.dtype(variable.dtype).itemsize
        return np.ma.filled(values.astype(dtype), np.nan) if masked else values, size

    chunks = variable.chunking()
    return Stored(
        shape=variable.shape,
        dtype=dtype,
        read=read,
        chunks=tuple(chunks) if isinstance(chunks, list) else None,
        attributes=attributes,
        is_netcdf=True,
    )


def _set_conversions(variable: Any, mask: bool, scale: bool, to_text: bool) -> None:
    variable.set_auto_mask(mask)
    variable.set_auto_scale(scale)
    variable.set_auto_chartostring(to_text)


def of_variable(variable: Any) -> Matrix:
    """A `netCDF4.Variable`, with the mask that netCDF4 gives it."""
    if not variable.group().isopen():
        raise InputError("The file of the variable is closed. Keep it open while in use.")
    subject = f"the variable {quoted(variable.name)}"

    def labels(dimension: Any) -> Array | None:
        found = dimension.group().variables.get(dimension.name)
        if found is None or found.dimensions[:1] != (dimension.name,):
            return None
        return labels_in(_stored(found, subject)) if len(dimension) <= MOST_LABELS else None

    axes = variable.get_dims()
    found = [axis.group().variables.get(axis.name) for axis in axes]
    marks = [{} if one is None else _attributes(one) for one in found]
    first = time_axis(list(zip(variable.dimensions, marks, strict=True)))
    matrix = flattened(_stored(variable, subject, masked=True).with_first(first))
    matrix = labelled(matrix, variable.shape, list(map(labels, axes)), first, variable.dimensions)
    return named(matrix, variable.name)
