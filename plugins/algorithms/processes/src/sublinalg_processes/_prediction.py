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

_A_SOURCE, _A_TARGET = 2**15, 2**12  # entries that cost what `multipole` takes for such a point
_MEAN_ERROR = 1e-6  # relative; that of the weights is no smaller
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


def product(model: Any, new: Array, b: Array, solved: Array, form: Any = None) -> Array:
    """The kernel toward the `new` points times `solved`, which is K^-1 b.

    `form` is K by `multipole`, if there is one already.
    """
    (m, n), sizes = (len(new), len(b)), linalg.column_norms(b)
    is_direct = m * n <= _A_TARGET * m + _A_SOURCE * n * (form is None)
    if is_direct or model.dimension > 3 or not sizes.all():
        return np.asarray(model.between(new, model.X) @ solved)
    if form is None:  # the terms are large and cancel, so it needs more digits
        growth = float((linalg.column_norms(solved) / sizes).max())
        length = column_length(model.matrix, np.random.default_rng(model.seed))
        tol = min(max(_MEAN_ERROR / (length * growth), TIGHTEST), LOOSEST)
        form = multipole(model.matrix, tol=tol, rng=model.seed, check=None)
    return np.asarray(form.evaluate(solved, new, tol=_MEAN_ERROR))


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
