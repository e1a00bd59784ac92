"""`sublinalg predict`: apply a saved result to a table."""

import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_cli import _arguments, _tables

_METHODS = {"predictions": "prediction", "predict": "prediction", "transform": "score"}


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A result that --output saved.")],
    table: Annotated[
        list[Path], typer.Argument(metavar="TABLE", help="The file or files of the new rows.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", help="A .csv or .parquet; by default, print CSV.")
    ] = None,
    interval: Annotated[
        str | None, typer.Option(help="Add a confidence or prediction interval.")
    ] = None,
    level: Annotated[float | None, typer.Option(help="Its probability; by default 0.95.")] = None,
    unseen: Annotated[
        str | None,
        typer.Option(help="For a level that was not in the fit: refuse, nan or average."),
    ] = None,
    deviation: Annotated[
        bool, typer.Option("--deviation", help="Add a standard deviation.")
    ] = False,
    variable: Annotated[str | None, typer.Option(help="The array to take from TABLE.")] = None,
    **reading: Any,
) -> None:
    """Apply a saved result to new rows: its predictions, or else its scores."""
    _arguments.check_outputs({"output": output}, (x for x in (model, *table) if x.exists()))
    write = None if output is None else _tables.writer(output)
    result = sla.load(model)
    if (name := next((one for one in _METHODS if hasattr(result, one)), None)) is None:
        raise sla.InputError(
            f"{str(model)!r} holds a {type(result).__name__}, which can neither predict nor "
            "transform. Give a saved model, such as that of regress or pca."
        )
    method, source = getattr(result, name), table[0] if len(table) == 1 else table
    known = inspect.signature(method).parameters
    asked = {
        "interval": interval,
        "level": level,
        "unseen": unseen,
        "return_std": deviation or None,
    }
    asked = {key: value for key, value in asked.items() if value is not None}
    for key in sorted(asked.keys() - known.keys()):
        flag = "deviation" if key == "return_std" else key
        raise sla.InputError(f"A {type(result).__name__} has no use for --{flag}. Leave it out.")
    reading = {k: v for k, v in (reading | {"variable": variable}).items() if v is not None}
    if any(one.kind is one.VAR_KEYWORD for one in known.values()):
        found = method(source, **asked, **reading)
    else:
        found = method(sla.as_matrix(source, **reading) if reading else source, **asked)
    columns = found if isinstance(found, Mapping) else _columns(found, _METHODS[name])
    if write is None:
        sys.stdout.flush()
        _tables.as_csv(columns, sys.stdout.buffer)
    else:
        write(columns)


def _columns(found: Any, name: str) -> dict[str, Array]:
    """From an array or a data frame, or a pair of those with the deviations."""
    columns: dict[str, Array] = {}
    for key, part in zip(
        (name, "deviation"), found if isinstance(found, tuple) else [found], strict=False
    ):
        values = np.asarray(part).reshape(len(part), -1)
        if hasattr(part, "iloc"):
            columns["row"] = np.asarray(part.index)
        numbered = [f"{key} {j}" for j in range(1, values.shape[1] + 1)]
        names = getattr(part, "columns", numbered if values.shape[1] > 1 else [key])
        columns |= dict(zip(map(str, names), values.T, strict=True))
    return columns
