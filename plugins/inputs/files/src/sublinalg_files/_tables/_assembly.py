"""From any table to a matrix: choosing columns, and dealing with text and missing cells."""

import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, InputWarning, Matrix, as_matrix, memory_limit, threads
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg_files._common import quoted, require_memory
from sublinalg_files._tables import _remedies
from sublinalg_files._tables._codes import suspects, with_codes
from sublinalg_files._tables._dates import with_dates
from sublinalg_files._tables._first_column import why_not_labels
from sublinalg_files._tables._indicators import Columns, Levels
from sublinalg_files._tables._streamed import streamed
from sublinalg_files._tables._table import Batch, Table

_MOST_THREADS = 8  # one thread decodes, and cannot feed more
_MOST_EXPANSION = 200  # measurements pack 2 to 20 times; files made to exhaust a reader, thousands
_MOST_FOR_FEW_PASSES = 2**29  # bytes
_BANDS_HELD = 4  # by the reader of a streamed table
_BYTES_PER_LABEL = 80  # a short Python string and its pointer
_MOST_WORDS = 3  # of a column of numbers, that may each stand for a missing cell
_EXACT_INTEGERS = 2.0**53  # beyond this, doubles take neighbours for one
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", ""}


def counted(count: int, thing: str) -> list[str]:
    if count == 0:
        return []
    return [f"1 {thing}" if count == 1 else f"{count:,} {thing}s"]


def assemble(table: Table, options: ReadOptions, doubts: list[str] | None = None) -> Matrix:
    """One pass checks every chosen cell. A file whose numbers do not fit in memory is streamed.

    What is to be warned of joins the `doubts`, or without those is warned of at once.
    """
    table = with_codes(table, options.missing_values)
    table = with_dates(table, options) if options.dates else table
    rows = _Rows(table, options, [] if doubts is None else doubts)
    with contextlib.closing(_parsed(table, rows.numeric)) as batches:
        for batch, numbers in batches:
            rows.add(batch, numbers)
    matrix = rows.matrix()
    if doubts is None:
        warn(rows.doubts)
    return matrix


def warn(doubts: list[str], path: Path | None = None) -> None:
    for doubt in doubts:
        text = doubt if path is None else f"{str(path)!r}: {doubt}"
        warnings.warn(text, InputWarning, stacklevel=2)


def _parsed(table: Table, places: list[int]) -> Any:
    """The batches in order, with their numbers. Threads work a little ahead."""
    # A batch of known height is a row group, which may be most of the table.
    count = min(threads.available(), _MOST_THREADS) if table.height is None else 1
    with contextlib.closing(table.batches()) as batches:
        first = list(itertools.islice(batches, 2))
        if count == 1 or len(first) < 2:
            yield from ((batch, batch.numbers(places)) for batch in _drained(first, batches))
            return
        with ThreadPoolExecutor(count) as pool:
            ahead: list[tuple[Batch, Future[Array]]] = []
            for batch in _drained(first, batches):
                ahead.append((batch, pool.submit(batch.numbers, places)))
                if len(ahead) > count:
                    done, numbers = ahead.pop(0)
                    yield done, numbers.result()
            yield from ((batch, numbers.result()) for batch, numbers in ahead)


def _drained(first: list[Batch], rest: Iterator[Batch]) -> Iterator[Batch]:
    while first:
        yield first.pop(0)
    yield from rest


def _all_rows(chosen: list[int], levels: dict[int, Levels], batch: Batch) -> Array:
    numbers = batch.numbers([x for col, x in enumerate(chosen) if col not in levels])
    return _with_codes(chosen, levels, batch, numbers)


def _complete_rows(chosen: list[int], levels: dict[int, Levels], batch: Batch) -> Array:
    values = _all_rows(chosen, levels, batch)
    complete = ~np.isnan(values).any(axis=1)
    return values if complete.all() else values[complete]


def _with_codes(
    chosen: list[int], levels: dict[int, Levels], batch: Batch, numbers: Array
) -> Array:
    if not levels:
        return numbers
    values = np.empty((len(numbers), len(chosen)), np.result_type(numbers, np.float64), "F")
    values[:, [col for col in range(len(chosen)) if col not in levels]] = numbers
    for col, known in levels.items():
        values[:, col] = known.encode(batch.texts(chosen[col]))
    return values


def _expanded_rows(complete: Callable[[Batch], Array], columns: Columns, batch: Batch) -> Array:
    return np.asarray(columns.expanded(complete(batch)).toarray())


