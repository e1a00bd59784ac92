"""Further samples under fitted components: their scores, and what is expected in their gaps."""

import functools
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_columns import like_fitted
from sublinalg_pca._axes import arranged
from sublinalg_pca._centred import centred
from sublinalg_pca._gaps import with_gaps
from sublinalg_pca._probabilistic import Band, Entries, Model, require_no_inf
from sublinalg_pca._weights import Metric

_LEAST_NOISE = 1e-12  # of the first variance; rounding then stays out of a row of few entries


class Rows(NamedTuple):
    """Further samples."""

    matrix: Matrix
    places: Array
    """Of its columns among those of the basis. The others are levels that no row has."""
    takes_gaps: bool


@attrs.frozen(kw_only=True, eq=False)
class Basis:
    """A result, in the columns that it has found components for."""

    is_used: Array
    """For all its columns, whether they are among those."""
    components: Array
    variances: Array
    total: float
    mean: Array
    scale: Array
    metric: Metric | None
    labels: Array | None
    indicators: Sequence[int]
    samples: Sequence[int | str] | None
    features: Sequence[str | None]
    """The names of a sample's axes."""

    def rows_of(self, X: object, reading: Mapping[str, Any]) -> Rows:
        """In the other columns, X may hold anything."""
        how = {**reading}
        if takes_gaps := how.get("missing", "keep") in ("keep", "estimate"):
            how["missing"] = "keep"
        is_file = isinstance(X, str | os.PathLike | Matrix)  # which may have named axes too
        is_field = is_file and len(self.features) > 1 and all(self.features)
        if self.samples is not None or is_field or hasattr(X, "dims"):
            X, how = (
                arranged(with_gaps(X, **how), self.samples, self.features)[0],
                {"missing": "keep"},
            )
        elif isinstance(X, np.ndarray):  # whose mask is read in place
            X = with_gaps(np.atleast_2d(X))
        matrix, cols = like_fitted(X, self.labels, len(self.is_used), self.indicators, how)
        if not (is_used := self.is_used[cols]).all():
            matrix = matrix.part(cols=is_used).with_metadata(reading=matrix.reading)
        return Rows(matrix, np.cumsum(self.is_used)[cols[is_used]] - 1, takes_gaps)

    def scores(self, rows: Rows) -> Array:
        """A row that is wholly missing gives NaN."""
        duals = self.components if self.metric is None else self.components @ self.metric.matrix
        duals = (duals.conj() / self.scale).T.astype(self.components.dtype)
        absent = np.delete(np.arange(len(duals)), rows.places)
        try:
            scores = _product(rows.matrix, self.mean[rows.places], duals[rows.places])
        except InputError:
            if not rows.takes_gaps or rows.matrix.traits.sparse:
                raise
            scores = self._completed(rows, duals[rows.places])
        scores -= self.mean[absent] @ duals[absent]
        return scores

    def expected(self, rows: Rows) -> Array:
        """The entries, and their expected values in the gaps."""
        return np.asarray(self._completed(rows, None) + self.mean[rows.places])

    def _completed(self, rows: Rows, duals: Array | None) -> Array:
        """By the probabilistic model that has these variances, and the rest as its noise."""
        n, places = len(self.mean), rows.places
        rank = min(len(self.variances), n - 1)
        unit = self.variances[0] or 1.0
        noise = max((self.total - self.variances[:rank].sum()) / (n - rank) / unit, _LEAST_NOISE)
        lengths = np.sqrt(np.maximum(self.variances[:rank] / unit - noise, 0))
        roots = np.ones(n) if self.metric is None else np.sqrt(self.metric.diagonal)
        loadings = (lengths[:, None] * self.components[:rank] * roots)[:, places]
        model = Model(loadings, np.zeros(len(places)), noise)
        factors = (roots / self.scale / np.sqrt(unit))[places]
        ones = np.ones(rows.matrix.shape[0])
        entries = Entries(
            matrix=rows.matrix, origin=self.mean[places], factors=factors, weights=ones
        )
        of_band = functools.partial(_of_band, model, factors, duals)
        found = np.concatenate(entries.reduced(of_band, rank, operator.add))
        return found if duals is None else found.astype(np.result_type(rows.matrix.dtype, duals))


def _of_band(model: Model, factors: Array, duals: Array | None, band: Band) -> list[Array]:
    require_no_inf(band.x)
    x, counts = band.x.astype(np.result_type(band.x, model.loadings)), band.mask.sum(axis=1)
    partial = (counts > 0) & (counts < x.shape[1])
    if len(model.loadings):
        x[partial] = model.completed(x[partial], band.mask[partial])
    x[counts == 0] = np.nan
    x /= factors
    return [x if duals is None else x @ duals]


def _product(matrix: Matrix, mean: Array, weights: Array) -> Array:
    """The mean cancels entry by entry, or else in a product of double precision."""
    dtype = np.result_type(matrix.dtype, weights)
    if matrix.traits.sparse:
        weights = weights.astype(np.result_type(dtype, float))
    return centred(matrix, mean, None, None).matmat(weights).astype(dtype, copy=False)
