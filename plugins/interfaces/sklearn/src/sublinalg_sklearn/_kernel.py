"""scikit-learn's kernels, a block at a time."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import sklearn
from attrs.validators import optional
from sklearn.metrics.pairwise import pairwise_kernels

from sublinalg import InputError, Matrix, linalg, options
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import batches, is_sparse
from sublinalg_sklearn.kernels import ProfileKernel, is_profile

_SEMIDEFINITE = ("chi2", "cosine", "laplacian", "linear", "poly", "polynomial", "rbf")
_INDEFINITE = ("additive_chi2", "sigmoid")
_BLOCK_ENTRIES = 2**20  # enough to outweigh scikit-learn's validation of each call
_PARALLEL_FROM = 2**16  # entries; below this, starting the jobs takes longer than the work


def _callable(kernel: Any) -> Any:
    return ProfileKernel(kernel) if is_profile(kernel) else kernel


@attrs.frozen(kw_only=True)
class KernelOptions:
    """The arguments that `Nystroem` has for its kernel."""

    kernel: Any = attrs.field(converter=_callable)
    gamma: float | None = attrs.field(validator=optional(options.number(above=0)))
    coef0: float | None = attrs.field(validator=optional(options.number()))
    degree: float | None = attrs.field(validator=optional(options.number(above=0)))
    kernel_params: Mapping[str, Any] | None

    @kernel.validator
    def _is_semidefinite(self, attribute: Any, kernel: Any) -> None:
        if kernel in _INDEFINITE:
            raise InputError(
                f"The {kernel} kernel is not positive semidefinite, so no features have it as "
                f"their inner product. Use one of {', '.join(_SEMIDEFINITE)}."
            )
        if not callable(kernel):
            options.choice([*_SEMIDEFINITE, "precomputed"])(self, attribute, kernel)

    def keywords(self) -> dict[str, Any]:
        named = {"gamma": self.gamma, "coef0": self.coef0, "degree": self.degree}
        given = {name: value for name, value in named.items() if value is not None}
        if given and self.kernel not in _SEMIDEFINITE:
            raise InputError(
                f"{', '.join(given)} cannot apply to a callable or precomputed kernel. "
                "Pass a callable's arguments as kernel_params."
            )
        if not isinstance(self.kernel_params, Mapping | None):
            raise InputError(f"kernel_params must be a dict or None, not {self.kernel_params!r}.")
        return {**(self.kernel_params or {}), **given}


@attrs.frozen(eq=False)
class Kernel:
    """A kernel on rows of features, evaluated in double precision."""

    metric: Any
    keywords: dict[str, Any]
    origin: Array | None
    """The rbf kernel expands |x - y|^2, which cancels unless x and y are near the origin."""

    @staticmethod
    def near(X: Any, chosen: KernelOptions) -> "Kernel":
        movable = chosen.kernel == "rbf" and not is_sparse(X)
        origin = X.mean(axis=0, dtype=np.float64) if movable else None
        return Kernel(chosen.kernel, chosen.keywords(), origin)

    @property
    def is_called_by_pairs(self) -> bool:
        return callable(self.metric) and not hasattr(self.metric, "diag")

    def gamma(self, features: int) -> float:
        return float(self.keywords.get("gamma", 1 / features))

    def between(self, x: Any, y: Any, n_jobs: int | None) -> Array:
        """The block for two sets of validated samples."""
        if self.origin is not None and not is_sparse(x):
            return _rbf(x - self.origin, y - self.origin, self.gamma(x.shape[1]))
        x, y = x.astype(np.float64), y.astype(np.float64)
        if isinstance(self.metric, ProfileKernel) and (is_sparse(x) or is_sparse(y)):
            raise InputError(f"{self.metric!r} takes dense samples. Give X.toarray().")
        jobs = n_jobs if x.shape[0] * y.shape[0] >= _PARALLEL_FROM else 1
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            block = pairwise_kernels(
                x, y, self.metric, filter_params=True, n_jobs=jobs, **self.keywords
            )
        return np.asarray(block)

    def matrix(self, X: Any, n_jobs: int | None) -> Matrix:
        """The kernel of X with itself, evaluated on demand."""
        n = X.shape[0]
        copied = X.nnz // n if is_sparse(X) else X.shape[1]

        def block(rows: Array, cols: Array) -> Array:
            others = X[cols]
            parts = [
                self.between(X[rows[part]], others, n_jobs) for part in batches(len(rows), copied)
            ]
            return parts[0] if len(parts) == 1 else np.vstack(parts)

        @functools.cache
        def diagonal() -> Array:
            if self.is_called_by_pairs:
                rows = (X[[i]] if is_sparse(X) else X[i].astype(np.float64) for i in range(n))
                return np.array([self.metric(row, row, **self.keywords) for row in rows]).ravel()
            return np.ones(n)

        # With the diagonal, the sampled check sees every outlying sample.
        stationary = self.metric in ("chi2", "laplacian", "rbf")
        return Matrix.from_function(
            block,
            (n, n),
            dtype=np.float64,
            max_block=_BLOCK_ENTRIES,
            diagonal=diagonal if stationary or self.is_called_by_pairs else None,
        )


def _rbf(x: Array, y: Array, gamma: float) -> Array:
    """`rbf_kernel` without its validation, which takes far longer than a small block does."""
    exponents = linalg.multiply(x, 2 * gamma * y.T)
    exponents -= gamma * np.einsum("ij,ij->i", x, x)[:, None]
    exponents -= gamma * np.einsum("ij,ij->i", y, y)
    np.minimum(exponents, 0, out=exponents)
    return np.exp(exponents, out=exponents)
