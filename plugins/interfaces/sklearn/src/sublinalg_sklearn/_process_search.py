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

_WORTHWHILE = 0.1  # of the likelihood's error; a smaller gain means nothing
_MOST_NEGLIGIBLE = 0.05  # of the log likelihood; 0.5 is one standard error of a parameter


class Objective:
    """The negative log likelihood, called as scikit-learn's is."""

    def __init__(self, posterior_at: Callable[[Array, bool], Any]) -> None:
        self._posterior_at = posterior_at
        self.least, self.negligible = math.inf, 0.0
        """The best value so far, and the gain that is not worth another step there."""

    def __call__(self, theta: Array, eval_gradient: bool = True) -> Any:
        try:
            posterior = self._posterior_at(theta, eval_gradient)
            value = -posterior.log_likelihood
            answer = (value, -posterior.gradient()) if eval_gradient else value
        except np.linalg.LinAlgError:
            return (math.inf, np.zeros(len(theta))) if eval_gradient else math.inf
        if value < self.least:
            # The error of an exact method is rounding, which is least where the search ends.
            is_random = posterior.method == "iterative"
            self.least = value
            self.negligible = (
                min(_WORTHWHILE * posterior.error, _MOST_NEGLIGIBLE) if is_random else 0.0
            )
        return answer


def best_theta(
    posterior_at: Callable[[Array, bool], Any], kernel: Any, optimizer: Any, restarts: int, rng: Any
) -> Array:
    bounds = kernel.bounds
    if restarts and not np.isfinite(bounds).all():
        raise InputError("Restarts are drawn within the bounds, so all of those must be finite.")
    starts = [kernel.theta] + [rng.uniform(*bounds.T) for _ in range(restarts)]
    search = optimizer if callable(optimizer) else _quasi_newton
    found = [search(Objective(posterior_at), start, bounds=bounds) for start in starts]
    theta = np.asarray(min(found, key=lambda pair: pair[1])[0])
    names = [
        one.name for one in kernel.hyperparameters if not one.fixed for _ in range(one.n_elements)
    ]
    for k, side in np.argwhere(np.isclose(bounds, theta[:, None])):
        warnings.warn(
            f"The best {names[k]} is at its {('lower', 'upper')[side]} bound, "
            f"{math.exp(bounds[k, side]):.3g}. A wider range may give a better fit.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return theta


def _quasi_newton(objective: Objective, start: Array, bounds: Array) -> tuple[Array, float]:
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

    def is_settled() -> bool:
        return len(values) > 3 and values[-3] - values[-1] < objective.negligible

    def watch(intermediate_result: Any) -> None:
        values.append(intermediate_result.fun)
        if is_settled():
            raise StopIteration

    minimize: Any = scipy.optimize.minimize
    result = minimize(finite, start, method="L-BFGS-B", jac=True, bounds=bounds, callback=watch)
    fault = None
    if last_refused >= len(values) - 1:
        fault = "where the covariance becomes singular. Raise `alpha`, or add a WhiteKernel"
    elif not (result.success or is_settled()):
        fault = (
            f"({result.message}). Start from other values, scale the data, or set "
            "n_restarts_optimizer"
        )
    if fault:
        warnings.warn(
            f"The search for the kernel's parameters stopped early {fault}.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return result.x, values[-1]  # result.fun may be a stand-in for inf
