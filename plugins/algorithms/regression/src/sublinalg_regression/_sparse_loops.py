"""Sweeps over the rows of a CSR matrix, compiled. Importing this module imports numba.

A row is used for A v and then for A^H (A v) while it is in cache, so no vector of length m is made.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from sublinalg import storage
from sublinalg.protocols import Array


def _normal_one(starts: Array, cols: Array, data: Array, v: Array, out: Array, sums: Array) -> None:
    """`out += A^H A v` and `sums = norm(A v)^2`, for one column."""
    squares, one, two = 0.0, np.uint64(1), np.uint64(2)  # unsigned indices are not tested for sign
    v, out = v.reshape(-1), out.reshape(-1)
    for i in range(len(starts) - 1):
        total = other = v[0] * 0  # two sums, so that neither waits for the other
        at, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        while at + one < stop:
            total += data[at] * v[cols[at]]
            other += data[at + one] * v[cols[at + one]]
            at += two
        if at < stop:
            other += data[at] * v[cols[at]]
        total += other
        squares += (total * np.conj(total)).real
        for k in range(starts[i], starts[i + 1]):
            out[cols[k]] += np.conj(data[k]) * total
    sums[0] = squares


def _define_four_lanes(
    typing: Any, starts: Any, cols: Any, data: Any, v: Any, out: Any, sums: Any
) -> Any:
    """In LLVM's own vectors, which numba does not use here by itself."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, lane = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)
        pairs = zip(signature.args, arguments, strict=True)
        arrays = [context.make_array(kind)(context, builder, value) for kind, value in pairs]

        def item(array: int, index: Any, to: Any = numba.uintp) -> Any:
            value = builder.load(builder.gep(arrays[array].data, [index]))
            return context.cast(builder, value, signature.args[array].dtype, to)

        def line(array: int, index: Any) -> Any:
            return builder.gep(builder.bitcast(arrays[array].data, vector.as_pointer()), [index])

        def repeated(index: Any) -> Any:
            first = builder.insert_element(vector(None), item(2, index, numba.double), lane(0))
            return builder.shuffle_vector(first, first, ir.VectorType(lane, 4)(None))

        def add_product(target: Any, a: Any, b: Any) -> None:
            product, old = builder.fmul(a, b, flags=["contract"]), builder.load(target, align=8)
            builder.store(builder.fadd(old, product, flags=["contract"]), target, align=8)

        squares, one = cgutils.alloca_once_value(builder, vector(None)), arrays[0].nitems.type(1)
        with cgutils.for_range(builder, arrays[0].nitems, start=one) as row:
            start, stop = item(0, builder.sub(row.index, one)), item(0, row.index)
            total = cgutils.alloca_once_value(builder, vector(None))
            with cgutils.for_range(builder, stop, start=start) as k:
                operand = builder.load(line(3, item(1, k.index)), align=8)
                add_product(total, repeated(k.index), operand)
            image = builder.load(total)
            add_product(squares, image, image)
            with cgutils.for_range(builder, stop, start=start) as k:
                add_product(line(4, item(1, k.index)), repeated(k.index), image)
        builder.store(builder.load(squares), line(5, lane(0)), align=8)

    return numba.void(starts, cols, data, v, out, sums), write


_four_lanes = intrinsic(_define_four_lanes)


def _normal_four(
    starts: Array, cols: Array, data: Array, v: Array, out: Array, sums: Array
) -> None:
    """Likewise for four real columns. All arrays must be in C order."""
    _four_lanes(starts, cols, data, v, out, sums)


def _gradient(starts: Array, cols: Array, data: Array, x: Array, b: Array, out: Array) -> float:
    """Add A^H r to `out[:, 0]` and its rounding errors to `out[:, 1]`; give norm(r)^2."""
    squares = partial = 0.0
    for i in range(len(starts) - 1):
        fitted = x[0] * 0
        for k in range(starts[i], starts[i + 1]):
            fitted += data[k] * x[cols[k]]
        residual = b[i] - fitted
        partial += (residual * np.conj(residual)).real
        if i % 1024 == 0:
            squares, partial = squares + partial, 0.0
        for k in range(starts[i], starts[i + 1]):
            term, old = np.conj(data[k]) * residual, out[cols[k], 0]
            new = old + term
            taken = new - old
            out[cols[k], 0] = new
            out[cols[k], 1] += (old - (new - taken)) + (term - taken)
    return squares + partial


def _measure(cols: Array, data: Array, out: Array) -> None:
    """For each column: its largest modulus, its squared norm over that one's, its least nonzero."""
    for k in range(len(data)):
        size, j = np.float64(abs(data[k])), cols[k]
        if size > out[j, 0]:
            out[j, 1] = 1 + out[j, 1] * (out[j, 0] / size) ** 2
            out[j, 0] = size
        elif size > 0:
            out[j, 1] += (size / out[j, 0]) ** 2
        if 0 < size < out[j, 2]:
            out[j, 2] = size


_compile = storage.caching(numba.njit, nogil=True, fastmath={"contract"})
_compile_exactly = storage.caching(numba.njit, nogil=True)
normal_one, normal_four = _compile(_normal_one), _compile(_normal_four)
gradient, measure = _compile_exactly(_gradient), _compile_exactly(_measure)
