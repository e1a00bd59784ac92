"""`SketchedRegression`: the counterpart of `LinearRegression` and `Ridge`."""

import numbers
from typing import Any, Self

import attrs
import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from sublinalg import InputError, options
from sublinalg.protocols import Array
from sublinalg_regression import regress
from sublinalg_sklearn._conventions import (
    FLOATS,
    doubt_indices,
    is_sparse,
    require_no_mask,
    seed,
    validated,
)
from sublinalg_sklearn._summary import Summary

_SUMMARY_WORK = 2**23  # rows times columns squared; about a millisecond
_NO_WEIGHT = "Every sample weight is zero. Give at least one that is positive."
_BATCH_ROWS = 4096  # so that a dense copy stays small, and the triangle is little of the work


@attrs.frozen
class _Model:
    alpha: float = attrs.field(validator=options.number())
    fit_intercept: bool = attrs.field(validator=options.boolean())

    def __attrs_post_init__(self) -> None:
        if self.alpha < 0:
            raise InputError(f"alpha must be 0 or more, not {self.alpha}.")


class SketchedRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimize `sum(w (y - X coef - intercept)^2) + alpha norm(coef)^2` by `regress`.

    Where several `coef` do so, it gives the shortest. A dense, tall X is not copied, and a
    sparse one stays sparse.

    Args:
        alpha: The penalty, as for `Ridge`, and one for all targets. 0 is `LinearRegression`.
        fit_intercept: Whether to fit one. It is not penalized.
        tol: Accept a residual of 1 + `tol` times the least, from about n_features / `tol` samples.
            Such a model predicts well, but has rough coefficients. None is full precision.
        solver: As for `sublinalg.lstsq`.
        check: As for `sublinalg.lstsq`.
        memory: As for `sublinalg.lstsq`.
        random_state: An integer, a `RandomState`, a `Generator` or None.

    Attributes:
        coef_: Of shape (n_features,), or (n_targets, n_features) for a 2-D `y`.
        intercept_: A number, or one for each target.
        rank_: The numerical rank of X, centred if there is an intercept.
        report_: The report of `regress`. Its residual is weighted.
    """

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        solver: Any = "auto",
        check: Any = "full",
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.solver = solver
        self.check = check
        self.memory = memory
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one or several targets. A weight of k counts as k copies of its sample."""
        X, y, weights = self._checked(X, y, sample_weight, reset=True)
        if weights is not None and not weights.any():
            raise InputError(_NO_WEIGHT)
        width = X.shape[1] + y.size // len(y)
        is_small = max(len(y), width) * width**2 <= _SUMMARY_WORK
        self._summary = _merged(Summary.empty(width), X, y, weights) if is_small else None
        return self._solved(X, y, weights, self.tol)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take in more samples. The model is that of `fit` on all so far, to rounding.

        It keeps a triangle with a side of n_features + n_targets, and does not use `tol`. It can
        continue from `fit` only if that was small, since a large one makes no such triangle.
        """
        is_first = not hasattr(self, "coef_")
        X, y, weights = self._checked(X, y, sample_weight, reset=is_first)
        d, width = X.shape[1], X.shape[1] + y.size // len(y)
        summary = Summary.empty(width) if is_first else getattr(self, "_summary", None)
        if summary is None:
            raise InputError(
                "This fit kept too little to be continued. Use partial_fit throughout."
            )
        if len(summary.mean) != width:
            raise InputError(f"y has {width - d} targets. Give {len(summary.mean) - d}, as before.")
        if not (summary := _merged(summary, X, y, weights)).weight:
            raise InputError(_NO_WEIGHT)
        rows, weights = summary.rows()
        targets = rows[:, d] if y.ndim == 1 else rows[:, d:]
        self._solved(rows[:, :d].astype(X.dtype), targets, weights, None)._summary = summary
        return self

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, *, reset: bool
    ) -> tuple[Any, Array, Array | None]:
        _Model(self.alpha, self.fit_intercept)
        require_no_mask(X=X, y=y, sample_weight=sample_weight)
        doubt_indices(X, y=y, sample_weight=sample_weight)
        how = {"accept_sparse": "csr", "dtype": FLOATS, "multi_output": True, "y_numeric": True}
        X, y = validate_data(self, X, y, reset=reset, **how)
        y = check_array(y, dtype=FLOATS, ensure_2d=False, input_name="y")
        return X, y, _weights(sample_weight, len(y))

    def _solved(self, X: Any, y: Array, weights: Array | None, tol: float | None) -> Self:
        model = regress(
            X,
            y=y,
            weights=weights,
            intercept=bool(self.fit_intercept),
            ridge=self.alpha,
            tol=tol,
            standard_errors=False,
            solver=self.solver,
            check=self.check,
            rng=seed(self.random_state),
            memory=self.memory,
        )
        self.coef_: Array = np.ascontiguousarray(model.coef.T, X.dtype)
        self.intercept_ = model.intercept.astype(X.dtype)
        self.rank_ = max(model.report.rank - bool(self.fit_intercept), 0)
        self.report_ = model.report
        return self

    def predict(self, X: Any) -> Array:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self)
        return np.asarray(validated(self, X, reset=False) @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _merged(summary: Summary, X: Any, y: Array, weights: Array | None) -> Summary:
    weights = np.ones(len(y)) if weights is None else weights
    height = max(_BATCH_ROWS, 2 * len(summary.mean))
    for run in (slice(top, top + height) for top in range(0, len(y), height)):
        rows = np.column_stack([X[run].toarray() if is_sparse(X) else X[run], y[run]])
        summary = summary.merged(rows, weights[run])
    return summary


def _weights(sample_weight: Any, count: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    weights: Array = check_array(
        sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise InputError(
            f"sample_weight has shape {weights.shape}. Give one number for each of {count} samples."
        )
    if weights.min() < 0:
        raise InputError(f"sample_weight[{weights.argmin()}] is negative. Give weights >= 0.")
    return weights
