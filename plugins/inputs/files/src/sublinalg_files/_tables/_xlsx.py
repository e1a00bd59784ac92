"""A sheet of an Excel workbook, laid out as a text table is. No formula is evaluated."""

import contextlib
import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from sublinalg import InputError, Matrix
from sublinalg.protocols import ReadOptions
from sublinalg_files._common import LISTED, damage, library, quoted, require_memory
from sublinalg_files._tables._csv import Text, from_texts

_BYTES_PER_XML_BYTE, _BYTES_PER_CELL = 8, 64  # as Python's objects
_BLOCK_CELLS = 2**16  # they are Python objects, of about 50 bytes each


def read(paths: list[Path], variable: str | None, options: ReadOptions) -> Matrix:
    return from_texts(paths, lambda path: _sheet(path, variable, options))


def _sheet(path: Path, variable: str | None, options: ReadOptions) -> Text:
    openpyxl = library("openpyxl", "xlsx")
    with damage("an Excel workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_memory(_BYTES_PER_XML_BYTE * size, f"{size:,} bytes of XML")

        def workbook(data_only: bool) -> Any:
            book = openpyxl.load_workbook(file, True, data_only=data_only, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare wrong ones
            return contextlib.closing(book)

        with workbook(data_only=True) as book:
            name = _chosen(book, variable)
            rows, empty = _rows(book[name])
        if empty:
            with workbook(data_only=False) as book:
                _require_no_formula(book[name], empty)
    width = max(map(len, rows), default=1)
    require_memory(_BYTES_PER_CELL * width * len(rows), f"{len(rows)} rows of {width} cells")
    return Text(lambda: _blocks(rows, width), path, name, options, delimiter=",")


def _chosen(book: Any, variable: str | None) -> str:
    names: list[str] = [
        sheet.title for sheet in book.worksheets if next(sheet.values, None) is not None
    ]
    if variable in names or (variable is None and len(names) == 1):
        return variable or names[0]
    if not names:
        raise InputError("Its sheets are empty. Save a table in one.")
    fault = f"It has no sheet {quoted(variable)}" if variable else f"It has {len(names)} sheets"
    listing = ", ".join(map(quoted, names[:LISTED]))
    raise InputError(f"{fault}. Name one of these, as in variable={names[0]!r}: {listing}.")


def _rows(sheet: Any) -> tuple[list[list[str]], set[str]]:
    """The cells as text; and the names of those that the file lists, but without a value."""
    rows, empty, count = [], set(), 0
    for cells in sheet.iter_rows():
        count += len(cells) + 1
        require_memory(_BYTES_PER_CELL * count, f"at least {count} cells")
        row = [_text(cell.value) for cell in cells]
        unset = (cell for cell in cells if cell.value is None and cell.data_type == "n")
        empty |= {cell.coordinate for cell in unset if hasattr(cell, "coordinate")}
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows, empty


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else " ".join(str(value).split())


def _require_no_formula(sheet: Any, empty: set[str]) -> None:
    cells: Iterator[Any] = (cell for row in sheet.iter_rows() for cell in row)
    for cell in cells:
        if cell.data_type == "f" and cell.coordinate in empty:
            raise InputError(
                f"Cell {cell.coordinate} holds a formula whose value is not stored, and formulas "
                "are never evaluated. Open the workbook in a spreadsheet, and save it again."
            )


def _blocks(rows: list[list[str]], width: int) -> Generator[tuple[int, str], None, None]:
    height = _BLOCK_CELLS // max(width, 1) + 1
    for start in range(0, len(rows), height):
        text = io.StringIO()
        padded = (row + [""] * (width - len(row)) for row in rows[start : start + height])
        csv.writer(text, lineterminator="\n").writerows(padded)
        yield start + 1, text.getvalue()
