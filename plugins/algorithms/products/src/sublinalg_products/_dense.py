"""An array times a few vectors, in one reading of the array.

BLAS first copies the array into its own layout, which for so few vectors takes longer than the
arithmetic. This loop reads it where it lies.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from sublinalg import threads
from sublinalg.protocols import Array
from sublinalg_products._simd import Vectors, aligned_zeros, compiled

_REGISTER_BYTES, _SUMS = 32, 12  # AVX2 has 16 registers, and the operands take four
_CACHED_BYTES = 2**19  # of x, in a sum along stored rows
_COLUMN_DEPTH = 16  # of a sum across stored rows: as many streams as the processor follows
_COLUMN_SPAN = 2048  # rows of the result that stay in cache meanwhile
_AHEAD = 48  # entries; about the delay of memory
_TASKS_PER_THREAD = 8  # so that a thread that is held up delays little


def _add_tile(
    typing: Any, a: Any, row: Any, low: Any, high: Any, x: Any, out: Any, tile: Any
) -> Any:
    """`out[r] += a[r, low:high] @ x[low:high]` for a few r from `row`, in the columns at `tile`."""
    lanes, height = 8 * _REGISTER_BYTES // a.dtype.bitwidth, _SUMS // len(tile)

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = Vectors(context, builder, signature, arguments, a.dtype, lanes)
        array, first, start, stop, _, _, columns = arguments
        columns = cgutils.unpack_tuple(builder, columns)
        size = builder.extract_value(context.make_array(a)(context, builder, array).shape, 0)
        rows = [builder.add(first, first.type(k)) for k in range(height)]
        # Rows beyond the last repeat the first, into the padding of `out`.
        sources = [builder.select(builder.icmp_signed("<", r, size), r, first) for r in rows]
        sums = [[code.variable() for _ in columns] for _ in rows]
        with cgutils.for_range(builder, stop, start=start) as loop:
            if a.layout == "F":
                code.prefetch(0, builder.add(first, first.type(_AHEAD)), loop.index)
            operands = [code.load(4, loop.index, column) for column in columns]
            for source, own in zip(sources, sums, strict=True):
                entry = code.repeated(0, source, loop.index)
                for total, operand in zip(own, operands, strict=True):
                    code.add_product(total, entry, operand)
        for target, own in zip(rows, sums, strict=True):
            for column, total in zip(columns, own, strict=True):
                updated = builder.fadd(code.load(5, target, column), builder.load(total))
                code.store(updated, 5, target, column)

    return numba.void(a, row, low, high, x, out, tile), write


_compiled_tile = intrinsic(_add_tile)


@compiled
def _add_block(
    a: Array,
    rows: tuple[int, int, int],
    cols: tuple[int, int, int],
    x: Array,
    out: Array,
    tiles: Any,
) -> None:
    for first in range(*rows):
        for low in range(*cols):
            high = min(low + cols[2], cols[1])
            for row in range(first, min(first + rows[2], rows[1]), _SUMS // len(tiles[0])):
                for tile in tiles:
                    _compiled_tile(a, row, low, high, x, out, tile)


def multiply(a: Array, x: Array) -> Array:
    """`a @ x` in C order, for a contiguous real `a` of the dtype of `x`."""
    (m, n), count, lanes = a.shape, x.shape[1], _REGISTER_BYTES // a.itemsize
    registers = -(-count // lanes)
    group = 3 if registers % 3 == 0 else 2
    width = -(-registers // group) * group * lanes
    tiles = tuple(map(tuple, np.arange(0, width, lanes).reshape(-1, group).tolist()))
    operand = aligned_zeros((n, width), x.dtype)
    operand[:, :count] = x
    by_rows, workers = a.flags.c_contiguous, threads.available()
    # The longer side is shared out. If that is the one summed over, each share has its own sum.
    shares = workers if n > m else 1
    shares = shares if shares * width <= n else 1
    out = aligned_zeros((shares, m + _SUMS, width), x.dtype)
    pieces = workers * _TASKS_PER_THREAD if shares == 1 else 1
    step = -(-m // (pieces * _SUMS)) * _SUMS
    span, depth = (
        (step, _CACHED_BYTES // operand[0].nbytes + 1)
        if by_rows
        else (_COLUMN_SPAN // _SUMS * _SUMS, _COLUMN_DEPTH)
    )

    def work(task: tuple[int, int]) -> None:
        share, first = task
        cols = n * share // shares, n * (share + 1) // shares, depth
        _add_block(a, (first, min(first + step, m), span), cols, operand, out[share], tiles)

    tasks = [(share, first) for share in range(shares) for first in range(0, m, step)]
    threads.run_all(work, tasks, workers)
    with np.errstate(over="ignore", invalid="ignore"):
        total: Array = out[0] if shares == 1 else out.sum(axis=0)
    return total[:m, :count]
