"""Turning users' indices into a checked form, and cutting blocks into tiles."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, Indices, numeric_array

Selection: TypeAlias = Array | slice
"""In-range, nonnegative indices, or a slice with explicit start and stop and no step."""


def select(indices: Indices, size: int, what: str) -> Selection:
    if isinstance(indices, slice):
        start, stop, step = indices.indices(size)
        return slice(start, max(start, stop)) if step == 1 else np.arange(start, stop, step)
    array = np.atleast_1d(numeric_array(indices, what))
    if array.size == 0:
        return np.zeros(0, np.intp)
    if array.dtype == bool and array.shape == (size,):
        return np.flatnonzero(array)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise InputError(
            f"{what} must be a slice, a 1-D array of integers or a mask of length {size}, "
            f"not an array of {array.dtype} with shape {array.shape}."
        )
    lowest, highest = int(array.min()), int(array.max())
    if lowest < -size or highest >= size:
        raise InputError(
            f"{what} holds {highest if highest >= size else lowest}, but there are only {size}. "
            f"Use indices from 0 to {size - 1}."
        )
    array = array.astype(np.intp, copy=False)
    return array % size if lowest < 0 else array


def length(selection: Selection) -> int:
    return int(selection.stop - selection.start) if isinstance(selection, slice) else len(selection)


def expand(selection: Selection) -> Array:
    """The indices, in a new array."""
    if isinstance(selection, slice):
        return np.arange(selection.start, selection.stop)
    return selection.copy()


def part(selection: Selection, places: Selection) -> Selection:
    """The indices that stand at these places of the selection."""
    if not isinstance(selection, slice):
        return selection[places]
    if isinstance(places, slice):
        return slice(selection.start + places.start, selection.start + places.stop)
    return np.asarray(places + selection.start)


def as_run(selection: Selection) -> Selection:
    """Consecutive indices as a slice, which storage reads faster."""
    if isinstance(selection, slice) or not len(selection) or (np.diff(selection) != 1).any():
        return selection
    return slice(int(selection[0]), int(selection[-1]) + 1)


def pieces(size: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def even_pieces(span: slice, count: int) -> list[slice]:
    edges = [span.start + length(span) * k // count for k in range(count + 1)]
    return list(map(slice, edges, edges[1:]))


def tiles(shape: tuple[int, int], tile: tuple[int, int]) -> Iterator[tuple[slice, slice]]:
    return (
        (rows, cols) for rows in pieces(shape[0], tile[0]) for cols in pieces(shape[1], tile[1])
    )
