"""The scores of further samples."""

import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_columns import matched
from sublinalg_pca._centred import centred
from sublinalg_pca._gaps import Present, spread, with_gaps


def scores_of(
    X: object, components: Array, mean: Array, scale: Array, labels: Array | None
) -> Array:
    """Where the mean is NaN, X may hold anything. A row that is wholly missing gives NaN."""
    matrix, used = matched(with_gaps(X), labels, len(mean)), ~np.isnan(mean)
    if not used.all():
        matrix = matrix.part(cols=used)
        components = components[:, used]
        mean = mean[used]
        scale = scale[used]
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
