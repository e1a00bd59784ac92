"""`GaussianProcess`: the counterpart of `GaussianProcessRegressor`."""

import math
import warnings
from typing import Any, Self, cast

import attrs
import numpy as np
from attrs.validators import optional
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sublinalg import AccuracyWarning, InputError, memory_limit, options
from sublinalg.protocols import Array
from sublinalg_processes import covariances
from sublinalg_sklearn._conventions import doubt_indices, require_no_mask, seed
from sublinalg_sklearn._process_model import Model, between
from sublinalg_sklearn._process_search import Objective, searched
from sublinalg_sklearn.kernels import ProfileKernel, is_profile


@attrs.frozen
class _Settings:
    n_restarts_optimizer: int = attrs.field(validator=options.integer(0))
    normalize_y: bool = attrs.field(validator=options.boolean())
    n_targets: int | None = attrs.field(validator=optional(options.integer(1)))
    metric: str = attrs.field(validator=options.choice(("euclidean", "haversine")))


class GaussianProcess(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian process regression, for up to hundreds of thousands of points.

    It takes the arguments of `GaussianProcessRegressor`, and three more. scikit-learn's standard
    kernels, their sums and their products are compiled; any other is called a block at a time.

    Args:
        kernel: From `sklearn.gaussian_process.kernels`. By default `ConstantKernel() * RBF()`.
            A kernel of `kernel_matrix` is taken as it is; `ProfileKernel` gives it a length to fit.
        alpha: The variance of the noise: one number, or one for each sample.
        optimizer: As for `GaussianProcessRegressor`. None keeps the kernel's parameters. Beyond
            1,000 points the default is Fisher scoring, as in `krige`.
        n_restarts_optimizer: Likewise.
        normalize_y: Likewise.
        copy_X_train: Likewise.
        n_targets: Likewise.
        random_state: For the restarts, and for the methods that sample, which take 0 for None.
        method: "auto", "dense", "state-space", "low-rank", "hss" or "iterative"; or a mapping of
            `name` and options. "auto" chooses anew for each value of the parameters.
        memory: The budget of a factorization, such as "2GB". By default half of the machine's.
        metric: "haversine" takes rows of latitude and longitude in degrees, and lengths in km.

    Attributes:
        kernel_: The kernel with its fitted parameters.
        log_marginal_likelihood_value_: At those parameters.
        likelihood_error_: About how far that may be off. Above 1, and a ten-thousandth of the
            value, `fit` gives an `AccuracyWarning`.
        shortfall_: After Fisher scoring, about how much higher it is at the true optimum. Above
            0.5, `fit` gives a `ConvergenceWarning`. Otherwise None.
        method_: The method that ran.
        X_train_, y_train_, alpha_: As for `GaussianProcessRegressor`. There is no `L_`.
    """

    metric = "euclidean"  # of those that were pickled without one

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: Any = 1e-10,
        optimizer: Any = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: Any = None,
        method: Any = "auto",
        memory: int | str | None = None,
        metric: str = "euclidean",
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.random_state = random_state
        self.method = method
        self.memory = memory
        self.metric = metric

    def fit(self, X: Any, y: Any) -> Self:
        """Find the kernel's most likely parameters, and condition on the data."""
        _Settings(self.n_restarts_optimizer, self.normalize_y, self.n_targets, self.metric)
        if self.optimizer not in (None, "fmin_l_bfgs_b") and not callable(self.optimizer):
            raise InputError(
                f'optimizer must be "fmin_l_bfgs_b", a function or None, not {self.optimizer!r}.'
            )
        kernel = clone(self._prior())
        method: Any = covariances.resolve(self.method)
        require_no_mask(X=X, y=y, alpha=self.alpha)
        doubt_indices(X, y=y, alpha=self.alpha)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_shaping(kernel))
        targets = np.asarray(y, float).reshape(len(y), -1)
        if self.n_targets not in (None, targets.shape[1]):
            raise InputError(f"y has {targets.shape[1]} targets, not n_targets={self.n_targets}.")
        centre, scale = _normalization(targets) if self.normalize_y else (0.0, 1.0)
        model = Model(
            kernel=kernel,
            X=X.copy() if self.copy_X_train else X,
            y=(targets - centre) / scale,
            alpha=_noise(self.alpha, len(y)),
            metric=self.metric,
            memory=memory_limit() if self.memory is None else options.size_in_bytes(self.memory),
            seed=_fixed_seed(self.random_state),
        )
        if self.metric == "haversine":
            model.between(X)  # which refuses other points and kernels, before any search
        if self.optimizer is not None and kernel.n_dims:
            rng = self.random_state
            rng = rng if isinstance(rng, np.random.Generator) else check_random_state(rng)
            posterior, shortfall = searched(
                model, method, self.optimizer, self.n_restarts_optimizer, rng
            )
        else:
            posterior, shortfall = method.factor(model), None
        self._posterior = cast(Any, posterior)
        self._method, self._centre, self._scale = method, centre, scale
        self.kernel_, self.X_train_ = self._posterior.model.kernel, model.X
        self.shortfall_: float | None = shortfall
        self.y_train_, self.alpha_ = model.y.reshape(y.shape), posterior.weights.reshape(y.shape)
        self.log_marginal_likelihood_value_: float = posterior.log_likelihood
        self.likelihood_error_: float = posterior.error
        self.method_: str = posterior.method
        _warn_by_error(posterior)
        return self

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """At these logarithms of the parameters, and its gradient if asked for.

        It is -inf if the covariance is not positive definite. `kernel_` is never changed.
        """
        check_is_fitted(self, "kernel_")
        if theta is None:
            if eval_gradient:
                raise InputError("A gradient needs `theta`. Give kernel_.theta.")
            return self.log_marginal_likelihood_value_

        def checked(theta: Array, sloped: bool) -> Any:
            return _warn_by_error(
                self._method.factor(self._posterior.model.at(theta, sloped=sloped))
            )

        found = Objective(checked)(np.asarray(theta, float), eval_gradient)
        return (-found[0], -found[1]) if eval_gradient else -found

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean at X, and the deviations or the covariance if asked; before `fit`, the prior's.

        Where exact deviations would take long, they come from the neighbours of each point, and
        are tested to be within half a percent. For "iterative" that is so beyond 16 points.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        is_fitted = hasattr(self, "kernel_")
        kernel = self.kernel_ if is_fitted else self._prior()
        require_no_mask(X=X)
        X = validate_data(self, X, reset=False, **_shaping(kernel))
        if return_cov:
            _require_room_for_covariance(len(X), len(self.X_train_) if is_fitted else 0)
        spread = None
        if return_cov:
            is_plain = self.metric == "euclidean"
            spread = kernel(X) if is_plain else between(kernel, X, metric=self.metric).to_dense()
        elif return_std:
            spread = np.array(kernel.diag(X), float)
        mean, scale = np.zeros((len(X), self.n_targets or 1)), 1.0
        if is_fitted:
            posterior, scale = self._posterior, self._scale
            cross = posterior.model.between(X, self.X_train_)
            mean = posterior.interpolate(X, posterior.model.y, posterior.weights)
            mean = mean * scale + self._centre
            if return_std:
                spread = np.maximum(posterior.variances(cross, spread), 0)
            elif return_cov:
                left, right = posterior.halves(cross.to_dense().T)
                spread = spread - left.T @ right
                spread = (spread + spread.T) / 2
        if spread is None:
            return _by_target(mean)
        spread = _by_target(spread[..., None] * np.broadcast_to(scale, mean.shape[1]) ** 2)
        return _by_target(mean), np.sqrt(spread) if return_std else spread

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draws at X, as columns. It forms their covariance, which limits X to some thousands."""
        is_generator = isinstance(random_state, np.random.Generator)
        rng = random_state if is_generator else check_random_state(random_state)
        mean, covariance = self.predict(X, return_cov=True)
        pairs = zip(
            mean.reshape(len(mean), -1).T, np.moveaxis(np.atleast_3d(covariance), 2, 0), strict=True
        )
        draws = np.stack([rng.multivariate_normal(*pair, n_samples).T for pair in pairs], axis=1)
        return draws[:, 0] if mean.ndim == 1 else draws

    def _prior(self) -> Any:
        if self.kernel is None:
            return ConstantKernel() * RBF()
        if is_profile(self.kernel):
            return ProfileKernel(self.kernel, 1.0, "fixed")
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                "kernel must come from sklearn.gaussian_process.kernels, or be one that "
                f"kernel_matrix takes, not {self.kernel!r}."
            )
        return self.kernel

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def _require_room_for_covariance(count: int, fitted: int) -> None:
    size = 3 * 8 * count * (count + fitted)  # the prior, its update and their difference
    if size > 2 * memory_limit():
        raise InputError(
            f"The covariance of {count:,} points takes about {size / 2**30:,.0f} GiB, more than "
            "this machine has. Take fewer at a time, or ask predict for return_std=True."
        )


def _shaping(kernel: Any) -> dict[str, Any]:
    is_numeric = kernel.requires_vector_input
    return {"dtype": np.float64 if is_numeric else None, "ensure_2d": is_numeric}


def _normalization(targets: Array) -> tuple[Any, Any]:
    centre, scale = targets.mean(axis=0), targets.std(axis=0)
    return centre, np.where(scale > 10 * np.finfo(float).eps * np.abs(centre), scale, 1.0)


def _noise(alpha: Any, count: int) -> Array:
    values = np.asarray(alpha)
    is_shaped = values.dtype.kind in "iuf" and values.shape in ((), (1,), (count,))
    if not is_shaped or not ((values >= 0) & (values < math.inf)).all():
        raise InputError(
            f"alpha must be a finite variance, not negative, or one for each of {count} samples."
        )
    return np.full(count, values, float)


def _fixed_seed(random_state: Any) -> int:
    """One for the whole search, so that the likelihood varies smoothly."""
    return int(
        np.random.default_rng(0 if random_state is None else seed(random_state)).integers(2**31)
    )


def _warn_by_error(posterior: Any) -> Any:
    if not posterior.is_accurate:
        warnings.warn(
            f"The log likelihood, {posterior.log_likelihood:.6g} by the method {posterior.method}, "
            f"may be {posterior.error:.2g} off, and predictions suffer too. The noise is small "
            "beside the signal: raise `alpha`, add a WhiteKernel, or choose another method.",
            AccuracyWarning,
            stacklevel=3,
        )
    return posterior


def _by_target(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values
