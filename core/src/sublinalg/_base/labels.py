"""The labels of rows and columns: the caller's own objects, as text, compared and saved."""

import contextlib
import datetime
import decimal
import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from sublinalg._base.errors import InputError, InputWarning
from sublinalg._base.types import Array, read_only

Names: TypeAlias = tuple[Any, ...] | None

_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d)(:\d\d)?(:\d\d)?(\.\d+)?(Z|[-+]\d\d:?\d\d)?")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?")


def as_labels(labels: Iterable[object], size: int, what: str) -> Array:
    """One for each row or column. They become text only when chosen, as there may be millions."""
    array = labels if isinstance(labels, np.ndarray) else np.fromiter(labels, object)
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}. Give {size} labels.")
    return read_only(array)


def label_text(label: object) -> str:
    """A label as it is shown. A date has one spelling, whichever library or file it came from."""
    if isinstance(label, np.timedelta64) and (span := label.astype("m8[us]")) == label:
        label = span.item()
    if type(label) is datetime.timedelta:  # as pandas writes one
        return f"{label.days} days {(datetime.datetime.min + label % datetime.timedelta(1)).time()}"
    text = str(label)
    if not (moment := _MOMENT.fullmatch(text)):
        return text
    day, hour, minute, second, fraction, zone = moment.groups("")
    time = f"{hour}{minute or ':00'}{second or ':00'}{fraction.rstrip('0').rstrip('.')}"
    if zone:
        return f"{day} {time}{'+00:00' if zone == 'Z' else f'{zone[:3]}:{zone[-2:]}'}"
    return day if time == "00:00:00" else f"{day} {time}"


def label_key(label: Any) -> Hashable:
    """What is equal for one label in several spellings or types, such as 1, 1.0 and "01"."""
    if isinstance(label, tuple | np.void):
        return tuple(map(label_key, cast(Any, label)))
    text = label_text(label)
    if _NUMBER.fullmatch(text):
        return decimal.Decimal(text)
    if (moment := _MOMENT.fullmatch(text)) and moment[6]:  # one instant, in any time zone
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text), moment[5]
    return text.lower() if text.lower() in ("true", "false") else text


def names(labels: Iterable[object] | None) -> tuple[str, ...] | None:
    """As text. What is text already stays as it is."""
    if labels is None:
        return None
    return tuple(str(x) if isinstance(x, str) else label_text(x) for x in labels)


def as_name(wanted: Any) -> Any:
    """A label that is neither a name nor an index, such as a date or a tuple, as its name."""
    kinds = tuple, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    is_label = isinstance(wanted, kinds) or type(wanted).__name__ in ("Period", "Interval")
    return label_text(wanted) if is_label else wanted


def label_objects(labels: Array | None) -> Names:
    """The items as Python's objects; dates of a pandas index as pandas gives them."""
    if labels is None:
        return None
    if labels.dtype.kind not in "mM":
        return tuple(labels.tolist())
    pandas = sys.modules.get("pandas") if labels.dtype.metadata else None
    return tuple(labels if pandas is None else pandas.Index(labels))


def labels_to_json(labels: Iterable[object] | None) -> list[Any] | None:
    """As JSON data, from which `labels_from_json` makes them again. Unknown types become text."""
    return None if labels is None else [x if type(x) is str else _encoded(x) for x in labels]


def labels_from_json(saved: object, size: int | None = None) -> Names:
    """Raises `ValueError` unless there are `size`. Without pandas, its types come back as text."""
    if saved is None:
        return None
    if not isinstance(saved, list) or size not in (None, len(saved)):
        raise ValueError(f"it does not have {size} labels")
    return tuple(x if type(x) is str else _decoded(x) for x in saved)


def _encoded(label: Any) -> Any:
    """A plain value, or a list of the type's name, its text and whatever else it is made from."""
    kind = type(label).__name__
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return ["tuple", "", *map(_encoded, label)]
    if isinstance(label, np.timedelta64):
        return [kind, str(label), int(label.astype(np.int64)), np.datetime_data(label.dtype)[0]]
    if kind in _PARTS:
        return [kind, str(label), *map(_encoded, _PARTS[kind](label))]
    is_known = kind in _FROM_TEXT and not type(label).__module__.startswith("cftime")
    return [kind, str(label)] if is_known else str(label)


