"""SciPy's metrics by name."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from sublinalg import InputError
from sublinalg.protocols import Array

__all__ = ["as_rows", "finite_block", "named_metric"]


def as_rows(items: Any, width: int | None = None) -> Array:
    """A copy of the items as rows of real numbers."""
    try:
        rows = np.ma.filled(np.ma.asarray(items).astype(complex), np.nan)
        rows = rows.reshape(len(rows), -1)
    except (TypeError, ValueError):
        rows = np.array([[1j]])
    if rows.imag.any() or rows.shape[1] != (width or rows.shape[1]):
        raise InputError(
            f"A named metric needs a row of {width or 'equally many'} real numbers for each item. "
            "For other objects, give a function."
        )
    for bad in np.flatnonzero(~np.isfinite(rows).all(axis=1)):
        raise InputError(f"Item {bad} holds inf or NaN. Fill it in, or leave it out.")
    return np.ascontiguousarray(rows.real)


def named_metric(name: str, rows: Array) -> Callable[[Array, Array], Array]:
    """`cdist`, with the scales of a standardized metric fixed by all `rows`, not by each block."""
    fixed: dict[str, Any] = {}
    if name.lower() in ("seuclidean", "se", "s"):
        fixed["V"] = rows.var(axis=0, ddof=1)
    if name.lower() in ("mahalanobis", "mahal", "mah"):  # which SciPy takes only as an inverse
        fixed["VI"] = scipy.linalg.pinvh(np.atleast_2d(np.cov(rows.T)))
    metric: Any = functools.partial(cdist, metric=name, **fixed)
    try:
        metric(rows[:1], rows[:1])
    except ValueError as error:
        raise InputError(
            f"{error}. Name a metric of scipy.spatial.distance.cdist, such as 'braycurtis'."
        ) from None
    return metric  # type: ignore[no-any-return]


def finite_block(metric: Any, x: Array, y: Array, rows: Array, cols: Array) -> Array:
    """The metric between these rows of x and of y."""
    block: Array = metric(x[rows], y[cols])
    for i, j in np.argwhere(~np.isfinite(block)):
        raise InputError(
            f"The metric is {block[i, j]} for the pair ({rows[i]}, {cols[j]}), as some are for "
            "rows of zeros. Leave those out."
        )
    return block
