"""Delimited text, as people and spreadsheets save it, in double precision."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TypeAlias

import attrs

from sublinalg import InputError, Matrix
from sublinalg.protocols import Reading, ReadOptions
from sublinalg_files._tables._assembly import assemble, counted, warn
from sublinalg_files._tables._cells import Cells, Dialect, OtherMarkError
from sublinalg_files._tables._delimiter import find_delimiter, rows_of, with_corner
from sublinalg_files._tables._layout import find_layout
from sublinalg_files._tables._table import Batch, Table
from sublinalg_files._text import blocks, require_decoded

Blocks: TypeAlias = Callable[[], Generator[tuple[int, str], None, None]]

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**21  # they settle the layout in milliseconds


def read(path: Path, variable: str | None, options: ReadOptions) -> Matrix:
    return from_text(functools.partial(blocks, path, variable), path, variable, options)


def from_text(
    text: Blocks, path: Path, variable: str | None, options: ReadOptions, delimiter: str = ""
) -> Matrix:
    """The first lines settle the layout, and the whole file settles the decimal mark."""
    with contextlib.closing(text()) as parts:
        head = _head(parts)
    delimiter = delimiter or find_delimiter([line for line in head if line.strip()])
    sample = list(rows_of(with_corner(head, delimiter), delimiter, strict=False))
    is_marked = options.header == "auto" and _has_quoted_header(head, delimiter)
    layout = find_layout(
        sample, delimiter, attrs.evolve(options, header=True) if is_marked else options
    )
    body = [row for row in sample if row.line >= layout.first_line]

    def under(mark: str, is_proved: bool) -> Matrix:
        dialect = Dialect(layout, delimiter, mark, is_proved)
        table = Table(
            batches=functools.partial(_batches, text, dialect),
            names=layout.names,
            width=layout.columns.stop - layout.columns.start,
            size=path.stat().st_size,
            labels_are_guessed=layout.first_column.is_guessed,
            is_spaced=any(below.line > row.line + 1 for row, below in itertools.pairwise(body)),
            may_have_labels=not layout.first_column.is_labels,
            reading=Reading(
                variable=variable,
                header=layout.header_line is not None,
                header_line=layout.header_line,
                label_column=layout.label_name,
                skipped=tuple(f"{one} above the table" for one in counted(layout.titles, "line")),
            ),
        )
        matrix = assemble(table, options, layout.doubts)
        if dialect.doubts and not dialect.is_proved:
            raise InputError(min(dialect.doubts)[1])
        return matrix

    usual, unusual = ",." if delimiter == ";" else ".,"
    try:
        matrix = under(usual, False)
    except OtherMarkError as error:
        line, message = error.line, str(error)  # and not the error, which holds what was read
    except InputError as error:  # a guess may be the cause
        raise InputError(" ".join([str(error), *layout.doubts])) from error
    else:
        return warn(matrix, path, layout.doubts)
    try:
        return warn(under(unusual, True), path, layout.doubts)
    except OtherMarkError as error:
        raise InputError(message if line > error.line else str(error)) from None


def _has_quoted_header(head: list[str], delimiter: str) -> bool:
    """Whether the first line has every cell in quotes, and the next ends in a bare number."""
    cells = rf'"[^",]*"(?:{re.escape(delimiter)}"[^",]*")+\n'
    return len(head) > 1 and bool(re.fullmatch(cells, head[0])) and head[1][-2:-1].isdigit()


def _head(parts: Iterator[tuple[int, str]]) -> list[str]:
    head, filled, size = [], 0, 0
    for first, block in parts:
        require_decoded(block, first)
        start = 0
        while end := block.find("\n", start) + 1:
            head.append(line := block[start:end])
            filled += bool(line.strip()) and not line.startswith("#")
            size, start = size + len(line), end
            if filled == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled not in (1, 2)):
                return head
    return head


def _batches(text: Blocks, dialect: Dialect) -> Generator[Batch, None, None]:
    with contextlib.closing(text()) as parts:
        for first, block in parts:
            if (above := dialect.layout.first_line - first) > 0:
                first, block = first + above, "".join(block.split("\n", above)[above:])
            while _ends_in_quotes(block, first, dialect.delimiter) and (more := next(parts, None)):
                block += more[1]
            require_decoded(block, first)
            if block:
                yield Cells(dialect, first, block)


def _ends_in_quotes(block: str, first: int, delimiter: str) -> bool:
    if '"' not in block or block.count('"') % 2 == 0:
        return False
    lines = itertools.chain((f"{line}\n" for line in block[:-1].split("\n")), ["end\n"])
    *_, last = rows_of(lines, delimiter, first)
    return last.cells != ["end"]
