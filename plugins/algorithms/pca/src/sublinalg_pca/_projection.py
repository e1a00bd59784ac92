"""The scores of further samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_columns import like_fitted
from sublinalg_pca._centred import centred
from sublinalg_pca._gaps import Present, spread, with_gaps


def scores_of(
    X: object,
    components: Array,
    mean: Array,
    scale: Array,
    labels: Array | None,
    indicators: Sequence[int] = (),
    reading: Mapping[str, Any] | None = None,
) -> Array:
    """Where the mean is NaN, X may hold anything. A row that is wholly missing gives NaN."""
    is_array = isinstance(X, np.ndarray)  # whose mask is read in place
    how = {"missing": "keep", **(reading or {})}
    matrix, cols = like_fitted(with_gaps(X) if is_array else X, labels, len(mean), indicators, how)
    weights = (components.conj() / scale).T.astype(components.dtype)
    absent = np.setdiff1d(indicators, cols).astype(int)  # levels, which are 0 in every row
    used = cols[~np.isnan(mean[cols])]
    if len(used) < len(cols):
        matrix = matrix.part(cols=~np.isnan(mean[cols]))
    scores = _scores(matrix, mean[used], weights[used], used)
    scores -= mean[absent] @ weights[absent]
    return scores


def _scores(matrix: Matrix, mean: Array, weights: Array, used: Array) -> Array:
    try:
        return _product(matrix, mean, weights)
    except InputError:
        present = Present.of(matrix)
        if not present.cols.all():
            raise InputError(
                f"Column {used[present.cols.argmin()]} is wholly missing, and the "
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
