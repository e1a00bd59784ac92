"""Further data for a fitted result, with its columns found by name."""

from collections.abc import Iterable

from sublinalg import InputError, Matrix


def matched(matrix: Matrix, labels: Iterable[object] | None, width: int) -> Matrix:
    """A view of the `width` columns that a result was fitted to, in the order of their `labels`.

    If both have names, other columns are left out. If either has none, places are matched.
    """
    if labels is None or matrix.col_labels is None:
        if matrix.shape[1] != width:
            raise InputError(f"X has {matrix.shape[1]} columns. Give the {width} that were fitted.")
        return matrix
    ours, theirs = (list(map(str, one)) for one in (labels, matrix.col_labels))
    if ours == theirs:
        return matrix
    places = {label: place for place, label in enumerate(theirs)}
    for label in (label for label in ours if label not in places):
        raise InputError(f"X has no column {label[:60]!r}. Give those that were fitted.")
    if len(places) < len(theirs) or len(set(ours)) < len(ours):
        raise InputError("Columns share a name. Give them in the order of the fit.")
    return matrix.part(cols=[places[label] for label in ours])
