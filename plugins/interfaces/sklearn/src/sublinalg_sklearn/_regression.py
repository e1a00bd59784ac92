"""`SketchedRegression`: the counterpart of `LinearRegression` and `Ridge`."""

import numbers
from typing import Any, Self

import attrs
import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from sublinalg import InputError, as_matrix, lstsq, options
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import FLOATS, is_sparse, require_no_mask, seed, validated
from sublinalg_sklearn._design import Design, Reflected, WithConstant


@attrs.frozen
class _Model:
    alpha: float = attrs.field(validator=options.number())
    fit_intercept: bool = attrs.field(validator=options.boolean())

    def __attrs_post_init__(self) -> None:
        if self.alpha < 0:
            raise InputError(f"alpha must be 0 or more, not {self.alpha}.")


class SketchedRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimize `sum(w (y - X coef - intercept)^2) + alpha norm(coef)^2` by `sublinalg.lstsq`.

    Where several `coef` do so, it gives the shortest. The solvers hold a dense square of side
    n_features, or all of an X with more features than samples, so they suit tall data with up to
    some thousands of features. A tall sparse X stays sparse. With an intercept or weights, a dense
    X is copied once, unless there is a `tol` or X is memory-mapped.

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
        report_: The report of `lstsq`. Its residual is weighted.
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
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=FLOATS, multi_output=True, y_numeric=True
        )
        y = check_array(y, dtype=X.dtype, ensure_2d=False, input_name="y")
        design = self._design(X, y.reshape(len(y), -1), _weights(sample_weight, len(y)))
        solution = lstsq(
            design.matrix,
            design.rhs,
            tol=self.tol,
            ridge=self.alpha,
            solver=self.solver,
            check=self.check,
            rng=seed(self.random_state),
            memory=self.memory,
        )
        coef, intercept = design.model(solution.x)
        self.coef_: Array = np.ascontiguousarray(coef[:, 0] if y.ndim == 1 else coef.T)
        self.intercept_ = intercept[0] if y.ndim == 1 else intercept
        self.rank_ = design.rank(solution.report.rank)
        self.report_ = solution.report
        return self

    def predict(self, X: Any) -> Array:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self)
        return np.asarray(validated(self, X, reset=False) @ self.coef_.T + self.intercept_)

    def _design(self, X: Any, y: Array, weights: Array | None) -> Design:
        # The full-precision solvers make many passes, which are fastest over an array.
        lazy = self.tol is not None or (not is_sparse(X) and as_matrix(X).traits.stored)
        if not self.fit_intercept:
            return Design(X, y, weights, lazy=lazy)
        if X.shape[0] > X.shape[1]:
            return WithConstant(X, y, weights, self.alpha, lazy=lazy)
        return Reflected(X, y, weights)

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
