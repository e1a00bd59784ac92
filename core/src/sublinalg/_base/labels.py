"""The names of rows and columns."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, read_only

Names: TypeAlias = tuple[str, ...] | None


def as_labels(labels: Iterable[object], size: int, what: str) -> Array:
    """One for each row or column. They become text only when chosen, as there may be millions."""
    array = labels if isinstance(labels, np.ndarray) else np.fromiter(labels, object)
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}. Give {size} labels.")
    return read_only(array)


def names(labels: Array | None, indices: Array | slice = slice(None)) -> Names:
    return None if labels is None else tuple(map(str, labels[indices]))


def saved_labels(saved: object, size: int) -> Names:
    if saved is None:
        return None
    if not isinstance(saved, list) or len(saved) != size:
        raise ValueError(f"it does not have {size} labels")
    return tuple(map(str, saved))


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
    if not -width <= int(wanted) < width:
        raise InputError(f"There is no column {wanted} among {width}. Count them from 0.")
    return int(wanted)
