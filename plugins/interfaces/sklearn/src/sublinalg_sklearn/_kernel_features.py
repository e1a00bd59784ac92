"""`KernelFeatures`: the counterpart of `Nystroem`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from sublinalg import InputError, approximate
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import FLOATS, Size, batches, is_sparse, require_no_mask, seed
from sublinalg_sklearn._kernel import Kernel, KernelOptions

_DEFAULT_COMPONENTS = 100  # as in scikit-learn's Nystroem


class KernelFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Features whose inner products approximate a kernel, by randomly pivoted Cholesky.

    This is the Nystrom map z(x) = L^-1 k(S, x), where L L^T = k(S, S). Each landmark in S is drawn
    in proportion to what the earlier ones leave unexplained, so small clusters get their share
    and duplicates get none. The fit evaluates about n (n_components + 32) kernel entries, and
    the check more. A kernel that is seen not to be positive semidefinite raises `InputError`.

    Args:
        kernel: A name from `sklearn.metrics.pairwise_kernels`, "precomputed", a function of two
            samples, a kernel object from `sklearn.gaussian_process.kernels`, or a kernel of
            `kernel_matrix`.
        gamma: As for `Nystroem`.
        coef0: As for `Nystroem`.
        degree: As for `Nystroem`.
        kernel_params: As for `Nystroem`.
        n_jobs: As for `Nystroem`.
        n_components: The number of features, by default 100 and at most the number of samples.
            Those beyond the kernel's numerical rank are zero. With `tol` a cap, by default none.
        tol: Take landmarks until the kernel matrix of X has this relative Frobenius error.
        check: As for `sublinalg.approximate`. "auto" is "full" up to 4096 samples, but
            "sampled" for a function of two samples.
        memory: As for `sublinalg.approximate`.
        random_state: An integer, a `RandomState`, a `Generator` or None.

    Attributes:
        components_, component_indices_: The landmarks, and their rows in X.
        cholesky_: L, in double precision.
        trace_error_: The trace of K - Z Z^T on X, a certain bound on its Frobenius norm.
        n_components_: The number of features.
        report_: The `sublinalg.Report` of the fit.
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: Mapping[str, Any] | None = None,
        n_components: int | None = None,
        tol: float | None = None,
        check: Any = "auto",
        memory: int | str | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.tol = tol
        self.check = check
        self.memory = memory
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: object = None) -> Self:
        """Choose landmarks among the rows of X, dense or sparse. `y` is ignored."""
        self._fit(self._validated(X, reset=True))
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """`fit(X).transform(X)` at no further cost, since the fit has found those features."""
        X = self._validated(X, reset=True)
        factor = self._fit(X)
        features = np.zeros((len(factor), self.n_components_), X.dtype, order="F")
        features[:, : factor.shape[1]] = factor
        return features

    def transform(self, X: Any) -> Array:
        """The features of X. If precomputed, X is the kernel against all the training samples."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        rank = len(self.cholesky_)
        features = np.zeros((X.shape[0], self.n_components_), X.dtype, order="F")
        if rank == 0:
            return features
        copied = 0 if is_sparse(X) else X.shape[1]
        for rows in batches(X.shape[0], rank + copied):
            if self._kernel is None:
                block = X[rows][:, self.component_indices_]
                block = block.toarray() if is_sparse(block) else block
            else:
                block = self._kernel.between(X[rows], self.components_, self.n_jobs)
            solved = scipy.linalg.solve_triangular(self.cholesky_, block.T, lower=True)
            features[rows, :rank] = solved.T
        return features

    def _validated(self, X: Any, *, reset: bool) -> Any:
        require_no_mask(X=X)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=reset)
        if self.kernel == "chi2":
            check_non_negative(X, "the chi2 kernel")
        return X

    def _fit(self, X: Any) -> Array:
        size = Size(self.n_components, self.tol)
        chosen = KernelOptions(
            kernel=self.kernel,
            gamma=self.gamma,
            coef0=self.coef0,
            degree=self.degree,
            kernel_params=self.kernel_params,
        )
        kernel: Kernel | None = Kernel.near(X, chosen)
        n = X.shape[0]
        if self.kernel == "precomputed":
            kernel = None
            if X.shape[1] != n:
                raise InputError(
                    f"A precomputed kernel must be square, not {n} x {X.shape[1]}. "
                    "Give the kernel of the training samples with themselves."
                )
        is_costly = kernel is not None and kernel.is_called_by_pairs
        result: Any = approximate(
            X if kernel is None else kernel.matrix(X, self.n_jobs),
            rank=size.rank(_DEFAULT_COMPONENTS, n),
            tol=self.tol,
            algorithm={"name": "pivoted-cholesky"} | ({"block_size": 8} if is_costly else {}),
            check="sampled" if is_costly and self.check == "auto" else self.check,
            rng=seed(self.random_state),
            memory=self.memory,
        )
        factor: Array = result.factor
        self._kernel = kernel
        self.component_indices_: Array = np.array(result.pivots)
        self.components_ = X[self.component_indices_]
        self.cholesky_: Array = np.asfortranarray(factor[self.component_indices_], np.float64)
        self.trace_error_ = result.trace_error
        self.n_components_: int = min(size.width(_DEFAULT_COMPONENTS, result.rank), n)
        self._n_features_out = self.n_components_
        self.report_ = result.report
        return factor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.kernel != "chi2"
        tags.input_tags.positive_only = self.kernel == "chi2"
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
