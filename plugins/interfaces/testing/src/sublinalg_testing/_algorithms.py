"""Checks of the `LRAAlgorithm` protocol, most on matrices of exactly the rank that is asked for."""

import math

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg.testing import ConformanceError, require, require_close
from sublinalg_testing._tools import (
    DOUBLE,
    DType,
    MethodSuite,
    gaussian,
    lazy_low_rank,
    require_linear_growth,
)

_RANK = 4  # small beside the sides, so that a method may oversample many times


def _decaying() -> Array:
    """Positive semidefinite, with values 2^-j: the least error at rank k is 2^-k."""
    basis = np.linalg.qr(gaussian((140, 50), DOUBLE))[0]
    return np.asarray(basis * 0.5 ** np.arange(50) @ basis.T)


class Algorithms(MethodSuite):
    def _example(self, dtype: DType, shape: tuple[int, int] = (170, 140)) -> Array:
        left = gaussian((shape[0], _RANK), dtype)
        if self._declares("positive_semidefinite"):
            return np.asarray(left @ left.conj().T)
        if self._declares("hermitian"):
            return np.asarray((left * np.array([1, -1, 1, -1], dtype)) @ left.conj().T)
        return left @ gaussian((_RANK, shape[1]), dtype, seed=101)

    def _run(self, source: object, tol: float | None = None, first_seed: int = 0) -> sla.LowRank:
        """The first result of three seeds: a random method may report an unlucky draw."""
        rank, algorithm = None if tol else _RANK, self._component
        for seed in range(first_seed, first_seed + 3):
            try:
                return sla.approximate(
                    source, rank=rank, tol=tol, algorithm=algorithm, check=None, rng=seed
                )
            except sla.AlgorithmFailure as failure:
                last = failure
        raise ConformanceError(f"failed for three seeds: {last}")

    def _require_recovered(self, dense: Array) -> None:
        result, tolerance = self._run(dense), math.sqrt(np.finfo(dense.dtype).eps) * 10
        require_close(result.to_dense(), dense, tolerance, f"missed an exact rank in {dense.dtype}")
        require(result.dtype == dense.dtype, f"gave {result.dtype} for {dense.dtype}")

    def _require_right(self, dtype: DType, scale: float = 1) -> None:
        self._require_recovered(self._example(dtype) * scale)

    def _data(self) -> list[Array]:
        return [self._example(DOUBLE)]

    def _answer(self, *data: Array, seed: int = 0) -> Array:
        return self._run(data[0], first_seed=seed).to_dense()

    def dense_agreement(self) -> None:
        for shape in ((170, 140), (140, 170), (5, 4)):
            self._require_recovered(self._example(DOUBLE, shape))

    def rank_cap(self) -> None:
        rank = self._run(_decaying()).rank
        require(rank <= _RANK or self._declares("oversampled"), f"gave rank {rank} for {_RANK}")

    def tolerance(self) -> None:
        """Given `tol` alone, it comes near that at a rank that follows it; or refuses clearly."""
        dense = _decaying()
        for least in () if self._declares("fixed_rank") else (5, 25):
            try:
                result = self._run(dense, tol := 0.5**least)
            except sla.InputError:
                return
            error = np.linalg.norm(dense - result.to_dense()) / np.linalg.norm(dense)
            fault = f"gave an error of {error:.1e} at rank {result.rank} for tol={tol:.1e}"
            require(error <= 4 * tol and result.rank <= least + 16, fault)

    def declared_sublinearity(self) -> None:
        if self._declares("sublinear"):
            require_linear_growth(
                lambda n: self._run(lazy_low_rank(n, _RANK)[0]).report.entries_read
            )
