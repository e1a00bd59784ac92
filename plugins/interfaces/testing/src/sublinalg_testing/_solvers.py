"""Checks of the `LeastSquaresSolver` and `ResidualCheck` protocols."""

import math

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg.testing import require, require_close
from sublinalg_testing._tools import (
    DOUBLE,
    DTYPES,
    SCALES,
    DType,
    MethodSuite,
    Suite,
    gaussian,
    rng,
)

_ROWS, _COLS = 3000, 6  # so tall that a sample for tol=0.1 is a small part


def _noisy(dtype: DType) -> tuple[Array, Array]:
    a = gaussian((_ROWS, _COLS), dtype)
    return a, a @ np.ones((_COLS, 1), dtype) + gaussian((_ROWS, 1), dtype, seed=101)


def _lazy(m: int) -> tuple[sla.Matrix, sla.Matrix]:
    a = sla.Matrix.from_function(lambda i, j: np.cos(np.outer(i, j)), (m, _COLS))
    return a, sla.Matrix.from_function(lambda i, j: np.sin(i)[:, None], (m, 1))


class Solvers(MethodSuite):
    def _run(self, a: object, b: object, seed: int = 0) -> sla.Solution:
        return sla.lstsq(a, b, tol=0.1, solver=self._component, check=None, rng=seed)

    def _require_right(self, dtype: DType, scale: float = 1) -> None:
        a, x = gaussian((_ROWS, _COLS), dtype) * scale, gaussian((_COLS, 2), dtype, seed=101)
        found = self._run(a, a @ x).x
        require(found.dtype == dtype, f"gave {found.dtype} for {dtype}")
        require_close(
            found, x, math.sqrt(np.finfo(dtype).eps), f"missed a consistent {dtype} system"
        )

    def _data(self) -> list[Array]:
        return list(_noisy(DOUBLE))

    def _answer(self, *data: Array, seed: int = 0) -> Array:
        return self._run(data[0], data[1], seed).x

    def dense_agreement(self) -> None:
        a, b = self._data()
        ours, best = (
            np.linalg.norm(a @ x - b) for x in (self._answer(a, b), np.linalg.lstsq(a, b)[0])
        )
        require(ours <= 1.3 * best, f"its residual is {ours / best:.2f} times the least at tol=0.1")

    def declared_sublinearity(self) -> None:
        if self._declares("sublinear"):
            small, large = (self._run(*_lazy(m)).report.entries_read for m in (10**5, 10**6))
            require(large <= 3 * small, f"declared sublinear, but read {small} and then {large}")


def _problem(a: object, b: object) -> Problem:
    matrix = sla.as_matrix(a)
    return Problem(
        matrix=matrix, rhs=sla.as_matrix(b), dtype=matrix.dtype, tol=0.1, ridge=0.0, memory=2**30
    )


class ResidualChecks(Suite):
    def excess_agreement(self) -> None:
        for dtype, scale in [*((dtype, 1.0) for dtype in DTYPES), *((DOUBLE, s) for s in SCALES)]:
            a, b = _noisy(dtype)
            best = np.linalg.lstsq(a, b)[0]
            least, residual = (np.linalg.norm(a @ x - b) for x in (best, 1.3 * best))
            fit = Fit(x=1.3 * best, rank=_COLS)
            seen = self._component.assess(_problem(a * scale, b * scale), fit, rng())
            where = f"({dtype}, scale {scale})"
            require(1 / 3 < seen.error / (residual / least - 1) < 3, f"misjudged an excess {where}")
            require(
                0.8 < seen.residual_norm / scale / float(residual) < 1.25, f"wrong norm {where}"
            )

    def check_sublinearity(self) -> None:
        if self._declares("sublinear"):
            problem = _problem(*_lazy(10**6))
            self._component.assess(problem, Fit(x=np.zeros((_COLS, 1)), rank=_COLS), rng())
            reads = problem.matrix.entries_read
            require(reads <= 10**5 * _COLS, f"declared sublinear, but read {reads} entries")
