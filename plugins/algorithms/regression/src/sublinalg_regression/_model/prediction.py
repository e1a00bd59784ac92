"""Further rows times the coefficients, with columns and categories matched by name."""

import os

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_columns import matched


def predicted(
    X: object, coef: Array, labels: tuple[str, ...] | None, indicators: tuple[int, ...]
) -> Array:
    made = {labels[j] for j in indicators} if labels else set()
    matrix = _opened(X, labels, made)
    if labels is None or matrix.col_labels is None:
        return matched(matrix, None, len(coef)).matmat(coef)
    theirs, factors = set(map(str, matrix.col_labels)), set(map(_factor, made))
    for label in sorted(theirs - set(labels)):
        if "=" in label and _factor(label) in factors:
            raise InputError(
                f"The category {label[:60]!r} was not in the fit, so it has no coefficient. "
                "Leave those rows out."
            )
    for factor in sorted(factors - set(map(_factor, theirs & made))):
        raise InputError(f"X has no column {factor[:60]!r}. Give those that were fitted.")
    used = [j for j, label in enumerate(labels) if label in theirs or label not in made]
    return matched(matrix, [labels[j] for j in used], len(used)).matmat(coef[used])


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
