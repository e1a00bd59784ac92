"""The coordinates of an array's axes, as the labels of its rows and columns."""

import math
import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg_files._stores._cf import Decoding, text
from sublinalg_files._stores._stored import Stored, moved
from sublinalg_files._stores._tree import Tree

MOST_LABELS = 2**24  # on an axis; more would take longer to read than many a run
_LARGEST_RECORDS = 2**28  # bytes
_NAMING_ATTRIBUTES = ("bounds", "climatology", "coordinates", "grid_mapping")
_MICROSECONDS = {
    "day": 86_400 * 10**6,
    "hour": 3_600 * 10**6,
    "minute": 60 * 10**6,
    "second": 10**6,
    "millisecond": 10**3,
    "microsecond": 1,
}
_SINCE = re.compile(
    r"(\w+?)s? +since +(\d{1,4})-(\d\d?)-(\d\d?)"
    r"(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? *(?:Z|UTC|\+?0?0:?00)?",
    re.IGNORECASE,
)
_GREGORIAN_FROM = np.datetime64("1582-10-15")


def auxiliary(tree: Tree) -> set[str]:
    """The paths of the arrays that only describe others: coordinates, bounds and projections."""
    found: set[str] = set()
    for path, node in tree.nodes.items():
        found.update(axis for axis in node.axes if axis)
        folder = path if node.shape is None else posixpath.dirname(path)
        for key in _NAMING_ATTRIBUTES:
            for name in text(node.attributes, key).replace(":", " ").split():
                found.add(posixpath.normpath(posixpath.join("/", folder, name)).lstrip("/"))
    return found


def time_axis(dimensions: Sequence[tuple[object, Mapping[str, Any]]]) -> int:
    """Of axes with these names and attributes, that of time, by CF's marks; else the first."""

    def weight(name: object, attributes: Mapping[str, Any]) -> int:
        if str(name).lower() == "time" or text(attributes, "axis").upper() == "T":
            return 2
        is_marked = text(attributes, "standard_name") == "time"
        return int(is_marked or " since " in text(attributes, "units"))

    weights = [weight(*dimension) for dimension in dimensions]
    return int(np.argmax(weights)) if weights else 0


def labels_in(array: Stored) -> Array | None:
    """A stored array of coordinates or names, if it has one for each index."""
    is_spelled = len(array.shape) == 2 and array.dtype == "S1"  # netCDF's rows of characters
    if len(array.shape) != 1 and not is_spelled:
        return None
    values = array.whole()[0]
    if is_spelled:
        values = np.ascontiguousarray(values).view(f"S{array.shape[1]}")[:, 0]
    if values.dtype.kind in "iuf":
        decoding = Decoding(values.dtype, array.attributes, is_netcdf=False)
        values = decoding.decoded(values) if decoding.changes_numbers else values
    return as_labels(values, array.attributes)


def as_labels(values: Array, attributes: Mapping[str, Any]) -> Array:
    """Numbers, dates or text."""
    if values.dtype.kind in "iuf":
        values = _as_dates(values.astype(values.dtype.newbyteorder("=")), attributes)
    if values.dtype.kind in "SO" and isinstance(values[0], bytes):
        return np.asarray(np.frompyfunc(bytes.decode, 3, 1)(values, "utf-8", "replace"))
    return values.astype(object) if values.dtype.kind == "T" else values


def _as_dates(values: Array, attributes: Mapping[str, Any]) -> Array:
    """Times such as "days since 2000-01-01". Those of another calendar stay numbers."""
    match = _SINCE.fullmatch(text(attributes, "units").strip())
    calendar = text(attributes, "calendar").lower() or "standard"
    if not match or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return values
    step = _MICROSECONDS.get(match[1].lower())
    if step is None or not (np.abs(values.astype(float)) < 2**62 / step).all():
        return values
    try:
        day = np.datetime64(f"{match[2]:0>4}-{match[3]:0>2}-{match[4]:0>2}", "us")
    except ValueError:
        return values
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[4:])
    origin = day + np.timedelta64(round(((hours * 60 + minutes) * 60 + seconds) * 10**6), "us")
    whole = values.astype(np.int64)
    ticks = whole * step + np.rint((values - whole) * step).astype(np.int64)
    dates: Array = origin + ticks.astype("m8[us]")
    is_julian = calendar != "proleptic_gregorian" and min(origin, dates.min()) < _GREGORIAN_FROM
    return values if is_julian else dates


def labelled(
    matrix: Matrix,
    shape: Sequence[int],
    axes: Sequence[Array | None],
    first: int = 0,
    names: Sequence[object] = (),
) -> Matrix:
    """`matrix`, made from an array of this shape, with the labels that its axes have.

    The rows are along the axis `first`. A column of more than one axis is labelled by a record,
    which prints as "(52.5, 13.25)".
    """
    rows, *others = moved([*axes, *[None] * (len(shape) - len(axes))], first)
    shape = moved(shape, first)
    reading = attrs.evolve(matrix.reading, time_axis=first or None)
    if len(set(filter(None, names))) == len(shape):
        named = zip(map(str, moved(names, first)), [rows, *others], strict=False)
        reading = attrs.evolve(reading, axes=tuple(named))
    matrix = matrix.with_metadata(reading=reading)
    if len(others) < 2:
        return matrix.with_metadata(row_labels=rows, col_labels=next(iter(others), None))
    if all(axis is None for axis in others) or math.prod(shape[1:]) > MOST_LABELS:
        return matrix.with_metadata(row_labels=rows)
    sides = zip(others, shape[1:], strict=True)
    fields = [np.arange(size) if axis is None else axis for axis, size in sides]
    record = np.dtype([("", field.dtype) for field in fields])
    if math.prod(shape[1:]) * record.itemsize > _LARGEST_RECORDS:
        return matrix.with_metadata(row_labels=rows)
    records = np.empty(shape[1:], record)
    grids = np.meshgrid(*fields, indexing="ij", sparse=True)
    for name, grid in zip(records.dtype.names or (), grids, strict=True):
        records[name] = grid
    return matrix.with_metadata(row_labels=rows, col_labels=records.ravel())
