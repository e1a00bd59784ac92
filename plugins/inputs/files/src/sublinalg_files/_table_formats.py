"""The formats of tables. A reader and its library are imported only when a file needs them."""

import contextlib
import importlib
from pathlib import Path

from sublinalg import Matrix
from sublinalg.protocols import ReadOptions
from sublinalg_files._formats import MatrixMarket, Octave, _Format
from sublinalg_files._signatures import is_matrix_market, is_octave
from sublinalg_files._text import blocks, may_be_text


class _TableFormat(_Format):
    def open(self, path: Path, variable: str | None) -> Matrix:
        return self.open_table(path, variable, ReadOptions())

    def open_table(self, path: Path, variable: str | None, options: ReadOptions) -> Matrix:
        return self.open_tables([path], variable, options)

    def open_tables(self, paths: list[Path], variable: str | None, options: ReadOptions) -> Matrix:
        for path in paths:
            self._require_usable(path)
        reader = importlib.import_module(f"sublinalg_files.{self._READER}")
        matrix: Matrix = reader.read(paths, variable, options)
        return matrix


class Parquet(_TableFormat):
    """A Parquet table, or a folder of its parts."""

    suffixes = (".parquet", ".pq")
    markers = ("*.parquet", "*.pq", "*=*/**/*.parquet")
    _READER = "_tables._parquet"
    _SIGNATURES = (b"PAR1\x15",)  # a header line may start with the letters alone

    def _require_usable(self, path: Path) -> None:
        """A folder will do."""


class Xlsx(_TableFormat):
    """A sheet of an Excel workbook."""

    suffixes = (".xlsx", ".xlsm")
    _READER = "_tables._xlsx"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"PK\x03\x04") and b"xl/work" in head  # a member's name


class Csv(_TableFormat):
    """A table in delimited text."""

    suffixes = tuple(
        f".{kind}{packed}"
        for kind in ("csv", "tsv", "tab", "txt", "dat")
        for packed in ("", ".gz", ".bz2", ".xz", ".zip")
    )
    _READER = "_tables._csv"

    def may_be(self, head: bytes) -> bool:
        return may_be_text(head)

    def open_table(self, path: Path, variable: str | None, options: ReadOptions) -> Matrix:
        self._require_usable(path)
        # Compression or an encoding hides the first line by which these two are known.
        member = variable if _is_zip(path) else None
        with contextlib.closing(blocks(path, member, options.encoding)) as text:
            head = next(text, (0, ""))[1][: 2**13]
        if is_matrix_market(head):
            return MatrixMarket().open(path, variable)
        if is_octave(head):
            return Octave().open(path, variable)
        return super().open_table(path, variable, options)


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"
