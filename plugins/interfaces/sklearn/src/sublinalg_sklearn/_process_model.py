"""A scikit-learn kernel on training data, as the `Process` that the covariance methods take."""

import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import attrs
import numpy as np
from sklearn.gaussian_process import kernels as k

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields
from sublinalg_kernels import derivative_matrices, kernel_matrix
from sublinalg_processes import Process, Term

_MOST_TERMS = 8  # on a line; the filter's cost, and its time to compile, grow as their square


@attrs.frozen(eq=False)
class _ByIndex:
    """A kernel on objects such as strings, as one on their places in a list."""

    kernel: Any
    objects: Array

    def __call__(self, X: Array, Y: Array) -> Any:
        return self.kernel(self._at(X), self._at(Y))

    def diag(self, X: Array) -> Any:
        return self.kernel.diag(self._at(X))

    def _at(self, places: Array) -> Array:
        return self.objects[places[:, 0].astype(np.intp)]


def between(
    kernel: Any, x: Array, y: Array | None = None, noise: Any = 0.0, metric: str = "euclidean"
) -> Matrix:
    """`kernel(x, y)` plus the noise, evaluated on demand."""
    if not kernel.requires_vector_input:
        objects = x if y is None else np.concatenate([x, y])
        kernel, places = _ByIndex(kernel, objects), np.arange(len(objects), dtype=float)
        x, y = places[: len(x)], None if y is None else places[len(x) :]
    return kernel_matrix(x, y, kernel, nugget=noise, metric=metric)


def names_of(kernel: Any) -> list[str]:
    """That of the hyperparameter to which each of `theta` belongs."""
    free = (one for one in kernel.hyperparameters if not one.fixed)
    return [one.name for one in free for _ in range(one.n_elements)]


@keep_old_fields()
@attrs.frozen(kw_only=True, eq=False, slots=False)
class Model(Process):
    kernel: Any
    alpha: Array

    @property
    def dimension(self) -> int:
        """Objects have none, and count as having many."""
        return int(self.X.shape[1] if self.kernel.requires_vector_input else len(self.X))

    @property
    def theta(self) -> Array:
        return np.asarray(self.kernel.theta)

    @property
    def noise(self) -> Array:
        return self.alpha

    @property
    def of_noise(self) -> list[int]:
        return [j for j, name in enumerate(names_of(self.kernel)) if name.endswith("noise_level")]

    @functools.cached_property
    def terms(self) -> list[Term] | None:
        if self.dimension > 1 or not self.kernel.requires_vector_input:
            return None
        terms = _terms(self.kernel, 0)
        return terms if terms and any(0 < one.length < math.inf for one in terms) else None

    def at(self, theta: Array, *, sloped: bool = False) -> "Model":
        kernel = self.kernel.clone_with_theta(theta)
        return attrs.evolve(self, kernel=kernel, parameters=len(theta) * sloped)

    def between(self, x: Array, y: Array | None = None, noise: Any = 0.0) -> Matrix:
        return between(self.kernel, x, y, noise, self.metric)

    def derivatives_between(self, x: Array, y: Array | None) -> list[Matrix] | None:
        if not self.kernel.requires_vector_input:
            return None
        return derivative_matrices(self.kernel, x, y, metric=self.metric)

    def derivatives(self, rows: slice | Array, cols: slice | Array) -> Iterator[Array]:
        if self.slopes is not None:
            return super().derivatives(rows, cols)
        # scikit-learn differentiates only the kernel of a set with itself.
        down, across = self.X[rows], self.X[cols]
        both = down if rows is cols else np.concatenate([down, across])
        slopes = self.kernel(both, eval_gradient=True)[1]
        return (slopes[: len(down), -len(across) :, j] for j in range(slopes.shape[2]))


def _terms(kernel: Any, first: int) -> list[Term] | None:
    """Multiplied out, if that leaves Matern kernels. Its parameters are numbered from `first`."""
    kind = type(kernel)
    if kind in (k.Sum, k.Product):
        left, right = _terms(kernel.k1, first), _terms(kernel.k2, first + kernel.k1.n_dims)
        if left is None or right is None:
            return None
        found = left + right if kind is k.Sum else [_times(a, b) for a in left for b in right]
        return None if None in found or len(found) > _MOST_TERMS else cast(list[Term], found)
    own = tuple(range(first, first + kernel.n_dims))
    if kind is k.ConstantKernel:
        return [Term(float(kernel.constant_value), by_variance=own)]
    if kind is k.WhiteKernel:
        return [Term(float(kernel.noise_level), 0.0, by_variance=own)]
    if kind is k.Matern and kernel.nu in (0.5, 1.5, 2.5) and np.size(kernel.length_scale) == 1:
        length = float(np.squeeze(kernel.length_scale))
        return [Term(1.0, length, kernel.nu, by_length=own)] if length > 0 else None
    return None


def _times(left: Term, right: Term) -> Term | None:
    shape, factor = sorted((left, right), key=lambda one: one.length)
    if factor.length < math.inf:
        return None
    variance, by_variance = left.variance * right.variance, left.by_variance + right.by_variance
    return attrs.evolve(shape, variance=variance, by_variance=by_variance)
