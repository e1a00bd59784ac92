"""A recurrence over arrays, compiled from the Python function that takes one step of it.

The function is run once, on numbers that write their arithmetic as LLVM instructions. So its loops
are unrolled, its products with 0 and 1 vanish, and its state stays in registers. That takes some
hundredths of a second, and nothing is kept on disk.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_kernels._loops import machine_code

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)

Step: TypeAlias = Callable[[Array, Array], tuple[Sequence[Any], Sequence[Any]]]


class _Number:
    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self.value = builder, value

    def _with(self, name: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented  # so that the array asks for each of its items
        write = getattr(self._builder, name)
        return _Number(self._builder, write(_written(left), _written(right), flags=("contract",)))

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._with("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._with("fsub", self, other)

    def __mul__(self, other: Any) -> Any:
        return 0.0 if _is(other, 0) else self if _is(other, 1) else self._with("fmul", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with("fsub", other, self)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with("fdiv", other, self)

    __radd__, __rmul__ = __add__, __mul__


def _is(number: Any, constant: float) -> bool:
    return isinstance(number, int | float) and number == constant


def _written(number: Any) -> Any:
    return number.value if isinstance(number, _Number) else _DOUBLE(float(number))


def scan(step: Step, state: Array, inputs: Sequence[Array], *, backward: bool = False) -> Array:
    """A row for each output of `step`, which must be hashable. `state` is left at its last value.

    `step(state, items)` gets two arrays of stand-ins for numbers, with an item of each input, and
    gives the next state and an item of each output. It may add, subtract, multiply, and divide a
    plain number. The `inputs` are vectors of one length, at least 1.
    """
    function, count = _compiled(step, len(state), len(inputs), backward)
    vectors = [np.ascontiguousarray(one, float) for one in inputs]
    if not (n := len(vectors[0])) or any(one.shape != (n,) for one in vectors):
        raise InputError("The inputs of a recurrence must be vectors of one length, at least 1.")
    out, own = np.empty((count, n)), np.array(state, float)
    function(n, *(one.ctypes.data for one in (own, out, *vectors)))
    state[:] = own
    return out


@functools.lru_cache(64)
def _compiled(step: Step, states: int, inputs: int, backward: bool) -> tuple[Any, int]:
    kind = ir.FunctionType(ir.VoidType(), [_INDEX, *[_DOUBLE.as_pointer()] * (2 + inputs)])
    function = ir.Function(ir.Module(), kind, "run")
    n, state, out, *vectors = function.args
    entry, body, end = (function.append_basic_block() for _ in range(3))
    builder = ir.IRBuilder(entry)
    places = [builder.gep(state, [_INDEX(k)]) for k in range(states)]
    first = [_INDEX(0), *map(builder.load, places)]
    builder.branch(body)

    builder.position_at_end(body)
    done, *carried = merged = [builder.phi(one.type) for one in first]
    following = builder.add(done, _INDEX(1))
    at = builder.sub(n, following) if backward else done
    items = [builder.load(builder.gep(one, [at])) for one in vectors]
    after, outputs = step(
        *(np.array([_Number(builder, x) for x in one]) for one in (carried, items))
    )
    for row, value in enumerate(outputs):
        place = builder.add(builder.mul(n, _INDEX(row)), at)
        builder.store(_written(value), builder.gep(out, [place]))
    for phi, start, value in zip(merged, first, [following, *map(_written, after)], strict=True):
        phi.add_incoming(start, entry)
        phi.add_incoming(value, body)
    builder.cbranch(builder.icmp_signed("<", following, n), body, end)

    builder.position_at_end(end)
    for place, value in zip(places, after, strict=True):
        builder.store(_written(value), place)
    builder.ret_void()
    kinds = [ctypes.c_int64, *[ctypes.c_void_p] * (2 + inputs)]
    return machine_code(function.module, kinds), len(outputs)
