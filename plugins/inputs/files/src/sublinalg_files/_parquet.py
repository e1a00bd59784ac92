"""Parquet tables, loaded by pyarrow a batch of rows at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix, threads
from sublinalg.protocols import Array
from sublinalg_files._common import damage, library, quoted, require_dense_fits, require_memory

_BATCH_ENTRIES, _LEAST_BATCH = 2**20, 1024


def read(path: Path) -> Matrix:
    """pandas' index, or else a first column of distinct text, gives the row labels."""
    arrow, parquet = library("pyarrow", "parquet"), library("pyarrow.parquet", "parquet")
    with (
        damage("a Parquet file"),
        arrow.OSFile(str(path)) as source,
        parquet.ParquetFile(source, page_checksum_verification=True) as file,
    ):
        fields, metadata = list(file.schema_arrow), file.metadata
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        keys = [place for place, field in enumerate(fields) if field.name in index]
        guessed = not keys and len(fields) > 1 and _is_text(arrow, fields[0].type)
        keys = [0] if guessed else keys
        places = [place for place in range(len(fields)) if place not in keys]
        dtype = _dtype(arrow, [fields[place] for place in places])
        shape = metadata.num_rows, len(places)
        require_dense_fits(shape, dtype.itemsize)
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            require_memory(group.total_byte_size, "a group of rows")
        values, labels = _load(arrow, file, np.empty(shape, dtype, order="F"), places, keys)
    if guessed and len(set(labels)) < len(labels):
        raise InputError(
            f"The column {quoted(fields[0].name)} holds text, and repeats, so it cannot be the row "
            "labels. Encode it as numbers, or drop it."
        )
    names = [fields[place].name for place in places]
    for col in np.flatnonzero(~np.isfinite(values).all(axis=0))[:1]:
        row = np.flatnonzero(~np.isfinite(values[:, col]))[0]
        raise InputError(
            f"Row {quoted(labels[row]) if keys else row}, column {quoted(names[col])} is missing "
            "or not finite. Fill it in, or drop the row."
        )
    return as_matrix(values).with_metadata(
        row_labels=labels if keys else _range_labels(index, len(values)),
        col_labels=names,
        bytes_read=path.stat().st_size,
    )


def _is_text(arrow: Any, kind: Any) -> bool:
    types = arrow.types
    moment = types.is_temporal(kind) and not types.is_duration(kind)  # a duration is a measurement
    return bool(types.is_string(kind) or types.is_large_string(kind) or moment)


def _dtype(arrow: Any, fields: list[Any]) -> np.dtype[Any]:
    types = arrow.types
    numeric = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
    for field in fields:
        if not any(test(field.type) for test in numeric):
            raise InputError(
                f"The column {quoted(field.name)} holds {quoted(field.type)}, not numbers. "
                "Encode it as numbers, or drop it."
            )
    single = all(types.is_float32(field.type) for field in fields)
    return np.dtype(np.float32 if single else np.float64)


def _load(
    arrow: Any, file: Any, values: Array, places: list[int], keys: list[int]
) -> tuple[Array, list[object]]:
    labels: list[object] = []
    kind, start = arrow.from_numpy_dtype(values.dtype), 0
    height = max(_BATCH_ENTRIES // max(len(places), 1), _LEAST_BATCH)
    for batch in file.iter_batches(height, use_threads=threads.available() > 1):
        rows = slice(start, start + batch.num_rows)
        for col, place in enumerate(places):  # a null becomes NaN
            column = batch.column(place).cast(kind, safe=False)
            values[rows, col] = column.to_numpy(zero_copy_only=False)
        parts = [batch.column(key).to_pylist() for key in keys]
        labels += parts[0] if len(parts) == 1 else zip(*parts, strict=True)
        start = rows.stop
    if start != len(values):
        raise InputError(
            f"It declares {len(values)} rows, and has {start}. Write or copy it again."
        )
    return values, labels


def _range_labels(index: list[Any], size: int) -> Array | None:
    """pandas stores an evenly spaced index in the metadata alone."""
    spec = index[0] if len(index) == 1 and isinstance(index[0], dict) else {}
    start, step = spec.get("start"), spec.get("step")
    if not (isinstance(start, int) and isinstance(step, int)) or (start, step) == (0, 1):
        return None
    fits = max(abs(start), abs(start + step * size)) < 2**62
    return start + step * np.arange(size) if fits else None
