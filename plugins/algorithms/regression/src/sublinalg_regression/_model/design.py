"""The least-squares problem that is left of a regression once its intercept is absorbed.

By the theorem of Frisch, Waugh and Lovell, the other coefficients are those of the residuals that X
and y leave on the constant. So the intercept is neither penalized nor shortened, and any solver
will do. The residuals on a constant are the centred columns.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg import Matrix, as_matrix, passes
from sublinalg.protocols import Array
from sublinalg_columns import Moments
from sublinalg_regression._problem.basics import ShiftedRows
from sublinalg_regression._problem.normal import gathered
from sublinalg_regression._problem.rows import BAND_ENTRIES, SHARES

_MEDIAN_ROWS = 255  # their median is within a fifth of a spread of the true one


@attrs.frozen(kw_only=True, eq=False)
class Design:
    """A weighted `matrix` and `rhs` without what was absorbed, and the way back to that.

    This one has absorbed nothing. A subclass absorbs effects that are fitted without a penalty.
    """

    matrix: Matrix
    rhs: Matrix
    absorbed: int = 0
    """The degrees of freedom that the effects take."""
    offsets: Array | None = None
    sparse: ShiftedRows | None = None
    """These two are as in `Reduced`."""
    rhs_norms: Array | None = None
    """Of the columns of `rhs`, if they are known."""
    within: tuple[Matrix, Matrix] | None = None
    """Both sides with a row for each of the data's, if `matrix` and `rhs` have mixed those."""
    leverages: Array | None = None
    """What the effects add to each row's, if that is known."""

    def intercepts(self, coef: Array) -> Array:
        return np.zeros(coef.shape[1], coef.dtype)

    def with_intercept(self, root: Array) -> Array:
        """For coefficients P z: the matrix that takes z, and one more entry, to them and it.

        That entry is the noise along the constant, so all have one variance if the noise has.
        """
        whole = np.zeros((root.shape[0] + 1, root.shape[1] + 1), root.dtype)
        whole[:-1, :-1] = root
        return whole


@attrs.frozen(kw_only=True, eq=False)
class Centred(Design):
    absorbed: int = 1
    means: Array
    rhs_means: Array
    weight: float
    """Of the rows that the means come from."""

    def intercepts(self, coef: Array) -> Array:
        return np.asarray(self.rhs_means - self.means @ coef)

    def with_intercept(self, root: Array) -> Array:
        whole = super().with_intercept(root)
        whole[-1] = np.append(-self.means @ root, self.weight**-0.5)
        return whole


class _Shift(NamedTuple):
    """What is subtracted from each column, in two steps so that a huge one cancels exactly."""

    first: Array
    second: Array

    @staticmethod
    def to_means(moments: Moments) -> "_Shift":
        return _Shift(moments.mean, moments.remainder)

    def reflecting(self, row: Array, share: float) -> "_Shift":
        """For the Householder reflection that takes the constant column to this `row`.

        That row, which has this `share` of the weight, is dropped. For the others it is a shift.
        """
        return _Shift(row, ((self.first - row) + self.second) / (1 + math.sqrt(share)))

    def view(self, matrix: Matrix, norms: Array, weight: float) -> Matrix:
        """The second step is left out where it is rounding beside these `norms` of the columns."""
        eps = float(np.finfo(float).eps)
        is_needed = (np.abs(self.second) * math.sqrt(weight) > 4 * eps * norms).any()
        shifts = np.column_stack(self if is_needed else self[:1])
        ones = np.broadcast_to(1.0, (matrix.shape[0], shifts.shape[1]))
        return matrix.affine(update=(ones, -shifts.conj()))


def weighted(X: Matrix, y: Matrix, roots: Array | None) -> Design:
    """For a model with no intercept. `roots` are the square roots of the weights."""
    none = np.broadcast_to(0.0, X.shape[:1])
    return Design(matrix=_weighted(X, roots), rhs=_weighted(y, roots), leverages=none)


def centred(
    X: Matrix, y: Matrix, roots: Array | None, *, sample: Array | None, holds: bool, samples: bool
) -> Centred:
    """From one pass, or with the means of a `sample` of rows.

    `holds` says that the solver would hold a wide X as a dense array, and `samples` that it may
    need only a few rows.
    """
    (m, d), weights = X.shape, None if roots is None else roots.astype(float) ** 2
    is_wide = m <= d and holds
    if X.traits.cheap_products and not is_wide:
        return _by_products(X, y, roots, weights)
    X = as_matrix(X.to_dense()).with_metadata(col_labels=X.col_labels) if is_wide else X
    moments = _moments(X, y, weights, sample)
    weight, shifts = moments[0].weight, list(map(_Shift.to_means, moments))
    views, within = [], None
    # Centred rows are dependent. That matters if they are few, or if few have all the weight.
    reflects = sample is None and (is_wide or weights is not None)
    pivot = 0 if weights is None else int(weights.argmax())
    if reflects:
        pairs = zip((X, y), shifts, moments, strict=True)
        a, b = (_weighted(shift.view(one, own.norms, weight), roots) for one, shift, own in pairs)
        within = a, b
        share = (1 if weights is None else weights[pivot]) / weight
        rows = (one.block([pivot], slice(None))[0] for one in (X, y))
        shifts = [shift.reflecting(row, share) for shift, row in zip(shifts, rows, strict=True)]
        roots = None if roots is None else np.where(np.arange(m) == pivot, 0, roots)
    if y.traits.resident and not samples:
        y = as_matrix(y.to_dense().astype(np.result_type(y.dtype, float), copy=False))
    for matrix, shift, own in zip((X, y), shifts, moments, strict=True):
        view = _weighted(shift.view(matrix, own.norms, weight), roots)
        views.append(view.part(np.arange(m) != pivot) if is_wide and m > 1 else view)
    return Centred(
        matrix=views[0],
        rhs=as_matrix(views[1].to_dense()) if y.traits.resident and not samples else views[1],
        means=moments[0].mean,
        rhs_means=moments[1].mean,
        weight=weight,
        offsets=None if is_wide else np.abs(moments[0].mean) * math.sqrt(_total(weights, m)),
        rhs_norms=moments[1].norms if sample is None else None,
        within=within,
        leverages=_shares(weights, m),
    )


