"""The structure of Octave's text format: named values, each a few keywords and then its data."""

import contextlib
import math
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple

from sublinalg import InputError
from sublinalg_files._arrays._choice import require_shallow
from sublinalg_files._common import quoted
from sublinalg_files._text import blocks

_KEYWORD = re.compile(r"[ \t]*[#%]+[ \t]*(\w+)[ \t]*[:,](.*)")
_NAME = re.compile(r"[ \t]*[#%]+[ \t]*name:")
_SIZE = re.compile(r"[0-9]{1,18}")
_MOST_DIMENSIONS = 32  # what every NumPy allows
_HOLDERS = ("scalar struct", "struct", "class", "list", "function handle")  # of `length` values


class Text:
    """A place in a file, always at the start of a line."""

    def __init__(self, runs: Iterator[tuple[int, str]]) -> None:
        self._runs, self._block, self._at, self.line = runs, "", 0, 1

    def _has_more(self) -> bool:
        while self._at == len(self._block):
            if (run := next(self._runs, None)) is None:
                return False
            (self.line, self._block), self._at = run, 0
        return True

    def peek(self) -> str:
        """The next line with its ending, or "" after the last."""
        return self._block[self._at : self._line_end(self._at)] if self._has_more() else ""

    def take(self) -> str:
        line = self.peek()
        self._at, self.line = self._at + len(line), self.line + 1
        return line

    def data(self) -> Iterator[tuple[int, str]]:
        """Runs of the lines before the next name, each with the number of its first."""
        while self._has_more() and (stop := self._next_name()) > self._at:
            first, run = self.line, self._block[self._at : stop]
            self._at, self.line = stop, first + run.count("\n")
            yield first, run

    def _line_end(self, at: int) -> int:
        return self._block.find("\n", at) + 1 or len(self._block)

    def _next_name(self) -> int:
        at = self._at
        while (found := self._block.find("name:", at)) >= 0:
            start = self._block.rfind("\n", 0, found) + 1
            if _NAME.match(self._block, start):
                return start
            at = self._line_end(found)
        return len(self._block)


class Value(NamedTuple):
    name: str
    kind: str
    keywords: dict[str, str]
    dimensions: tuple[int, ...] | None
    """Given by `ndims`. The entries then come with the first index running fastest."""
    line: int

    def size(self, keyword: str) -> int:
        if not _SIZE.fullmatch(self.keywords.get(keyword, "")):
            raise self.fault(f"lacks a line '# {keyword}:' with a whole number")
        return int(self.keywords[keyword])

    def shape(self) -> tuple[int, ...]:
        return self.dimensions or (self.size("rows"), self.size("columns"))

    def fault(self, what: str) -> InputError:
        return InputError(
            f"The variable {quoted(self.name)} at line {self.line} {what}. Save it again from "
            "Octave, best with -v7."
        )


def values(path: Path) -> Generator[tuple[Value, Text], None, None]:
    """Variables and the fields of plain structs, each with the text, which stands at its data."""
    with contextlib.closing(blocks(path)) as runs:
        text = Text(runs)
        while (value := _next_value(text)) is not None:
            yield from _walk(text, value, 1)


def _walk(text: Text, value: Value, depth: int) -> Iterator[tuple[Value, Text]]:
    is_plain = value.kind in ("scalar struct", "struct") and math.prod(value.dimensions or ()) == 1
    if not is_plain:
        yield value, text
        _skip(text, value, depth)
        return
    for field in _members(text, value, depth):
        name = f"{value.name}/{field.name}"
        if value.kind == "struct" and field.kind == "cell" and math.prod(field.shape()) == 1:
            (field,) = _members(text, field, depth)  # older versions wrap each field in a cell
        yield from _walk(text, field._replace(name=name), depth + 1)


def _skip(text: Text, value: Value, depth: int) -> None:
    if value.kind.endswith("string"):
        _skip_characters(text, value)
    elif value.kind == "function handle":  # the variables that it captured follow its formula
        while (line := text.peek()) and not _NAME.match(line):
            if (found := _KEYWORD.match(text.take())) and found[1] == "length":
                value.keywords["length"] = found[2].strip()
    for member in _members(text, value, depth):
        _skip(text, member, depth + 1)


def _members(text: Text, value: Value, depth: int) -> Iterator[Value]:
    if value.kind == "cell":
        count = math.prod(value.shape())
    elif value.kind in _HOLDERS and (value.kind != "function handle" or "length" in value.keywords):
        count = value.size("length")
    else:
        count = int(value.kind == "lazy_index")
    for _ in range(count):
        require_shallow(depth)
        if (member := _next_value(text)) is None:
            raise value.fault("is cut short")
        yield member


def _skip_characters(text: Text, value: Value) -> None:
    """By their count in bytes, since a string may hold lines that look like a variable's."""
    rows = value.size("elements") if "elements" in value.keywords else 1
    for row in range(rows):
        if row:
            found = _KEYWORD.match(text.take())
            value.keywords["length"] = found[2].strip() if found else ""
        is_array = value.dimensions or "rows" in value.keywords
        left = math.prod(value.shape()) if is_array else value.size("length")
        while left >= 0 and (line := text.take()):
            left -= len(line.encode(errors="surrogateescape"))
        if left > 0:
            raise value.fault("is cut short")


def _next_value(text: Text) -> Value | None:
    for _ in text.data():
        pass
    line = text.line
    if not (named := text.take()):
        return None
    keywords: dict[str, str] = {}
    value = Value(named.partition(":")[2].strip(), "", keywords, None, line)
    while (ahead := text.peek()) and not _NAME.match(ahead):
        if ahead.strip()[:1] not in "#%":
            break
        if not (found := _KEYWORD.match(text.take())):
            continue
        keywords[found[1]] = found[2].strip()
        if found[1] == "ndims":
            sizes = text.take().split()
            is_due = 2 <= len(sizes) == value.size("ndims") <= _MOST_DIMENSIONS
            if not (is_due and all(map(_SIZE.fullmatch, sizes))):
                raise value._replace(line=text.line - 1).fault("lacks the sizes of its dimensions")
            value = value._replace(dimensions=tuple(map(int, sizes)))
        if found[1] in ("length", "ndims", "columns") and keywords.get("type", "").endswith(
            "string"
        ):
            break  # its characters may look like keywords
    if "type" not in keywords:
        raise value.fault("lacks a line '# type:'")
    return value._replace(kind=keywords["type"].removeprefix("global "))
