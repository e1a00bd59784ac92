"""The benchmark input for hierarchical matrices: a kernel on one cloud of points."""

import sys
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Matrix, options
from sublinalg_kernels._kernels import is_kernel
from sublinalg_kernels._matrix import kernel_matrix


@attrs.frozen(kw_only=True)
class KernelCloud:
    """A kernel among n random points of the cube [0, `side`]^`dimension`, plus a nugget.

    The points are in no order, and the matrix carries them for `hierarchical`.
    """

    sublinear: ClassVar[bool] = True

    n: int = attrs.field(default=1000, validator=options.integer(1))
    kernel: str = attrs.field(default="gaussian", validator=is_kernel)
    length_scale: float = attrs.field(default=1.0, validator=options.number(above=0))
    nugget: float = attrs.field(default=0.01, validator=options.number())
    dimension: int = attrs.field(default=1, validator=options.integer(1))
    side: float = attrs.field(default=100.0, validator=options.number(above=0))

    def generate(self, rng: Any = None) -> Matrix:
        if 8 * int(self.n) * int(self.dimension) > sys.maxsize:
            raise InputError(f"n={self.n} points cannot be held in memory. Use fewer.")
        points = np.random.default_rng(rng).random((self.n, self.dimension)) * self.side
        return kernel_matrix(points, None, self.kernel, self.length_scale, self.nugget)
