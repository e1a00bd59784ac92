"""Weights for the rows, and an inner product for the columns."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sublinalg import InputError, Matrix, as_matrix, passes
from sublinalg.protocols import Array
from sublinalg.results import label_key
from sublinalg_columns import Moments, moments_of
from sublinalg_pca._axes import Axes, Axis, entries_of

_ROUNDING = 1e-6  # of the largest weight; cos(90 degrees) is -4e-8 in single precision
_LEAST = 1e-30  # likewise, for a weight of 0 that is divided by
_LIGHT = 1e-6  # likewise; dividing by the root of less would cost over three digits
_SHARES = 16  # runs of rows; fixed, so that sums do not depend on the number of threads
_CSR = "data", "indices", "indptr"


def checked(values: Array, name: str) -> Array:
    is_sound = values.dtype.kind != "c" and np.isfinite(values).all() and values.max() > 0
    if not is_sound or values.min() < -_ROUNDING * values.max():
        raise InputError(f"`{name}` must be finite and not negative, and not all 0. Correct them.")
    return np.maximum(values, 0, dtype=float)


def as_columns(given: Any) -> Matrix:
    is_plain = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1
    return as_matrix(np.asanyarray(given)[:, None] if is_plain else given, missing="keep")


class Totals(NamedTuple):
    """Of the rows that a result stands for."""

    rows: int
    weight: float
    squares: float
    """The sum of the squares of their weights."""

    @staticmethod
    def of(weights: Array | None, rows: int) -> "Totals":
        if weights is None:
            return Totals(rows, float(rows), float(rows))
        return Totals(rows, float(weights.sum()), float(weights @ weights))

    @property
    def freedom(self) -> float:
        """What a sum of squares is divided by for a variance: m - 1, or its like for weights."""
        return self.weight - self.squares / self.weight


def weighted_moments(matrix: Matrix, weights: Array | None) -> Moments:
    """From one pass; of a sparse matrix, over its nonzeros."""
    if weights is None:
        return moments_of(matrix)
    if (blocks := matrix.nonzeros()) is None:
        moments = passes.reduce_rows(matrix, Moments.of, Moments.merged, weights, shares=_SHARES)
        if not np.isfinite(moments.mean).all():
            matrix.matmat(np.ones(matrix.shape[1], matrix.dtype))  # names an entry that is to blame
        return moments
    mean, squares = matrix.rmatmat(weights).conj() / weights.sum(), np.zeros(matrix.shape[1])
    for rows, cols, block in blocks:
        wide = block.astype(mean.dtype)
        squares[cols] += (weights[rows] @ wide.multiply(wide.conj())).real
    norms = np.sqrt(np.maximum(squares - weights.sum() * np.abs(mean) ** 2, 0))
    moments = Moments(float(weights.sum()), mean, norms, np.zeros_like(mean))
    if len(cancelled := moments.large_means()):
        exact = passes.reduce_rows(matrix.part(cols=cancelled), Moments.of, Moments.merged, weights)
        mean[cancelled], norms[cancelled] = exact.mean, exact.norms
    return moments


def column_weights(given: Any, matrix: Matrix, axes: Axes) -> Any:
    """A sparse n x n matrix, from one such, or from weights that broadcast to a sample."""
    if given is None:
        return None
    n, shape = matrix.shape[1], tuple(axis.size for axis in axes.features)
    is_plain = isinstance(given, list | tuple | np.ndarray)
    other = as_matrix(np.atleast_2d(given), missing="keep") if is_plain else as_columns(given)
    if other.shape == (n, n) and n > 1 and (other.traits.sparse or len(shape) == 1):
        blocks = [block for *_, block in other.nonzeros() or ()]
        return scipy.sparse.csr_array(blocks[0] if len(blocks) == 1 else entries_of(other))
    if other.reading.axes and all(axis.name for axis in axes.features):
        values = by_name(other, axes.features, "column_weights")
    else:
        values, labels = Axes.of(other).restored(entries_of(other)), other.row_labels
        if labels is not None and matrix.col_labels is not None and len(shape) == 1:
            places = _places(labels, matrix.col_labels, "column_weights", "the columns")
            values = values[places].ravel()
        elif not is_plain and other.shape[1] == 1:
            values = values.ravel()
    if values.size != n or (len(shape) > 1 and values.ndim == len(shape) and len(values) > 1):
        try:
            values = np.broadcast_to(
                values[0] if len(shape) == 1 < values.ndim else values, shape
            ).ravel()
        except ValueError:
            raise InputError(
                f"`column_weights` of shape {values.shape} do not broadcast to a sample, of shape "
                f"{shape}. Give one for each column."
            ) from None
    kept, values = matrix.reading.kept_columns, values.ravel()
    return scipy.sparse.diags_array(values if len(values) == n else values[kept], format="csr")


def by_name(matrix: Matrix, ours: Sequence[Axis], key: str) -> Array:
    """An array with named axes, in a shape that broadcasts to these."""
    theirs = Axes.of(matrix)
    values = theirs.restored(entries_of(matrix))
    given = sorted(theirs.samples + theirs.features, key=lambda axis: axis.place)
    named, places = {axis.name: axis for axis in ours}, []
    for axis in (axis for axis in given if axis.name):
        if (own := named.get(axis.name)) is None:
            raise InputError(f"`{key}` has the axis {axis.name!r}. Give it along {list(named)}.")
        if axis.labels is not None and own.labels is not None:
            values = values.take(_places(axis.labels, own.labels, key, repr(axis.name)), axis.place)
        places.append(ours.index(own))
    values = values.reshape(values.shape[: len(places)] + (1,) * (len(named) - len(places)))
    return np.moveaxis(values, range(len(places)), places)


def _places(theirs: Array, ours: Array, key: str, what: str) -> Array:
    """Where each of our labels stands among theirs."""
    if np.array_equal(theirs, ours):
        return np.arange(len(ours))
    places = {label_key(label): place for place, label in enumerate(theirs)}
    try:
        return np.array([places[label_key(label)] for label in ours])
    except KeyError:
        raise InputError(f"`{key}` lacks a label of {what}. Give one for each.") from None


@attrs.frozen(eq=False)
class Metric:
    """The inner product x M y^H of two rows, for a sparse M."""

    matrix: Any

    @staticmethod
    def of(matrix: Any, present: Array) -> "Metric | None":
        """Among the columns that have data. The weights of the others may be NaN."""
        if matrix is None:
            return None
        own: Any = scipy.sparse.csr_array(matrix[present][:, present])
        diagonal = checked(own.diagonal(), "column_weights")
        if own.count_nonzero() == np.count_nonzero(own.diagonal()):
            own = scipy.sparse.diags_array(np.maximum(diagonal, _LEAST * diagonal.max()))
        return Metric(own.tocsr().astype(float))

    @property
    def is_diagonal(self) -> bool:
        return bool(self.matrix.nnz == self.matrix.shape[0])

    @property
    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    @property
    def light(self) -> Array:
        """The columns whose weight is too small to be divided out again."""
        return np.flatnonzero(self.diagonal < _LIGHT * self.diagonal.max())

    @functools.cached_property
    def root(self) -> Any:
        """A sparse R with M = R R^T."""
        if self.is_diagonal:
            return self.matrix.sqrt()
        lower = self._factors.L @ scipy.sparse.diags_array(np.sqrt(self._factors.U.diagonal()))
        return scipy.sparse.csr_array(lower)[self._factors.perm_r]

    def unweighted(self, rows: Array) -> Array:
        """Those that give `rows` when they are multiplied by R."""
        if self.is_diagonal:
            return np.asarray(rows / np.sqrt(self.diagonal), rows.dtype)
        sides = np.ascontiguousarray(self.root @ rows.T)
        found = np.ascontiguousarray(self._factors.solve(sides.view(float)))
        return np.asarray(found.view(sides.dtype).T, rows.dtype)

    @functools.cached_property
    def _factors(self) -> Any:
        """LU without pivoting is Cholesky's factorization, in an order of little fill."""
        if abs(self.matrix - self.matrix.T).max() <= _ROUNDING * abs(self.matrix).max():
            with contextlib.suppress(RuntimeError):  # it is singular
                how: Any = {"SymmetricMode": True}
                lu = scipy.sparse.linalg.splu(self.matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=how)
                if np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all():
                    return lu
        raise InputError(
            "As a matrix, `column_weights` must be symmetric and positive definite, as a mass "
            "matrix is. Correct it, or give its row sums."
        )

    def to_saved(self) -> dict[str, Array]:
        return {f"metric_{key}": getattr(self.matrix, key) for key in _CSR}

    @staticmethod
    def from_saved(arrays: Mapping[str, Array], size: int) -> "Metric | None":
        if "metric_data" not in arrays:
            return None
        parts: Any = tuple(arrays[f"metric_{key}"] for key in _CSR)
        matrix = scipy.sparse.csr_array(parts, (size, size))
        matrix.check_format()
        return Metric.of(matrix, np.ones(size, bool))
