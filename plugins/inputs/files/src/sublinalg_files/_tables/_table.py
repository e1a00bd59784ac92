"""What a reader of tables gives: named columns, whose rows come in batches."""

import abc
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg.protocols import Array, Reading


class Batch(abc.ABC):
    """Some rows. Nothing is parsed until it is asked for, so a batch is cheap to pass over.

    A `place` counts the table's columns from 0, without its row labels.
    """

    size = 0
    """The bytes that it takes in storage."""
    notes = 0
    """The lines of comment that were found in it."""

    @abc.abstractmethod
    def numbers(self, places: Sequence[int]) -> Array:
        """These columns, with NaN for a missing cell and inf for any other that is no number."""

    @abc.abstractmethod
    def texts(self, place: int) -> Any:
        """A column as Arrow's strings, with null for a missing cell."""

    @abc.abstractmethod
    def labels(self) -> Array | None: ...

    @abc.abstractmethod
    def fault(self, row: int, place: int) -> str:
        """A sentence that says where this cell is, and why it is no number."""

    def opening(self) -> str:
        """How its first line starts, if it is text."""
        return ""

    def blank(self, rows: Array) -> Array:
        """Which of these rows have nothing in any cell, and so may be no rows at all."""
        return np.zeros(len(rows), bool)


class Wrapped(Batch):
    """Another batch, for a subclass to change."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.size = batch, batch.size

    def numbers(self, places: Sequence[int]) -> Array:
        values = self.batch.numbers(places)
        self.notes = self.batch.notes
        return values

    def texts(self, place: int) -> Any:
        return self.batch.texts(place)

    def labels(self) -> Array | None:
        return self.batch.labels()

    def fault(self, row: int, place: int) -> str:
        return self.batch.fault(row, place)

    def opening(self) -> str:
        return self.batch.opening()

    def blank(self, rows: Array) -> Array:
        return self.batch.blank(rows)


@attrs.frozen(kw_only=True)
class Table:
    batches: Callable[[], Generator[Batch, None, None]]
    names: Sequence[str] | None
    width: int
    labels: Array | None = None
    """The columns' own labels, where those need not be text."""
    reading: Reading = attrs.field(factory=Reading)
    size: int | None = None
    """The bytes of its files; None for a table in memory."""
    height: int | None = None
    """If it is known beforehand."""
    other_kinds: Mapping[int, str] = attrs.field(factory=dict)
    """The types of the columns that are declared to hold no numbers."""
    labels_are_guessed: bool = False
    """Nothing but its text marks the first column as labels."""
    may_have_labels: bool = False
    """Its first column is data, but `row_labels` could say otherwise."""
    is_spaced: bool = False
    """It has blank lines, so an empty row is surely one more."""
