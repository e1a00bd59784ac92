"""`KernelPCA`: the leading eigenvectors of the centred kernel, by block Lanczos."""

import warnings
from typing import Any, Self

import numpy as np
import sklearn.decomposition
from sklearn.utils.validation import check_is_fitted, validate_data

from sublinalg import AccuracyWarning, InputError, Report, linalg
from sublinalg.protocols import Array
from sublinalg_pca.embedding import Embedding, embedding
from sublinalg_sklearn._conventions import FLOATS, is_sparse, require_no_mask, seed
from sublinalg_sklearn._kernel_ridge import KernelRidge
from sublinalg_sklearn._kernel_tiles import (
    SMALL,
    KernelTiles,
    budget_of,
    kernel_of,
    kernel_times,
    precisions,
)

_TOL, _SMALL_TOL = 1e-4, 1e-9  # what single precision gives with room to spare, and double
_AIM = 0.8  # of `tol`; the rest is for rounding, since errors add in squares
_ZERO, _NEGATIVE = 1e-12, -1e-5  # of the largest eigenvalue, as in scikit-learn


class KernelPCA(sklearn.decomposition.KernelPCA):
    """scikit-learn's `KernelPCA`, which states the error of its scores and has no solver to choose.

    Half of the kernel is computed once if `memory` holds it, and the rest in each of some ten
    steps. Above 4096 samples it is in single precision, where 256 rows in double show that this
    will do. `n_components=None` takes all, and needs the dense kernel several times over.

    Args:
        n_components: As in scikit-learn, and so is every argument that is not named here.
            `eigen_solver`, `max_iter`, `iterated_power` and `n_jobs` are ignored.
        tol: The relative error of the training samples' scores, up to rotation. 0 stands for 1e-9
            up to 4096 samples, and for 1e-4 beyond.
        memory: The most of the kernel to hold; by default half of the machine's memory.
        random_state: Chooses the start, and so changes the fit only within `tol`.

    Attributes:
        eigenvalues_, eigenvectors_, X_fit_, gamma_: As in scikit-learn.
        report_: Its `error` is that of the scores. Above `tol`, there is a warning.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        random_state: Any = None,
        copy_X: bool = True,
        n_jobs: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.kernel, self.gamma, self.degree = (
            n_components,
            kernel,
            gamma,
            degree,
        )
        self.coef0, self.kernel_params, self.alpha = coef0, kernel_params, alpha
        self.fit_inverse_transform, self.eigen_solver = fit_inverse_transform, eigen_solver
        self.tol, self.max_iter, self.iterated_power = tol, max_iter, iterated_power
        self.remove_zero_eig, self.random_state = remove_zero_eig, random_state
        self.copy_X, self.n_jobs, self.memory = copy_X, n_jobs, memory

    def fit(self, X: Any, y: object = None) -> Self:
        """Find the components of the rows of X, dense or sparse. `y` is ignored."""
        self._validate_params()
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise InputError("Cannot fit_inverse_transform with a precomputed kernel.")
        require_no_mask(X=X)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, copy=self.copy_X)
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        self._kernel, self.X_fit_ = kernel_of(self, X, self.gamma_), X
        values, vectors, *_ = self._embedded(X)
        if values.min() < _NEGATIVE * values.max():
            raise InputError(
                f"The centred kernel has the eigenvalue {values.min():.3g} among these components, "
                "so it is not positive semidefinite. Ask for fewer, or use another kernel."
            )
        values = np.where(values > _ZERO * values.max(), values, 0)
        kept = (values > 0) | (self.n_components is not None and not self.remove_zero_eig)
        self.eigenvalues_: Array = values[kept].astype(X.dtype)
        self.eigenvectors_: Array = vectors[:, kept].astype(X.dtype)
        weights = (vectors - vectors.mean(axis=0)) / np.sqrt(np.where(values > 0, values, np.inf))
        self._weights = weights[:, kept]
        if self.fit_inverse_transform:
            shared = {key: getattr(self, key) for key in ("kernel", "degree", "coef0", "memory")}
            back = KernelRidge(
                self.alpha, gamma=self.gamma_, kernel_params=self.kernel_params, **shared
            )
            self._back = back.fit(self._scores(), X.toarray() if is_sparse(X) else X)
            self.dual_coef_, self.X_transformed_fit_ = back.dual_coef_, back.X_fit_
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """`fit(X).transform(X)` at no further cost."""
        return self.fit(X)._scores()

    def transform(self, X: Any) -> Array:
        """The scores of X. If precomputed, X is the kernel against the training samples."""
        check_is_fitted(self)
        require_no_mask(X=X)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        scores = kernel_times(self._kernel, X, self.X_fit_, self._weights)
        return np.asarray(scores - self._means @ self._weights, X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """Samples with about these scores, by the `KernelRidge` of `fit_inverse_transform`."""
        if not self.fit_inverse_transform:
            return np.asarray(super().inverse_transform(X))  # which refuses
        check_is_fitted(self)
        return self._back.predict(X)

    def _scores(self) -> Array:
        return np.asarray(self.eigenvectors_ * np.sqrt(self.eigenvalues_))

    def _embedded(self, X: Any) -> Embedding:
        n, memory, entries = X.shape[0], budget_of(self.memory), 0
        rank, tol = min(self.n_components or n, n), self.tol or (_TOL if n > SMALL else _SMALL_TOL)
        if 8 * rank >= n and 8 * 8 * n * n > memory:
            raise InputError(f"{rank} components of {n} samples need more `memory`. Ask for fewer.")
        rng = np.random.default_rng(seed(self.random_state))
        for dtype in precisions(self._kernel, n, tol):
            tiles = KernelTiles(self._kernel, X, dtype, memory)
            found, self._means = _leading(tiles, rank, tol, rng)
            entries += tiles.entries_read
            del tiles  # before the next ones take their memory
            if found.error <= tol:
                break
        if not (converged := found.error <= (self.tol or _TOL)):
            message = f"The scores may have a relative error of {found.error:.1e}. Raise `tol`."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        self.report_ = Report(
            error=found.error,
            check="residual",
            converged=converged,
            method="lanczos",
            entries_read=entries,
            tol=float(self.tol or _TOL),
            memory=memory,
        )
        return found


def _leading(tiles: KernelTiles, rank: int, tol: float, rng: Any) -> tuple[Embedding, Array]:
    """With the kernel's column means."""

    def centred(x: Array) -> Array:
        image = tiles.product(x - x.mean(axis=0))
        return np.asarray(image - image.mean(axis=0))

    means = tiles.product(np.full((tiles.n, 1), 1 / tiles.n))[:, 0]
    eps, scale = float(np.finfo(tiles.dtype).eps), abs(means.sum())
    if tiles.dtype != np.float64:  # its rounding is measured below, so the floor may be low
        eps, scale = eps / linalg.Rounding.LEAST, 0
    found = embedding(centred, tiles.n, rank, tol=_AIM * tol, eps=eps, rng=rng, scale=scale)
    x = found.vectors - found.vectors.mean(axis=0)
    seen = found.error_from(tiles.rounding(x, x * found.values, rng, centred=True))
    return found._replace(error=max(found.error, seen)), means
