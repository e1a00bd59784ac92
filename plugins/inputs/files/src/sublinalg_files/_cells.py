"""A block of delimited text as a batch of rows. Arrow splits it, unless it is irregular."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_files._common import quoted
from sublinalg_files._delimiter import Row, rows_of
from sublinalg_files._layout import Layout
from sublinalg_files._numbers import ABSENT, as_numpy, holds, is_missing, looks_numeric, parse
from sublinalg_files._table import Batch


class OtherMarkError(InputError):
    """A cell is a number under the other decimal mark alone."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


class Dialect:
    """How a file is written, and what its cells have shown of the decimal mark."""

    def __init__(self, layout: Layout, delimiter: str, mark: str, is_proved: bool) -> None:
        self.layout, self.delimiter, self.mark, self.is_proved = layout, delimiter, mark, is_proved
        self.other_mark = "," if mark == "." else "."
        self.doubts: list[tuple[int, str]] = []


class Cells(Batch):
    def __init__(self, dialect: Dialect, first_line: int, text: str) -> None:
        self._dialect, self._first_line, self._text = dialect, first_line, text
        self._layout, self.size = dialect.layout, len(text)
        self._margin = self._layout.columns.start - self._layout.first_column.is_labels
        self._cells: Any = None
        self._lines: Array = np.empty(0, np.intp)
        self._places: Array = np.empty((0, 0), np.intp)
        """For each row and column, the index of its cell."""

    def numbers(self, places: Sequence[int]) -> Array:
        self._split()
        cells = self._take(np.add(np.array(places, np.intp), self._layout.columns.start))
        values = parse(cells, self._dialect.mark).reshape(len(self._lines), len(places))
        self._weigh_marks(cells, values, places)
        return values

    def texts(self, place: int) -> Any:
        cells = pc.utf8_trim_whitespace(self._take([self._layout.columns.start + place]))
        return pc.if_else(pc.is_in(cells, value_set=pa.array(ABSENT)), None, cells)

    def labels(self) -> Array | None:
        if not self._layout.first_column.is_labels:
            return None
        return as_numpy(pc.utf8_trim_whitespace(self._take([self._margin])))

    def blank(self, rows: Array) -> Array:
        cells = pc.utf8_trim_whitespace(self._cells.take(self._places[rows].ravel()))
        filled = as_numpy(pc.binary_length(cells)).reshape(len(rows), -1).any(axis=1)
        return np.asarray(~filled & (self._places.shape[1] > 1))  # a lone "" was written as a gap

    def fault(self, row: int, place: int) -> str:
        cell = self._cell(row, place)
        what = f"{quoted(cell)}, not a finite number" if cell else "empty"
        return f"{self._where(self._lines[row], place)} is {what}."

    def _cell(self, row: int, place: int) -> str:
        index = self._places[row, self._layout.columns.start + place]
        return str(self._cells[int(index)].as_py().strip())

    def _where(self, line: int, place: int) -> str:
        """Counted from 1 over the whole file, as a spreadsheet shows it."""
        name = f" ({quoted(self._layout.names[place])})" if self._layout.names else ""
        return f"Row {line}, column {self._layout.columns.start + place + 1}{name}"

    def _take(self, columns: Any) -> Any:
        """Their cells, row after row."""
        is_all = np.array_equal(columns, np.arange(self._places.shape[1]))
        if is_all and self._places.flags.c_contiguous:
            return self._cells
        return self._cells.take(self._places[:, columns].ravel())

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
                )
        if dialect.is_proved or not (mark in self._text or other in self._text):
            return
        is_marked = as_numpy(pc.match_substring(cells, mark)) & np.isfinite(values.ravel())
        is_open = rf"^\D*[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$"
        if not pc.all(
            pc.match_substring_regex(cells.filter(is_marked), is_open), min_count=0
        ).as_py():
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
        if self._cells is not None and self._places.shape[1] >= stop:
            outside = [*range(self._margin), *range(stop, self._places.shape[1])]
            if not outside or not as_numpy(pc.binary_length(self._take(outside))).any():
                return
        self._split_by_rows()

    def _split_plain(self) -> None:
        delimiter = self._dialect.delimiter
        lines = pc.split_pattern(pa.array([self._text], pa.large_string()), "\n").flatten()
        if delimiter == " ":
            lines = pc.ascii_trim_whitespace(lines)
        filled = np.flatnonzero(as_numpy(pc.binary_length(lines)))
        lines = lines[:-1] if len(filled) == len(lines) - 1 else lines.take(filled)
        rows = (
            pc.ascii_split_whitespace(lines)
            if delimiter == " "
            else pc.split_pattern(lines, delimiter)
        )
        widths = np.unique(as_numpy(pc.list_value_length(rows)))
        if len(widths) == 1 and not (widths[0] == 1 and " \n" in self._text):
            self._cells, self._lines = rows.flatten(), self._first_line + filled
            self._places = np.arange(len(self._cells)).reshape(len(filled), -1)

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
            if len(table) == text.count("\n"):
                self._cells = pa.concat_arrays([part for one in table for part in one.chunks])
                self._lines = self._first_line + np.arange(len(table))
                self._places = np.arange(len(self._cells)).reshape(-1, len(table)).T

    def _split_by_rows(self) -> None:
        """For comments, rows of different lengths and cells of several lines."""
        lines = [f"{line}\n" for line in self._text[:-1].split("\n")]
        found = list(rows_of(lines, self._dialect.delimiter, self._first_line))
        stop = self._layout.columns.stop
        rows = [row for row in found if "#" not in row.cells[0] or not self._is_note(row.cells)]
        self.notes = len(found) - len(rows)
        rows = [row for row in rows if self._fits(row)]
        self._cells = pa.array([cell for row in rows for cell in row.cells[:stop]], pa.string())
        self._lines = np.array([row.line for row in rows], np.intp)
        self._places = np.arange(len(self._cells)).reshape(len(rows), stop)

    def _is_note(self, cells: list[str]) -> bool:
        if not cells[0].lstrip().startswith("#") or is_missing(cells[0]):
            return False
        # A label or a category may start with # too, but then the row is whole.
        is_whole = len(cells) >= self._layout.columns.stop and any(map(looks_numeric, cells[1:]))
        return not (is_whole and self._layout.starts_with_text)

    def _fits(self, row: Row) -> bool:
        """False for a short row with nothing in it."""
        columns, count = self._layout.columns, len(row.cells)
        if any(map(str.strip, row.cells[: self._margin] + row.cells[columns.stop :])):
            raise InputError(
                f"Line {row.line} has more than the {columns.stop - self._margin} cells of the "
                "other rows. Remove the extra ones, or quote a cell that holds the separator."
            )
        if count < columns.stop and any(map(str.strip, row.cells)):
            raise InputError(
                f"{self._where(row.line, max(count - columns.start, 0))} is missing: the line "
                f"{quoted(self._dialect.delimiter.join(row.cells))} has {count} cells of "
                f"{columns.stop}. Complete it, or start a note with #."
            )
        return bool(count >= columns.stop)
