"""The names of rows and columns."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, read_only

Names: TypeAlias = tuple[str, ...] | None


def as_labels(labels: Iterable[object], size: int, what: str) -> Array:
    """One label a line. They become text only when chosen, since there may be millions."""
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
