"""How a table or array is to be read, and how it was."""

import codecs
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import attrs
import numpy as np

from sublinalg import options
from sublinalg._base.errors import InputError
from sublinalg._base.labels import as_name, column_index
from sublinalg._base.types import Array
from sublinalg.storage import keep_old_fields

ColumnList: TypeAlias = Iterable[int | str] | int | str | None
ValueList: TypeAlias = Iterable[float | str] | float | str | None
_MISSING = "refuse", "drop", "keep", "estimate"


def _auto_or_boolean(_: object, field: Any, value: object) -> None:
    if not (isinstance(value, bool) or (isinstance(value, str) and value == "auto")):
        raise InputError(f'{field.name} must be true, false or "auto", not {value!r}.')


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _column_list(value: Any) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    listed = value if np.iterable(value) and not isinstance(value, str) else [value]
    items = tuple(_plain(as_name(item)) for item in listed)
    if any(
        isinstance(item, bool) or not isinstance(item, str | numbers.Integral) for item in items
    ):
        raise InputError(f"Columns are given by their names or indices, not as {value!r}.")
    return items


def _value_list(value: Any) -> tuple[float | str, ...] | None:
    """Finite numbers, and words. Commas separate those of one text."""
    if value is None:
        return None
    if isinstance(value, str):
        value = value.split(",") if value else []
    items: list[float | str] = []
    for item in map(_plain, value if np.iterable(value) else [value]):
        if isinstance(item, bool) or not isinstance(item, str | numbers.Real):
            raise InputError(f"missing_values are numbers or words, not {item!r}.")
        try:
            items.append(float(item) if math.isfinite(float(item)) else str(item).strip())
        except (ValueError, OverflowError):
            items.append(str(item).strip())
    return tuple(items)


def _comment(_: object, field: Any, value: object) -> None:
    if value is not None and not (isinstance(value, str) and value.strip() and "\n" not in value):
        raise InputError(f'comment must be what a line starts with, such as "%", not {value!r}.')


def _encoding(_: object, field: Any, value: Any) -> None:
    try:
        codecs.lookup("utf-8" if value is None else value)
        "a".encode(value or "utf-8")  # which a codec such as zlib refuses
    except (LookupError, TypeError, ValueError):
        raise InputError(f'{value!r} is no text encoding. Give one such as "cp1252".') from None


class TableOptions(TypedDict, total=False):
    """The options of `as_matrix`, which every task takes too."""

    variable: str | None
    header: bool | Literal["auto"]
    row_labels: bool | Literal["auto"]
    columns: ColumnList
    drop: ColumnList
    categorical: ColumnList
    missing: Literal["refuse", "drop", "keep", "estimate"]
    missing_values: ValueList
    skip_lines: int
    comment: str | None
    encoding: str | None


OPTION_NAMES = tuple(name for name in TableOptions.__annotations__ if name != "variable")


