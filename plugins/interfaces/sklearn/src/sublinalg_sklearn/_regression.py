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
from sublinalg_sklearn._conventions import FLOATS, doubt_indices, require_no_mask, seed, validated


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
        _Model(self.alpha, self.fit_intercept)
        require_no_mask(X=X, y=y, sample_weight=sample_weight)
        doubt_indices(X, y=y, sample_weight=sample_weight)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=FLOATS, multi_output=True, y_numeric=True
        )
        y = check_array(y, dtype=FLOATS, ensure_2d=False, input_name="y")
        model = regress(
            X,
            y=y,
            weights=_weights(sample_weight, len(y)),
            intercept=bool(self.fit_intercept),
            ridge=self.alpha,
            tol=self.tol,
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
    if not weights.any():
        raise InputError("Every sample weight is zero. Give at least one that is positive.")
    return weights
