"""Reading sources and components from the command line."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import sublinalg as sla

_COMPONENT = re.compile(r"[A-Za-z][\w-]+(:.*)?", re.DOTALL)


def _value(text: str) -> object:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return int(text)
    except ValueError:
        pass
    try:
        number = float(text)
    except ValueError:
        return text
    # So that n=1e6 is a size.
    return int(number) if math.isfinite(number) and number.is_integer() else number


def component(text: str) -> dict[str, Any]:
    """`name:key=value,key=value` as a mapping."""
    name, _, listed = text.partition(":")
    mapping: dict[str, Any] = {"name": name.strip()}
    for item in filter(str.strip, listed.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise sla.InputError(
                f"Cannot read {item!r} in {text!r}. Write name:key=value,key=value, "
                "with no commas inside numbers."
            )
        if key in mapping:
            raise sla.InputError(f"{key!r} is given twice in {text!r}. Keep one.")
        mapping[key] = _value(value)
    return mapping


def check(text: str) -> str | dict[str, Any] | None:
    if text.lower() == "none":
        return None
    return text if text == "auto" else component(text)


def is_stored(name: str) -> bool:
    """Whether this names a file, or a folder of Zarr or Parquet. No other hides an input."""
    files = (name, *(f"{name}/{file}" for file in ("zarr.json", ".zarray", ".zgroup")))
    if any(map(os.path.isfile, files)):  # it never raises
        return True
    markers = ("*.parquet", "*.pq", "*=*/**/*.parquet")
    return os.path.isdir(name) and any(any(Path(name).glob(one)) for one in markers)  # noqa: PTH112


def source(text: str) -> Path | dict[str, Any]:
    """A file, if there is one of that name; otherwise a registered input."""
    if not _COMPONENT.fullmatch(text) or is_stored(text):
        return Path(text)
    return component(text)


def check_output(output: Path, files_read: Iterable[Path], flag: str = "--output") -> None:
    """Refuse an output that cannot be written, or would replace an input, before any work."""
    output = Path(os.path.expanduser(output))  # noqa: PTH111 (it never raises)
    if output.is_dir() or not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise sla.InputError(
            f"Cannot write {str(output)!r}. Name a file in an existing, writable folder."
        )
    for file in (file.expanduser() for file in files_read):
        if output.exists() and output.samefile(file):
            raise sla.InputError(f"{flag} {str(output)!r} is the input. Choose another name.")
        if output.resolve().is_relative_to(file.resolve()):
            raise sla.InputError(
                f"{flag} {str(output)!r} is inside the input. Choose another folder."
            )


def check_outputs(outputs: dict[str, Path | None], files_read: Iterable[Path]) -> None:
    """Likewise for each flag's file, if it has one. No two may be the same."""
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        if path is not None:
            check_output(path, files_read, f"--{flag}")
            if (other := flags.setdefault(path.expanduser().resolve(), flag)) != flag:
                raise sla.InputError(
                    f"--{flag} and --{other} name the same file. Choose two names."
                )
