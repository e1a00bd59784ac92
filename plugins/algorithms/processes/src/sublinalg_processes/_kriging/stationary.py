"""The model of `krige`: one radial kernel, a variance, lengths and a nugget."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg_kernels import Kernel, kernel_matrix, kernels, length_derivative
from sublinalg_processes._line import Term
from sublinalg_processes._process import Process

_ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
_VARIANCES = 1e-8, 1e8  # for values of size 1; a smooth kernel may want far more than they show
_LENGTHS = 1e-9, 1e4  # times the extent; far from any length that the data could tell
_NUGGETS = 1e-10, 1e8  # times the variance; less would leave the likelihood to rounding
_FIRST_NUGGET = 0.1


@attrs.frozen
class _Nothing:
    def profile(self, r: Any) -> float:
        return 0.0


def require_covariance(kernel: Kernel) -> None:
    """A correlation is real, 1 at no distance, and nowhere larger."""
    distances = np.append(0, np.geomspace(1e-3, 1e3, 30))
    values = kernel_matrix(distances, kernel=kernel).block([0], slice(None))[0]
    if np.iscomplexobj(values) or not np.allclose([values[0], np.abs(values).max()], 1):
        raise InputError(
            f"{kernel!r} is no correlation, which is 1 at r = 0 and nowhere larger. Use "
            f"{', '.join(_ORDERS)} or gaussian; or for splines, RBFInterpolator."
        )


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Stationary(Process):
    """`theta` has the variance, the lengths, and if it is unknown the nugget over the variance."""

    kernel: Kernel
    logarithms: Array
    known: Array | None
    """The variance of the noise at each point, in place of a nugget to be estimated."""

    @property
    def theta(self) -> Array:
        return self.logarithms

    @property
    def variance(self) -> float:
        return math.exp(self.theta[0])

    @property
    def lengths(self) -> Array:
        return np.exp(self.theta[1 : len(self.theta) - (self.known is None)])

    @property
    def nugget(self) -> float:
        return math.exp(self.theta[0] + self.theta[-1]) if self.known is None else 0.0

    @property
    def noise(self) -> Array:
        return np.zeros(len(self.X)) if self.known is None else self.known

    @property
    def of_noise(self) -> list[int]:
        return [len(self.theta) - 1] if self.known is None else []

    @functools.cached_property
    def terms(self) -> list[Term] | None:
        orders = [nu for name, nu in _ORDERS.items() if kernels.create(name) == self.kernel]
        if self.dimension > 1 or not orders:
            return None
        signal = Term(self.variance, float(self.lengths[0]), orders[0], (0,), (1,))
        return [signal, Term(self.nugget, 0.0, by_variance=(0, 2))]

    def at(self, theta: Array, *, sloped: bool = False) -> "Stationary":
        return attrs.evolve(self, logarithms=theta, parameters=len(theta) * sloped)

    def between(self, x: Array, y: Array | None = None, noise: Any = 0.0) -> Matrix:
        return self.of_kernel(self.kernel, x, y, noise + self.nugget if y is None else 0.0)

    def of_kernel(self, kernel: Kernel, x: Array, y: Array | None, noise: Any = 0.0) -> Matrix:
        return kernel_matrix(
            x, y, kernel, self.lengths, noise, variance=self.variance, metric=self.metric
        )

    def derivatives_between(self, x: Array, y: Array | None) -> list[Matrix]:
        axes = range(len(self.lengths)) if len(self.lengths) > 1 else [None]
        by_lengths = [self.of_kernel(length_derivative(self.kernel, k), x, y) for k in axes]
        if self.known is not None:
            return [self.between(x, y), *by_lengths]
        by_nugget = self.of_kernel(_Nothing(), x, y, self.nugget if y is None else 0.0)
        is_whole = x is self.X and y is None  # and then it is K itself, which saves work
        return [self.matrix if is_whole else self.between(x, y), *by_lengths, by_nugget]

    def ranges(self, *, anisotropic: bool) -> tuple[list[Array], Array]:
        """Where to start, and the bounds, for values of size 1."""
        extents = self.extents() if anisotropic else self.extents().max(keepdims=True)
        count = 1 + len(extents) + (self.known is None)
        starts = [[1.0, *(share * extents), _FIRST_NUGGET] for share in self.starting_shares()]
        bounds = np.vstack([_VARIANCES, np.outer(extents, _LENGTHS), _NUGGETS])
        return [np.log(start[:count]) for start in starts], np.log(bounds[:count])