def _to_number(table: Table, roles: dict[int, str]) -> set[int]:
    """Of these columns, those that doubles do not hold. Text may tell 01 from 1 in a factor."""
    is_text = table.reading.header is not None
    found = {x for x in roles if x in table.other_kinds or (is_text and roles[x] == "factor")}
    if others := sorted(roles.keys() - found):
        with contextlib.closing(table.batches()) as batches:
            for batch, place in itertools.product(itertools.islice(batches, 1), others):
                cells = np.abs(batch.numbers([place]))
                if roles[place] == "factor":
                    found |= {place} if (cells >= _EXACT_INTEGERS).any() else set()
                elif is_text and np.isinf(cells).any() and not np.isfinite(cells).any():
                    found.add(place)
    return found


def _kept_rows(
    chosen: list[int], levels: dict[int, Levels], has_spacers: bool, batch: Batch
) -> Array:
    values = _all_rows(chosen, levels, batch)
    rows = np.flatnonzero(np.isnan(values).all(axis=1))
    return np.delete(values, rows[batch.blank(rows)], 0) if has_spacers and rows.size else values


class _Rows:
    """The complete rows so far, and what is to be said about the others."""

    def __init__(self, table: Table, options: ReadOptions, doubts: list[str]) -> None:
        self.table, self.options = table, options
        self.chosen, categorical = options.choose(table.names or (), table.width)
        roles = {
            ReadOptions(columns=[name]).choose(table.names or (), table.width)[0][0]: role
            for name, role in (() if options.is_further else options.roles)
        }
        coded = categorical | _to_number(table, roles)
        self.numeric = [place for place in self.chosen if place not in coded]
        self.levels = {i: Levels() for i, place in enumerate(self.chosen) if place in coded}
        self.expanded = {i: one for i, one in self.levels.items() if self.chosen[i] in categorical}
        self.factors = {i for i, place in enumerate(self.chosen) if roles.get(place) == "factor"}
        self.keeps_gaps = options.missing == "keep" and not self.expanded  # which has no NaN
        self.has_spacers = (
            not self.keeps_gaps or table.is_spaced or table.reading.label_column is not None
        )
        self.values: Array | None = None
        self.labels: list[Array] | None = []
        self.heights: list[int] = []
        self.dropped: list[Array] = [np.empty(0, np.intp)]
        self.empty: list[Array] = [np.empty(0, np.intp)]
        self._is_own = False  # the first batch may be the caller's, or Arrow's
        self.doubts = doubts
        self.codes: dict[float, tuple[int, int]] = {}  # suspects, with a column and a count
        self.gaps = np.zeros(len(self.chosen), np.intp)
        self.dtype = np.dtype(np.float32)
        self.is_loaded, self.kept, self.seen, self.notes = True, 0, 0, 0
        if others := [place for place in self.numeric if place in table.other_kinds]:
            raise InputError(
                f"The column {quoted(self._name(others[0]))} holds "
                f"{quoted(table.other_kinds[others[0]])}, not numbers. "
                + _remedies.for_text(table, others, options)
            )
        if table.height is not None:
            self._plan(table.height)

    def _name(self, place: int) -> str:
        return self.table.names[place] if self.table.names else str(place)

    def add(self, batch: Batch, numbers: Array) -> None:
        values, labels = _with_codes(self.chosen, self.levels, batch, numbers), batch.labels()
        self.notes += batch.notes
        suspects = np.flatnonzero(~np.isfinite(np.einsum("ij->i", values)))
        height = len(values)
        if suspects.size:
            keep = self._sift(batch, values, suspects)
            values, labels = values[keep], None if labels is None else labels[keep]
        self.seen += height
        for col, levels in self.levels.items():
            levels.keep(values[:, col])
        self._store(values, labels)

    def _sift(self, batch: Batch, values: Array, rows: Array) -> Array:
        """Which rows to keep, of which only these may be faulty."""
        cells, drops = values[rows], self.options.missing == "drop"
        blank = batch.blank(rows) & self.has_spacers
        wrong, gaps = np.isinf(cells), np.isnan(cells) & ~blank[:, None] & (not self.keeps_gaps)
        if wrong.any():
            row, col = np.unravel_index(np.argmax(wrong), wrong.shape)
            places = [self.chosen[col] for col in np.flatnonzero(wrong.any(axis=0))]
            has_gaps = not drops and bool(np.isnan(cells[~blank]).any())
            remedy = self._for_cells(batch, places, self.chosen[col], values[:, col], has_gaps)
            raise InputError(f"{batch.fault(rows[row], self.chosen[col])} {remedy}")
        if gaps.any() and not drops:
            row, col = np.unravel_index(np.argmax(gaps), gaps.shape)
            raise InputError(
                f"{batch.fault(rows[row], self.chosen[col])} Fill it in, or leave such rows out "
                f"with {_remedies.DROP_MISSING}."
            )
        self.gaps += gaps.sum(axis=0)
        self.dropped.append(self.seen + rows[gaps.any(axis=1)])
        self.empty.append(self.seen + rows[blank])
        keep = np.ones(len(values), bool)
        keep[rows[gaps.any(axis=1) | blank]] = False
        return keep

    def _for_cells(
        self, batch: Batch, places: list[int], place: int, column: Array, has_gaps: bool
    ) -> str:
        """The remedies for columns with cells that are no numbers, like `column` at `place`."""
        table, options = self.table, self.options
        rows, sound = np.flatnonzero(np.isinf(column)), np.count_nonzero(np.isfinite(column))
        is_text = table.reading.header is not None
        words = batch.texts(place).take(rows).unique().drop_null().to_pylist()
        are_few = len(rows) <= sound and len(words) <= _MOST_WORDS
        if is_text and not are_few:
            return _remedies.for_text(table, places, options, has_gaps)
        if is_text and self.seen + rows[-1] == 0 and not table.reading.header:
            return "If that line is the header, give header=True."
        if is_text and self.seen + rows[-1] == 0 and len(places) > 1:
            return f"If that line holds units, pass over it with comment={batch.opening()!r}."
        remedy = "Write plain numbers there." if is_text else "Replace such cells."
        if options.is_further or any("," in word for word in words):
            return remedy
        if sound and not re.search(r"\d", "".join(words)):  # a misspelt number is no gap
            remedy = f"If that means missing, give {_remedies.for_codes(words, options)}."
        if len(places) < len(self.chosen) and self._name(place) not in options.needed:
            also = f", {_remedies.DROP_MISSING}" if has_gaps else ""
            remedy += (
                f" Or leave the column out with {_remedies.dropping(table, places, options)}{also}."
            )
        return remedy

    def _note_codes(self, values: Array) -> None:
        if self.options.missing_values != ():
            for col, value, count in suspects(values):
                if col not in self.levels and col not in self.factors:
                    self.codes.setdefault(value, (col, count))

    def _doubt_codes(self) -> None:
        for value, (col, count) in itertools.islice(self.codes.items(), 1):
            remedy = _remedies.for_codes(list(self.codes)[:_MOST_WORDS], self.options)
            self.doubts.append(
                f"The column {quoted(self._name(self.chosen[col]))} holds {value:.15g} at least "
                f"{count:,} times, far from its other values. If that stands for a missing value, "
                f"give {remedy}. If it is data, give missing_values=[]."
            )

    def _left_out(self, has_lost_labels: bool) -> Reading:
        """A row with nothing in it is a spacer among named rows. Elsewhere it may be a gap."""
        table, drops = self.table, self.options.missing == "drop"
        dropped, empty = np.concatenate(self.dropped), np.concatenate(self.empty)
        count, spacers = self.seen, len(empty)
        if table.reading.label_column is not None:
            dropped, empty = dropped - np.searchsorted(empty, dropped), empty[:0]
            count -= spacers
        elif drops:
            dropped, empty, spacers = np.union1d(dropped, empty), empty[:0], 0
        elif spacers and empty[0] < self.kept and not table.is_spaced:
            self.doubts.append(
                f"Row {empty[0] + 1} of its numbers is empty, and was taken for a spacer. If such "
                f"rows stand for missing values, say so with {_remedies.DROP_MISSING}."
            )
        return attrs.evolve(
            table.reading,
            is_table=True,
            skipped=(
                *table.reading.skipped,
                *counted(self.notes, "comment"),
                *counted(spacers, "empty row"),
                *[f"{x} not chosen" for x in counted(table.width - len(self.chosen), "column")],
                *(["the row labels"] if has_lost_labels else []),
            ),
            dropped_rows=len(dropped) if drops else None,
            kept_rows=np.delete(np.arange(count), dropped) if dropped.size else None,
            empty_rows=empty if empty.size else None,
        )

    def _plan(self, height: int) -> None:
        """Stop loading, if so many rows would not fit."""
        size, stored = height * len(self.chosen) * self.dtype.itemsize, self.table.size
        if stored is None:
            return
        if size > _MOST_EXPANSION * stored:
            require_memory(size, f"at least {height} rows of {len(self.chosen)} numbers")
        room = memory_limit()
        if self.options.room and not self.expanded:  # whose indicators are sparse only if loaded
            is_quick = self.table.height is not None  # it needs no parsing
            room = min(room, self.options.room, _MOST_FOR_FEW_PASSES if is_quick else room)
        if size > room:
            if self.values is not None:
                self._note_codes(self.values)
            self.is_loaded, self.values = False, None
        if height * _BYTES_PER_LABEL > memory_limit():
            self.labels = None

    def _store(self, values: Array, labels: Array | None) -> None:
        self.heights.append(len(values))
        if not len(values):
            return
        start, self.kept = self.kept, self.kept + len(values)
        self.dtype = np.result_type(self.dtype, values)
        self._plan(max(self.kept, self.table.height or 0))
        if labels is not None and self.labels is not None:
            self.labels.append(labels)
        if not self.is_loaded:
            self._note_codes(values)
            return
        if self.values is None:
            self.values = values  # a single batch is not copied
            return
        if not self._is_own or self.values.dtype != self.dtype:
            self.values, self._is_own = np.array(self.values, self.dtype, order="C"), True
        # The allocator moves large blocks by their pages, so growing needs no second copy.
        self.values.resize((self.kept, len(self.chosen)), refcheck=False)
        self.values[start:] = values

    def matrix(self) -> Matrix:
        table, names = self.table, [self._name(place) for place in self.chosen]
        self._require_rows()
        if self.values is not None:
            self._note_codes(self.values)
        self._doubt_codes()
        is_whole = self.chosen == list(range(table.width))
        indicators, kept = None, None if is_whole or self.expanded else np.array(self.chosen)
        col_labels: Any = names if table.names else None
        if table.labels is not None:
            col_labels = table.labels[self.chosen]
        numbered = {
            names[i]: tuple(x.codes) for i, x in self.levels.items() if i not in self.expanded
        }
        if self.expanded:
            columns = Columns(names, self.expanded, col_labels)
            names = col_labels = columns.labels
            indicators = columns.indicators
        if self.values is None:
            convert = functools.partial(_complete_rows, self.chosen, self.levels)
            if self.keeps_gaps:
                convert = functools.partial(_kept_rows, self.chosen, self.levels, self.has_spacers)
            if self.expanded:
                size = _BANDS_HELD * max(self.heights) * len(names) * self.dtype.itemsize
                require_memory(size, f"groups of rows with {len(names)} columns of indicators")
                convert = functools.partial(_expanded_rows, convert, columns)
            matrix = streamed(table, convert, self.heights, len(names), self.dtype)
        elif self.expanded:
            matrix = as_matrix(columns.expanded(self.values))
        else:
            matrix = as_matrix(self.values)
        labels = self._labels()
        is_lost = labels is None and table.reading.label_column is not None
        reading = attrs.evolve(
            self._left_out(is_lost),
            indicators=indicators,
            kept_columns=kept,
            levels=numbered or None,
        )
        return matrix.with_metadata(
            row_labels=labels,
            col_labels=col_labels,
            bytes_read=table.size,
            reading=reading,
        )

    def _require_rows(self) -> None:
        if self.kept:
            return
        if not self.gaps.any():
            raise InputError("The table has no rows of numbers. Give it one.")
        worst, remedy = self.chosen[int(np.argmax(self.gaps))], "fill it in"
        if len(self.chosen) > 1 and not self.options.is_further:
            remedy = f"leave it out with {_remedies.dropping(self.table, [worst], self.options)}"
        raise InputError(
            f"Every row has a missing cell. The column {quoted(self._name(worst))} has the most, "
            f"{self.gaps.max():,} in {self.seen:,} rows: {remedy}."
        )

    def _labels(self) -> Array | None:
        if not self.labels:
            return None
        labels = np.concatenate(self.labels)
        if layout := self.labels[0].dtype.metadata:
            labels = labels.view(np.dtype(labels.dtype, metadata=dict(layout)))
        name = self.table.reading.label_column
        if self.table.labels_are_guessed and (sign := why_not_labels(labels)):
            if self.options.columns is not None:
                return None
            remedy = "If it names the rows, give row_labels=True."
            if name:
                names = [name, *(self.table.names or ())]
                wider = attrs.evolve(self.table, names=names, width=len(names))
                remedy = f"{_remedies.for_text(wider, [0], self.options)} {remedy}"
            elif not self.options.is_further:
                remedy += " If it holds categories, give row_labels=False, categorical=[0]."
            raise InputError(
                f"Its first column holds text such as {quoted(labels[0])}, and {sign}, so it may "
                f"be a variable. {remedy}"
            )
        is_sheet = self.table.reading.header is not None and self.options.row_labels is not True
        if (
            is_sheet
            and len(labels) > 1
            and labels[-2]
            and labels[-1].lower().rstrip(":") in _TOTALS
        ):
            raise InputError(
                f"Its last row is named {quoted(labels[-1])}, so it may not be data. Delete it, or "
                "keep it with row_labels=True."
            )
        return labels
