"""Type aliases and the four working dtypes."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sublinalg._errors import InputError

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Indices: TypeAlias = ArrayLike | slice
Access: TypeAlias = Literal[
    "memory", "mapped", "chunked", "distributed", "function", "sparse", "operator"
]


def working_dtype(dtype: DType) -> DType:
    """The LAPACK dtype in which entries of `dtype` are handled."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    raise InputError(
        f"The entries have dtype {dtype}, which is not numeric. "
        "Convert them first, for example with .astype(float)."
    )


def numeric_array(values: object, what: str) -> Array:
    """`values` as a numeric array, without a copy where it is one already."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries. Fill them first, with .filled(value).")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} is not a rectangular array of numbers ({error}). "
            "Give every row the same length."
        ) from error
    working_dtype(array.dtype)
    return array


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
