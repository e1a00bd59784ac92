"""Arrow's typed columns, in memory or in Parquet, as batches of a table."""

import contextlib
import functools
import importlib.util
import json
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pyarrow as pa

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg.results import label_text
from sublinalg_files._common import damage, library, quoted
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
    options.require_no_text_options()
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
    return assemble(table_of(data.schema, [group], keys, options), options)


def label_places(schema: Any, options: ReadOptions) -> list[int]:
    """Those of pandas' index, or of the first column if that is asked for."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    keys = [place for place, name in enumerate(schema.names) if name in index]
    if options.row_labels is False or {schema.names[key].casefold() for key in keys} & (
        options.mentioned(schema.names)
    ):
        return []
    is_first = options.row_labels is True and len(schema) > 1 and not options.is_further
    return [0] if is_first and not keys else keys


def is_period(field: Any) -> bool:
    """Until pandas has registered its type, Arrow shows a period as the integer that stores it."""
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return "pandas.period" in (name, getattr(field.type, "extension_name", ""))


def _periods(column: Any, field: Any) -> Any:
    pandas = library("pandas", "pandas")
    if isinstance(column.type, pa.BaseExtensionType):
        return column.to_pandas().array
    freq = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
    ordinals = as_numpy(column.fill_null(np.iinfo(np.int64).min))  # which is NaT
    return pandas.PeriodIndex.from_ordinals(ordinals, freq=freq).array


def _numbering(schema: Any, height: int) -> range | None:
    """pandas stores an evenly spaced index in the metadata alone, which outlives a filter."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    spec = index[0] if len(index) == 1 and isinstance(index[0], dict) else {}
    ends: list[Any] = [spec.get(key) for key in ("start", "stop", "step")]
    if not all(isinstance(x, int) and abs(x) < 2**62 for x in ends) or ends[2] == 0:
        return None
    return range(*ends) if len(range(*ends)) == height else None


def table_of(schema: Any, groups: list[Group], keys: list[int], options: ReadOptions) -> Table:
    """`keys` are the columns of row labels. Without any, pandas' metadata may give them."""
    height = sum(group.height for group in groups)
    numbering = None if options.row_labels is False else _numbering(schema, height)
    is_numbered = numbering is not None
    numbering = None if numbering == range(height) else numbering
    places = [place for place in range(len(schema)) if place not in keys]
    if not places:
        raise InputError("The table has no column of data. Give it one.")
    fields = [schema.field(place) for place in places]
    labels = _column_labels(schema, len(places))
    names = [field.name for field in fields] if labels is None else list(map(label_text, labels))

    def batches() -> Generator[Batch, None, None]:
        start = 0
        for group in groups:
            yield _Columns(group, fields, places, keys, start, numbering, schema)
            start += group.height

    label = ", ".join(schema.names[key] for key in keys) if keys else None
    return Table(
        batches=batches,
        names=names,
        labels=labels,
        width=len(names),
        height=height,
        other_kinds={
            i: "periods" if is_period(one) else str(one.type)
            for i, one in enumerate(fields)
            if is_period(one) or not is_numeric(one.type)
        },
        may_have_labels=not keys,
        reading=Reading(
            label_column=label and label.replace("__index_level_0__", ""),
            is_numbered=is_numbered,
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
    schema: Any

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
        if is_period(self.fields[place]):
            periods = _periods(column, self.fields[place])
            return pa.array(
                np.asarray(periods.astype(str), object), pa.string(), mask=periods.isna()
            )
        if pa.types.is_duration(column.type):  # which Arrow would spell as a count of its unit
            spans = column.combine_chunks().dictionary_encode()
            return pa.array(map(label_text, spans.dictionary.to_pylist()), "utf8").take(
                spans.indices
            )
        try:
            if pa.types.is_dictionary(column.type):  # polars' has strings of a kind of its own
                column = column.cast(pa.dictionary(pa.int64(), pa.large_string()))
            texts = column.cast(pa.large_string()).combine_chunks()
        except pa.ArrowException as error:
            raise InputError(
                f"The column {quoted(self.fields[place].name)} holds {quoted(column.type)}, which "
                "makes no categories. Leave it out of `categorical`."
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
            if not own:
                return None
            name = self.schema.pandas_metadata["index_columns"][0].get("name")
            layout = [{"name": name if isinstance(name, str) else None, "step": own.step}]
            labels = np.arange(own.start, own.stop, own.step)
            return labels.view(np.dtype(labels.dtype, metadata={"index": layout}))
        columns = self.group.fetch(self.keys)
        fields = [self.schema.field(key) for key in self.keys]
        if any(map(is_period, fields)) or (self.schema.pandas_metadata and _has_pandas()):
            return _pandas_labels(columns, fields)
        kind = columns[0].type
        is_plain = pa.types.is_integer(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)
        if len(columns) == 1 and is_plain and not columns[0].null_count:
            return as_numpy(columns[0])
        parts = [column.to_pylist() for column in columns]
        return np.fromiter(parts[0] if len(parts) == 1 else zip(*parts, strict=True), object)

    def fault(self, row: int, place: int) -> str:
        label = self.start + row if self._labels is None else quoted(self._labels[row])
        name = quoted(self.fields[place].name)
        value = self.group.fetch([self.places[place]])[0][int(row)].as_py()
        return f"Row {label}, column {name} is {'missing' if value is None else value}."


def _column_labels(schema: Any, width: int) -> Array | None:
    """Those that pandas had to store as text, such as years or several levels."""
    levels = (schema.pandas_metadata or {}).get("column_indexes", [])
    if [level.get("pandas_type") for level in levels] in (
        [],
        ["unicode"],
        ["object"],
    ) or not _has_pandas():
        return None
    from sublinalg_files._tables._index import labels_of

    with contextlib.suppress(ValueError, TypeError, LookupError, SyntaxError):
        columns = schema.empty_table().to_pandas().columns
        return labels_of(columns) if len(columns) == width else None
    return None  # columns were added or renamed since


def _has_pandas() -> bool:
    return importlib.util.find_spec("pandas") is not None


def _pandas_labels(columns: Sequence[Any], fields: list[Any]) -> Array:
    """The index that pandas wrote, with its types and names."""
    pandas = library("pandas", "pandas")
    from sublinalg_files._tables._index import labels_of

    levels = []
    for column, field in zip(columns, fields, strict=True):
        if is_period(field):
            level = pandas.Index(_periods(column, field))
        elif pa.types.is_integer(column.type) and column.null_count:  # which NumPy would round
            level = pandas.Index(column.to_pylist(), "Int64")
        else:
            level = pandas.Index(column.to_pandas())
        levels.append(level.rename(None if field.name.startswith("__index_level_") else field.name))
    return labels_of(levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels))
