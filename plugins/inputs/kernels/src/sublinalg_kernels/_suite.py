"""The checks that `sublinalg.testing` runs for a `Kernel`."""

from typing import Any

import numpy as np

from sublinalg.testing import require, require_close
from sublinalg_kernels import Kernel, kernel_matrix


class _Distances(np.ndarray[Any, Any]):
    offsets: Any


class Kernels:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._points = np.random.default_rng(0).random((40, 2))

    def dense_agreement(self) -> None:
        """Compiled, `profile` gives what it gives for an array of distances."""
        x, y = self._points[:25], self._points[25:]
        offsets = x.T[:, :, None] - y.T[:, None]
        r = np.linalg.norm(offsets, axis=0).view(_Distances)
        r.offsets = tuple(offsets)
        expected = np.broadcast_to(self._kernel.profile(r), r.shape)
        found = kernel_matrix(x, y, self._kernel).to_dense()
        require_close(found, expected, 1e-12, "compiles to other values than NumPy gives")

    def zero_distance(self) -> None:
        try:
            kernel_matrix(self._points, None, self._kernel).to_dense()
        except ValueError as error:
            require(False, f"may have to declare `singular` or `at_zero`: {error}")
