"""The tables of several files as one, with their columns matched by name."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_files._common import quoted
from sublinalg_files._tables._table import Batch, Table, Wrapped


@contextlib.contextmanager
def naming(path: Path, among: Sequence[Path]) -> Iterator[None]:
    """Errors say which file is at fault, if there are several."""
    try:
        yield
    except InputError as error:
        if len(among) > 1:
            error.args = (f"In {str(path)!r}: {error}",)
        raise


def joined(tables: list[Table], paths: list[Path]) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    orders = [
        _order(first, table, paths[0], path) for table, path in zip(tables, paths, strict=True)
    ]

    def batches() -> Generator[Batch, None, None]:
        for table, order, path in zip(tables, orders, paths, strict=True):
            with naming(path, paths), contextlib.closing(table.batches()) as own:
                yield from (_Part(batch, order, path, paths) for batch in own)

    return attrs.evolve(
        first,
        batches=batches,
        size=sum(table.size or 0 for table in tables),
        labels_are_guessed=any(table.labels_are_guessed for table in tables),
        is_spaced=all(table.is_spaced for table in tables),
    )


def _order(first: Table, table: Table, *paths: Path) -> list[int]:
    """Where `table` has each column of the `first`."""
    both = " and ".join(repr(str(path)) for path in paths)
    if (first.reading.label_column is None) != (table.reading.label_column is None):
        raise InputError(
            f"Of {both}, only one seems to have row labels. Settle it with row_labels=True or "
            "row_labels=False."
        )
    ours, theirs = list(first.names or ()), list(table.names or ())
    if ours == theirs and first.width == table.width:
        return list(range(first.width))
    if not ours or sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        odd = sorted(set(ours) ^ set(theirs))
        example = f", such as {quoted(odd[0])}" if odd else ""
        raise InputError(f"{both} have different columns{example}. Give files of one table.")
    places = {name: place for place, name in enumerate(theirs)}
    return [places[name] for name in ours]


class _Part(Wrapped):
    def __init__(self, batch: Batch, order: list[int], path: Path, paths: list[Path]) -> None:
        super().__init__(batch)
        self.order, self.path, self.paths = order, path, paths

    def numbers(self, places: Sequence[int]) -> Array:
        with naming(self.path, self.paths):
            return super().numbers([self.order[place] for place in places])

    def texts(self, place: int) -> Any:
        return self.batch.texts(self.order[place])

    def fault(self, row: int, place: int) -> str:
        return f"In {str(self.path)!r}: {self.batch.fault(row, self.order[place])}"
