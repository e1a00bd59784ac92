"""More rows for fitted components, without the earlier ones.

The scatter matrix of all rows is the sum of those of the parts and a term for the distance of their
means (Chan, Golub and LeVeque). It is kept whole where that is no dearer than an SVD of the new
rows, and otherwise by its leading part, as in Ross, Lim, Lin and Yang (2008). What is cut off is
positive semidefinite. So no variance is too large, and none lacks more than the cuts' norms.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

from sublinalg import InputError, Matrix, linalg, passes
from sublinalg.protocols import Array
from sublinalg_adaptive.eigen import all_values
from sublinalg_columns import Moments
from sublinalg_pca._answer import completed
from sublinalg_pca._gaps import Present
from sublinalg_pca._projection import Basis, Rows
from sublinalg_pca._standardize import are_constant, frobenius_norm, weighted
from sublinalg_pca._weights import Metric, Totals, weighted_moments

_MOST_WHOLE = 2048  # columns; their scatter matrix takes 32 MiB
_SPARE = 10  # components beyond twice the rank, so that the cuts are far below the last variance
_FEWEST_ROWS = 256  # that are merged at a time; fewer would run below the speed of BLAS
_ROUNDING = linalg.Rounding.STALLED * float(np.finfo(float).eps)
_FOR_GAPS = "update takes complete rows. Fill them in, or leave them out."


@attrs.frozen(eq=False)
class Scatter:
    """The weighted sum of x^H x over the standardized rows so far."""

    held: Array
    """Its lower triangle if it `is_whole`, and otherwise F for F^H F."""
    is_whole: bool
    lost: float
    """A bound on the norm of what was cut off."""

    @staticmethod
    def of(basis: Basis, freedom: float) -> "Scatter":
        rest, last = basis.total - basis.variances.sum(), basis.variances[-1]
        lost = min(rest, last) if rest > _ROUNDING * basis.total else 0.0
        lengths = np.sqrt(basis.variances * freedom)
        return Scatter(lengths[:, None] * basis.components, False, float(lost * freedom))

    def scaled(self, factors: Array) -> "Scatter":
        held = self.held * factors * (factors[:, None] if self.is_whole else 1)
        return Scatter(held, self.is_whole, self.lost * float(factors.max()) ** 2)


class Merged(NamedTuple):
    basis: Basis
    scatter: Scatter
    totals: Totals
    constant_columns: int


def merged(
    basis: Basis,
    scatter: Scatter,
    totals: Totals,
    rows: Rows,
    weights: Array | None,
    rank: int,
    options: dict[str, Any],
) -> Merged:
    """Two passes over the new rows. `options` are those of the first fit."""
    data, weights, moments = _complete(rows, len(basis.mean), weights)
    metric, added = basis.metric, Totals.of(weights, data.shape[0])
    if not options.get("center", True):
        norms = np.hypot(moments.norms, math.sqrt(added.weight) * np.abs(moments.mean))
        moments = attrs.evolve(moments, mean=np.zeros_like(moments.mean), norms=norms)
    joint = Totals(*map(operator.add, totals, added))
    step = (moments.mean - basis.mean) * math.sqrt(totals.weight * added.weight / joint.weight)
    mean = basis.mean + (moments.mean - basis.mean) * (added.weight / joint.weight)
    sizes = np.ones(len(mean)) if metric is None else metric.diagonal
    if options.get("scale"):
        if metric is not None and not metric.is_diagonal:
            raise InputError("A fit with both scale and a mass matrix has no update. Fit all rows.")
        explained = basis.variances @ np.abs(basis.components) ** 2
        varied = (basis.scale != 1) | (explained > np.finfo(basis.components.dtype).eps)
        norms = np.hypot(
            np.hypot(varied * basis.scale * totals.freedom**0.5, moments.norms), abs(step)
        )
        is_constant = are_constant(norms, mean, joint.weight)
        scale = np.where(is_constant, 1, norms / math.sqrt(joint.freedom))
        scatter, total = scatter.scaled(varied * basis.scale / scale), sizes[~is_constant].sum()
    else:
        scale, is_constant = basis.scale, np.zeros(0, bool)
        own = sizes @ (moments.norms**2 + np.abs(step) ** 2)
        if metric is not None and not metric.is_diagonal:
            view = data.affine(update=(np.ones(added.rows), -moments.mean.conj()))
            own = frobenius_norm(weighted(view, weights, metric)) ** 2
            own += linalg.norm(step[None] @ metric.root) ** 2
        total = (basis.total * totals.freedom + own) / joint.freedom
    roots = np.ones(added.rows) if weights is None else np.sqrt(weights)
    standard = functools.partial(_standard, moments.mean, scale)
    scatter = _added(scatter, step[None] / scale, data, roots, standard, rank, metric)
    squares, components = _leading(scatter, rank, metric)
    new = attrs.evolve(
        basis,
        components=components.astype(np.result_type(basis.components, data.dtype)),
        variances=squares / joint.freedom,
        total=float(total),
        mean=mean,
        scale=scale,
    )
    return Merged(new, scatter, joint, int(np.count_nonzero(is_constant)))


def _complete(rows: Rows, n: int, weights: Array | None) -> tuple[Matrix, Array | None, Moments]:
    """With all n columns, and without the rows that are wholly missing."""
    data, count = rows.matrix, len(rows.places)
    if count < n:
        spreader = scipy.sparse.csr_array(
            (np.ones(count), (np.arange(count), rows.places)), (count, n)
        )
        data = data @ spreader
    try:
        return data, weights, weighted_moments(data, weights)
    except InputError:
        present = Present.of(data, _FOR_GAPS)
        if not present.cols.all():
            raise InputError(f"A column that the components use is missing. {_FOR_GAPS}") from None
    data, weights = present.part_of(data), None if weights is None else weights[present.rows]
    return data, weights, weighted_moments(data, weights)


def _standard(mean: Array, scale: Array, band: Array, roots: Array) -> Array:
    x = band - mean
    x /= scale
    x *= roots[:, None]
    return np.asarray(x)


def _triangle(x: Array) -> Array:
    """The lower one of x^H x."""
    update: Any = scipy.linalg.get_blas_funcs("herk" if np.iscomplexobj(x) else "syrk", (x,))
    return np.asarray(update(1, x.conj().T, lower=1))


def _gram(standard: Any, band: Array, roots: Array) -> Array:
    return _triangle(standard(band, roots))


def _added(
    scatter: Scatter,
    step: Array,
    data: Matrix,
    roots: Array,
    standard: Any,
    rank: int,
    metric: Metric | None,
) -> Scatter:
    (m, n), kept, held, lost = data.shape, 2 * rank + _SPARE, scatter.held, scatter.lost
    if scatter.is_whole or n <= min(2 * (m + kept), _MOST_WHOLE):
        of_band = functools.partial(_gram, standard)
        whole = passes.reduce_rows(data, of_band, operator.add, roots, min_rows=2 * n)
        whole = whole.astype(np.result_type(whole, held), copy=False)
        whole += held if scatter.is_whole else _triangle(held.astype(whole.dtype))
        whole += _triangle(step)
        return Scatter(whole, True, lost)
    held, height = np.vstack([held, step]), max(kept, _FEWEST_ROWS)
    for run in (slice(top, top + height) for top in range(0, m, height)):
        held = np.vstack([held, standard(data.block(run, slice(None)), roots[run])])
        own = held if metric is None else held @ metric.root
        squares, u = _largest(_triangle(own.conj().T), kept + 1)
        held = linalg.adjoint_multiply(u[:, :kept], held)
        lost += float(squares[kept:].sum())
    return Scatter(held, False, lost)


def _largest(gram: Array, count: int) -> tuple[Array, Array]:
    """Eigenpairs in falling order, without those that are rounding."""
    if not np.isfinite(gram.trace()):
        raise InputError("The variances are too large for double precision. Scale the data down.")
    values, vectors = all_values(gram.copy("F"))
    count = min(count, int(np.count_nonzero(values > _ROUNDING * values[0])))
    return values[:count], vectors(count) if count else gram[:, :0]


def _leading(scatter: Scatter, rank: int, metric: Metric | None) -> tuple[Array, Array]:
    """The sums of squares along the components, and those."""
    held, root = scatter.held, None if metric is None else metric.root
    if not scatter.is_whole:
        lengths = linalg.column_norms((held[:rank] if root is None else held[:rank] @ root).T)
        squares, found = lengths**2, held[:rank] / lengths[:, None]
    elif root is None:
        squares, vectors = _largest(held, rank)
        found = vectors.conj().T
    else:
        held = held + np.tril(held, -1).conj().T
        squares, vectors = _largest(root.T @ held @ root, rank)
        found = (root @ vectors).conj().T @ held / squares[:, None]
    rest = completed(found if root is None else found @ root, rank)[len(found) :]
    components = np.vstack([found, rest if metric is None else metric.unweighted(rest)])
    linalg.fix_signs(components)
    return np.pad(squares, (0, rank - len(squares))), components
