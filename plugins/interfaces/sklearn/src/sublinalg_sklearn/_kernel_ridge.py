"""`KernelRidge`: the exact solution, by preconditioned conjugate gradients."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.linalg
import sklearn.kernel_ridge
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from sublinalg import AccuracyWarning, InputError, Report, linalg, options
from sublinalg.protocols import Array, Goal
from sublinalg.tasks import Argument
from sublinalg_cholesky import PivotedCholesky
from sublinalg_processes import IndefiniteError, conjugate_gradients
from sublinalg_sklearn._conventions import FLOATS, require_no_mask, seed
from sublinalg_sklearn._kernel_tiles import (
    SMALL,
    KernelTiles,
    budget_of,
    kernel_of,
    kernel_times,
    precisions,
)

_RANK_SHARE, _MOST_RANK = 1 / 8, 6000  # of the samples; beyond, it costs more than the steps saved
_PIVOTS_AT_ONCE = 256  # so that the elimination runs at the speed of a matrix product
_MOST_STEPS = 1000  # real kernels take under 100
_AIM = 0.8  # of `tol`; the rest is for rounding, since errors add in squares
_VECTORS = 10  # for each target, which the iteration and its products hold
_TOL = Argument(float, "", options.number(0, 1))


class KernelRidge(sklearn.kernel_ridge.KernelRidge):
    """scikit-learn's `KernelRidge`: it solves (K + alpha I) c = y, to a residual that it states.

    Up to 4096 samples that is by Cholesky's method. Beyond, it is by conjugate gradients for all
    targets in step, preconditioned by a randomly pivoted Cholesky factor (Diaz, Epperly, Frangella,
    Tropp and Webber, 2023). Half of the kernel is computed once if `memory` holds it, and the rest
    in each step. It is in single precision where 256 rows in double show that this will do.

    The steps grow in number as `alpha` falls, where the kernel's spectrum falls slowly. A kernel
    that is not positive semidefinite needs room for a dense solve.

    Args:
        alpha: As in scikit-learn, and so are `kernel`, `gamma`, `degree`, `coef0` and
            `kernel_params`.
        tol: The residual to reach, relative to each target. It bounds the error of the predictions
            for the training samples.
        memory: The most to allocate; by default half of the machine's memory.
        random_state: Chooses the preconditioner, and so changes the fit only within `tol`.

    Attributes:
        dual_coef_, X_fit_: As in scikit-learn.
        report_: Its `error` is the largest relative residual. Above `tol`, there is a warning.
    """

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        tol: float = 1e-4,
        memory: int | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alpha, self.kernel, self.gamma, self.degree = alpha, kernel, gamma, degree
        self.coef0, self.kernel_params = coef0, kernel_params
        self.tol, self.memory, self.random_state = tol, memory, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one or several targets to the rows of X, dense or sparse."""
        self._validate_params()
        require_no_mask(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=FLOATS, multi_output=True, y_numeric=True
        )
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64)
        roots, b = np.sqrt(weights.clip(0))[:, None], y.reshape(len(y), -1).astype(float)
        alphas, tol = np.ravel(self.alpha).astype(float), _TOL.read("tol", self.tol) or 0.0
        if len(alphas) not in (1, b.shape[1]) or not (alphas >= 0).all() or (weights < 0).any():
            raise InputError("Give one alpha, or one for each target. None, and no weight, is < 0.")
        self._kernel, alphas = kernel_of(self, X, self.gamma), np.resize(alphas, b.shape[1])
        memory, rng = budget_of(self.memory), np.random.default_rng(seed(self.random_state))
        entries, b = 0, roots * b
        for dtype in precisions(self._kernel, len(b), tol):
            system = _System(KernelTiles(self._kernel, X, dtype, memory), roots, rng)
            x, method = system.solved(b, alphas, tol)
            error = system.residual(x, b, alphas)
            entries += system.tiles.entries_read
            del system  # before the next one takes its memory
            if error <= tol:
                break
        else:
            warnings.warn(
                f"The residual is {error:.1e}, above tol={tol:g}. Raise `alpha` or `tol`.",
                AccuracyWarning,
                stacklevel=2,
            )
        self.X_fit_, self.dual_coef_ = X, (roots * x).reshape(y.shape)
        found = {"error": error, "converged": error <= tol, "entries_read": entries}
        self.report_ = Report(check="residual", method=method, tol=tol, memory=memory, **found)  # type: ignore[arg-type]
        return self

    def predict(self, X: Any) -> Array:
        """The targets for X. If precomputed, X is the kernel against the training samples."""
        check_is_fitted(self)
        require_no_mask(X=X)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        weights = self.dual_coef_.reshape(len(self.dual_coef_), -1)
        found = kernel_times(self._kernel, X, self.X_fit_, weights)
        return found.reshape(-1, *self.dual_coef_.shape[1:])


