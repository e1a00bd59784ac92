"""`Process`: a model whose parameters can be searched, and that can be asked about new points."""

import abc
import functools
from collections.abc import Iterator
from typing import Any, Self

import attrs
import numpy as np

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg_kernels import kernel_matrix
from sublinalg_processes._line import Term

_LENGTHS_APART = 10  # the factor between two starts; a search is sure to cross its root


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Process(abc.ABC):
    """A `Model` of the values y at the points X. A subclass says what its kernel is."""

    X: Array
    y: Array
    trend: Array | None = None
    """Columns, of which an unknown combination is the mean of y."""
    metric: str = "euclidean"
    parameters: int = 0
    memory: int
    seed: int

    @property
    @abc.abstractmethod
    def theta(self) -> Array:
        """The logarithms of the parameters."""

    @property
    @abc.abstractmethod
    def noise(self) -> Array:
        """The part of each point's variance that is known, and is no part of the kernel."""

    @property
    @abc.abstractmethod
    def terms(self) -> list[Term] | None:
        """The kernel as a sum, if the state-space method takes it and the points."""

    @property
    @abc.abstractmethod
    def of_noise(self) -> list[int]:
        """The parameters that change the diagonal alone."""

    @abc.abstractmethod
    def at(self, theta: Array, *, sloped: bool = False) -> Self:
        """With other parameters; `sloped` if the derivatives will be asked for."""

    @abc.abstractmethod
    def between(self, x: Array, y: Array | None = None, noise: Any = 0.0) -> Matrix:
        """The kernel. Where x meets itself, without y, it has its own noise and this one too."""

    @abc.abstractmethod
    def derivatives_between(self, x: Array, y: Array | None) -> list[Matrix] | None:
        """Those of `between` by each of `theta`, if they are compiled."""

    @property
    def dimension(self) -> int:
        return int(self.X.shape[1])

    @functools.cached_property
    def matrix(self) -> Matrix:
        return self.between(self.X, None, self.noise)

    @functools.cached_property
    def signal(self) -> Matrix:
        return self.between(self.X, self.X)

    @functools.cached_property
    def slopes(self) -> list[Matrix] | None:
        return self.derivatives_between(self.X, None)

    @functools.cached_property
    def diagonal_slopes(self) -> dict[int, Any]:
        """By parameter, the diagonals of those `slopes` that have no more."""
        return {k: self.slopes[k].diagonal() for k in self.of_noise} if self.slopes else {}

    @functools.cached_property
    def signal_slopes(self) -> list[Matrix] | None:
        return self.derivatives_between(self.X, self.X)

    def moved(self, parameter: int, step: float) -> Self:
        return self.at(self.theta + step * (np.arange(len(self.theta)) == parameter))

    def derivatives(self, rows: slice | Array, cols: slice | Array) -> Iterator[Array]:
        assert self.slopes is not None
        return (one.block(rows, cols) for one in self.slopes)

    def principal_derivatives(self, indices: Array) -> list[Array | None]:
        """Their blocks for each row of `indices`, as `sublinalg_vecchia.likelihood` takes them."""
        if self.slopes is None:
            each = [list(self.derivatives(row, row)) for row in indices]
            return list(np.swapaxes(each, 0, 1))
        return [
            self.diagonal_slopes[k][indices]
            if k in self.diagonal_slopes
            else None
            if slope is self.matrix
            else slope.blocks(indices, indices)
            for k, slope in enumerate(self.slopes)
        ]

    def extents(self) -> Array:
        """The width of the points along each axis. For a sphere, about their diameter in km."""
        if self.metric == "euclidean":
            widths = np.ptp(self.X, axis=0)
        else:
            ends = self.X[np.append(self.X.argmin(axis=0), self.X.argmax(axis=0))]
            distances = kernel_matrix(ends, self.X, np.positive, metric=self.metric).to_dense()
            widths = distances.max(keepdims=True)[0]
        return np.where(widths > 0, widths, widths.max() or 1)

    def starting_shares(self) -> Array:
        """Of the extents: lengths from a third of them down to the spacing of the points."""
        least = min(len(self.X) ** (-1 / self.dimension), 1 / 30)
        count = 1 + round(np.log(1 / 3 / least) / np.log(_LENGTHS_APART) + 0.49)
        return np.geomspace(1 / 3, least, count) * max(self.dimension / 3, 1)
