"""The scores of further samples."""

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_pca._centred import centred
from sublinalg_pca._gaps import Present, spread, with_gaps


def scores_of(
    X: object, components: Array, mean: Array, scale: Array, labels: Array | None
) -> Array:
    """Where the mean is NaN, X may hold anything. A row that is wholly missing gives NaN."""
    matrix, used = _matched(with_gaps(X), len(mean), labels), ~np.isnan(mean)
    if not used.all():
        matrix, components, mean, scale = (
            matrix.part(cols=used),
            components[:, used],
            mean[used],
            scale[used],
        )
    weights = (components.conj() / scale).T.astype(components.dtype)
    try:
        return _product(matrix, mean, weights)
    except InputError:
        present = Present.of(matrix)
        if not present.cols.all():
            raise InputError(
                f"Column {np.flatnonzero(used)[present.cols.argmin()]} is wholly missing, and the "
                "components use it. Fill it in."
            ) from None
        if present.rows.all():
            raise
    return np.asarray(spread(_product(present.part_of(matrix), mean, weights), present.rows, 0))


def _product(matrix: Matrix, mean: Array, weights: Array) -> Array:
    """The mean cancels entry by entry, or else in a product of double precision."""
    dtype = np.result_type(matrix.dtype, weights)
    if matrix.traits.sparse:
        weights = weights.astype(np.result_type(dtype, float))
    return centred(matrix, mean, None, None).matmat(weights).astype(dtype, copy=False)


def _matched(matrix: Matrix, width: int, labels: Array | None) -> Matrix:
    if labels is not None and matrix.col_labels is not None:
        ours, theirs = (list(map(str, one)) for one in (labels, matrix.col_labels))
        places = {label: place for place, label in enumerate(theirs)}
        if ours != theirs:
            for label in (label for label in ours if label not in places):
                raise InputError(f"X has no column {label[:60]!r}. Give those that were analysed.")
            if len(places) < len(theirs) or len(set(ours)) < len(ours):
                raise InputError("Columns share a name. Give them in the order of the analysis.")
            return matrix.part(cols=[places[label] for label in ours])
    if matrix.shape[1] != width:
        raise InputError(f"X has {matrix.shape[1]} columns. Give the {width} that were analysed.")
    return matrix
