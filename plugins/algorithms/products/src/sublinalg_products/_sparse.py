"""A CSR or CSC matrix times up to 16 vectors at once, read where it lies.

The loops go by rows, so a CSC matrix is seen as the transpose of a CSR one. Their
entries may be unsorted or repeated.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from sublinalg import storage, threads
from sublinalg.protocols import Array
from sublinalg_products._simd import Vectors, aligned_zeros, compiled

_LANES = 16  # in single precision, a row of the operand is one cache line
_ALL_LANES = (0,) * _LANES
_AHEAD = 64  # entries; about the delay of memory
_PIECES_PER_THREAD = 8  # so that a thread that is held up delays little
_ENTRIES_PER_SUM = 256  # for each row of a private sum, so that clearing and adding it cost little
_TRANSPOSED_ROWS = 512  # at a time, so that they stay in cache


def _row_product(*, transposed: bool) -> Any:
    """`short[row] = r @ long`, or `long += r^T short[row]`, for the sparse row r that is given.

    `lanes` is a tuple with an item for each column, so that their number is known in compiling.
    """

    def define(
        typing: Any, data: Any, cols: Any, span: Any, long: Any, short: Any, row: Any, lanes: Any
    ) -> Any:
        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code = Vectors(context, builder, signature, arguments, long.dtype, len(lanes))
            _, columns, ends, _, _, place, _ = arguments
            first, end = cgutils.unpack_tuple(builder, ends)
            count, zero = context.make_array(cols)(context, builder, columns).nitems, first.type(0)
            major = code.variable(code.load(4, place, zero) if transposed else None)
            with cgutils.for_range(builder, end, start=first) as loop:
                if len(lanes) == _LANES:  # a narrower operand stays in cache
                    ahead = builder.add(loop.index, first.type(_AHEAD))
                    ahead = builder.select(builder.icmp_signed("<", ahead, count), ahead, zero)
                    code.prefetch(3, code.item(1, ahead, to=numba.intp), zero)
                entry, col = code.repeated(0, loop.index), code.item(1, loop.index, to=numba.intp)
                if transposed:
                    total = code.plus_product(code.load(3, col, zero), entry, builder.load(major))
                    code.store(total, 3, col, zero)
                else:
                    code.add_product(major, entry, code.load(3, col, zero))
            if not transposed:
                code.store(builder.load(major), 4, place, zero)

        span = numba.types.UniTuple(numba.intp, 2)
        return numba.void(data, cols, span, long, short, numba.intp, lanes), write

    return intrinsic(define)


_gather_row, _scatter_row = _row_product(transposed=False), _row_product(transposed=True)


@compiled
def _gather(data: Array, cols: Array, starts: Array, x: Array, out: Array) -> None:
    """`out` is the transpose of the product, or of its first columns."""
    rows = np.empty((_TRANSPOSED_ROWS, _LANES), x.dtype)
    for first in range(0, len(starts) - 1, _TRANSPOSED_ROWS):
        count = min(_TRANSPOSED_ROWS, len(starts) - 1 - first)
        for row in range(count):
            span = starts[first + row], starts[first + row + 1]
            _gather_row(data, cols, span, x, rows, row, _ALL_LANES)
        for lane in range(len(out)):
            for row in range(count):
                out[lane, first + row] = rows[row, lane]


@compiled
def _scatter(data: Array, cols: Array, starts: Array, x: Array, out: Array) -> None:
    for row in range(len(starts) - 1):
        _scatter_row(data, cols, (starts[row], starts[row + 1]), out, x, row, _ALL_LANES)


@compiled
def _gram_sweep(
    data: Array, cols: Array, starts: Array, x: Array, out: Array, squares: Array, lanes: Any
) -> None:
    """`out += S^T S x` and `squares += (S x)^2`, with each row used twice while it is in cache."""
    major, sums = np.empty((1, len(lanes)), x.dtype), np.zeros(len(lanes), x.dtype)
    for row in range(len(starts) - 1):
        _gather_row(data, cols, (starts[row], starts[row + 1]), x, major, 0, lanes)
        _scatter_row(data, cols, (starts[row], starts[row + 1]), out, major, 0, lanes)
        for lane in range(len(lanes)):
            sums[lane] += major[0, lane] ** 2
    squares += sums


@storage.caching(numba.njit, nogil=True, fastmath={"contract"})
def _gram_sweep_of_one(
    data: Array, cols: Array, starts: Array, x: Array, out: Array, squares: Array
) -> None:
    """Likewise for one column, which may be complex. The indices are to be unsigned."""
    sums, one, two = 0.0, np.uint64(1), np.uint64(2)  # unsigned indices are not tested for sign
    x, out = x.reshape(-1), out.reshape(-1)
    for i in range(len(starts) - 1):
        total = other = x[0] * 0  # two sums, so that neither waits for the other
        at, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        while at + one < stop:
            total += data[at] * x[cols[at]]
            other += data[at + one] * x[cols[at + one]]
            at += two
        if at < stop:
            other += data[at] * x[cols[at]]
        total += other
        sums += (total * np.conj(total)).real
        for k in range(starts[i], starts[i + 1]):
            out[cols[k]] += np.conj(data[k]) * total
    squares[0] += sums


class _Rows:
    """Products of the CSR matrix S with arrays of 16 columns in C order."""

    def __init__(self, a: Any) -> None:
        self._entries, self._starts = (a.data, a.indices), a.indptr
        self._height, self._width = a.shape if a.format == "csr" else a.shape[::-1]
        self._workers = threads.available()

    def times(self, x: Array, out: Array) -> None:
        """Write `S x` to `out`, which is in Fortran order and may have fewer columns."""
        threads.run_all(
            lambda rows: _gather(*self._part(rows), x, out[rows].T),
            self._pieces(self._workers * _PIECES_PER_THREAD),
            self._workers,
        )

    def summed(self, x: Array) -> Array:
        """`S^T x`. Each run of rows has a private sum."""
        runs = self.runs_with_sums()
        sums = aligned_zeros((len(runs), self._width, _LANES), x.dtype)
        threads.run_all(
            lambda k: _scatter(*self._part(runs[k]), x[runs[k]], sums[k]),
            range(len(runs)),
            self._workers,
        )
        return _total(sums)

    def gram(self, x: Array, runs: Sequence[slice]) -> tuple[Array, Array]:
        """`S^H S x` and the squared norms of `S x`, likewise, for 1, 4 or 16 columns."""
        sums = aligned_zeros((len(runs), *x.shape), x.dtype)
        squares = np.zeros((len(runs), x.shape[1]))

        def add(k: int) -> None:
            data, *indices = self._part(runs[k])
            if x.shape[1] == 1:
                cols, starts = (one.view(f"u{one.itemsize}") for one in indices)
                _gram_sweep_of_one(data, cols, starts, x, sums[k], squares[k])
            else:
                _gram_sweep(data, *indices, x, sums[k], squares[k], _ALL_LANES[: x.shape[1]])

        threads.run_all(add, range(len(runs)), self._workers)
        return _total(sums), _total(squares)

    def runs_with_sums(self) -> list[slice]:
        per_column = int(self._starts[-1]) // self._width
        count = max(per_column // _ENTRIES_PER_SUM // self._workers, 1) * self._workers
        return self._pieces(min(count, self._workers * _PIECES_PER_THREAD, per_column + 1))

    def _part(self, rows: slice) -> tuple[Array, ...]:
        return *self._entries, self._starts[rows.start : rows.stop + 1]

    def _pieces(self, count: int) -> list[slice]:
        """Runs of rows with about equally many entries."""
        shares = (np.arange(count) * (self._starts[-1] / count)).astype(self._starts.dtype)
        edges = [*np.searchsorted(self._starts, shares).tolist(), self._height]
        return list(map(slice, edges, edges[1:]))


def _total(sums: Array) -> Array:
    total: Array = sums[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for more in sums[1:]:
            total += more
    return total


def _copy(target: Array, source: Array) -> None:
    for start in range(0, len(source), _TRANSPOSED_ROWS):
        target[start : start + _TRANSPOSED_ROWS] = source[start : start + _TRANSPOSED_ROWS]


def _padded(x: Array, out: Array, lanes: int = _LANES) -> Iterator[tuple[Array, Array]]:
    """So many columns of `x` at a time, padded and in C order, and their place in `out`."""
    for start in range(0, x.shape[1], lanes):
        part, padded = x[:, start : start + lanes], aligned_zeros((len(x), lanes), x.dtype)
        _copy(padded[:, : part.shape[1]], part)
        yield padded, out[:, start : start + lanes]


def multiply(a: Any, x: Array) -> Array:
    """`a @ x` in Fortran order, in the precision of `x`."""
    rows, out = _Rows(a), np.empty((a.shape[0], x.shape[1]), x.dtype, order="F")
    for padded, place in _padded(x, out):
        if a.format == "csr":
            rows.times(padded, place)
        else:
            _copy(place, rows.summed(padded)[:, : place.shape[1]])
    return out


def multiply_gram(a: Any, x: Array) -> Array:
    """`a.T @ (a @ x)`, likewise."""
    rows, out = _Rows(a), np.empty(x.shape, x.dtype, order="F")
    if a.format == "csr":
        return gram_and_norms(a, x, rows.runs_with_sums(), _LANES)[0]
    for padded, place in _padded(x, out):
        rows.times(rows.summed(padded), place)
    return out


def gram_and_norms(a: Any, x: Array, runs: Sequence[slice], lanes: int) -> tuple[Array, Array]:
    rows, out, squares = _Rows(a), np.empty(x.shape, x.dtype, order="F"), []
    for padded, place in _padded(x, out, lanes):
        product, sums = rows.gram(padded, runs)
        _copy(place, product[:, : place.shape[1]])
        squares.append(sums[: place.shape[1]])
    return out, np.sqrt(np.concatenate(squares))
