"""What a sampled check adds for a sum with a sparse correction, whose entries it would pass by."""

from typing import Any

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg._matrix.matrix import Matrix
from sublinalg.protocols import ErrorEstimate
from sublinalg.sources._views import points_of

_ENTRIES = 128  # of each kind; the block that all span is as large as a few rows


def raised_by_correction(
    estimate: ErrorEstimate, matrix: Matrix, answer: Any, rng: np.random.Generator
) -> ErrorEstimate:
    """`estimate`, but never below the error at the largest, the furthest and some other entries."""
    correction = matrix.split_sparse()[1]
    is_kept = getattr(answer, "keeps_sparse_terms", False)
    if correction is None or not correction.nnz or is_kept or not hasattr(answer, "block"):
        return estimate
    own = correction.tocoo()
    places = points_of(matrix._source) or [np.arange(size)[:, None] for size in matrix.shape]
    apart = np.abs(places[0][own.row] - places[1][own.col]).max(axis=1)
    orders = (np.argsort(-key)[:_ENTRIES] for key in (np.abs(own.data), apart, rng.random(own.nnz)))
    chosen = np.unique(np.concatenate(list(orders)))
    rows, cols = own.row[chosen].astype(np.intp), own.col[chosen].astype(np.intp)
    entries = matrix.blocks(rows[:, None], cols[:, None]).ravel()
    missed = np.abs(entries - answer.block(rows, cols).diagonal())
    size = estimate.norm or linalg.norm(answer.matmat(rng.standard_normal((matrix.shape[1], 1))))
    error = linalg.norm(missed) / (max(size, linalg.norm(entries)) or 1)
    if error <= estimate.error:
        return estimate
    worst = np.argsort(-missed)
    seen: Any = {"error": error, "interval": None, "rows": rows[worst], "cols": cols[worst]}
    return attrs.evolve(
        estimate, **seen, unexplained=None if estimate.unexplained is None else error
    )