@keep_old_fields()
@attrs.frozen(kw_only=True)
class ReadOptions:
    """The options of `as_matrix`, checked."""

    header: bool | Literal["auto"] = attrs.field(
        default="auto", converter=_plain, validator=_auto_or_boolean
    )
    row_labels: bool | Literal["auto"] = attrs.field(
        default="auto", converter=_plain, validator=_auto_or_boolean
    )
    columns: tuple[int | str, ...] | None = attrs.field(default=None, converter=_column_list)
    drop: tuple[int | str, ...] | None = attrs.field(default=None, converter=_column_list)
    categorical: tuple[int | str, ...] | None = attrs.field(default=None, converter=_column_list)
    missing: str = attrs.field(default="refuse", validator=options.choice(_MISSING))
    missing_values: tuple[float | str, ...] | None = attrs.field(
        default=None, converter=_value_list
    )
    skip_lines: int = attrs.field(default=0, converter=_plain, validator=options.integer(0))
    comment: str | None = attrs.field(default=None, validator=_comment)
    encoding: str | None = attrs.field(default=None, validator=_encoding)
    estimates: bool = False
    """For a task that was given `missing="estimate"`, which readers see as "keep"."""
    is_further: bool = False
    """For b and its likes, which share a table's options as far as those suit them."""
    needed: tuple[str, ...] = attrs.field(default=(), eq=False)
    """The names of columns that the task will ask for, and that are therefore no row labels."""
    dates: bool = attrs.field(default=False, eq=False)
    """From a task that takes dates: a table's column of them is read as days since 1970."""
    room: int | None = attrs.field(default=None, eq=False)
    """From a task of few passes, its memory budget. A table is then streamed more readily."""
    roles: tuple[tuple[int | str, str], ...] = ()
    """From a task, what some columns are to it: a "factor", whose values only tell groups apart,
    or "either" that or a number. Their text is numbered; see `Reading.levels`."""

    def choose(self, labels: Sequence[str], width: int) -> tuple[list[int], set[int]]:
        """Of `width` columns with these labels, if any: those to take, and the categorical ones."""

        def places(wanted: tuple[int | str, ...] | None) -> list[int]:
            return [column_index(labels, width, one) % width for one in _split(wanted, labels)]

        categorical, dropped = places(self.categorical), set(places(self.drop))
        taken = list(range(width)) if self.columns is None else places(self.columns)
        for place in sorted(set(categorical) - set(taken)):  # each where the table has it
            taken.insert(next((i for i, x in enumerate(taken) if x > place), len(taken)), place)
        chosen = [place for place in dict.fromkeys(taken) if place not in dropped]
        if not chosen:
            raise InputError("No column is left. Choose one, or drop fewer.")
        return chosen, set(categorical) - dropped

    def mentioned(self, labels: Sequence[str]) -> set[int | str]:
        """The names, in lower case, and indices of the columns that are spoken of."""
        wanted = (*(self.columns or ()), *(self.drop or ()), *(self.categorical or ()))
        wanted += self.needed
        return {one.casefold() if isinstance(one, str) else one for one in _split(wanted, labels)}

    def require_no_text_options(self) -> None:
        """For a reader of anything but text and sheets."""
        given = [name for name in ("skip_lines", "comment", "encoding") if getattr(self, name)]
        if given and not self.is_further:
            raise InputError(f"`{given[0]}` is for tables in text, and this is none. Leave it out.")

    def _further(self) -> "ReadOptions":
        own: dict[str, Any] = dict.fromkeys(("columns", "drop", "categorical", "room"))
        return attrs.evolve(self, **own, needed=(), is_further=True)


def _split(wanted: tuple[int | str, ...] | None, labels: Sequence[str]) -> list[int | str]:
    """Commas separate names, unless a column has such a name."""
    items: list[int | str] = []
    for one in wanted or ():
        is_list = isinstance(one, str) and one not in labels
        items += [name.strip() for name in str(one).split(",")] if is_list else [one]
    return items


@keep_old_fields()
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Reading:
    """What was taken for what in a file, table or array, and what was left out."""

    variable: str | None = None
    """The array or sheet that was taken, of a file that may hold several."""
    shape: tuple[int, ...] | None = None
    """That of an array of more than two dimensions, which is read as its first axis by the rest."""
    time_axis: int | None = None
    """Where the time axis stood in an array, if it was moved to the front to give the rows."""
    axes: tuple[tuple[str, Array | None], ...] | None = None
    """For an array with named axes, each one's name and coordinates; that of the rows first."""
    header: bool | None = None
    """For text or a sheet, whether a line was taken for the names of the columns."""
    header_line: int | None = None
    """Which, counted from 1."""
    label_column: str | None = None
    """The column that gave the row labels: its name, or "" if it has none."""
    skipped: tuple[str, ...] = ()
    """In words, what else is not in the matrix."""
    dropped_rows: int | None = None
    """How many rows `missing="drop"` left out; None without that option."""
    kept_rows: Array | None = None
    """Where the other rows stood, if it left out any."""
    empty_rows: Array | None = None
    """Without that option, where the rows stood that were skipped for having nothing in them."""
    kept_columns: Array | None = None
    """Where the columns stood, if some are left out."""
    indicators: Array | None = None
    """The columns that were made of `categorical` ones."""
    dates: tuple[str, ...] = ()
    """The names of the columns of dates, which became days since 1970."""
    levels: dict[str, tuple[str, ...]] | None = None
    """For the columns of text that `ReadOptions.roles` had numbered, each number's text."""
    is_table: bool = False
    """Set by a reader that has applied all `ReadOptions` itself."""
    is_numbered: bool = False
    """Rows without labels are known by their numbers, as in a data frame."""

    def to_dict(self) -> dict[str, Any]:
        """What there is to tell, as JSON data."""
        shown = (
            "variable",
            "shape",
            "time_axis",
            "header",
            "header_line",
            "label_column",
            "skipped",
            "dropped_rows",
        )
        values = ((name, getattr(self, name)) for name in shown)
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values if v not in (None, ())}

    def __repr__(self) -> str:
        return f"<Reading {', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())}>"
