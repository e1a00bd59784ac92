"""The factors that a regression names, and the columns of a table that they are made of."""

import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array, ReadOptions
from sublinalg.results import label_text
from sublinalg_regression._effects.factors import Factor

Column = int | str
_MOST_FACTORS = 32  # their tables go as the square; a longer list is surely the rows' labels
_GAPS = "nan", "None", "<NA>", "NaT"  # as NumPy spells them


def factor_list(value: Any) -> list[Any]:
    """`absorb` or `cluster` as a list of columns, lists of columns, and vectors."""
    if value is True:
        raise InputError("The run that made this stack was given a factor as data. Name a column.")
    if isinstance(value, str):
        return [name.strip() for name in value.split(",")]
    if np.ndim(value) == 2 if hasattr(value, "shape") else False:
        return [value[x] for x in value.columns] if hasattr(value, "columns") else list(value.T)
    items = list(value) if isinstance(value, list | tuple) else [value]
    if len(items) > _MOST_FACTORS:
        raise InputError(f"{len(items):,} factors are too many. Give the rows' labels as an array.")
    return [one if is_vector(one) else _named(one) for one in items]


def _named(item: Any) -> Any:
    parts = item if isinstance(item, list | tuple) else [item]
    parts = [one.item() if isinstance(one, np.generic) else one for one in parts]
    if not parts or not all(type(one) in (int, str) for one in parts):
        raise InputError(f"A factor is a column's name or index, or an array, not {item!r:.60}.")
    return parts if isinstance(item, list | tuple) else parts[0]


def is_vector(item: Any) -> bool:
    return hasattr(item, "__array__") and not isinstance(item, np.generic)


def columns_of(item: Any) -> list[Column]:
    """An interaction is written a:b or a^b, or as a list."""
    if isinstance(item, str):
        return [name.strip() for name in re.split("[:^]", item)]
    return [] if is_vector(item) else item if isinstance(item, list) else [item]


def name_of(item: Any, otherwise: str) -> str:
    if is_vector(item):
        return name if isinstance(name := getattr(item, "name", None), str) else otherwise
    return item if isinstance(item, str) else ":".join(map(str, columns_of(item)))


def numbered(vector: Any) -> tuple[Any, list[str] | None]:
    """Labels of rows as numbers, with NaN for a gap and any index kept; and each number's text."""
    values, texts = np.asarray(vector), None
    if values.ndim != 1:
        raise InputError(f"A factor has shape {values.shape}. Give one label for each row.")
    if values.dtype.kind != "f":
        distinct, codes = np.unique(
            values.astype(str) if values.dtype == object else values, return_inverse=True
        )
        texts = list(map(label_text, distinct))
        values = np.where(
            np.isin(texts, _GAPS)[codes] & (values.dtype.kind in "OMm"), np.nan, codes
        )
    return type(vector)(values, index=vector.index) if hasattr(vector, "iloc") else values, texts


def asking_for(how: ReadOptions, roles: Mapping[Column, str], *, only: bool) -> ReadOptions:
    """Options that take these columns too, or `only` these and those that the task needs."""
    chosen = how.needed if only else how.columns
    return attrs.evolve(
        how,
        columns=None if chosen is None else [*chosen, *roles],
        needed=(*how.needed, *(name for name in roles if isinstance(name, str))),
        roles=tuple(roles.items()),
    )


class Variables:
    """The columns of a table that was opened by `asking_for`."""

    def __init__(self, table: Matrix) -> None:
        self.table = table
        self.names = [] if table.col_labels is None else list(map(label_text, table.col_labels))

    def place(self, column: Column) -> int | None:
        """None for a column that has become indicators. An index counts the source's columns."""
        reading = self.table.reading
        if column not in self.names and self._indicators(column):
            return None
        if column not in self.names and str(column).lstrip("-").isdecimal():
            kept = reading.kept_columns
            if reading.indicators is not None or (kept is not None and int(column) not in kept):
                raise InputError(f"The column {column} has moved. Give its name, or count from 0.")
            column = int(column if kept is None else np.argmax(kept == int(column)))
        return ReadOptions(columns=[column]).choose(self.names, self.table.shape[1])[0][0]

    def texts(self, place: int) -> tuple[str, ...] | None:
        """What the numbers in this column stand for, if it held text."""
        kept = self.table.reading.kept_columns
        name = self.names[place] if self.names else str(place if kept is None else kept[place])
        return (self.table.reading.levels or {}).get(name)

    def values(self, column: Column) -> Array | Factor:
        """A factor if it holds text."""
        if (place := self.place(column)) is None:
            own = self._indicators(column)
            codes = self.table.part(cols=own).matmat(np.arange(len(own), dtype=float))
            return Factor.of(str(column), codes, [self.names[j][len(f"{column}=") :] for j in own])
        values, texts = self.table.block(slice(None), [place])[:, 0], self.texts(place)
        return values if texts is None else Factor.of(str(column), values, texts)

    def factor(self, name: str, columns: list[Column]) -> Factor:
        parts = (self.values(column) for column in columns)
        return Factor.joint(
            name, [x if isinstance(x, Factor) else Factor.of(name, x) for x in parts]
        )

    def _indicators(self, column: Column) -> list[int]:
        made = self.table.reading.indicators
        return [j for j in (() if made is None else made) if self.names[j].startswith(f"{column}=")]
