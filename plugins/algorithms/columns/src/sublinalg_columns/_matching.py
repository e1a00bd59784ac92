"""Further data for a fitted result, with its columns and categories found by their labels."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg.results import label_key, label_text


def matched(matrix: Matrix, labels: Iterable[object] | None, width: int) -> Matrix:
    """A view of the `width` columns that a result was fitted to, in the order of their `labels`.

    If both have names, other columns are left out. If either has none, places are matched.
    """
    return _matched(matrix, None if labels is None else list(labels), width, ())[0]


def like_fitted(
    X: object,
    labels: Any,
    width: int,
    indicators: Sequence[int],
    reading: Mapping[str, Any],
    on_new: Callable[[Matrix], None] | None = None,
) -> tuple[Matrix, Array]:
    """X as a matrix of the fitted columns that it has, and the places of those in the fit.

    It may lack only some of the `indicators`, which are then zero. A table's other columns are not
    read, since they may hold text or gaps. `reading` has options of `as_matrix`. The indicators of
    new categories are refused, or handed to `on_new`.
    """
    is_paths = isinstance(X, list | tuple) and any(isinstance(x, str | os.PathLike) for x in X[:1])
    if labels is None or not (
        is_paths or isinstance(X, str | os.PathLike) or hasattr(X, "columns")
    ):
        is_plain = isinstance(X, np.ndarray | list | tuple) and not is_paths
        matrix = as_matrix(np.atleast_2d(X) if is_plain else X, **reading)  # type: ignore[call-overload]
    else:
        matrix = _table(X, labels, set(indicators), reading)
    return _matched(matrix, labels, width, indicators, on_new)


def _table(X: object, labels: Any, made: set[int], reading: Mapping[str, Any]) -> Matrix:
    plain = [_name(label) for j, label in enumerate(labels) if j not in made]
    factors = sorted({_factor(labels[j]) for j in made})
    chosen: dict[str, Any] = {"columns": plain, "categorical": factors or None}
    try:
        matrix = as_matrix(X, **chosen | dict(reading))
        # Names that are numbers were taken for indices, if the table has no names.
        return as_matrix(X, **reading) if matrix.col_labels is None else matrix
    except InputError as error:  # it may have no names, or have its indicators already
        try:
            matrix = as_matrix(X, **reading)
            if made:  # its levels would pass for absent ones
                _matched(matrix, labels, len(labels), ())
        except InputError:
            raise error from None
        return matrix


def _name(label: object) -> str:
    return label if isinstance(label, str) else label_text(label)


def _factor(label: object) -> str:
    return str(label).partition("=")[0]


def _key(label: Any) -> Hashable:
    """An indicator's is that of its level, so that "g=1.50" is "g=1.5"."""
    factor, is_indicator, level = label.partition("=") if isinstance(label, str) else ("", "", "")
    return (factor, label_key(level)) if is_indicator else label_key(label)


def _matched(
    matrix: Matrix,
    labels: Any,
    width: int,
    indicators: Sequence[int],
    on_new: Callable[[Matrix], None] | None = None,
) -> tuple[Matrix, Array]:
    theirs = matrix.col_labels
    if labels is None or theirs is None:
        if matrix.shape[1] != width:
            raise InputError(f"X has {matrix.shape[1]} columns. Give the {width} that were fitted.")
        return matrix, np.arange(width)
    names = [list(map(_name, one)) for one in (labels, theirs)]
    if names[0] == names[1]:
        return matrix, np.arange(width)
    if any(len(set(one)) < len(one) for one in names):
        raise InputError("Columns share a name. Give them in the order of the fit.")
    pairs = _pairs(labels, theirs, *names)
    factors = {_factor(labels[j]) for j in indicators}
    others = sorted(set(range(len(theirs))) - set(pairs.values()))
    new = [col for col in others if "=" in names[1][col] and _factor(theirs[col]) in factors]
    if new and on_new is None:
        raise InputError(
            f"The category {names[1][new[0]][:60]!r} was not in the fit, so it has no "
            "coefficient. Leave those rows out."
        )
    if new and on_new is not None:
        on_new(matrix.part(cols=new))
    lacking = [names[0][j] for j in sorted(set(range(width)) - set(pairs) - set(indicators))]
    lacking += sorted(factors - {_factor(theirs[col]) for col in [*pairs.values(), *new]})
    if lacking:
        raise InputError(f"X has no column {lacking[0][:60]!r}. Give those that were fitted.")
    if not (used := sorted(pairs)):  # all its categories are new
        return matrix.part(cols=new[:1]).affine(col_scales=np.zeros(1)), np.zeros(1, int)
    return matrix.part(cols=[pairs[j] for j in used]), np.array(used)


def _pairs(ours: Any, theirs: Any, our_names: list[str], their_names: list[str]) -> dict[int, int]:
    """For each of our places, theirs: of the same name, or else of the one label that is equal."""
    named = {name: col for col, name in enumerate(their_names)}
    pairs = {j: named[name] for j, name in enumerate(our_names) if name in named}
    unpaired: dict[Hashable, tuple[list[int], list[int]]] = {}
    for side, (labels, taken) in enumerate([(ours, set(pairs)), (theirs, set(pairs.values()))]):
        for place in set(range(len(labels))) - taken:
            unpaired.setdefault(_key(labels[place]), ([], []))[side].append(place)
    return pairs | {a[0]: b[0] for a, b in unpaired.values() if len(a) == len(b) == 1}
