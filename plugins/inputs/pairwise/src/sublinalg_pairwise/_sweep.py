"""`sweep`: a matrix whose columns are each one simulation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sublinalg import InputError, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_pairwise._account import Account, Batches, counted_budget, differing
from sublinalg_pairwise._cache import Cache, digest
from sublinalg_pairwise._calls import Calls, checked_workers, listed, portable
from sublinalg_pairwise._ledger import Costly, Ledger
from sublinalg_pairwise.metrics import as_rows

_CENTRES = 512  # of the functions that interpolate over the parameters; more than budgets buy


def sweep(
    simulate: Callable[[Any], Any],
    parameters: Any,
    *,
    coarse: Callable[[Any], Any] | None = None,
    budget: float | None = None,
    cache: Any = None,
    workers: int = 1,
) -> Matrix:
    """The matrix whose column j is `simulate(parameters[j])`, flattened. None is run twice.

    One run is made at once, to learn the length, or to test a cache. A row takes every run, so
    without `coarse` or a `budget` a task makes them all.

    With `coarse`, the default methods run that for every parameter, choose columns of it by
    pivoted QR, and combine the true runs there with its coefficients (Narayan, Gittelson and Xiu,
    2014). Up to 10 further true runs are the check. A poor coarse model costs more runs, up to
    all. What happens only at a few parameters, and not in the coarse model, is missed. With only
    a `budget`, numeric parameters are interpolated by cubic radial functions in its place.

    Args:
        simulate: From a parameter to an array of numbers, always of one size.
        parameters: A sequence of any objects, as the `items` of `pairwise`.
        coarse: A cheap model of the same parameter. Its arrays may have another size.
        budget: The most true runs, or below 1 a share of all. `evaluations` counts them.
        cache: As for `pairwise`. It keeps the true runs.
        workers: As for `pairwise`.
    """
    (objects, labels), workers = listed(parameters, "parameters"), checked_workers(workers)
    if not callable(simulate) or not (coarse is None or callable(coarse)):
        raise InputError("simulate and coarse must be functions of one parameter.")
    if (most := counted_budget(budget, len(objects))) < 1:
        raise InputError(f"budget={budget} is less than one of {len(objects)} runs. Raise it.")
    if cache is not None:
        cache = Cache(cache, {"kind": "sweep", "parameters": digest(objects)})
    source = _Runs(simulate, objects, coarse, most, cache, workers)
    return Matrix.from_source(source).with_metadata(col_labels=labels)


def _column(value: Any, like: tuple[Any, int] | None = None) -> Array:
    column = np.asarray(np.ma.filled(value, np.nan) if np.ma.is_masked(value) else value).flatten()
    if column.dtype.kind not in "biufc" or not (column.size and np.isfinite(column).all()):
        raise ValueError("it returned inf, NaN or no numbers")
    is_single = column.dtype.name in ("float32", "complex64")
    dtype, size = like or (
        column.dtype if is_single else np.result_type(column, float),
        len(column),
    )
    if len(column) != size or not np.can_cast(column.dtype, dtype, "same_kind"):
        raise ValueError(f"it returned {len(column)} {column.dtype}, and before {size} {dtype}")
    return column.astype(dtype, copy=False)


class _Runs(Costly):
    by_columns = True

    def __init__(
        self,
        simulate: Any,
        parameters: list[Any],
        coarse: Any,
        budget: float,
        cache: Cache | None,
        workers: int,
    ) -> None:
        self._parameters, self._coarse, self.has_coarse = parameters, coarse, coarse is not None
        n, first = len(parameters), None
        if cache is None or (layout := cache.layout) is None:
            first = self._once(simulate, 0)
            layout = first.dtype, first.size
        self.dtype, self.shape = layout[0], (layout[1], n)
        self._calls = Calls(simulate, functools.partial(portable(_column), like=layout), workers)
        self.account = Account(n, budget, layout, cache, "runs")
        self.ledger = Ledger(self, np.arange(layout[1]), np.arange(n))
        if first is not None:
            self.account.keep(np.zeros(1, np.int64), first)
        elif cache is not None and self.account.evaluations:
            (key,), kept = self.account.spread(1)
            again = self._once(simulate, key)
            if again.shape != kept.shape or len(differing(kept, again)):
                raise cache.refusal(f"was made by another function: run {key} has changed")

    def read(self, rows: Array | slice, cols: Array | slice, block: Array) -> None:
        keys = self.ledger.cols[cols]
        compute = functools.partial(self._run, self._calls, keys)
        block[...] = self.account.values(keys, compute, rows).T

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        keys, places = np.unique(cols, return_inverse=True)
        columns = self.account.values(keys, functools.partial(self._run, self._calls, keys))
        blocks[...] = columns[places.reshape(cols.shape)[:, None, :], rows[:, :, None]]

    def known(self, axis: int, weights: Array) -> Array:
        is_run = np.zeros(self.shape[1])
        for keys in self.account.known():
            is_run[keys] = 1
        return is_run * weights.sum() if axis else np.full(self.shape[0], is_run @ weights)

    @functools.cached_property
    def guide(self) -> Array:
        """Few rows, whose columns depend on each other about as the true ones do."""
        n = self.shape[1]
        if self._coarse is None:
            snapshots = _radial_functions(self._parameters)
        else:
            first = self._once(self._coarse, 0)
            convert = functools.partial(portable(_column), like=(first.dtype, first.size))
            calls, runs = Calls(self._coarse, convert, self._calls.workers), np.repeat(first, n, 0)
            for places, values in self._run(calls, np.arange(n), np.arange(1, n)):
                runs[places] = values
            snapshots = runs.T
        if snapshots.dtype.kind == "c" != self.dtype.kind:
            snapshots = np.vstack([snapshots.real, snapshots.imag])
        _, values, vh = linalg.svd(snapshots)
        count = max(linalg.significant(values), 1)
        return np.asarray(values[:count, None] / (values[0] or 1) * vh[:count])

    def _once(self, function: Any, key: int) -> Array:
        ((_, values),) = self._run(Calls(function, _column, 1), np.array([key]), np.arange(1))
        return values

    def _run(self, calls: Calls, keys: Array, places: Array) -> Batches:
        which = " of the coarse model" if calls.function is self._coarse else ""
        return calls(
            places,
            lambda some: [(self._parameters[key],) for key in keys[some]],
            lambda place: f"parameter {keys[place]}{which}",
        )


def _radial_functions(parameters: list[Any]) -> Array:
    """Linear and cubic radial functions of numeric parameters; for others, a constant."""
    ones = np.ones((1, len(parameters)))
    try:
        points = as_rows(parameters)
    except InputError:
        return ones
    points = (points - points.mean(axis=0)) / np.where(spans := np.ptp(points, axis=0), spans, 1)
    cubes = cdist(points[:: math.ceil(len(points) / _CENTRES)], points) ** 3
    return np.vstack([ones, points.T, cubes])
