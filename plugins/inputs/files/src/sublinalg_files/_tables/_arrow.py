"""Arrow's typed columns, in memory or in Parquet, as batches of a table."""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pyarrow as pa

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg_files._common import damage, quoted
from sublinalg_files._tables._assembly import assemble
from sublinalg_files._tables._numbers import as_numpy
from sublinalg_files._tables._table import Batch, Table

Fetch: TypeAlias = Callable[[Sequence[int]], Sequence[Any]]

_SLAB_ENTRIES = 2**21  # so many are held twice, by Arrow and by NumPy


class Group(NamedTuple):
    """Some rows, and a function that gives any of their columns."""

    height: int
    fetch: Fetch
    size: int = 0


def is_numeric(kind: Any) -> bool:
    types = pa.types
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


def from_arrow(source: Any, options: ReadOptions) -> Matrix | None:
    """Anything with Arrow's C stream or array: a table, a polars frame or series, a column."""
    with damage("a table of types that Arrow knows"):
        if hasattr(source, "columns") or isinstance(source, pa.RecordBatchReader):
            data = pa.table(source)
        else:
            is_stream = hasattr(source, "__arrow_c_stream__")
            column = pa.chunked_array(source) if is_stream else pa.array(source)
            if pa.types.is_nested(column.type):  # NumPy may make rows of it
                return None
            data = pa.table({getattr(source, "name", "") or "0": column})
    keys = label_places(data.schema, options)
    group = Group(len(data), lambda places: [data.column(place) for place in places])
    return assemble(table_of(data.schema, [group], keys), options)


def label_places(schema: Any, options: ReadOptions) -> list[int]:
    """Those of pandas' index, or of the first column if that is asked for."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    keys = [place for place, name in enumerate(schema.names) if name in index]
    if options.row_labels is False or {schema.names[key].casefold() for key in keys} & (
        options.mentioned(schema.names)
    ):
        return []
    return keys or [0] * (options.row_labels is True and len(schema) > 1 and not options.is_further)


def table_of(
    schema: Any, groups: list[Group], keys: list[int], numbering: range | None = None
) -> Table:
    """`keys` are the columns of row labels. Without any, `numbering` may give them."""
    places = [place for place in range(len(schema)) if place not in keys]
    if not places:
        raise InputError("The table has no column of data. Give it one.")
    fields = [schema.field(place) for place in places]
    names = [field.name for field in fields]

    def batches() -> Generator[Batch, None, None]:
        start = 0
        for group in groups:
            yield _Columns(group, fields, places, keys, start, numbering)
            start += group.height

    label = ", ".join(schema.names[key] for key in keys) if keys else None
    return Table(
        batches=batches,
        names=names,
        width=len(names),
        height=sum(group.height for group in groups),
        other_kinds={i: str(one.type) for i, one in enumerate(fields) if not is_numeric(one.type)},
        may_have_labels=not keys,
        reading=Reading(
            label_column=label and label.replace("__index_level_0__", ""),
            is_numbered=bool((schema.pandas_metadata or {}).get("index_columns")),
        ),
    )


@attrs.define(slots=False)
class _Columns(Batch):
    group: Group
    fields: list[Any]
    places: list[int]
    keys: list[int]
    start: int
    numbering: range | None

    def __attrs_post_init__(self) -> None:
        self.size = self.group.size

    def numbers(self, places: Sequence[int]) -> Array:
        single = all(pa.types.is_float32(self.fields[place].type) for place in places)
        values = np.empty((self.group.height, len(places)), "f4" if single else "f8", order="F")
        kind, count = pa.from_numpy_dtype(values.dtype), _SLAB_ENTRIES // max(len(values), 1) + 1
        for start in range(0, len(places), count):
            slab = self.group.fetch([self.places[place] for place in places[start : start + count]])
            for col, column in enumerate(slab, start):  # a null becomes NaN
                values[:, col] = as_numpy(column.cast(kind, safe=False))
        return values

    def texts(self, place: int) -> Any:
        (column,) = self.group.fetch([self.places[place]])
        try:
            if pa.types.is_dictionary(column.type):  # polars' has strings of a kind of its own
                column = column.cast(pa.dictionary(pa.int64(), pa.large_string()))
            texts = column.cast(pa.large_string()).combine_chunks()
        except pa.ArrowException as error:
            raise InputError(
                f"The column {quoted(self.fields[place].name)} holds {quoted(column.type)}, which "
                "makes no categories. Leave it out with --drop."
            ) from error
        if pa.types.is_floating(column.type):
            gaps = as_numpy(column.is_null(nan_is_null=True))
            texts = texts.take(pa.array(np.arange(len(texts)), mask=gaps))
        return texts

    def labels(self) -> Array | None:
        return self._labels

    @functools.cached_property
    def _labels(self) -> Array | None:
        if not self.keys:
            own = self.numbering and self.numbering[self.start : self.start + self.group.height]
            return np.arange(own.start, own.stop, own.step) if own else None
        columns = self.group.fetch(self.keys)
        if len(columns) == 1 and pa.types.is_integer(columns[0].type):
            return as_numpy(columns[0])
        parts = [column.to_pylist() for column in columns]
        return np.fromiter(parts[0] if len(parts) == 1 else zip(*parts, strict=True), object)

    def fault(self, row: int, place: int) -> str:
        label = self.start + row if self._labels is None else quoted(self._labels[row])
        name = quoted(self.fields[place].name)
        return f"Row {label}, column {name} is missing or not finite."
