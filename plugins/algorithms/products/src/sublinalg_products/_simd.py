"""Vector instructions for the compiled loops. Importing this module imports numba.

The loops keep a short row of numbers in registers while they run over a long one. numba does not
vectorize that by itself, so their bodies are written in LLVM's own vectors, for any processor.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from sublinalg import storage
from sublinalg.protocols import Array

_CACHE_LINE = 64  # bytes, on x86 and most ARM processors
_INDEX = ir.IntType(32)
_FUSABLE = ("contract",)


compiled = storage.caching(numba.njit, nogil=True)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """It starts at a cache line, so that fetching a row takes as few lines as it can."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class Vectors:
    """Writes the instructions of one intrinsic, on vectors of `lanes` numbers of type `number`.

    An array is named by its place among the intrinsic's arguments.
    """

    def __init__(
        self, context: Any, builder: Any, signature: Any, arguments: Any, number: Any, lanes: int
    ) -> None:
        self._context, self._builder = context, builder
        self._types, self._arguments, self._number = signature.args, arguments, number
        self._vector = ir.VectorType(context.get_value_type(number), lanes)
        self._alignment = number.bitwidth // 8

    def _address(self, array: int, *index: Any) -> Any:
        kind = self._types[array]
        value = self._context.make_array(kind)(self._context, self._builder, self._arguments[array])
        return cgutils.get_item_pointer(self._context, self._builder, kind, value, index)

    def item(self, array: int, *index: Any, to: Any) -> Any:
        value = self._builder.load(self._address(array, *index))
        return self._context.cast(self._builder, value, self._types[array].dtype, to)

    def repeated(self, array: int, *index: Any) -> Any:
        """One item in every lane."""
        item = self.item(array, *index, to=self._number)
        first = self._builder.insert_element(self._vector(None), item, _INDEX(0))
        return self._builder.shuffle_vector(
            first, first, ir.VectorType(_INDEX, self._vector.count)(None)
        )

    def load(self, array: int, *index: Any) -> Any:
        return self._builder.load(self._vector_at(array, *index), align=self._alignment)

    def store(self, value: Any, array: int, *index: Any) -> None:
        self._builder.store(value, self._vector_at(array, *index), align=self._alignment)

    def prefetch(self, array: int, *index: Any) -> None:
        """Ask for an item that will soon be read. One beyond the array is ignored."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = self._builder.module.declare_intrinsic(
            "llvm.prefetch", [cgutils.voidptr_t], kind
        )
        address = self._builder.bitcast(self._address(array, *index), cgutils.voidptr_t)
        self._builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    def variable(self, value: Any = None) -> Any:
        """A vector that a loop may change; by default zeros."""
        return cgutils.alloca_once_value(self._builder, value or self._vector(None))

    def plus_product(self, total: Any, a: Any, b: Any) -> Any:
        return self._builder.fadd(total, self._builder.fmul(a, b, flags=_FUSABLE), flags=_FUSABLE)

    def add_product(self, variable: Any, a: Any, b: Any) -> None:
        self._builder.store(self.plus_product(self._builder.load(variable), a, b), variable)

    def _vector_at(self, array: int, *index: Any) -> Any:
        return self._builder.bitcast(self._address(array, *index), self._vector.as_pointer())


def is_compiling() -> bool:
    """False under NUMBA_DISABLE_JIT. Vector instructions have no form that Python could run."""
    return not numba.config.DISABLE_JIT
