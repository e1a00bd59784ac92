"""Checks of the `LeastSquaresSolver` and `ResidualCheck` protocols."""

import math

import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix
from sublinalg.regression import Fit, LeastSquaresSolver, Problem, ResidualCheck
from sublinalg.results._solution import Solution
from sublinalg.tasks._lstsq import lstsq
from sublinalg.testing._tools import (
    COMPLEX,
    DOUBLE,
    DTYPES,
    SCALES,
    declares,
    gaussian,
    require,
    require_close,
    require_repeatable,
    rng,
)

_ROWS, _COLS = 3000, 6  # so tall that a sample for tol=0.1 is a small part


def _run(solver: LeastSquaresSolver, a: object, b: object) -> Solution:
    return lstsq(a, b, tol=0.1, solver=solver, check=None, rng=0)


def _require_exact(solver: LeastSquaresSolver, dtype: DType, scale: float = 1) -> None:
    a, x = gaussian((_ROWS, _COLS), dtype) * scale, gaussian((_COLS, 2), dtype, seed=101)
    found = _run(solver, a, a @ x).x
    require(found.dtype == dtype, f"gave {found.dtype} for {dtype}")
    require_close(found, x, math.sqrt(np.finfo(dtype).eps), f"missed a consistent {dtype} system")


def _noisy(dtype: DType) -> tuple[Array, Array]:
    a = gaussian((_ROWS, _COLS), dtype)
    return a, a @ np.ones((_COLS, 1), dtype) + gaussian((_ROWS, 1), dtype, seed=101)


def dense_agreement(solver: LeastSquaresSolver) -> None:
    a, b = _noisy(DOUBLE)
    ours, best = (
        np.linalg.norm(a @ x - b) for x in (_run(solver, a, b).x, np.linalg.lstsq(a, b)[0])
    )
    require(ours <= 1.3 * best, f"its residual is {ours / best:.2f} times the least at tol=0.1")


def adjoint(solver: LeastSquaresSolver) -> None:
    _require_exact(solver, COMPLEX)


def dtypes(solver: LeastSquaresSolver) -> None:
    for dtype in DTYPES:
        _require_exact(solver, dtype)


def seeds(solver: LeastSquaresSolver) -> None:
    require_repeatable(lambda: [_run(solver, *_noisy(DOUBLE)).x])


def scale_invariance(solver: LeastSquaresSolver) -> None:
    for scale in SCALES:
        _require_exact(solver, DOUBLE, scale)


def input_untouched(solver: LeastSquaresSolver) -> None:
    for order in "CF":
        arrays = [np.array(array, order="F" if order == "F" else "C") for array in _noisy(DOUBLE)]
        _run(solver, *arrays)
        require(all(map(np.array_equal, arrays, _noisy(DOUBLE))), "wrote to the caller's arrays")


def _lazy(m: int) -> tuple[Matrix, Matrix]:
    a = Matrix.from_function(lambda i, j: np.cos(np.outer(i, j)), (m, _COLS))
    return a, Matrix.from_function(lambda i, j: np.sin(i)[:, None], (m, 1))


def declared_sublinearity(solver: LeastSquaresSolver) -> None:
    if declares(solver, "sublinear"):
        small, large = (_run(solver, *_lazy(m)).report.entries_read for m in (10**5, 10**6))
        require(large <= 3 * small, f"declared sublinear, but read {small} and then {large}")


def _problem(a: object, b: object) -> Problem:
    matrix = as_matrix(a)
    return Problem(
        matrix=matrix, rhs=as_matrix(b), dtype=matrix.dtype, tol=0.1, ridge=0.0, memory=2**30
    )


def excess_agreement(check: ResidualCheck) -> None:
    for dtype, scale in [*((dtype, 1.0) for dtype in DTYPES), *((DOUBLE, s) for s in SCALES)]:
        a, b = _noisy(dtype)
        best = np.linalg.lstsq(a, b)[0]
        least, residual = (np.linalg.norm(a @ x - b) for x in (best, 1.3 * best))
        fit = Fit(x=1.3 * best, rank=_COLS)
        seen = check.assess(_problem(a * scale, b * scale), fit, rng())
        where = f"({dtype}, scale {scale})"
        require(1 / 3 < seen.error / (residual / least - 1) < 3, f"misjudged an excess {where}")
        require(0.8 < seen.residual_norm / scale / float(residual) < 1.25, f"wrong norm {where}")


def check_sublinearity(check: ResidualCheck) -> None:
    if declares(check, "sublinear"):
        problem = _problem(*_lazy(10**6))
        check.assess(problem, Fit(x=np.zeros((_COLS, 1)), rank=_COLS), rng())
        reads = problem.matrix.entries_read
        require(reads <= 10**5 * _COLS, f"declared sublinear, but read {reads} entries")


SOLVER_CHECKS = (
    dense_agreement,
    adjoint,
    dtypes,
    seeds,
    scale_invariance,
    input_untouched,
    declared_sublinearity,
)
RESIDUAL_CHECKS = (excess_agreement, check_sublinearity)
