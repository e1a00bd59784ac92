"""Writing a result's table as CSV or Parquet."""

import csv
import functools
import importlib.util
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg_cli._display import plain

_Columns: TypeAlias = Mapping[str, Array]
_BATCH_CELLS = 2**18  # they are Python objects while they are written


def writer(path: Path) -> Callable[[_Columns], None]:
    """What will write a table to `path`, atomically, once it is known that it can."""
    kind = {".csv": as_csv, ".parquet": _as_parquet}.get(path.suffix.lower())
    if kind is None:
        raise sla.InputError(f"Cannot write a table to {str(path)!r}. Name a .csv or .parquet.")
    if kind is _as_parquet and importlib.util.find_spec("pyarrow") is None:
        raise sla.InputError("Parquet needs pyarrow. Install it, or name a .csv.")
    return functools.partial(_write, path, kind)


def result_writer(path: Path, kind: Any, name: str) -> Callable[[Any], None]:
    """Likewise for a table of a result of this `kind`, which may have axes for netCDF."""
    if path.suffix.lower() != ".nc" or not hasattr(kind, "to_xarray"):
        write = writer(path)
        return lambda result: write(result.table(name))
    if importlib.util.find_spec("xarray") is None:
        raise sla.InputError("netCDF needs xarray. Install it, or name a .csv.")
    return lambda result: _as_netcdf(result.to_xarray(name), path)


def _as_netcdf(array: Any, path: Path) -> None:
    try:
        content = array.to_netcdf(engine="scipy")
    except (TypeError, ValueError) as error:
        raise sla.InputError(f"netCDF cannot hold this result ({error}). Name a .csv.") from error
    with sla.storage.replacing(path) as file:
        file.write(content)


def _write(path: Path, kind: Callable[[_Columns, BinaryIO], None], table: _Columns) -> None:
    """Neither format has complex numbers or records."""
    columns: dict[str, Array] = {}
    for name, values in table.items():
        if values.dtype.kind == "c":
            columns |= {f"{name} real": values.real, f"{name} imag": values.imag}
        elif values.dtype.names:
            fields = enumerate(values.dtype.names, 1)
            columns |= {f"{name} {place}": values[field] for place, field in fields}
        else:
            columns[name] = values
    with sla.storage.replacing(path) as file:
        kind(columns, file)


def _as_parquet(columns: _Columns, file: BinaryIO) -> None:
    import pyarrow
    import pyarrow.parquet

    def column(values: Array) -> Any:
        if values.dtype.kind in "biuf":
            return np.ascontiguousarray(values)
        if values.dtype.kind == "M":
            return values.astype(values.dtype.str)
        return [label_text(x).encode(errors="backslashreplace").decode() for x in values]

    pyarrow.parquet.write_table(pyarrow.table({k: column(v) for k, v in columns.items()}), file)


def as_csv(columns: _Columns, file: BinaryIO) -> None:
    """With a byte order mark only if a spreadsheet needs one to see that it is UTF-8."""
    texts = {k: list(map(_inert, v)) for k, v in columns.items() if v.dtype.kind not in "biuf"}
    headings = list(map(_inert, columns))
    is_ascii = all("".join(text).isascii() for text in (headings, *texts.values()))
    stream = io.TextIOWrapper(file, "utf-8" if is_ascii else "utf-8-sig", newline="")
    rows, step = csv.writer(stream), max(_BATCH_CELLS // len(columns), 1)
    rows.writerow(headings)
    for start in range(0, len(next(iter(columns.values()))), step):
        run = slice(start, start + step)
        cells = (texts[k][run] if k in texts else _numbers(v[run]) for k, v in columns.items())
        rows.writerows(zip(*cells, strict=True))
    stream.detach()


def _numbers(values: Array) -> list[str]:
    """With the fewest digits that give each back. What is missing is an empty cell."""
    return list(np.where(np.isnan(values), "", values.astype(str)).tolist())


def _inert(label: object) -> str:
    """Text that no spreadsheet takes for a formula."""
    text = plain(label if isinstance(label, str) else label_text(label))
    is_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula and not isinstance(label, int | float) else text
