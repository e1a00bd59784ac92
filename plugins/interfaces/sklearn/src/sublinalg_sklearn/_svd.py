"""`LowRankSVD`: the counterpart of `TruncatedSVD`."""

from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.extmath import svd_flip
from sklearn.utils.sparsefuncs import mean_variance_axis
from sklearn.utils.validation import check_is_fitted

from sublinalg import InputError, approximate, as_matrix
from sublinalg.protocols import Array
from sublinalg_columns import moments_of
from sublinalg_sklearn._conventions import FLOATS, Size, is_sparse, require_no_mask, seed, validated

_DEFAULT_COMPONENTS = 2  # as in scikit-learn's TruncatedSVD


class LowRankSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project onto the leading right singular vectors of X, which is not centred.

    The vectors and values are those of `sublinalg.approximate`. Projecting X onto them loses no
    more than that approximation does, so `report_.error` covers `inverse_transform(transform(X))`.
    On top of what the report counts, validation, the projection and the variances read all of X.

    Args:
        n_components: How many to keep; by default 2. With `tol` a cap, by default none. Those
            beyond the rank of X are orthonormal too, and have singular value 0.
        tol: Keep as few components as give this relative Frobenius error.
        value_tol: As for `sublinalg.approximate`.
        algorithm: As for `sublinalg.approximate`.
        check: As for `sublinalg.approximate`.
        memory: As for `sublinalg.approximate`.
        random_state: An integer, a `RandomState`, a `Generator` or None.

    Attributes:
        components_: Orthonormal rows, each with its largest entry positive.
        singular_values_, explained_variance_, explained_variance_ratio_: One for each component.
        n_components_: Their number.
        report_: The `sublinalg.Report` of the fit.
    """

    value_tol: float | None = None  # for those that were pickled without it

    def __init__(
        self,
        n_components: int | None = None,
        *,
        tol: float | None = None,
        value_tol: float | None = None,
        algorithm: Any = "auto",
        check: Any = "full",
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.tol = tol
        self.value_tol = value_tol
        self.algorithm = algorithm
        self.check = check
        self.memory = memory
        self.random_state = random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Find the components of X, dense or sparse. `y` is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """`fit(X).transform(X)`, with one product fewer."""
        return self._fit(X)

    def transform(self, X: Any) -> Array:
        """The coordinates `X @ components_.T`."""
        check_is_fitted(self)
        return np.asarray(validated(self, X, reset=False) @ self.components_.T)

    def inverse_transform(self, X: Any) -> Array:
        """The dense samples that have these coordinates."""
        check_is_fitted(self)
        require_no_mask(X=X)
        X = check_array(X, dtype=FLOATS)
        if X.shape[1] != self.n_components_:
            raise InputError(
                f"X has {X.shape[1]} columns. Give one for each of {self.n_components_} components."
            )
        return np.asarray(X @ self.components_)

    def _fit(self, X: Any) -> Array:
        size = Size(self.n_components, self.tol)
        X = validated(self, X, reset=True)
        size.require_at_most(X.shape[1])
        default = min(_DEFAULT_COMPONENTS, X.shape[1])
        result = approximate(
            X,
            rank=size.rank(default, min(X.shape)),
            tol=self.tol,
            value_tol=self.value_tol,
            algorithm=self.algorithm,
            check=self.check,
            rng=seed(self.random_state),
            memory=self.memory,
        )
        _, values, vh = result.svd(copy=False)
        width = size.width(default, len(values))
        self.components_: Array = svd_flip(None, _completed(vh, width), u_based_decision=False)[1]
        self.singular_values_ = np.pad(values, (0, width - len(values)))
        self.n_components_ = self._n_features_out = width
        self.report_ = result.report

        coordinates: Array = X @ self.components_.T
        variances, total = _variances(coordinates), _variances(X).sum()
        self.explained_variance_ = variances.astype(X.dtype)
        self.explained_variance_ratio_ = (variances / (total or 1)).astype(X.dtype)
        return coordinates

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _completed(vh: Array, count: int) -> Array:
    """A new array of `count` orthonormal rows that starts with those of `vh`."""
    rows = np.zeros((count, vh.shape[1]), vh.dtype)
    rows[: len(vh)] = vh
    if len(vh) < count:
        # Householder's Q is orthonormal even where the columns are zero.
        rows[len(vh) :] = scipy.linalg.qr(rows.T, mode="economic")[0].T[len(vh) :]
    return rows


def _variances(X: Any) -> Array:
    """Of each column, summed in double precision and without a dense copy of X."""
    if is_sparse(X):
        merged = X.astype(np.float64)
        merged.sum_duplicates()
        return np.asarray(mean_variance_axis(merged, axis=0)[1])
    return np.asarray(moments_of(as_matrix(X)).norms ** 2 / len(X))