def _shares(weights: Array | None, rows: int) -> Array:
    return np.broadcast_to(1 / rows, (rows,)) if weights is None else weights / weights.sum()


def _total(weights: Array | None, rows: int) -> float:
    return rows if weights is None else float(weights.sum())


def _weighted(matrix: Matrix, roots: Array | None) -> Matrix:
    return matrix if roots is None else matrix.affine(row_scales=roots)


def _moments(X: Matrix, y: Matrix, weights: Array | None, sample: Array | None) -> list[Moments]:
    if sample is not None:
        a, b = (one.block(sample, slice(None)) for one in (X, y))
        return _of_band(a, b, None if weights is None else weights[sample])
    beside = [y] if weights is None else [y, weights]
    moments = passes.reduce_rows(X, _of_band, _merged, *beside, entries=BAND_ENTRIES, shares=SHARES)
    if not np.isfinite(moments[0].mean).all():
        X.matmat(np.ones(X.shape[1]))  # names the entry, if one is to blame
    return moments


def _of_band(a: Array, b: Array, weights: Array | None = None) -> list[Moments]:
    return [Moments.of(a, weights), Moments.of(b, weights)]


def _merged(first: list[Moments], second: list[Moments]) -> list[Moments]:
    return list(map(Moments.merged, first, second))


def _by_products(X: Matrix, y: Matrix, roots: Array | None, weights: Array | None) -> Centred:
    """For a sparse matrix or an operator, which keeps its cheap products."""
    (m, d), b = X.shape, y.to_dense().astype(np.result_type(y.dtype, float))
    of_y, scales = Moments.of(b, weights), np.ones(m) if roots is None else roots.astype(float)
    shares, sparse = scales**2 / of_y.weight, None
    if (blocks := X.nonzeros()) is None:
        means = X.rmatmat(shares).conj()
        matrix = _projected(X, scales / math.sqrt(of_y.weight), scales)
    elif not X.traits.resident:
        means = _sparse_means(blocks, shares, X)
        matrix = _weighted(_Shift(means, np.zeros(d)).view(X, np.ones(d), 1), roots)
    else:
        rows, medians = _without_full_medians(gathered(blocks, X.shape, math.inf))
        rest = _sparse_means([(slice(None), slice(None), rows)], shares, X)
        means, column = medians + rest, scales.astype(X.dtype)[:, None]
        if roots is not None:
            rows = scipy.sparse.diags_array(column[:, 0]) @ rows
        widened = scipy.sparse.hstack([rows, scipy.sparse.csr_array(column)], format="csr")
        sparse = ShiftedRows(widened, rest)
        matrix = as_matrix(rows).affine(update=(column, -rest.conj()))
    return Centred(
        matrix=matrix.with_metadata(col_labels=X.col_labels),
        rhs=as_matrix((b - of_y.mean - of_y.remainder) * scales[:, None]),
        means=means,
        rhs_means=of_y.mean,
        weight=of_y.weight,
        offsets=np.abs(means) * math.sqrt(of_y.weight),
        sparse=sparse,
        rhs_norms=of_y.norms,
        leverages=shares,
    )


def _projected(X: Matrix, unit: Array, scales: Array) -> Matrix:
    """The weighted X, with the direction `unit` taken out of each product."""

    def without_unit(z: Array) -> Array:
        for _ in range(2):  # the second time removes the rounding of the first
            z = z - np.outer(unit, [np.sum(unit * column) for column in z.T])
        return z

    def product(x: Array) -> Array:
        image = without_unit(scales[:, None] * X.matmat(x.reshape(len(x), -1)))
        return image.astype(np.result_type(x, X.dtype), copy=False)

    def adjoint(z: Array) -> Array:
        return X.rmatmat(scales[:, None] * without_unit(z.reshape(len(z), -1)))

    operator: Any = functools.partial(LinearOperator, X.shape, dtype=X.dtype)
    return as_matrix(operator(matvec=product, matmat=product, rmatvec=adjoint, rmatmat=adjoint))


def _sparse_means(blocks: Iterable[tuple[Any, Any, Any]], shares: Array, X: Matrix) -> Array:
    """By NumPy's pairwise sums. Running ones would let dependent levels look independent."""
    means = np.zeros(X.shape[1], np.result_type(X.dtype, float))
    for rows, cols, block in blocks:
        by_columns = block.tocsc()
        terms = np.append(by_columns.data * shares[rows][by_columns.indices], 0)
        means[cols] += np.add.reduceat(terms, by_columns.indptr[:-1]) * (
            np.diff(by_columns.indptr) > 0
        )
    return means


def _without_full_medians(rows: Any) -> tuple[Any, Array]:
    """A column with no zeros may have a huge mean. Shifting it adds no entry, and is exact."""
    m, d = rows.shape
    shift = np.zeros(d, rows.dtype)
    if (full := np.flatnonzero(np.bincount(rows.indices, minlength=d) == m)).size == 0:
        return rows, shift
    rows = rows.copy()
    rows.sum_duplicates()
    full = full[np.bincount(rows.indices, minlength=d)[full] == m]
    sample = rows[:: -(-m // _MEDIAN_ROWS)][:, full].toarray()
    shift[full] = np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2]
    rows.data -= shift[rows.indices]
    return rows, shift
