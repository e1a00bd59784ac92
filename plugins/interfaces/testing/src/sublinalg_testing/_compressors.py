"""Checks of the `HierarchicalCompressor` protocol."""

import math

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg.testing import require, require_close
from sublinalg_testing._tools import (
    COMPLEX,
    DOUBLE,
    DType,
    MethodSuite,
    gaussian,
    require_linear_growth,
    rng,
)

_SIZE, _RANK = 261, 2  # three levels above leaves of at most 64, which are uneven


def _semiseparable(dtype: DType) -> Array:
    """Triangles of two matrices of low rank, and a diagonal."""
    left, right = (gaussian((_SIZE, 2 * _RANK), dtype, seed) for seed in (100, 101))
    lower, upper = left[:, :_RANK] @ right[:, :_RANK].T, left[:, _RANK:] @ right[:, _RANK:].T
    matrix: Array = np.tril(lower) + np.triu(upper)
    return matrix


class Compressors(MethodSuite):
    def _run(self, a: object, points: Array | None = None, seed: int = 0) -> sla.Hierarchical:
        return sla.hierarchical(
            a, rank=2 * _RANK, points=points, compressor=self._component, check=None, rng=seed
        )

    def _require_exact(self, a: Array, points: Array | None = None) -> None:
        found = self._run(a, points).to_dense()
        require(found.dtype == a.dtype, f"gave {found.dtype} for {a.dtype}")
        tolerance = math.sqrt(np.finfo(a.dtype).eps)
        require_close(found, a, tolerance, f"missed a semiseparable {a.dtype} matrix")

    def _require_right(self, dtype: DType, scale: float = 1) -> None:
        self._require_exact(_semiseparable(dtype) * scale)

    def _data(self) -> list[Array]:
        return [gaussian((_SIZE, _SIZE), DOUBLE)]

    def _answer(self, *data: Array, seed: int = 0) -> Array:
        return self._run(data[0], seed=seed).to_dense()

    def order_of_points(self) -> None:
        places = rng().permutation(_SIZE)
        self._require_exact(_semiseparable(DOUBLE)[np.ix_(places, places)], places)

    def adjoint(self) -> None:
        below = np.tril(_semiseparable(COMPLEX))
        self._require_exact(below + below.T)
        self._require_exact(below + below.conj().T)

    def rank_cap(self) -> None:
        rank = self._run(self._data()[0]).rank
        require(rank <= 2 * _RANK, f"gave rank {rank} for rank={2 * _RANK}")

    def declared_sublinearity(self) -> None:
        def reads(n: int) -> int:
            matrix = sla.Matrix.from_function(lambda i, j: np.minimum.outer(i, j) + 1.0, (n, n))
            return self._run(matrix).report.entries_read

        if self._declares("sublinear"):
            require_linear_growth(reads, n=4000)
