"""The true error of a result, and the least that was possible."""

import functools
import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_studies._grid import Problem, column_names
from sublinalg_studies._tasks import NORMS, data_keys

_MOST_DENSE_ENTRIES = 2**24  # LAPACK's SVD takes about half a minute there
_MOST_REMEMBERED = 4  # decompositions, each as large as its matrix

# Most inputs are the same for every seed, and their SVD costs more than all their trials.
_DECOMPOSITIONS: dict[tuple[object, ...], Array] = {}


def require_estimator(measure: str) -> None:
    """Raise the registry's own error, which says what to install, if the judge is absent."""
    if measure == "residual":
        sla.registry.solvers.get("direct")
    elif measure in NORMS:
        sla.registry.estimators.get("exact")


class Instance:
    """A problem's data for one seed, and what it takes to judge results on them."""

    def __init__(self, problem: Problem, seed: int) -> None:
        matrix = problem.load("input", seed)
        assert matrix is not None
        self.matrix, self.b, points = matrix, problem.load("b", seed), problem.load("points", seed)
        self._points = matrix.points if points is None else points.to_dense()
        if problem.in_memory and not matrix.traits.held:
            self.matrix = _loaded(matrix, matrix.dtype)
        is_row = self.b is not None and self.b.shape == (1, matrix.shape[0])
        if self.b is not None and is_row:  # how MATLAB stores a vector, as a rule
            self.b = sla.as_matrix(self.b.to_dense().T)
        if self.b is not None:
            self.matrix, self.b = sla.tasks.aligned(self.matrix, b=self.b)
        self._problem, self._seed = problem, seed
        self._least_residuals: dict[tuple[float, int | str | None], float] = {}

    def arguments(self, task: str, dtype: str | None) -> dict[str, Any]:
        """Those of `Stack.run`. With a `dtype`, the matrices are arrays of that type."""
        data: dict[str, Any] = {"A": self.matrix, "b": self.b}
        for key, matrix in data.items():
            if dtype is not None and matrix is not None:
                if not np.can_cast(matrix.dtype, dtype, "same_kind"):
                    raise sla.InputError(f"The data is complex, and dtype is {dtype}. Change it.")
                data[key] = _loaded(matrix, dtype)
        for place, key in enumerate(data_keys(sla.registry.tasks.get(task)), 1):
            if key not in data:
                data[key] = (
                    self._points if key == "points" else self._problem.load(key, self._seed, place)
                )
        return data

    def judge(self, result: Any, measure: str) -> tuple[float, float | None]:
        """The relative error, and the least possible where that is known."""
        if measure == "reported":
            if result.report.error is None:
                raise sla.InputError("The measure 'reported' needs a check. Give one.")
            return result.report.error, None
        if measure == "residual":
            return self._above_rounding(self._residual(result), self._least_residual(result.report))
        if measure == "leverage":
            return self._leverage_gap(result), None
        estimator = sla.registry.estimators.create("exact", norm=measure)
        matrix = self.matrix if self._dense is None else sla.as_matrix(self._dense)
        error = estimator.estimate(matrix, result, np.random.default_rng([self._seed, 2])).error
        if self._dense is None or measure == "chebyshev":
            return error, None
        if isinstance(result, sla.LowRank):
            spectra = [self._values]
        elif isinstance(result, sla.Hierarchical) and self._points is None and result.rank:
            # Of all the blocks that must have low rank, the two largest give a lower bound.
            half = len(self._dense) // 2
            spectra = [*map(_decomposition, (self._dense[:half, half:], self._dense[half:, :half]))]
        else:
            return error, None
        dropped = np.concatenate([values[_rank_to_beat(result) :] for values in spectra])
        size = sla.linalg.norm if measure == "frobenius" else lambda part: part.max(initial=0)
        return self._above_rounding(error, float(size(dropped) / (size(self._values) or 1)))

    def _above_rounding(self, error: float, least: float) -> tuple[float, float]:
        """A least error at rounding level is itself noise, which a result may well beat."""
        if least > max(self.eps, max(self.matrix.shape) * np.finfo(float).eps):
            return error, least
        return error, min(max(least, self.eps), error)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.matrix.dtype).eps)

    @functools.cached_property
    def _dense(self) -> Array | None:
        if math.prod(self.matrix.shape) > _MOST_DENSE_ENTRIES:
            return None
        return self.matrix.to_dense()

    @functools.cached_property
    def _values(self) -> Array:
        assert self._dense is not None
        return _decomposition(self._dense)

    def _leverage_gap(self, result: sla.LowRank) -> float:
        """The largest difference in a column's score, of scores that sum to 1."""
        if self._dense is None:
            raise sla.InputError(
                f"Exact leverage scores take a dense SVD, of at most {_MOST_DENSE_ENTRIES:,} "
                "entries. Use a smaller input."
            )
        rank = max(_rank_to_beat(result), 1)
        exact, found = (
            sla.linalg.column_norms(vh) ** 2 / rank
            for vh in (_decomposition(self._dense, vectors=True)[:rank], result.svd(copy=False)[2])
        )
        return float(np.abs(exact - found).max())

    def _residual(self, solution: sla.Solution) -> float:
        """The root of the objective, penalty included, over its value at x = 0."""
        x = solution.x.reshape(len(solution.x), -1)
        x = x.astype(np.result_type(x, np.float64))
        if self.b is None:
            target = self._column(solution.report.target)
            b = self.matrix.block(slice(None), [target])
            fitted = self.matrix @ np.insert(x, target, 0, axis=0)
        else:
            b, fitted = self.b.to_dense(), self.matrix @ x
        penalty = math.sqrt(solution.report.ridge) * sla.linalg.norm(x)
        return math.hypot(sla.linalg.norm(fitted - b), penalty) / (sla.linalg.norm(b) or 1)

    def _column(self, target: int | str | None) -> int:
        """A report gives its target by name, where the column has one of its own."""
        assert target is not None
        if isinstance(target, str):
            return column_names(self.matrix).index(target)
        return target % self.matrix.shape[1]

    def _least_residual(self, report: Any) -> float:
        key = report.ridge, report.target
        if key not in self._least_residuals:
            direct = sla.Stack(
                "lstsq", solver="direct", check=None, ridge=report.ridge, target=report.target
            )
            self._least_residuals[key] = self._residual(direct.run(self.matrix, self.b))
        return self._least_residuals[key]


def _loaded(matrix: sla.Matrix, dtype: DTypeLike) -> sla.Matrix:
    array = sla.as_matrix(matrix.to_dense().astype(dtype, copy=False))
    return array.with_metadata(row_labels=matrix.row_labels, col_labels=matrix.col_labels)


def _decomposition(dense: Array, *, vectors: bool = False) -> Array:
    """The singular values, or the right singular vectors as rows."""
    digest = hashlib.sha256(dense.ravel("F").view(np.uint8).data).digest()
    key = digest, dense.shape, dense.dtype, vectors
    if (found := _DECOMPOSITIONS.pop(key, None)) is None:
        wide = dense.astype(np.result_type(dense, np.float64), copy=False)
        found = sla.linalg.svd(wide)[2] if vectors else sla.linalg.singular_values(wide)
    _DECOMPOSITIONS[key] = found
    if len(_DECOMPOSITIONS) > _MOST_REMEMBERED:
        del _DECOMPOSITIONS[next(iter(_DECOMPOSITIONS))]
    return found


def _rank_to_beat(result: sla.LowRank | sla.Hierarchical) -> int:
    """The result's own rank, unless it falls short of a fixed one."""
    report = result.report
    return max(result.rank, report.requested_rank or 0) if report.tol is None else result.rank
