"""What separates the cells of a text table, and its lines as rows."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sublinalg import InputError
from sublinalg_files._tables._first_column import are_words
from sublinalg_files._tables._numbers import is_missing, is_text, looks_numeric, values_of

_DELIMITERS = "\t;|, "  # of equally good ones, the first is taken
JUDGED_CELLS = 64  # of each row, to keep wide tables quick
_JUDGED_LINES = 20  # enough to see past a title; each delimiter parses them


class Row(NamedTuple):
    line: int
    cells: list[str]


def rows_of(
    lines: Iterable[str], delimiter: str, start: int = 1, strict: bool = True
) -> Iterator[Row]:
    """The rows, but for blank lines. A space stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        lines = (line if line.strip(" \n") else "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = start
    try:
        for cells in reader:
            if len(cells) > 1 or cells == [""] or any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + start
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {line} starts a cell that does not end ({error}). Close its quote."
            ) from error


def find_delimiter(lines: list[str]) -> str:
    """The one that splits most lines and makes numbers of the most text; or as `sep=` says."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"\n])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line for line in lines if not is_comment([line])]
    if len(even := [one for one in _DELIMITERS[:-1] if _splits_header(lines, one)]) == 1:
        return even[0]
    lines = [line[: 32 * JUDGED_CELLS] for line in lines]

    def merit(delimiter: str) -> int:
        rows = [row.cells for row in rows_of(lines, delimiter, strict=False)]
        with_digits = [cells for cells in rows if re.search("[0-9]", "".join(cells))]
        if 2 * sum(len(cells) > 1 for cells in with_digits) <= len(with_digits):
            return -1
        cells = itertools.chain.from_iterable(with_digits)
        return sum(len(cell.strip()) for cell in cells if looks_numeric(cell))

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best, second = sorted(merits, key=merits.__getitem__, reverse=True)[:2]
    if best == " " and merits[second] > 0 and _spaces_split_labels(lines):
        return second
    return best if merits[best] > 0 or (merits[best] == 0 and best != " ") else ","


def _splits_header(lines: list[str], delimiter: str) -> bool:
    """Whether it makes words of the first line, and as many cells of each that follows."""
    if len(lines) < 2 or delimiter not in lines[0]:
        return False
    rows = itertools.islice(rows_of(lines, delimiter, strict=False), _JUDGED_LINES)
    first, *others = [row.cells for row in rows] or [[]]
    is_even = {len(cells) for cells in others} == {len(first)}
    return is_even and len(first) > 1 and all(map(is_text, first[1:JUDGED_CELLS]))


def are_numbers(cells: list[str]) -> bool:
    return bool(np.isfinite(values_of(cells)).all())


def _spaces_split_labels(lines: list[str]) -> bool:
    """Whether spaces only break up names and labels, such as `Sample 1` or `2 Jan`."""
    rows = [row.cells[:JUDGED_CELLS] for row in rows_of(lines, " ", strict=False)]
    firsts = [cells[0] for cells in rows]
    if are_words(firsts) and len(set(firsts)) < len(firsts):
        return True
    # The lower half is below any title or header.
    if not any(" " in line.strip() for line in lines[len(lines) // 2 :]):
        return True
    return not are_numbers([cell for cells in rows[len(rows) // 2 :] for cell in cells[1:]])


def with_corner(lines: list[str], delimiter: str) -> list[str]:
    """Add the empty name that R's `write.table` and pandas leave out above row labels."""
    is_indented = len(lines) > 1 and re.match(" [^ ]", lines[0]) and lines[1][0] != " "
    if delimiter == " " and is_indented and len(lines[0].split()) + 1 == len(lines[1].split()):
        return [f'""{lines[0]}', *lines[1:]]
    space = re.escape(delimiter)
    names = rf'"[^"]*"(?:{space}"[^"]*")*\n'
    if len(lines) > 1 and re.fullmatch(names, lines[0]):
        count = lines[0].count('"') // 2
        if re.fullmatch(rf'"[0-9]+"(?:{space}[^"{space}\n]+){{{count}}}\n', lines[1]):
            return [f'""{delimiter}{lines[0]}', *lines[1:]]
    return lines


def is_comment(cells: list[str]) -> bool:
    """A row label may start with # too, but is followed by numbers; and so does #N/A."""
    if not cells[0].lstrip().startswith("#") or is_missing(cells[0]):
        return False
    others = [cell for cell in cells[1:] if cell.strip()]
    return cells[0].strip() == "#" or not (others and all(map(looks_numeric, others)))
