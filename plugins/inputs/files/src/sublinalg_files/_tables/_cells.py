"""A block of delimited text as a batch of rows. Arrow splits it, unless it is irregular."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_files._common import quoted
from sublinalg_files._tables._delimiter import Row, rows_of
from sublinalg_files._tables._layout import Layout
from sublinalg_files._tables._numbers import (
    ABSENT,
    as_numpy,
    cast,
    holds,
    is_missing,
    is_text,
    looks_numeric,
    parse,
)
from sublinalg_files._tables._table import Batch
from sublinalg_files._text import line_count

_ERROR = re.compile(r"#(?:[^\sa-z]+[!?]|N/?[A-Z])")  # such as #WERT! and #NV
_QUOTED_ABSENT = re.compile(f'"({"|".join(map(re.escape, filter(None, ABSENT)))})"')
_MARK = '"(in quotes)"'


class OtherMarkError(InputError):
    """A cell is a number under the other decimal mark alone."""

    def __init__(self, message: str, line: int, dialect: "Dialect") -> None:
        super().__init__(message)
        self.line, self.dialect = line, dialect


@attrs.define(eq=False)
class Dialect:
    """How a file is written, and what its cells have shown of the decimal mark."""

    layout: Layout
    delimiter: str
    mark: str
    missing_words: tuple[str, ...]
    absent: tuple[str, ...]
    """The spellings of a missing category."""
    quotes_mark_text: bool
    is_proved: bool = False
    doubts: list[tuple[int, str]] = attrs.field(factory=list, init=False)

    @property
    def other_mark(self) -> str:
        return "," if self.mark == "." else "."


def quotes_mark_text(lines: list[str], delimiter: str) -> bool:
    """Whether "NA" in quotes is a word, as for North America: if no number or gap has quotes."""
    text = "".join(lines)
    if _QUOTED_ABSENT.search(text):
        rows = rows_of((_QUOTED_ABSENT.sub(_MARK, x) for x in lines), delimiter, strict=False)
        for column in itertools.zip_longest(*(row.cells for row in rows), fillvalue=""):
            if _MARK.strip('"') in column and any(map(looks_numeric, column)):
                return False
    return bool(re.search("[0-9]", re.sub('"[^"]*"', "", text)))


def _proves(cells: Any, mark: str) -> bool:
    """Whether one of these numbers has the mark where it cannot group thousands."""
    marked = cells.filter(pc.match_substring(cells, mark))
    is_open = pc.match_substring_regex(marked, rf"^\D*[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$")
    return not pc.all(is_open, min_count=0).as_py()


class Cells(Batch):
    def __init__(self, dialect: Dialect, first_line: int, text: str) -> None:
        self._dialect, self._first_line, self._text = dialect, first_line, text
        self._layout, self.size = dialect.layout, len(text)
        self._margin = self._layout.columns.start - self._layout.first_column.is_labels
        self._cells: Any = None
        self._lines: Array = np.empty(0, np.intp)
        self._width, self._strides = 0, (0, 0)

    def numbers(self, places: Sequence[int]) -> Array:
        self._split()
        columns, height = np.array(places, np.intp) + self._layout.columns.start, len(self._lines)
        if (values := self._plain_numbers(columns)) is not None:
            return values
        cells = self._with_gaps(self._take(columns))
        values = parse(cells, self._dialect.mark).reshape(height, len(places))
        self._weigh_marks(cells, values, places)
        return values

    def _plain_numbers(self, columns: Array) -> Array | None:
        """From the cells as they lie, unless one calls for a closer look."""
        dialect = self._dialect
        if dialect.missing_words or (not dialect.is_proved and dialect.mark in self._text):
            return None
        is_run = len(columns) and np.array_equal(columns, columns[0] + np.arange(len(columns)))
        chosen = slice(columns[0], columns[-1] + 1) if is_run else columns
        self._grid(wanted := np.zeros(len(self._cells), bool))[:, chosen] = True
        if (flat := cast(self._cells, dialect.mark, wanted)) is None:
            return None
        values = np.array(self._grid(flat)[:, chosen], order="K")
        return None if np.isinf(values).any() else values

    def _grid(self, flat: Array) -> Array:
        """A view by row and column of what has one item for each of `_cells`."""
        strides = [stride * flat.itemsize for stride in self._strides]
        return np.lib.stride_tricks.as_strided(flat, (len(self._lines), self._width), strides)

    def texts(self, place: int) -> Any:
        column = [self._layout.columns.start + place]
        cells = bare = pc.utf8_trim_whitespace(self._take(column))
        if self._dialect.quotes_mark_text and _QUOTED_ABSENT.search(self._text):
            marked = Cells(self._dialect, self._first_line, _QUOTED_ABSENT.sub(_MARK, self._text))
            marked._split()
            bare = pc.utf8_trim_whitespace(marked._take(column))
        return pc.if_else(pc.is_in(bare, value_set=pa.array(self._dialect.absent)), None, cells)

    def _with_gaps(self, cells: Any) -> Any:
        if not (words := self._dialect.missing_words):
            return cells
        is_gap = pc.is_in(pc.utf8_trim_whitespace(cells), value_set=pa.array(words))
        return pc.if_else(is_gap, "", cells)

    def labels(self) -> Array | None:
        if not self._layout.first_column.is_labels:
            return None
        return as_numpy(pc.utf8_trim_whitespace(self._take([self._margin])))

    def opening(self) -> str:
        return self._text.split("\n", self._lines[0] - self._first_line + 1)[-2].strip()[:60]

    def blank(self, rows: Array) -> Array:
        cells = pc.utf8_trim_whitespace(self._take(range(self._width), rows))
        filled = as_numpy(pc.binary_length(cells)).reshape(len(rows), -1).any(axis=1)
        return np.asarray(
            ~filled & (self._width > 1 or '""' not in self._text)
        )  # a lone "" was written as a gap

    def fault(self, row: int, place: int) -> str:
        cell = self._cell(row, place)
        what = f"{quoted(cell)}, not a finite number" if cell else "empty"
        if np.isfinite(parse(pa.array([cell]), self._dialect.mark)).all():
            what = f"{quoted(cell)}, which stands for a missing value"
        return f"{self._where(self._lines[row], place)} is {what}."

    def _cell(self, row: int, place: int) -> str:
        return str(self._take([self._layout.columns.start + place], [row])[0].as_py().strip())

    def _where(self, line: int, place: int) -> str:
        """Counted from 1 over the whole file, as a spreadsheet shows it."""
        name = f" ({quoted(self._layout.names[place])})" if self._layout.names else ""
        return f"Row {line}, column {self._layout.columns.start + place + 1}{name}"

    def _take(self, columns: Any, rows: Any = None) -> Any:
        """Their cells, row after row."""
        down = np.arange(len(self._lines)) if rows is None else np.asarray(rows)
        places = down[:, None] * self._strides[0] + np.asarray(columns) * self._strides[1]
        return self._cells.take(places.ravel())

    def _weigh_marks(self, cells: Any, values: Array, places: Sequence[int]) -> None:
        """Decimal commas go with semicolons, points with the rest. Otherwise 1,234 is open."""
        dialect = self._dialect
        mark, other = dialect.mark, dialect.other_mark
        if (wrong := np.isinf(values)).any():
            rescued = np.isfinite(parse(cells.filter(wrong.ravel()), other))
            # A column of words may hold such a cell too.
            columns = np.nonzero(wrong)[1]
            rescued &= ~np.isin(columns, columns[~rescued])
            for row, col in np.argwhere(wrong)[rescued][:1]:
                raise OtherMarkError(
                    f"{self._where(self._lines[row], places[col])} is "
                    f"{quoted(self._cell(row, places[col]))}, but earlier cells have the decimal "
                    f"mark {mark!r}. Use one mark throughout.",
                    self._lines[row],
                    dialect,
                )
        if dialect.is_proved or not (holds(cells, mark) or holds(cells, other)):
            return
        finite = np.isfinite(values.ravel())
        if any(_proves(cells[:count].filter(finite[:count]), mark) for count in (256, len(cells))):
            dialect.is_proved = True
        elif holds(cells, other):
            found = as_numpy(pc.match_substring(cells, other)) & np.isfinite(values.ravel())
            twice = pc.any(pc.greater(pc.count_substring(cells.filter(found), other), 1)).as_py()
            dialect.is_proved |= bool(twice)
            for row, col in np.argwhere(found.reshape(values.shape))[:1]:
                message = (
                    f"{self._where(self._lines[row], places[col])} is "
                    f"{quoted(self._cell(row, places[col]))}, and no cell shows whether {other!r} "
                    "marks decimals or thousands. Save it with decimal points, commas between the "
                    "cells and no grouping of digits."
                )
                dialect.doubts.append((self._lines[row], message))

    def _split(self) -> None:
        if self._cells is not None:
            return
        text, stop = self._text, self._layout.columns.stop
        if not ("#" in text and re.search(r'(?m)^[ \t"]*#', text)):
            (self._split_quoted if '"' in text else self._split_plain)()
        if self._cells is not None and self._width >= stop:
            outside = [*range(self._margin), *range(stop, self._width)]
            if not outside or not as_numpy(pc.binary_length(self._take(outside))).any():
                return
        self._split_by_rows()

    def _split_plain(self) -> None:
        """Arrow's strings are their bytes and where each ends. The separators stay in place, as
        every other string, so that nothing is copied."""
        data, separator = self._text.encode(), self._dialect.delimiter.encode()
        codes = np.frombuffer(data, np.uint8)
        is_newline = codes == ord("\n")
        ends = np.flatnonzero((codes == separator[0]) | is_newline)
        height = int(np.count_nonzero(is_newline))
        width = len(ends) // height
        is_even = len(separator) == 1 and len(ends) == height * width
        is_even = is_even and bool(is_newline[ends[width - 1 :: width]].all())
        if separator == b" " or width == 1:  # there, an empty cell is none
            is_even &= bool((np.diff(ends, prepend=-1) > 1).all())
            is_even &= not (b"\t" in data or b" \n" in data)
        if not is_even:
            self._split_aligned()
            return
        offsets = np.empty(2 * len(ends) + 1, np.int32)
        offsets[0], offsets[1::2] = 0, ends
        np.add(offsets[1::2], 1, out=offsets[2::2])
        buffers = map(pa.py_buffer, (offsets, data))
        self._cells = pa.StringArray.from_buffers(2 * len(ends), *buffers)
        self._lines, self._width = self._first_line + np.arange(height), width
        self._strides = 2 * width, 2

    def _split_aligned(self) -> None:
        """Slower, but it takes blank lines and runs of spaces."""
        delimiter = self._dialect.delimiter
        lines = pc.split_pattern(pa.array([self._text]), "\n").flatten()
        bare = pc.ascii_trim(lines, " \t" if delimiter == " " else " ")
        filled = np.flatnonzero(as_numpy(pc.binary_length(bare)))
        if self._layout.columns.stop == 1:  # there, a blank line is an empty row
            filled = np.arange(len(bare) - 1)
        lines = bare.take(filled)
        rows = (
            pc.ascii_split_whitespace(lines)
            if delimiter == " "
            else pc.split_pattern(lines, delimiter)
        )
        if len(widths := np.unique(as_numpy(pc.list_value_length(rows)))) == 1:
            self._cells, self._lines = rows.flatten(), self._first_line + filled
            self._width, self._strides = int(widths[0]), (int(widths[0]), 1)

    def _split_quoted(self) -> None:
        text, delimiter = self._text, self._dialect.delimiter
        if not delimiter.isascii() or ("  " in text if delimiter == " " else ' "' in text):
            return
        first = next(rows_of([text[: text.index("\n") + 1]], delimiter, strict=False), None)
        names = list(map(str, range(len(first.cells) if first else 1)))
        data = text.encode()
        with contextlib.suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, pa.string())
                ),
            )
            if len(table) == line_count(text):
                self._cells = pa.concat_arrays([part for one in table for part in one.chunks])
                self._lines = self._first_line + np.arange(len(table))
                self._width, self._strides = len(names), (1, len(table))

    def _split_by_rows(self) -> None:
        """For comments, rows of different lengths and cells of several lines."""
        lines = [f"{line}\n" for line in self._text[:-1].split("\n")]
        found = list(rows_of(lines, self._dialect.delimiter, self._first_line))
        stop = self._layout.columns.stop
        rows = [row for row in found if "#" not in row.cells[0] or not self._is_note(row.cells)]
        self.notes = len(found) - len(rows)
        rows = [row for row in rows if self._fits(row)]
        if stop == 1:
            blanks = (number for number, line in enumerate(lines, self._first_line) if line == "\n")
            rows = sorted(rows + [Row(number, [""]) for number in blanks])
        self._cells = pa.array([cell for row in rows for cell in row.cells[:stop]], pa.string())
        self._lines = np.array([row.line for row in rows], np.intp)
        self._width, self._strides = stop, (stop, 1)

    def _is_note(self, cells: list[str]) -> bool:
        if not cells[0].lstrip().startswith("#") or is_missing(cells[0]):
            return False
        # A label, a category or a spreadsheet's error may start with # too, but in a whole row.
        others = [cell for cell in cells[1:] if cell.strip()]
        is_whole = len(cells) >= self._layout.columns.stop
        if is_whole and (
            _ERROR.fullmatch(cells[0]) or (others and not cells[0].strip("#") and cells[0] != "#")
        ):
            return False
        has_values = any(looks_numeric(cell) or is_missing(cell) for cell in others)
        return not (is_whole and has_values and self._layout.starts_with_text)

    def _fits(self, row: Row) -> bool:
        """False for a short row with nothing in it."""
        columns, count = self._layout.columns, len(row.cells)
        if any(map(str.strip, row.cells[: self._margin] + row.cells[columns.stop :])):
            raise InputError(
                f"Line {row.line} has more than the {columns.stop - self._margin} cells of the "
                "other rows. Remove the extra ones, or quote a cell that holds the separator."
                + self._for_stray(row)
            )
        if count < columns.stop and any(map(str.strip, row.cells)):
            raise InputError(
                f"{self._where(row.line, max(count - columns.start, 0))} is missing: the line "
                f"{quoted(self._dialect.delimiter.join(row.cells))} has {count} cells of "
                f"{columns.stop}. Complete it.{self._for_stray(row)}"
            )
        return bool(count >= columns.stop)

    def _for_stray(self, row: Row) -> str:
        """How to pass over a line that may be no row at all."""
        if row.line == self._layout.first_line and self._layout.header_line is None:
            return f" If it is a title, give skip_lines={row.line}."
        line = self._text.split("\n", row.line - self._first_line + 1)[-2].strip()
        start = found[0] if (found := re.match(r"[%!*@]|//", line)) else line[:60]
        is_note = found or (is_text(row.cells[0]) and not any(map(looks_numeric, row.cells)))
        remedy = f" If it is a note, give comment={start!r}." if is_note else ""
        if self._layout.header_line is None:
            remedy += " If the table starts further down, give `skip_lines`."
        return remedy
