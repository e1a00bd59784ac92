"""The search for a kernel's parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from sklearn.exceptions import ConvergenceWarning

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_processes import Posterior, covariances, maximize
from sublinalg_sklearn._process_model import Model, names_of

_MOST_AS_THE_PEER = 1000  # points, up to which the search is scikit-learn's, with its optimum
_NOTABLE = 0.5  # of the log likelihood, which falls by as much over one standard error
_NOISE_SHARE = 0.1  # of the variance, at a start


class Objective:
    """The negative log likelihood, called as scikit-learn's is."""

    def __init__(self, posterior_at: Callable[[Array, bool], Any]) -> None:
        self._posterior_at = posterior_at

    def __call__(self, theta: Array, eval_gradient: bool = True) -> Any:
        try:
            posterior = self._posterior_at(theta, eval_gradient)
            value = -posterior.log_likelihood
            return (value, -posterior.gradient()) if eval_gradient else value
        except np.linalg.LinAlgError:
            return (math.inf, np.zeros(len(theta))) if eval_gradient else math.inf


def searched(
    model: Model, method: Any, optimizer: Any, restarts: int, rng: Any
) -> tuple[Posterior, float | None]:
    """The posterior at the best parameters, and how far below the optimum it is, if known."""
    bounds = model.kernel.bounds
    if restarts and not np.isfinite(bounds).all():
        raise InputError("Restarts are drawn within the bounds, so all of those must be finite.")
    starts = [model.theta] + [rng.uniform(*bounds.T) for _ in range(restarts)]
    is_few = len(model.y) <= _MOST_AS_THE_PEER and type(method) in map(
        covariances.get, ("auto", "dense")
    )
    if callable(optimizer) or is_few:
        objective = Objective(lambda theta, sloped: method.factor(model.at(theta, sloped=sloped)))
        search = optimizer if callable(optimizer) else _quasi_newton
        found = [search(objective, start, bounds=bounds) for start in starts]
        for start in [] if callable(optimizer) else _scaled_starts(model):
            if objective(start, False) < min(one[1] for one in found) - _NOTABLE:
                found.append(search(objective, start, bounds=bounds))
        best = min(found, key=lambda one: one[1])
        fault = None if callable(optimizer) else best[2]
        posterior, shortfall = method.factor(model.at(np.asarray(best[0]))), None
    else:
        optimum = maximize(model, method, starts + _scaled_starts(model), bounds)
        posterior, shortfall, fault = optimum.posterior, optimum.shortfall, None
        if not optimum.is_reached:
            fault = f"about {shortfall:.2g} below the optimum. Raise `alpha`, or add a WhiteKernel"
    if fault:
        message = f"The search for the kernel's parameters stopped early {fault}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    _warn_of_bounds(posterior.model.kernel)
    return posterior, shortfall


def _scaled_starts(model: Model) -> list[Array]:
    """The kernel brought to the size of the data, and to a few lengths. Ratios of terms stay."""
    kernel, power = model.kernel, float(np.mean(model.y**2))
    if not (kernel.requires_vector_input and model.y.var() > 0):
        return []
    every, names, extents = kernel.get_params(), names_of(kernel), model.extents()
    noises = model.of_noise
    amplitudes = [j for j, name in enumerate(names) if name.endswith("constant_value")]
    lengths = [
        j
        for j, name in enumerate(names)
        if name.endswith("length_scale")
        and name.replace("length_scale", "periodicity") not in every  # else it has no unit
    ]
    units = [
        extents[j - names.index(names[j])] if names.count(names[j]) > 1 else extents.max()
        for j in lengths
    ]
    theta = model.theta
    theta[noises] = -np.inf
    level = float(np.mean(kernel.clone_with_theta(theta).diag(model.X[:: len(model.X) // 99 + 1])))
    theta[amplitudes] += math.log(power / level) if level > 0 else 0
    theta[noises] = math.log(_NOISE_SHARE * model.y.var())
    if not lengths:
        return [np.clip(theta, *kernel.bounds.T)]
    theta[lengths] += np.log(units) - theta[lengths].mean()
    is_length = np.isin(np.arange(len(theta)), lengths)
    shares = np.log(model.starting_shares())
    return [np.clip(theta + share * is_length, *kernel.bounds.T) for share in shares]


def _warn_of_bounds(kernel: Any) -> None:
    bounds, theta, names = kernel.bounds, kernel.theta, names_of(kernel)
    for k, side in np.argwhere(np.isclose(bounds, theta[:, None])):
        warnings.warn(
            f"The best {names[k]} is at its {('lower', 'upper')[side]} bound, "
            f"{math.exp(bounds[k, side]):.3g}. A wider range may give a better fit.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _quasi_newton(
    objective: Objective, start: Array, bounds: Array
) -> tuple[Array, float, str | None]:
    """L-BFGS-B's optimum, the value there, and why it stopped early if it did."""
    values: list[float] = []  # at the start, and after each step
    last_refused = -1  # the latest step that tried an indefinite covariance

    def finite(theta: Array) -> tuple[float, Array]:
        """At inf, L-BFGS-B would go back and claim to have converged. At a rise, it steps less."""
        nonlocal last_refused
        value, gradient = objective(theta)
        if not values:
            values.append(value)
        elif value == math.inf:
            last_refused = len(values)
        return values[-1] + 1 if value == math.inf else value, gradient

    def watch(intermediate_result: Any) -> None:
        values.append(intermediate_result.fun)

    minimize: Any = scipy.optimize.minimize
    result = minimize(finite, start, method="L-BFGS-B", jac=True, bounds=bounds, callback=watch)
    fault = None
    if last_refused >= len(values) - 1:
        fault = "where the covariance becomes singular. Raise `alpha`, or add a WhiteKernel"
    elif not result.success:
        fault = (
            f"({result.message}). Start from other values, scale the data, or set "
            "n_restarts_optimizer"
        )
    return result.x, values[-1], fault  # result.fun may be a stand-in for inf
