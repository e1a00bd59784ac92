"""Reading and writing the TOML of stack files."""

import codecs
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sublinalg._base.errors import InputError

_MAX_BYTES = 2**20  # a thousand times a large stack
_MAX_KEY_PARTS = 64  # twice the levels that options may nest
_LONG_KEY = re.compile(rf"^[^=#\n]*?(?:\.[^=#.,\n]*+){{{_MAX_KEY_PARTS}}}", re.MULTILINE)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read(path: Path) -> dict[str, Any]:
    """The file's table. Byte-order marks and any line ending are accepted."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the file: {cause}. Check the path.") from error
    if len(data) > _MAX_BYTES:
        raise InputError("The file is over 1 MiB. Name a stack file, not a matrix.")
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8-sig")
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError("The file is not UTF-8 text. Save it as UTF-8.")
    try:
        if _LONG_KEY.search(text):  # tomllib's memory grows as the square of a key's length
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("The file nests too deeply. Keep it to 32 levels.") from None
    except ValueError as error:
        raise InputError(f"The file is not valid TOML: {error}. Correct that place.") from error


def _string(text: str) -> str:
    # JSON's escapes are TOML's, but for surrogate pairs and the delete character.
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _pairs(table: Mapping[str, Any]) -> list[str]:
    """TOML has no null; an option that is None is at its default, and is left out."""
    keys = sorted((key for key in table if table[key] is not None), key=lambda key: key != "name")
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _string(key)} = {_value(table[key])}"
        for key in keys
    ]


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, int | float):
        return json.dumps(value)
    raise InputError(f"{value!r} cannot be written as TOML. Use numbers, text, lists and tables.")


def dumps(table: Mapping[str, Any]) -> str:
    """Plain keys first, then a section for each table."""
    sections = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    lines = _pairs({key: value for key, value in table.items() if key not in sections})
    for name, section in sections.items():
        lines += ["", f"[{name}]", *_pairs(section)]
    return "\n".join(lines) + "\n"