def _decoded(saved: Any) -> Any:
    if not isinstance(saved, list | dict):
        return saved
    kind, text, *parts = saved
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind](text, *map(_decoded, parts))
    if kind not in _PARTS:
        raise ValueError("it has a label of no known type")
    try:
        pandas = importlib.import_module("pandas")
    except ImportError:
        return str(text)
    if kind == "Timestamp" and parts[0] is not None:
        with contextlib.suppress(LookupError, ValueError):  # a zone unknown here keeps its offset
            return pandas.Timestamp(text).tz_convert(parts[0])
    if kind in ("Timestamp", "Timedelta", "NaTType"):
        return (pandas.Timedelta if kind == "Timedelta" else pandas.Timestamp)(text)
    if kind == "Period":
        return pandas.Period(ordinal=parts[0], freq=parts[1])
    return pandas.NA if kind == "NAType" else pandas.Interval(*map(_decoded, parts))


_FROM_TEXT: dict[str, Any] = {
    "tuple": lambda _, *parts: parts,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "timedelta": lambda _, *parts: datetime.timedelta(*parts),
    "datetime64": np.datetime64,
    "timedelta64": lambda _, *parts: np.timedelta64(*parts),
    "Decimal": decimal.Decimal,
}
_PARTS: dict[str, Any] = {
    "timedelta": lambda x: (x.days, x.seconds, x.microseconds),
    "Timestamp": lambda x: (x.tz and str(x.tz),),
    "Period": lambda x: (x.ordinal, x.freqstr),
    "Interval": lambda x: (x.left, x.right, x.closed),
    **dict.fromkeys(("Timedelta", "NaTType", "NAType"), lambda _: ()),
}


def require_operand_labels(labels: Array | None, operand: Any) -> None:
    """A pandas operand with an index of its own must have these labels, in this order."""
    if labels is None or not hasattr(operand, "iloc") or len(operand) != len(labels):
        return
    theirs = np.asarray(operand.index)
    is_count = theirs.dtype.kind == "i" and np.array_equal(theirs, np.arange(len(theirs)))
    if not is_count and (place := first_difference(labels, theirs)) is not None:
        raise InputError(
            f"Entry {place} is labelled {label_text(theirs[place])[:60]!r}, where the matrix has "
            f"{label_text(labels[place])[:60]!r}. Give it the same labels, or pass a plain array."
        )


def first_difference(ours: Array, theirs: Array) -> int | None:
    with contextlib.suppress(TypeError, ValueError):  # pandas' NA is neither equal nor unequal
        if np.array_equal(ours, theirs):
            return None
    pairs = enumerate(zip(map(label_key, ours), map(label_key, theirs), strict=True))
    return next((place for place, (first, second) in pairs if first != second), None)


def is_reordering(ours: Array, theirs: Array) -> bool:
    return set(map(label_key, ours)) == set(map(label_key, theirs))


def listed(labels: Iterable[object], most: int = 12) -> str:
    """For a message: the first few, quoted."""
    every = list(labels)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(repr(str(label)[:60]) for label in every[:most]) + more


def column_index(labels: Sequence[str], width: int, wanted: int | str) -> int:
    """The column of this name, in any letter case if that leaves one; or else of this index.

    A command line gives an index as text.
    """
    if isinstance(wanted, str):
        found = [place for place, label in enumerate(labels) if label == wanted]
        found = found or [
            i for i, label in enumerate(labels) if label.casefold() == wanted.casefold()
        ]
        if len(found) > 1:
            raise InputError(f"Several columns are named {wanted!r}. Give the index of one.")
        if found:
            return found[0]
        if not re.fullmatch(r"[-+]?[0-9]{1,18}", wanted):
            if not labels:
                raise InputError(
                    f"{wanted!r} is asked for, but the columns have no names. Give an index."
                )
            near = difflib.get_close_matches(wanted, labels, n=1)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            raise InputError(f"No column is named {wanted!r}. {hint}There are {listed(labels)}.")
    elif labels.count(str(wanted)) == 1 and (named := labels.index(str(wanted))) != wanted:
        if not -width <= wanted < width:  # a year, say
            return named
        warnings.warn(
            f"{wanted} was taken for an index, which is the column {labels[wanted][:60]!r}. For "
            f"the column that is named {wanted}, give '{wanted}' as text.",
            InputWarning,
            stacklevel=2,
        )
    if not -width <= int(wanted) < width:
        raise InputError(f"There is no column {wanted} among {width}. Count them from 0.")
    return int(wanted)
