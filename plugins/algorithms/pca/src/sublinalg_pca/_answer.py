"""The components of complete data, from the SVD of its standardized view."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from sublinalg import LowRank, linalg, passes
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg.tasks import Solved
from sublinalg_pca._gaps import Present
from sublinalg_pca._standardize import Standardized

_MOST_MOMENT_ERROR = 1e-2  # it would show in a plot of the shares
_ROUNDED_MOMENTS = linalg.Rounding.STALLED * float(np.finfo(float).eps)


@attrs.frozen(kw_only=True, eq=False)
class Answer:
    present: Present
    columns: Standardized
    solved: Solved
    count: int
    """The components to keep of those that were solved for."""
    is_fixed: bool
    """Whether so many are wanted even if they explain nothing."""
    short_of: float | None
    """The share that was asked, if they explain less."""
    norm: float
    moment_error: float
    scores: Any

    @property
    def values(self) -> Array:
        return self.solved.approximation.svd(copy=False)[1].astype(float)

    @property
    def estimate(self) -> ErrorEstimate:
        assert self.solved.estimate is not None
        cut = linalg.norm(self.values[self.count :]) / (self.norm or 1)
        return attrs.evolve(self.solved.estimate, error=math.hypot(self.solved.estimate.error, cut))

    @property
    def described(self) -> dict[str, Any]:
        constant = int(np.count_nonzero(self.columns.is_constant))
        own = {"constant_columns": constant, "moment_error": self.moment_error or None}
        return self.solved.described | own

    @property
    def complaint(self) -> str | None:
        if missed := self.solved.value_complaint:
            return missed
        values, error = self.values[: self.count], self.columns.error
        if self.short_of:
            return shortfall(self.count, (linalg.norm(values) / self.norm) ** 2, self.short_of)
        # An error in the mean adds a component of its own.
        added = error * self.norm if error > _ROUNDED_MOMENTS else 0.0
        doubt = max(self.moment_error, added**2 / (values.min(initial=math.inf) ** 2 + added**2))
        if doubt > _MOST_MOMENT_ERROR:
            remedy = 'check="full" reads all.' if error else "Give an array."
            return f"The means and spreads are estimates, and may be {doubt:.0%} off. {remedy}"
        return None

    def fields(self) -> dict[str, Any]:
        """Of the result, for the rows and columns that are present."""
        values, columns = self.values, self.columns
        count = self.count if self.is_fixed else max(min(self.count, len(values)), 1)
        vh, scores = self.solved.approximation.svd(copy=False)[2][:count], self.scores[:, :count]
        vh, scores = completed(vh, count), _padded(scores, count)
        if columns.metric is not None:
            vh, scores = self._unweighted(np.asarray(vh), np.asarray(scores)), np.array(scores)
        if isinstance(vh, np.ndarray) and isinstance(scores, np.ndarray):  # lazy ones have signs
            scores *= linalg.fix_signs(vh := vh.copy("K"))
        squares = _padded(values[None, :count] ** 2, count)[0]
        return {
            "components": vh,
            "scores": scores,
            "explained_variance": squares / columns.totals.freedom,
            "total_variance": self.norm**2 / columns.totals.freedom,
            "mean": columns.mean,
            "scale": columns.scale,
            "totals": columns.totals,
        }

    def _unweighted(self, vh: Array, scores: Array) -> Array:
        """A column of next to no weight is regressed on the scores."""
        columns, values = self.columns, self.values[: len(vh)]
        assert columns.metric is not None
        components = columns.metric.unweighted(vh)
        if len(light := columns.metric.light) and len(values):
            duals = scores[:, : len(values)] / values**2
            duals = duals if columns.weights is None else duals * columns.weights[:, None]
            found = columns.plain.part(cols=light).rmatmat(duals)
            components[: len(values), light] = found.conj().T
        return components


def shortfall(count: int, share: float, wanted: float) -> str:
    return (
        f"{count} components explain {share:.1%} of the variance, below variance={wanted:g}. "
        "Raise `rank`."
    )


def scores_of(columns: Standardized, found: LowRank, count: int, affords_pass: bool) -> Any:
    """U S has the rows' weights in it, and for a wide matrix only comes near the scores."""
    u, values, vh = found.svd(copy=False)
    if columns.weights is not None:
        duals = np.asarray(vh[:count]).conj().T
        duals = duals if columns.metric is None else columns.metric.root @ duals
        return columns.plain.matmat(duals.astype(vh.dtype))
    if passes.is_wide(columns.matrix) and affords_pass and isinstance(vh, np.ndarray):
        return columns.matrix.matmat(vh[:count].conj().T)
    return u[:, :count] * values[:count]


def _padded(scores: Any, count: int) -> Any:
    lacking = count - scores.shape[1]
    return np.pad(scores, ((0, 0), (0, lacking))) if lacking else scores


def completed(vh: Any, count: int) -> Any:
    """With further orthonormal rows, which explain nothing, up to `count`."""
    found = len(vh)
    if found == count:
        return vh
    columns = np.zeros((vh.shape[1], count), vh.dtype, order="F")
    columns[:, :found] = np.asarray(vh).T
    # Householder's Q is orthonormal even where the columns are zero.
    rest = scipy.linalg.qr(columns, mode="economic")[0].T[found:]
    return np.vstack([np.asarray(vh), rest])
