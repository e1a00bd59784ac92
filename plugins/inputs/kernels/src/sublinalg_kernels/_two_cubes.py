"""The benchmark input: a kernel between two separated clouds of points."""

import sys
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, options
from sublinalg_kernels._kernels import is_kernel
from sublinalg_kernels._matrix import kernel_matrix


@attrs.frozen(kw_only=True)
class TwoCubes:
    """A kernel between n random points in each of two unit cubes, `distance` apart along one axis.

    `distance` is between the centres. With the defaults this is the far field of 1 / |x - y|,
    of rank about 62 at a relative error of 1e-8 for every large n.
    """

    sublinear: ClassVar[bool] = True

    n: int = attrs.field(default=1000, validator=options.integer(1))
    kernel: str = attrs.field(default="coulomb", validator=is_kernel)
    length_scale: float = attrs.field(default=1.0, validator=options.number(above=0))
    dimension: int = attrs.field(default=3, validator=options.integer(1))
    distance: float = attrs.field(default=2.0, validator=options.number())

    def generate(self, rng: Any = None) -> Matrix:
        if 16 * int(self.n) * int(self.dimension) > sys.maxsize:
            raise InputError(f"n={self.n} points cannot be held in memory. Use fewer.")
        x, y = np.random.default_rng(rng).random((2, self.n, self.dimension))
        y[:, 0] += self.distance
        return kernel_matrix(x, y, kernel=self.kernel, length_scale=self.length_scale)
