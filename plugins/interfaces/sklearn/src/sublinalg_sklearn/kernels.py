"""`ProfileKernel`: a kernel of `kernel_matrix`, as one of scikit-learn's."""

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel, StationaryKernelMixin

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_kernels import derivative_matrices, kernel_matrix, kernels

__all__ = ["ProfileKernel"]


def is_profile(kernel: object) -> bool:
    """Whether it is a kernel of the registry `kernels`, or the name of one."""
    return kernel in kernels.names() if isinstance(kernel, str) else hasattr(kernel, "profile")


class ProfileKernel(StationaryKernelMixin, Kernel):
    """A function of the distance, with a length to be fitted, for sums and products of kernels.

    It is compiled, as the standard kernels are.

    Args:
        kernel: An object with the method `profile(r)`, or a name, as for `kernel_matrix`.
        length_scale: As for `RBF`: one, or one for each axis.
        length_scale_bounds: Likewise.
    """

    def __init__(
        self, kernel: Any, length_scale: Any = 1.0, length_scale_bounds: Any = (1e-5, 1e5)
    ) -> None:
        self.kernel = kernel
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds

    @property
    def compiled_profile(self) -> Any:
        """By which `kernel_matrix` knows it."""
        return kernels.resolve(self.kernel)

    @property
    def hyperparameter_length_scale(self) -> Any:
        count = np.size(self.length_scale)
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds, count)

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        X, Y = (None if one is None else np.atleast_2d(np.asarray(one, float)) for one in (X, Y))
        values = kernel_matrix(X, Y, self.compiled_profile, self.length_scale).to_dense()
        if not eval_gradient:
            return values
        if Y is not None or (slopes := derivative_matrices(self, X)) is None:
            raise InputError("A gradient is that of X with itself, in at most 512 dimensions.")
        return values, np.dstack(
            [np.empty((*values.shape, 0)), *(one.to_dense() for one in slopes)]
        )

    def diag(self, X: Any) -> Array:
        return np.full(len(X), self([[0.0] * np.size(self.length_scale)])[0, 0])

    def __repr__(self) -> str:
        lengths = np.array2string(np.squeeze(self.length_scale), precision=3, separator=", ")
        return f"ProfileKernel({self.kernel!r}, length_scale={lengths})"
