"""Further rows times the coefficients, with columns and categories matched by name."""

import os

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array


def predicted(
    X: object, coef: Array, labels: tuple[str, ...] | None, indicators: tuple[int, ...]
) -> Array:
    made = {labels[j] for j in indicators} if labels else set()
    matrix = _opened(X, labels, made)
    if labels is None or matrix.col_labels is None:
        if matrix.shape[1] != len(coef):
            raise InputError(
                f"X has {matrix.shape[1]} columns. Give the {len(coef)} that were fitted."
            )
        return matrix.matmat(coef)
    theirs = tuple(map(str, matrix.col_labels))
    if theirs == labels:
        return matrix.matmat(coef)
    if len(set(labels)) < len(labels) or len(set(theirs)) < len(theirs):
        raise InputError("Columns share a name. Give them in the order of the fit.")
    places, factors = {label: j for j, label in enumerate(labels)}, set(map(_factor, made))
    for label in theirs:
        if label not in places and "=" in label and _factor(label) in factors:
            raise InputError(
                f"The category {label[:60]!r} was not in the fit, so it has no coefficient. "
                "Leave those rows out."
            )
    used = [j for j, label in enumerate(theirs) if label in places]
    present = {theirs[j] for j in used}
    present |= {_factor(label) for label in present & made}
    for label in labels:
        if (name := _factor(label) if label in made else label) not in present:
            raise InputError(f"X has no column {name[:60]!r}. Give those that were fitted.")
    return matrix.part(cols=used).matmat(coef[[places[theirs[j]] for j in used]])


def _factor(label: str) -> str:
    return label.partition("=")[0]


def _opened(X: object, labels: tuple[str, ...] | None, made: set[str]) -> Matrix:
    """A table's other columns are not read, since they may hold text or gaps."""
    is_table = isinstance(X, str | os.PathLike) or hasattr(X, "columns")
    if labels is None or not is_table:
        return as_matrix(np.atleast_2d(X) if isinstance(X, np.ndarray | list | tuple) else X)
    plain = [label for label in labels if label not in made]
    try:
        return as_matrix(X, columns=plain, categorical=sorted(set(map(_factor, made))) or None)
    except InputError as error:  # it may have no names, or have its indicators already
        try:
            matrix = as_matrix(X)
        except InputError:
            raise error from None
        if matrix.col_labels is not None and not set(labels) <= set(map(str, matrix.col_labels)):
            raise
        return matrix
