"""Means and variances at so many new points that the plain formulas would take too long."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sublinalg import AccuracyWarning, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_multipole import multipole
from sublinalg_vecchia import LocalKriging

_DIRECT_A_POINT = {1: 2**11, 2: 2**14, 3: 2**16}  # entries that cost what a multipole form does
_MEAN_ERROR = 1e-6  # relative to the data
TIGHTEST, LOOSEST = 1e-13, 1e-5  # of a multipole form: near rounding; and still definite
_NORM_COLUMNS = 16  # for a rough norm
TESTED_VARIANCES, _VARIANCE_ERROR = 8, 0.01  # each takes a solve; 0.5% in a deviation
_NEIGHBOURS = 512, 1024, 2048, 4096  # tried in turn; each takes 8 times the work


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For steps whose errors are counted in another, by which the caller warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def column_length(matrix: Matrix, rng: np.random.Generator) -> float:
    """The root mean square of the columns' norms, roughly."""
    some = rng.choice(matrix.shape[1], _NORM_COLUMNS)
    return linalg.norm(matrix.block(slice(None), some)) / math.sqrt(_NORM_COLUMNS)


def product(model: Any, cross: Matrix, b: Array, solved: Array) -> Array:
    """`cross @ solved`, to a small part of the size of b. Its terms are larger, and cancel."""
    (m, n), sizes = cross.shape, linalg.column_norms(b)
    if m * n <= (m + n) * _DIRECT_A_POINT.get(model.dimension, math.inf) or not sizes.all():
        return cross @ solved
    growth = float((linalg.column_norms(solved) / sizes).max())
    length = column_length(model.matrix, np.random.default_rng(model.seed))
    tol = min(max(_MEAN_ERROR / (length * growth), TIGHTEST), LOOSEST)
    return np.asarray(multipole(cross, tol=tol, rng=model.seed, check="sampled-rows") @ solved)


def local_variances(
    model: Any, cross: Matrix, prior: Array, explained: Callable[[Matrix], Array]
) -> Array:
    """Given the neighbours alone, which can only overstate a variance.

    The least, the greatest and some others are tested by what all the points have `explained`.
    """
    kriging, rng = LocalKriging(model.matrix, cross), np.random.default_rng(model.seed)
    found = prior - kriging.explained(_NEIGHBOURS[0])
    ranked, few = np.argsort(found), TESTED_VARIANCES // 4
    middle = rng.choice(ranked[few:-few], 2 * few, replace=False)
    tested = np.concatenate([ranked[:few], middle, ranked[-few:]])
    exact = prior[tested] - explained(cross.part(tested))
    for count in (*_NEIGHBOURS[1:], None):
        sizes = np.maximum(np.abs(found[tested]), np.finfo(float).tiny)
        if (error := float(np.max(np.abs(found[tested] - exact) / sizes))) <= _VARIANCE_ERROR:
            break
        if count is None:
            warnings.warn(
                f"Variances are up to {error:.0%} too large, since distant points matter. "
                f"Predict at most {2 * TESTED_VARIANCES} points at a time for exact ones.",
                AccuracyWarning,
                stacklevel=4,
            )
        else:
            found = prior - kriging.explained(count)
    return np.asarray(found)
