"""Columns of dates, as days since 1970."""

import contextlib
import itertools
import re
from collections.abc import Generator, Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sublinalg import InputError
from sublinalg.protocols import Array, ReadOptions
from sublinalg_files._common import quoted
from sublinalg_files._tables._numbers import as_numpy
from sublinalg_files._tables._table import Batch, Table, Wrapped

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d.*)?)?")
_TICKS_A_DAY = {"us": 86_400e6, "ns": 86_400e9}


def with_dates(table: Table, options: ReadOptions) -> Table:
    """A chosen column holds dates if its first cell is one, as 2024-01 or 2024-01-31T12:00Z is."""
    chosen, categorical = options.choose(table.names or (), table.width)
    is_text = table.reading.header is not None
    doubtful = [x for x in chosen if x not in categorical and (is_text or x in table.other_kinds)]
    names: dict[int, str] = {}
    with contextlib.closing(table.batches()) as every:
        for first in itertools.islice(every, 1 if doubtful else 0):
            first.numbers([])  # which splits a text into its cells
            for place in doubtful:
                if any(map(_ISO.fullmatch, first.texts(place).drop_null()[:1].to_pylist())):
                    names[place] = table.names[place] if table.names else str(place)

    def batches() -> Generator[Batch, None, None]:
        with contextlib.closing(table.batches()) as plain:
            yield from (_Dated(batch, names) for batch in plain)

    kinds = {place: kind for place, kind in table.other_kinds.items() if place not in names}
    reading = attrs.evolve(table.reading, dates=tuple(names.values()))
    return (
        attrs.evolve(table, batches=batches, other_kinds=kinds, reading=reading) if names else table
    )


class _Dated(Wrapped):
    def __init__(self, batch: Batch, names: dict[int, str]) -> None:
        super().__init__(batch)
        self._names = names

    def numbers(self, places: Sequence[int]) -> Array:
        plain = [place for place in places if place not in self._names]
        columns = dict(zip(plain, super().numbers(plain).T, strict=True))
        for place in self._names.keys() & places:
            columns[place] = _days(self.texts(place), self._names[place])
        return np.column_stack([columns[place] for place in places])


def _days(texts: Any, name: str) -> Array:
    """Times with a zone are taken in UTC."""
    texts = pc.replace_substring_regex(texts, r"^(\d{4}-\d\d)$", r"\1-01")
    for unit, ticks in _TICKS_A_DAY.items():
        for zone in (None, "UTC"):
            with contextlib.suppress(pa.ArrowInvalid):
                counts = texts.cast(pa.timestamp(unit, zone)).cast(pa.int64())
                return np.asarray(as_numpy(counts.cast(pa.float64(), safe=False)) / ticks)
    raise InputError(
        f"The column {quoted(name)} starts with a date, but holds something else too. Write all "
        "as 2024-01-31 or 2024-01-31T12:00, and give a time zone for all or for none."
    )
