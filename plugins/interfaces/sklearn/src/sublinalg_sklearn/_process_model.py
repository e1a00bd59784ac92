"""A scikit-learn kernel on training data, as the `Model` that the covariance methods take."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg_kernels import derivative_blocks, kernel_matrix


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


def between(kernel: Any, x: Array, y: Array | None = None, noise: Any = 0.0) -> Matrix:
    """`kernel(x, y)` plus the noise, evaluated on demand."""
    if not kernel.requires_vector_input:
        objects = x if y is None else np.concatenate([x, y])
        kernel, places = _ByIndex(kernel, objects), np.arange(len(objects), dtype=float)
        x, y = places[: len(x)], None if y is None else places[len(x) :]
    return kernel_matrix(x, y, kernel, nugget=noise)


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Model:
    kernel: Any
    X: Array
    y: Array
    alpha: Any
    parameters: int
    memory: int
    seed: int

    @property
    def dimension(self) -> int:
        """Objects have none, and count as having many."""
        return int(self.X.shape[1] if self.kernel.requires_vector_input else len(self.X))

    @functools.cached_property
    def matrix(self) -> Matrix:
        return between(self.kernel, self.X, None, self.alpha)

    @functools.cached_property
    def signal(self) -> Matrix:
        return between(self.kernel, self.X, self.X)

    def moved(self, parameter: int, step: float) -> "Model":
        theta = self.kernel.theta
        theta[parameter] += step
        return attrs.evolve(self, kernel=self.kernel.clone_with_theta(theta), parameters=0)

    @functools.cached_property
    def _compiled(self) -> Any:
        return derivative_blocks(self.kernel, self.X)

    def derivatives(self, rows: slice, cols: slice) -> Iterator[Array]:
        down, across = (np.arange(len(self.X))[one] for one in (rows, cols))
        if self._compiled is not None:
            return (block(down, across) for block in self._compiled)
        # scikit-learn differentiates only the kernel of a set with itself.
        both = down if rows == cols else np.append(down, across)
        slopes = self.kernel(self.X[both], eval_gradient=True)[1]
        return (slopes[: len(down), -len(across) :, k] for k in range(slopes.shape[2]))
