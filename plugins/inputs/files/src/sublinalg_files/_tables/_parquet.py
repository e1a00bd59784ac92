"""A Parquet file, or a folder of parts, read by pyarrow a group of rows at a time."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import attrs
import pyarrow as pa
import pyarrow.parquet

from sublinalg import InputError, Matrix, threads
from sublinalg.protocols import ReadOptions
from sublinalg_files._common import DEEPEST, damage, quoted, require_memory, require_no_variable
from sublinalg_files._tables import _first_column
from sublinalg_files._tables._arrow import Group, is_numeric, is_period, label_places, table_of
from sublinalg_files._tables._assembly import assemble, warn

_SAMPLE_ROWS = 200  # as for text


def read(paths: list[Path], variable: str | None, options: ReadOptions) -> Matrix:
    """pandas' index, or else a first column of distinct text or dates, gives the row labels."""
    require_no_variable(variable)
    options.require_no_text_options()
    doubts: list[str] = []
    with damage("a Parquet file"):
        parts: list[_Part] = []
        for path in paths:
            files = _parts(path, 0) if path.is_dir() else [path]
            if not files:
                raise InputError("The folder holds no Parquet part. Name the one that does.")
            parts += map(_Part, files, _partitions(files, path))
        schema = _schema(parts)
        groups = [group for part in parts for group in part.groups(schema.names)]
        keys = label_places(schema, options)
        first = _first_column.Verdict(False)
        if (
            not keys
            and len(schema) > 1
            and groups
            and (options.row_labels == "auto" or options.is_further)
        ):
            first = _judge(schema, groups[0], options)
        table = table_of(schema, groups, [0] if first.is_labels else keys, options)
        size = sum(part.path.stat().st_size for part in parts)
        table = attrs.evolve(table, size=size, labels_are_guessed=first.is_guessed)
        matrix = assemble(table, options, doubts)
    warn([first.doubt, *doubts] if first.doubt else doubts, paths[0] if len(paths) == 1 else None)
    return matrix


def _parts(folder: Path, depth: int) -> list[Path]:
    """In the order of their numbers, so that part.10 follows part.9."""
    if depth > DEEPEST:
        raise InputError(f"Its folders nest over {DEEPEST} deep. Name the one with the parts.")

    def order(path: Path) -> list[int | str]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split("([0-9]+)", path.name))]

    found = []
    for path in sorted(folder.iterdir(), key=order):
        if path.name.startswith((".", "_")) and "=" not in path.name:
            continue
        if not path.exists():
            raise InputError(f"Its link {quoted(path.name)} leads nowhere. Mend or remove it.")
        if path.is_dir():
            if folder.resolve().is_relative_to(path.resolve()):
                raise InputError(f"Its link {quoted(path.name)} leads in a circle. Remove it.")
            found += _parts(path, depth + 1)
        elif path.is_file() and _is_part(path):
            found.append(path)
    return found


def _is_part(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".pq", ".parq") or file.read(4) == b"PAR1"


def _partitions(files: list[Path], root: Path) -> list[dict[str, Any]]:
    """For each file, the values that folders such as year=2020 give to all of its rows."""
    found: list[dict[str, Any]] = []
    for file in files:
        pairs = (name.split("=", 1) for name in file.relative_to(root).parts[:-1] if "=" in name)
        found.append({unquote(key): unquote(value) for key, value in pairs})
    for key in found[0]:
        texts = [one.get(key) for one in found]
        values = pa.array([None if x == "__HIVE_DEFAULT_PARTITION__" else x for x in texts], "utf8")
        if all(re.fullmatch("-?[0-9]{1,18}", text) for text in values.drop_null().to_pylist()):
            values = values.cast(pa.int64())
        for one, value in zip(found, values, strict=True):
            one[key] = value
    return found


class _Part:
    def __init__(self, path: Path, partition: dict[str, Any]) -> None:
        self.path = path
        with pa.OSFile(str(path)) as source, pyarrow.parquet.ParquetFile(source) as file:
            self.metadata, self.schema = file.metadata, file.schema_arrow
        self.stored = self.schema.names
        self.partition = {key: x for key, x in partition.items() if key not in self.stored}
        for key, value in self.partition.items():
            self.schema = self.schema.append(pa.field(key, value.type))

    def groups(self, names: list[str]) -> list[Group]:
        """With the columns in the order of these `names`."""
        found = []
        for index in range(self.metadata.num_row_groups):
            group = self.metadata.row_group(index)
            require_memory(group.total_byte_size, "a group of rows")
            require_memory(8 * group.num_rows * group.num_columns, "a group of rows")
            size = self.path.stat().st_size * group.num_rows // max(self.metadata.num_rows, 1)
            fetch = functools.partial(self._fetch, names, index, group.num_rows)
            found.append(Group(group.num_rows, fetch, size))
        if (count := sum(group.height for group in found)) != self.metadata.num_rows:
            raise ValueError(f"it declares {self.metadata.num_rows} rows, and has {count}")
        return [group for group in found if group.height]

    def _fetch(self, order: list[str], index: int, height: int, places: Sequence[int]) -> list[Any]:
        names, count = self.schema.names, len(self.stored)
        if order != names:
            places = [self.schema.get_field_index(order[place]) for place in places]
        by_name = len(set(names)) == len(names)
        wanted = [names[place] for place in places if place < count] if by_name else None
        with (
            damage("a Parquet file", quoted(self.path.name)),
            pa.OSFile(str(self.path)) as source,
            pyarrow.parquet.ParquetFile(
                source, metadata=self.metadata, page_checksum_verification=True
            ) as file,
        ):
            data = file.read_row_group(index, wanted, use_threads=threads.available() > 1)
            if data.num_columns and len(data) != height:
                raise ValueError(f"it declares {height} rows, and has {len(data)}")
        return [
            data.column(names[place] if by_name else place)
            if place < count
            else pa.chunked_array([pa.repeat(self.partition[names[place]], height)])
            for place in places
        ]


def _schema(parts: list[_Part]) -> Any:
    """That of the first, with the wider type where the parts differ."""
    schema = parts[0].schema
    for part in parts[1:]:
        names = part.schema.names
        is_same = names == schema.names
        if not (is_same or sorted(names) == sorted(schema.names) == sorted(set(names))):
            raise InputError(
                f"The parts {quoted(parts[0].path.name)} and {quoted(part.path.name)} have "
                "different columns. Keep one table in the folder."
            )
        for place, ours in enumerate(schema):
            theirs = part.schema.field(place if is_same else ours.name)
            if ours.type != theirs.type and is_numeric(ours.type):
                kind = pa.float64() if is_numeric(theirs.type) else theirs.type
                schema = schema.set(place, ours.with_type(kind))
    return schema


def _judge(schema: Any, group: Group, options: ReadOptions) -> _first_column.Verdict:
    kind, types = schema.field(0).type, pa.types
    # A duration is a measurement.
    is_moment = (types.is_temporal(kind) and not types.is_duration(kind)) or is_period(schema[0])
    is_text = is_moment or kind in (pa.string(), pa.large_string(), pa.string_view())
    if schema.names[0].casefold() in options.mentioned(schema.names):
        return _first_column.Verdict(False)
    if not (is_text or types.is_integer(kind)):
        return _first_column.Verdict(False)
    cells = list(map(str, group.fetch([0])[0][:_SAMPLE_ROWS].to_pylist()))
    if is_text:
        return _first_column.Verdict(distinct := len(set(cells)) == len(cells), distinct)
    return _first_column.judge(schema.names, cells, options)
