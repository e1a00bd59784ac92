"""The derivatives of scikit-learn's kernels by their parameters, as lazy matrices."""

from typing import Any

from sublinalg import Matrix
from sublinalg.protocols import Array
from sublinalg_kernels._learn import Derivative, part_of
from sublinalg_kernels._matrix import kernel_matrix


def derivative_matrices(
    kernel: Any, x: Array, y: Array | None = None, *, metric: str = "euclidean"
) -> list[Matrix] | None:
    """For each of `kernel.theta`, the derivative of `kernel_matrix(x, y, kernel)` by it.

    None unless it is one of scikit-learn's standard kernels, or their sums and products.
    """
    each = [Derivative(kernel, index) for index in range(kernel.n_dims)]
    if any(part_of(one, x[:1]) is None for one in each):
        return None
    return [kernel_matrix(x, y, one, metric=metric) for one in each]
