"""Checks of the `LRAAlgorithm` protocol, most on matrices of exactly the rank that is asked for."""

import math

import numpy as np

from sublinalg._base.errors import AlgorithmFailure, InputError
from sublinalg._base.types import Array, DType
from sublinalg.protocols import LRAAlgorithm
from sublinalg.results._low_rank import LowRank
from sublinalg.tasks._low_rank import approximate
from sublinalg.testing._tools import (
    COMPLEX,
    DOUBLE,
    DTYPES,
    SCALES,
    ConformanceError,
    declares,
    gaussian,
    lazy_low_rank,
    require,
    require_close,
    require_linear_growth,
    require_repeatable,
)

_RANK = 4  # small beside the sides, so that a method may oversample many times


def _example(algorithm: LRAAlgorithm, dtype: DType, shape: tuple[int, int] = (170, 140)) -> Array:
    left = gaussian((shape[0], _RANK), dtype)
    if declares(algorithm, "positive_semidefinite"):
        return np.asarray(left @ left.conj().T)
    if declares(algorithm, "hermitian"):
        return np.asarray((left * np.array([1, -1, 1, -1], dtype)) @ left.conj().T)
    return left @ gaussian((_RANK, shape[1]), dtype, seed=101)


def _run(algorithm: LRAAlgorithm, source: object, tol: float | None = None) -> LowRank:
    """The first result of three seeds: a random method may report an unlucky draw."""
    for seed in range(3):
        try:
            rank = None if tol else _RANK
            return approximate(
                source, rank=rank, tol=tol, algorithm=algorithm, check=None, rng=seed
            )
        except AlgorithmFailure as failure:
            last = failure
    raise ConformanceError(f"failed for three seeds: {last}")


def _require_recovered(algorithm: LRAAlgorithm, dense: Array, fault: str) -> LowRank:
    result = _run(algorithm, dense)
    require_close(result.to_dense(), dense, math.sqrt(np.finfo(dense.dtype).eps) * 10, fault)
    return result


def _decaying() -> Array:
    """Positive semidefinite, with values 2^-j: the least error at rank k is 2^-k."""
    basis = np.linalg.qr(gaussian((140, 50), DOUBLE))[0]
    return np.asarray(basis * 0.5 ** np.arange(50) @ basis.T)


def rank_cap(algorithm: LRAAlgorithm) -> None:
    rank = _run(algorithm, _decaying()).rank
    require(rank <= _RANK or declares(algorithm, "oversampled"), f"gave rank {rank} for {_RANK}")


def tolerance(algorithm: LRAAlgorithm) -> None:
    """Given `tol` alone, it comes near that at a rank that follows it; or it refuses clearly."""
    dense = _decaying()
    for least in () if declares(algorithm, "fixed_rank") else (5, 25):
        try:
            result = _run(algorithm, dense, tol := 0.5**least)
        except InputError:
            return
        error = np.linalg.norm(dense - result.to_dense()) / np.linalg.norm(dense)
        fault = f"gave an error of {error:.1e} at rank {result.rank} for tol={tol:.1e}"
        require(error <= 4 * tol and result.rank <= least + 16, fault)


def dense_agreement(algorithm: LRAAlgorithm) -> None:
    for shape in ((170, 140), (140, 170), (5, 4)):
        _require_recovered(algorithm, _example(algorithm, DOUBLE, shape), "missed an exact rank")


def adjoint(algorithm: LRAAlgorithm) -> None:
    _require_recovered(algorithm, _example(algorithm, COMPLEX), "missed a complex exact rank")


def dtypes(algorithm: LRAAlgorithm) -> None:
    for dtype in DTYPES:
        result = _require_recovered(algorithm, _example(algorithm, dtype), f"is wrong in {dtype}")
        require(result.dtype == dtype, f"gave {result.dtype} for {dtype}")


def seeds(algorithm: LRAAlgorithm) -> None:
    require_repeatable(lambda: [_run(algorithm, _example(algorithm, DOUBLE)).to_dense()])


def scale_invariance(algorithm: LRAAlgorithm) -> None:
    for scale in SCALES:
        _require_recovered(algorithm, _example(algorithm, DOUBLE) * scale, "depends on the scale")


def input_untouched(algorithm: LRAAlgorithm) -> None:
    original = _example(algorithm, DOUBLE)
    for dense in (original.copy(), original.copy(order="F")):
        _run(algorithm, dense)
        require(np.array_equal(dense, original), "wrote to the caller's array")


def declared_sublinearity(algorithm: LRAAlgorithm) -> None:
    if declares(algorithm, "sublinear"):
        require_linear_growth(
            lambda n: _run(algorithm, lazy_low_rank(n, _RANK)[0]).report.entries_read, "read"
        )


CHECKS = (
    dense_agreement,
    rank_cap,
    tolerance,
    adjoint,
    dtypes,
    seeds,
    scale_invariance,
    input_untouched,
    declared_sublinearity,
)
