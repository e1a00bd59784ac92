"""Type aliases and the four working dtypes."""

import functools
import numbers
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from sublinalg._base.errors import InputError

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Indices: TypeAlias = ArrayLike | slice
Access: TypeAlias = Literal[
    "memory", "mapped", "chunked", "distributed", "function", "sparse", "operator"
]


@functools.cache
def working_dtype(dtype: DType) -> DType:
    """The LAPACK dtype in which entries of `dtype` are handled."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind == "V" and dtype.names is None and np.can_cast(dtype, np.float32):  # bfloat16
        return np.dtype(np.float32)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    raise InputError(
        f"The entries have dtype {dtype}, which is not numeric. "
        "Convert them first, for example with .astype(float)."
    )


def is_size(value: object) -> bool:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        return False
    return 1 <= int(value) <= np.iinfo(np.intp).max


def checked_shape(shape: object) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2 or not all(map(is_size, shape)):
        raise InputError(f"shape must be two positive integers below 2**63, not {shape!r}.")
    return int(shape[0]), int(shape[1])


def checked_dtype(dtype: DTypeLike) -> DType:
    try:
        return working_dtype(np.dtype(dtype))
    except TypeError as error:
        raise InputError(f"{dtype!r} is no dtype. Use one such as 'float64'.") from error


def has_mask(values: object) -> bool:
    """Also for a list of masked rows, whose masks NumPy would drop."""
    if not isinstance(values, list | tuple):
        return bool(np.ma.is_masked(values))
    kinds = set(map(type, values))
    return any(issubclass(kind, np.ma.MaskedArray) for kind in kinds) and any(
        map(np.ma.is_masked, values)
    )


def with_nan(values: Any) -> Any:
    """`values` with NaN for any masked entries."""
    if not has_mask(values):
        return values
    masked: Any = np.ma.asarray(values)
    return masked.astype(working_dtype(masked.dtype)).filled(np.nan)


def numeric_array(values: object, what: str) -> Array:
    """`values` as a numeric array, without a copy where it is one already."""
    if type(values) is not np.ndarray and has_mask(values):
        raise InputError(
            f"{what} has masked entries, which are missing. Fill them, with .filled(value), or "
            'leave their rows out, with missing="drop".'
        )
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} is not a rectangular array of numbers ({error}). "
            "Give every row the same length."
        ) from error
    working_dtype(array.dtype)
    return array


def operand(x: ArrayLike, size: int, dtype: DType) -> Array:
    """`x`, a vector or block to be multiplied, as a 2-D array at least as precise as `dtype`."""
    array = numeric_array(x, "The operand")
    if array.ndim not in (1, 2) or len(array) != size:
        raise InputError(
            f"Cannot multiply by an array of shape {array.shape}. "
            f"Give a vector or a 2-D array with {size} rows."
        )
    block = array[:, None] if array.ndim == 1 else array
    return block.astype(np.result_type(working_dtype(array.dtype), dtype), copy=False)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def unformed(matrix: object, dtype: Any) -> Array:
    """`__array__` for a matrix that is not held: it can only be an item in an array of objects."""
    if dtype is None or np.dtype(dtype) != object:
        kind = type(matrix).__name__
        raise TypeError(f"A {kind} may be too large to hold. Call .to_dense() to get all of it.")
    item = np.empty((), object)
    item[()] = matrix
    return item