class _System:
    """S K S + alpha I, where S has the square roots of the weights."""

    def __init__(self, tiles: KernelTiles, roots: Array, rng: np.random.Generator) -> None:
        self.tiles, self._roots, self._rng = tiles, roots, rng

    def solved(self, b: Array, alphas: Array, tol: float) -> tuple[Array, str]:
        tiles = self.tiles
        fits = 3 * 8 * tiles.n**2 <= tiles.room and tiles.dtype == np.float64
        if not (fits and (tiles.n <= SMALL or not alphas.all())):
            try:
                return self._iterated(b, alphas, tol), "conjugate-gradients"
            except (IndefiniteError, InputError) as fault:
                if tiles.dtype != np.float64:  # its rounding may be to blame
                    return np.zeros(b.shape), ""
                if not fits:
                    raise InputError(f"{fault} A dense solve would need more `memory`.") from None
        x, kernel = np.empty(b.shape), tiles.dense()
        kernel *= self._roots
        kernel *= self._roots.T
        for alpha in np.unique(alphas):
            x[:, alphas == alpha] = _dense_solve(kernel, alpha, b[:, alphas == alpha])
        return x, "dense"

    def residual(self, x: Array, b: Array, alphas: Array) -> float:
        """From a product of its own, since the iteration's recurrence drifts."""
        image = self.tiles.product(self._roots * x)
        rounding = self.tiles.rounding(self._roots * x, image, self._rng) * self._roots.max()
        sizes = np.hypot(linalg.column_norms(b - self._roots * image - alphas * x), rounding)
        return float((sizes / np.where(norms := linalg.column_norms(b), norms, 1)).max())

    def _iterated(self, b: Array, alphas: Array, tol: float) -> Array:
        tiles, x = self.tiles, np.empty(b.shape)
        tiles.room -= _VECTORS * b.nbytes
        preconditioner = self._preconditioner()
        for alpha in np.unique(alphas):
            some = b[:, alphas == alpha]
            aims, product = (
                _AIM * tol * linalg.column_norms(some),
                functools.partial(self._times, alpha),
            )
            x[:, alphas == alpha] = conjugate_gradients(
                product, preconditioner(alpha), some, aims, _MOST_STEPS
            )
        return x

    def _times(self, alpha: float, x: Array) -> Array:
        return np.asarray(self._roots * self.tiles.product(self._roots * x) + alpha * x)

    def _preconditioner(self) -> Callable[[float], Callable[[Array], Array]]:
        """For each alpha, a multiple of (F F^T + shift I)^-1, by Woodbury's identity."""
        tiles, roots = self.tiles, self._roots[:, 0]
        rank = min(_RANK_SHARE * tiles.n, _MOST_RANK)
        per_rank = tiles.dtype.itemsize * (tiles.n + 2 * rank)
        rank = max(int(min(rank, 2 / 3 * tiles.room / per_rank)), 1)
        tiles.room -= int(rank * per_rank)
        matrix = tiles.matrix().affine(row_scales=roots, col_scales=roots)
        goal = Goal(rank=rank, tol=None, max_rank=rank)
        found = PivotedCholesky(block_size=_PIVOTS_AT_ONCE).approximate(matrix, goal, self._rng)
        factor = found.factor
        if found.rank == 0:
            return lambda alpha: np.copy
        gram = scipy.linalg.get_blas_funcs("syrk", (factor,))(1, factor, trans=1)
        # What the factor leaves acts as more ridge. The identity cancels down to the rounding.
        rounding = linalg.Rounding.LEAST * np.finfo(tiles.dtype).eps * linalg.norm(gram)

        def for_alpha(alpha: float) -> Callable[[Array], Array]:
            inner = gram.copy("F")
            inner[np.diag_indices(len(gram))] += alpha + max(found.trace_error / tiles.n, rounding)
            triangle = scipy.linalg.cho_factor(inner, overwrite_a=True, check_finite=False)

            def inverse(x: Array) -> Array:
                along = linalg.adjoint_multiply(factor, x.astype(tiles.dtype))
                along = scipy.linalg.cho_solve(triangle, along, check_finite=False)
                return np.asarray(x - linalg.multiply(factor, along))

            return inverse

        return for_alpha


def _dense_solve(kernel: Array, alpha: float, b: Array) -> Array:
    def shifted() -> Array:
        matrix = kernel.copy("F")
        matrix[np.diag_indices(len(b))] += alpha
        return matrix

    try:
        return np.asarray(
            scipy.linalg.cho_solve(scipy.linalg.cho_factor(shifted(), False, True), b)
        )
    except np.linalg.LinAlgError:  # singular or indefinite
        cutoff = len(b) * np.finfo(float).eps
        return np.asarray(scipy.linalg.lstsq(shifted(), b, cutoff, True, lapack_driver="gelsy")[0])
