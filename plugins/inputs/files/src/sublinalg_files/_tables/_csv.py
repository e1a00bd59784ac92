"""Delimited text, as people and spreadsheets save it, in double precision."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import attrs

from sublinalg import InputError, Matrix
from sublinalg.protocols import Reading, ReadOptions
from sublinalg_files._tables._assembly import assemble, counted, warn
from sublinalg_files._tables._cells import Cells, Dialect, OtherMarkError, quotes_mark_text
from sublinalg_files._tables._delimiter import find_delimiter, rows_of, with_corner
from sublinalg_files._tables._joined import joined, naming
from sublinalg_files._tables._layout import find_layout, preamble
from sublinalg_files._tables._lines import Blocks, from_line, table_lines
from sublinalg_files._tables._numbers import ABSENT
from sublinalg_files._tables._table import Batch, Table
from sublinalg_files._text import blocks

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**21  # they settle the layout in milliseconds


def read(paths: list[Path], variable: str | None, options: ReadOptions) -> Matrix:
    def text(path: Path) -> Text:
        lines = functools.partial(blocks, path, variable, options.encoding)
        return Text(lines, path, variable, options)

    return from_texts(paths, text)


def from_texts(paths: list[Path], opened: Callable[[Path], "Text"]) -> Matrix:
    """The first lines of each settle its layout, and the whole of it settles its decimal mark."""
    texts = []
    for path in paths:
        with naming(path, paths):
            texts.append(opened(path))
    errors: dict[Path, tuple[int, str]] = {}  # and not the errors, which hold what was read
    while True:
        doubts: list[str] = []
        try:
            matrix = assemble(joined([x.table() for x in texts], paths), texts[0].options, doubts)
            break
        except OtherMarkError as error:
            text = next(x for x in texts if x.dialect is error.dialect)
            if text.path in errors:
                line, message = errors[text.path]
                raise InputError(message if line > error.line else str(error)) from None
            errors[text.path] = error.line, str(error)
            text.dialect = attrs.evolve(text.dialect, mark=text.dialect.other_mark, is_proved=True)
        except InputError as error:  # a guess may be the cause
            raise texts[0].explained(error, texts[0].layout.doubts) from error
    for text in texts:
        if text.dialect.doubts and not text.dialect.is_proved:
            with naming(text.path, paths):
                raise InputError(" ".join([min(text.dialect.doubts)[1], *text.layout.doubts]))
        warn(text.layout.doubts, text.path)
    warn(doubts, paths[0] if len(paths) == 1 else None)
    return matrix


class Text:
    """A file or a sheet, and what its first lines show."""

    def __init__(
        self,
        text: Blocks,
        path: Path,
        variable: str | None,
        options: ReadOptions,
        delimiter: str = "",
    ) -> None:
        self.path, self._variable, self._text, self._delimiter = path, variable, text, delimiter
        if options.is_further and options.skip_lines:  # which may be the main input's alone
            with contextlib.suppress(InputError):
                self._lay_out(attrs.evolve(options, skip_lines=0))
                if self._preamble() is None:
                    return
        self._head: list[str] = []
        try:
            self._lay_out(options)
        except InputError as error:
            raise self.explained(error, []) from error

    def _lay_out(self, options: ReadOptions) -> None:
        self.options, start = options, options.skip_lines + 1
        with contextlib.closing(table_lines(self._text, options)) as parts:
            head = self._head = _head(parts)
        if options.skip_lines and not head:
            raise InputError(f"It has no more than {options.skip_lines} lines. Lower `skip_lines`.")
        delimiter = self._delimiter or find_delimiter([line for line in head if line.strip()])
        sample = list(rows_of(with_corner(head, delimiter), delimiter, start, strict=False))
        if options.header == "auto" and _has_quoted_header(head, delimiter):
            options = attrs.evolve(options, header=True)
        self.layout = find_layout(sample, delimiter, options, dict(enumerate(head, start)))
        body = [row for row in sample if row.line >= self.layout.first_line]
        self._is_spaced = any(below.line > row.line + 1 for row, below in itertools.pairwise(body))
        words = tuple(x for x in options.missing_values or () if isinstance(x, str))
        self.dialect = Dialect(
            layout=self.layout,
            delimiter=delimiter,
            mark="," if delimiter == ";" else ".",
            missing_words=words,
            absent=("",) if options.missing_values == () else ABSENT,
            quotes_mark_text=quotes_mark_text(head[self.layout.first_line - start :], delimiter),
        )

    def table(self) -> Table:
        layout, lines = self.layout, functools.partial(table_lines, self._text, self.options)
        above = counted(layout.titles + self.options.skip_lines, "line")
        return Table(
            batches=functools.partial(_batches, lines, self.dialect),
            names=layout.names,
            width=layout.columns.stop - layout.columns.start,
            size=self.path.stat().st_size,
            labels_are_guessed=layout.first_column.is_guessed,
            is_spaced=self._is_spaced,
            may_have_labels=not layout.first_column.is_labels,
            reading=Reading(
                variable=self._variable,
                header=layout.header_line is not None,
                header_line=layout.header_line,
                label_column=layout.label_name,
                skipped=tuple(f"{one} above the table" for one in above),
            ),
        )

    def explained(self, error: InputError, doubts: list[str]) -> InputError:
        """Prose above the table is the likelier cause of whatever went wrong up there."""
        if (count := self._preamble()) is None:
            return InputError(" ".join([str(error), *doubts]))
        return InputError(
            f"The lines above line {count + 1} are unlike the table. Pass over them with "
            f"skip_lines={count}. Without that: {str(error).partition('. ')[0].rstrip('.')}."
        )

    def _preamble(self) -> int | None:
        """The lines to skip, if what was taken for the table starts in them."""
        count = preamble(self._head, self._delimiter)
        if count is None:
            return None
        count += self.options.skip_lines
        if hasattr(self, "layout") and self.layout.first_line > count:
            return None
        return count


def _has_quoted_header(head: list[str], delimiter: str) -> bool:
    """Whether the first line has every cell in quotes, and the next ends in a bare number."""
    cells = rf'"[^",]*"(?:{re.escape(delimiter)}"[^",]*")+\n'
    return len(head) > 1 and bool(re.fullmatch(cells, head[0])) and head[1][-2:-1].isdigit()


def _head(parts: Iterator[tuple[int, str]]) -> list[str]:
    head, filled, size = [], 0, 0
    for _, block in parts:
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
            first, block = from_line(dialect.layout.first_line, first, block)
            while _ends_in_quotes(block, first, dialect.delimiter) and (more := next(parts, None)):
                block += more[1]
            if block:
                yield Cells(dialect, first, block)


def _ends_in_quotes(block: str, first: int, delimiter: str) -> bool:
    if '"' not in block or block.count('"') % 2 == 0:
        return False
    lines = itertools.chain((f"{line}\n" for line in block[:-1].split("\n")), ["end\n"])
    *_, last = rows_of(lines, delimiter, first)
    return last.cells != ["end"]
