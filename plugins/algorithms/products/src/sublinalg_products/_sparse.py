"""A CSR or CSC matrix times 16 vectors at once, read where it lies.

The stored lines are rows here, so a CSC matrix is seen as the transpose of a CSR one. Their
entries may be unsorted or repeated.
"""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from sublinalg import threads
from sublinalg.protocols import Array
from sublinalg_products._simd import Vectors, aligned_zeros, compiled

_LANES = 16  # in single precision, a row of the operand is one cache line
_AHEAD = 64  # entries; about the delay of memory
_PIECES_PER_THREAD = 8  # so that a thread that is held up delays little
_ENTRIES_PER_SUM = 256  # for each row of a private sum, so that clearing and adding it cost little
_TRANSPOSED_ROWS = 512  # at a time, so that they stay in cache


def _row_product(*, transposed: bool) -> Any:
    """`short[row] = r @ long`, or `long += r^T short[row]`, for the sparse row r that is given."""

    def define(
        typing: Any, data: Any, cols: Any, start: Any, stop: Any, long: Any, short: Any, row: Any
    ) -> Any:
        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code = Vectors(context, builder, signature, arguments, long.dtype, _LANES)
            _, columns, first, end, _, _, place = arguments
            count, zero = context.make_array(cols)(context, builder, columns).nitems, first.type(0)
            line = code.variable(code.load(5, place, zero) if transposed else None)
            with cgutils.for_range(builder, end, start=first) as loop:
                ahead = builder.add(loop.index, first.type(_AHEAD))
                ahead = builder.select(builder.icmp_signed("<", ahead, count), ahead, zero)
                code.prefetch(4, code.item(1, ahead, to=numba.intp), zero)
                entry, col = code.repeated(0, loop.index), code.item(1, loop.index, to=numba.intp)
                if transposed:
                    total = code.plus_product(code.load(4, col, zero), entry, builder.load(line))
                    code.store(total, 4, col, zero)
                else:
                    code.add_product(line, entry, code.load(4, col, zero))
            if not transposed:
                code.store(builder.load(line), 5, place, zero)

        return numba.void(data, cols, numba.intp, numba.intp, long, short, numba.intp), write

    return intrinsic(define)


_gather_row, _scatter_row = _row_product(transposed=False), _row_product(transposed=True)


@compiled
def _gather(data: Array, cols: Array, starts: Array, x: Array, out: Array) -> None:
    """`out` is the transpose of the product, or of its first columns."""
    lines = np.empty((_TRANSPOSED_ROWS, _LANES), x.dtype)
    for first in range(0, len(starts) - 1, _TRANSPOSED_ROWS):
        count = min(_TRANSPOSED_ROWS, len(starts) - 1 - first)
        for row in range(count):
            _gather_row(data, cols, starts[first + row], starts[first + row + 1], x, lines, row)
        for lane in range(len(out)):
            for row in range(count):
                out[lane, first + row] = lines[row, lane]


@compiled
def _scatter(data: Array, cols: Array, starts: Array, x: Array, out: Array) -> None:
    for row in range(len(starts) - 1):
        _scatter_row(data, cols, starts[row], starts[row + 1], out, x, row)


@compiled
def _gather_and_scatter(data: Array, cols: Array, starts: Array, x: Array, out: Array) -> None:
    line = np.empty((1, _LANES), x.dtype)
    for row in range(len(starts) - 1):
        _gather_row(data, cols, starts[row], starts[row + 1], x, line, 0)
        _scatter_row(data, cols, starts[row], starts[row + 1], out, line, 0)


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

    def summed(self, x: Array, *, gram: bool) -> Array:
        """`S^T S x` in one sweep, or else `S^T x`. Each piece of S has a private sum."""
        per_column = int(self._starts[-1]) // self._width
        count = max(per_column // _ENTRIES_PER_SUM // self._workers, 1) * self._workers
        pieces = self._pieces(min(count, self._workers * _PIECES_PER_THREAD, per_column + 1))
        sums = [aligned_zeros((self._width, _LANES), x.dtype) for _ in pieces]

        def add(index: int) -> None:
            rows = pieces[index]
            loop, operand = (_gather_and_scatter, x) if gram else (_scatter, x[rows])
            loop(*self._part(rows), operand, sums[index])

        threads.run_all(add, range(len(pieces)), self._workers)
        with np.errstate(over="ignore", invalid="ignore"):
            for more in sums[1:]:
                sums[0] += more
        return sums[0]

    def _part(self, rows: slice) -> tuple[Array, ...]:
        return *self._entries, self._starts[rows.start : rows.stop + 1]

    def _pieces(self, count: int) -> list[slice]:
        """Runs of rows with about equally many entries."""
        shares = (np.arange(count) * (self._starts[-1] / count)).astype(self._starts.dtype)
        edges = [*np.searchsorted(self._starts, shares).tolist(), self._height]
        return list(map(slice, edges, edges[1:]))


def _copy(target: Array, source: Array) -> None:
    for start in range(0, len(source), _TRANSPOSED_ROWS):
        target[start : start + _TRANSPOSED_ROWS] = source[start : start + _TRANSPOSED_ROWS]


def _panels(x: Array, out: Array) -> Iterator[tuple[Array, Array]]:
    """Each 16 columns of `x`, padded and in C order, and their place in `out`."""
    for start in range(0, x.shape[1], _LANES):
        part, panel = x[:, start : start + _LANES], aligned_zeros((len(x), _LANES), x.dtype)
        _copy(panel[:, : part.shape[1]], part)
        yield panel, out[:, start : start + _LANES]


def multiply(a: Any, x: Array) -> Array:
    """`a @ x` in Fortran order, in the precision of `x`."""
    rows, out = _Rows(a), np.empty((a.shape[0], x.shape[1]), x.dtype, order="F")
    for panel, place in _panels(x, out):
        if a.format == "csr":
            rows.times(panel, place)
        else:
            _copy(place, rows.summed(panel, gram=False)[:, : place.shape[1]])
    return out


def multiply_gram(a: Any, x: Array) -> Array:
    """`a.T @ (a @ x)`, likewise."""
    rows, out = _Rows(a), np.empty(x.shape, x.dtype, order="F")
    for panel, place in _panels(x, out):
        if a.format == "csr":
            _copy(place, rows.summed(panel, gram=True)[:, : place.shape[1]])
        else:
            rows.times(rows.summed(panel, gram=False), place)
    return out
