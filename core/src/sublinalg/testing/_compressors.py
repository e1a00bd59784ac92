"""Checks of the `HierarchicalCompressor` protocol."""

import math

import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg._matrix.matrix import Matrix
from sublinalg.hierarchy import Hierarchical, HierarchicalCompressor
from sublinalg.tasks._hierarchical import hierarchical
from sublinalg.testing._tools import (
    COMPLEX,
    DOUBLE,
    DTYPES,
    SCALES,
    declares,
    gaussian,
    require,
    require_close,
    require_linear_growth,
    require_repeatable,
    rng,
)

_SIZE, _RANK = 261, 2  # three levels above leaves of at most 64, which are uneven


def _run(
    compressor: HierarchicalCompressor, a: object, points: Array | None = None
) -> Hierarchical:
    return hierarchical(a, rank=2 * _RANK, points=points, compressor=compressor, check=None, rng=0)


def _semiseparable(dtype: DType) -> Array:
    """Triangles of two matrices of low rank, and a diagonal."""
    left, right = (gaussian((_SIZE, 2 * _RANK), dtype, seed) for seed in (100, 101))
    lower, upper = left[:, :_RANK] @ right[:, :_RANK].T, left[:, _RANK:] @ right[:, _RANK:].T
    matrix: Array = np.tril(lower) + np.triu(upper)
    return matrix


def _require_exact(
    compressor: HierarchicalCompressor, a: Array, points: Array | None = None
) -> None:
    found = _run(compressor, a, points).to_dense()
    require(found.dtype == a.dtype, f"gave {found.dtype} for {a.dtype}")
    tolerance = math.sqrt(np.finfo(a.dtype).eps)
    require_close(found, a, tolerance, f"missed a semiseparable {a.dtype} matrix")


def order_of_points(compressor: HierarchicalCompressor) -> None:
    places = rng().permutation(_SIZE)
    _require_exact(compressor, _semiseparable(DOUBLE)[np.ix_(places, places)], places)


def adjoint(compressor: HierarchicalCompressor) -> None:
    below = np.tril(_semiseparable(COMPLEX))
    _require_exact(compressor, below + below.T)
    _require_exact(compressor, below + below.conj().T)


def dtypes(compressor: HierarchicalCompressor) -> None:
    for dtype in DTYPES:
        _require_exact(compressor, _semiseparable(dtype))


def seeds(compressor: HierarchicalCompressor) -> None:
    require_repeatable(lambda: [_run(compressor, gaussian((_SIZE, _SIZE), DOUBLE)).to_dense()])


def rank_cap(compressor: HierarchicalCompressor) -> None:
    rank = _run(compressor, gaussian((_SIZE, _SIZE), DOUBLE)).rank
    require(rank <= 2 * _RANK, f"gave rank {rank} for rank={2 * _RANK}")


def scale_invariance(compressor: HierarchicalCompressor) -> None:
    for scale in SCALES:
        _require_exact(compressor, _semiseparable(DOUBLE) * scale)


def input_untouched(compressor: HierarchicalCompressor) -> None:
    a = _semiseparable(DOUBLE)
    _run(compressor, a)
    require(np.array_equal(a, _semiseparable(DOUBLE)), "wrote to the caller's array")


def declared_sublinearity(compressor: HierarchicalCompressor) -> None:
    def reads(n: int) -> int:
        matrix = Matrix.from_function(lambda i, j: np.minimum.outer(i, j) + 1.0, (n, n))
        return _run(compressor, matrix).report.entries_read

    if declares(compressor, "sublinear"):
        require_linear_growth(reads, "read", n=4000)


CHECKS = (
    order_of_points,
    adjoint,
    dtypes,
    seeds,
    rank_cap,
    scale_invariance,
    input_untouched,
    declared_sublinearity,
)
