"""What goes beside the rows, as data or as a column of the table: weights and colours."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from sublinalg import InputError, Matrix, options
from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg.tasks import aligned
from sublinalg_pca._axes import Axis, entries_of
from sublinalg_pca._weights import as_columns, by_name, checked


class Colours(NamedTuple):
    name: str
    values: Array
    """For each row a number, or a place in `levels`; NaN if it has none."""
    levels: tuple[str, ...] | None


def taken_apart(
    table: Matrix, given: Mapping[str, Any], samples: Sequence[Axis] = ()
) -> tuple[Matrix, Array | None, Colours | None]:
    """The columns that are to be analysed, the `weights` and the `color`, with the same rows."""
    asked = {key: given[key] for key in ("weights", "color") if given.get(key) is not None}
    if not asked:
        return table, None, None
    colour, levels = asked.get("color"), None
    name = colour if isinstance(colour, str) else str(getattr(colour, "name", None) or "")
    if isinstance(colour, str):
        levels = (table.reading.levels or {}).get(colour)
    elif colour is not None and not isinstance(colour, Matrix):
        asked["color"], levels = _numbered(colour)
    places = {key: _place(table, one) for key, one in asked.items() if isinstance(one, str)}
    columns = {
        key: table.part(cols=[places[key]]).with_metadata(reading=table.reading)
        if key in places
        else _column(one, key, samples)
        for key, one in asked.items()
    }
    matrix, *others = aligned(_without(table, list(places.values())), **columns)
    found = {key: entries_of(one)[:, 0] for key, one in zip(columns, others, strict=True)}
    weights = checked(found["weights"], "weights") if "weights" in found else None
    return matrix, weights, None if colour is None else Colours(name, found["color"].real, levels)


def _column(given: Any, key: str, samples: Sequence[Axis]) -> Matrix:
    """An array has an index for each axis of the samples."""
    matrix = as_columns(np.ravel(given) if isinstance(given, np.ndarray) else given)
    if len(samples) > 1 and matrix.reading.axes and all(axis.name for axis in samples):
        shape = [axis.size for axis in samples]
        matrix = as_columns(np.broadcast_to(by_name(matrix, samples, key), shape).ravel())
    if matrix.shape[1] != 1:
        raise InputError(f"`{key}` has {matrix.shape[1]} columns. Give one number for each row.")
    return matrix


def _numbered(vector: Any) -> tuple[Any, tuple[str, ...] | None]:
    values = np.asarray(vector)
    if values.dtype.kind in "fiu":
        return vector, None
    texts, codes = np.unique(values.astype(str), return_inverse=True)
    return (
        type(vector)(codes, vector.index) if hasattr(vector, "iloc") else codes,
        tuple(texts.tolist()),
    )


def _place(table: Matrix, name: str) -> int:
    names = [] if table.col_labels is None else list(map(label_text, table.col_labels))
    if name not in names:
        raise InputError(f"There is no column {name!r}. {options.suggest(name, names)}")
    return names.index(name)


def _without(table: Matrix, places: list[int]) -> Matrix:
    if not places:
        return table
    kept, made = np.delete(np.arange(table.shape[1]), places), table.reading.indicators
    made = None if made is None else np.searchsorted(kept, made)
    reading = attrs.evolve(table.reading, indicators=made, kept_columns=None)
    return table.part(cols=kept).with_metadata(reading=reading)
