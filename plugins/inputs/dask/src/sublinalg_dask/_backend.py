"""A Dask array behind a `Matrix`."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np

import sublinalg as sla
from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_dask import _passes
from sublinalg_dask._grid import Grid, checked
from sublinalg_dask._iteration import Iteration
from sublinalg_dask._plan import Plan, current_client, inline
from sublinalg_dask._skeleton import skeleton


class ArrayBackend:
    """See `sublinalg.remote.Backend`."""

    def __init__(self, array: Any) -> None:
        self._grid = Grid(checked(array))
        self._table: tuple[Grid, int] | None = None  # that it was split from, and where
        self._folded_bytes = 0

    @property
    def chunks(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(self._grid.sizes(0).tolist()), tuple(self._grid.sizes(1).tolist())

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._grid.dtype

    @property
    def bytes_read(self) -> int:
        return self._grid.bytes_read + self._folded_bytes

    def has_cluster(self) -> bool:
        return current_client() is not None

    def block(self, rows: Array | slice, cols: Array | slice) -> Array:
        return _passes.block(self._grid, rows, cols)

    def entries(self, rows: Array, cols: Array) -> Array:
        return _passes.entries(self._grid, rows, cols)

    def product(self, x: Any, lines: Array | slice, adjoint: bool) -> Array:
        plan, grid = Plan("multiplying"), self._grid.transposed() if adjoint else self._grid
        bands = _passes.band_products(plan, grid, x.conj() if adjoint else x, lines)
        product = np.asfortranarray(np.vstack(plan.run(bands)[0]))
        return product.conj() if adjoint else product

    def part(self, rows: Array | slice, cols: Array | slice) -> "ArrayBackend":
        return ArrayBackend(self._grid.array[rows][:, cols])

    def affine(
        self, row_scales: Array | None, col_scales: Array | None, update: tuple[Array, Array] | None
    ) -> "ArrayBackend":
        array, given = self._grid.array, (row_scales, col_scales, *(update or (None, None)))
        is_complex = any(one is not None and one.dtype.kind == "c" for one in given)
        dtype = np.result_type(self.dtype, 1j if is_complex else 1)
        arguments: list[Any] = []
        for one, axis in zip(given, (0, 1, 0, 1), strict=True):
            if one is None:
                arguments += [None, None]
            else:  # cut as the chunks are, so that each task gets its own piece alone
                pieces = dask.array.from_array(
                    one, (array.chunks[axis], -1)[: one.ndim], name=False
                )
                arguments += [pieces, ("ik", "jk")[axis][: one.ndim]]
        meta = np.zeros((0, 0), dtype)
        return ArrayBackend(
            dask.array.blockwise(
                _passes.altered,
                "ij",
                dtype,
                None,
                array,
                "ij",
                *arguments,
                concatenate=True,
                meta=meta,
            )
        )

    def missing_counts(self) -> tuple[Array, Array]:
        gaps = self._grid.array.map_blocks(_gaps, meta=np.zeros((0, 0), bool))
        self._folded_bytes += self._grid.array.nbytes
        in_rows, in_cols = dask.array.compute(gaps.sum(axis=1), gaps.sum(axis=0))
        return in_rows, in_cols

    def split(self, column: int) -> tuple["ArrayBackend", "ArrayBackend"]:
        array = self._grid.array
        others = dask.array.concatenate([array[:, :column], array[:, column + 1 :]], axis=1)
        rest, target = ArrayBackend(others), ArrayBackend(array[:, column])
        rest._table = target._table = self._grid, column
        return rest, target

    def reduce_rows(
        self,
        function: Callable[..., Any],
        combine: Callable[..., Any],
        beside: Sequence[Any],
        transposed: bool,
        gaps: bool = False,
    ) -> Any:
        plan, grid = Plan("reading every row"), self._grid
        grid = (grid.transposed() if transposed else grid).coarsened()
        first = _backend_of(beside[0]) if beside else None
        if first is not None and self._table is not None and self._table is first._table:
            grid, column = self._table  # so that the table is read only once
            function, beside = partial(_passes.with_column_apart, function, column), beside[1:]
            self._folded_bytes += grid.array.nbytes
        others = [_beside(plan, grid, data) for data in beside]
        shared = plan.share(function)
        parts = [
            plan.add(operator.call, shared, *rows)
            for rows in zip(_bands_of(plan, grid, gaps), *others, strict=True)
        ]
        return plan.run([plan.tree(combine, parts)])[0][0]

    def fold(
        self, rhs: sla.Matrix, function: Callable[[Array, Array], Any], combine: Callable[..., Any]
    ) -> Any:
        return self.reduce_rows(function, combine, [rhs], False)

    def sum_bands(self, function: Callable[[Array], Array], transposed: bool) -> Array:
        return np.asarray(self.reduce_rows(function, _passes.total, [], transposed))

    def approximate(self, job: sla.remote.Job, rng: np.random.Generator) -> sla.remote.Outcome:
        m, n = self._grid.shape
        grid = self._grid if m >= n else self._grid.transposed()
        iteration = Iteration(grid.coarsened() if job.thorough else grid, job, rng)
        result: sla.LowRank
        if not job.as_cur:
            iteration.advance(job.tol)
            result = _low_rank(iteration, iteration.kept(job.tol, iteration.bound))
            error, sampled = iteration.relative_error(result.rank), iteration.columns is not None
        elif (found := skeleton(iteration)) is not None:
            result = found.result(flipped=grid.flipped, gather=found.count <= job.max_gathered)
            error, sampled = found.error, found.sampled
        else:
            c, x, r = (np.zeros(shape, grid.dtype) for shape in ((m, 0), (0, 0), (0, n)))
            result = sla.CUR(rows=[], cols=[], C=c, nucleus=(x, x), R=r)
            error, sampled = 0.0, iteration.columns is not None
        job.note(slice(0, 0), slice(0, 0))  # takes over the last bytes
        rank = iteration.kept(None, 0.0) if job.as_cur and job.tol is None else result.rank
        rank = min(rank, len(iteration.values))
        return sla.remote.Outcome(
            result=result,
            error=error,
            check="sampled" if sampled else "full",
            method=iteration.method,
            values=iteration.values[:rank].astype(float),
            value_limits=iteration.value_limits(rank),
        )


def _low_rank(iteration: Iteration, rank: int) -> sla.LowRank:
    room = iteration.job.max_gathered
    if iteration.image.width <= room:  # finishing here spares the cluster two rounds
        image = iteration.image.array(gather=True)[:, : iteration.width]
        u, values, vh = linalg.product_svd(image, iteration.basis.conj().T)
        u, values, vh = u[:, :rank], values[:rank], vh[:rank]
    else:
        tall, values, vh = iteration.svd(rank)
        u = tall.array(gather=rank <= room)
    factors = (vh.T, values, u.T) if iteration.grid.flipped else (u, values, vh)
    return sla.LowRank.from_svd(*factors) if rank <= room else sla.remote.RemoteLowRank(*factors)


def _backend_of(data: sla.Matrix | Array) -> ArrayBackend | None:
    backend = sla.remote.backend_of(data) if isinstance(data, sla.Matrix) else None
    return backend if isinstance(backend, ArrayBackend) else None


def _bands_of(plan: Plan, grid: Grid, gaps: bool = False) -> list[Any]:
    """Task arguments that become each row of chunks, as one array."""
    joined = _passes.rows_with_gaps if gaps else _passes.whole_rows
    return [
        inline(joined, *(grid.chunk(plan, band, j) for j in range(grid.count(1))))
        for band in range(grid.count(0))
    ]


def _beside(plan: Plan, grid: Grid, data: sla.Matrix | Array) -> list[Any]:
    """Likewise for the rows of `data` that go with those. What is not distributed is sent."""
    spans = [grid.span(0, band) for band in range(grid.count(0))]
    if not isinstance(data, sla.Matrix):
        return [data[rows] for rows in spans]
    if (other := _backend_of(data)) is None:
        return [data.block(rows, slice(None)) for rows in spans]
    heights = tuple(grid.sizes(0).tolist())
    other._folded_bytes += other._grid.array.nbytes
    return _bands_of(plan, Grid(other._grid.array.rechunk((heights, -1), method="tasks"), "b"))


def _gaps(chunk: Any) -> Array:
    """Where a dense, masked or sparse chunk has nothing."""
    values = chunk.todense() if hasattr(chunk, "todense") else chunk
    return np.asarray(np.isnan(np.asarray(values)) | np.ma.getmaskarray(values))
