"""Parts from which a multiplier family builds its `DrawnMultiplier`.

A class of one's own serves as well. If it has a method `times(x)` that gives `to_dense() @ x`,
a `product` uses that and never forms it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import options
from sublinalg._base.budget import format_bytes, memory_limit
from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, DType
from sublinalg.drawn._kinds import Dense, DrawnMultiplier, Product, Sparse, Sum, Transform

__all__ = [
    "ENTRY_BYTES",
    "from_dense",
    "from_entries",
    "from_transform",
    "product",
    "random_scales",
    "require_memory",
    "scales_field",
    "signed_sum",
]

ENTRY_BYTES = 64
"""About what one entry takes while `from_entries` builds a multiplier."""


def from_dense(array: Array) -> DrawnMultiplier:
    """The multiplier that `array` is. It is kept by reference."""
    return Dense(array)


def from_entries(
    shape: tuple[int, int], rows: Array, cols: Array, values: Array
) -> DrawnMultiplier:
    """The sparse multiplier with these entries; repeated ones add. Costs nothing per zero row."""
    rows, cols, values = np.ravel(rows), np.ravel(cols), np.ravel(values)
    if rows.size and not 0 <= rows.min() <= rows.max() < shape[0]:
        raise InputError(f"rows must be from 0 to {shape[0] - 1} for the shape {shape}.")
    # Only columns are compressed, so the number of rows costs nothing.
    matrix = scipy.sparse.csc_array((values, (rows, cols)), shape)
    matrix.sum_duplicates()  # SciPy 1.13 leaves them
    matrix.eliminate_zeros()
    return Sparse.of(matrix)


def from_transform(
    size: int,
    dtype: DType,
    *,
    from_right: Callable[[Array], Array],
    from_left: Callable[[Array], Array],
    cols: Array | None = None,
) -> DrawnMultiplier:
    """`T[:, cols]`, for a dense `size` x `size` T that has a fast algorithm.

    `from_right(x)` is `x @ T` and `from_left(x)` is `T @ x`; neither may write to `x`.
    """
    return Transform(size, dtype, from_right, from_left, cols)


def product(first: DrawnMultiplier, second: DrawnMultiplier) -> DrawnMultiplier:
    """`first @ second`. Its support is that of the columns of `first` that `second` touches."""
    if first.shape[1] != second.shape[0]:
        raise InputError(f"Multipliers of shapes {first.shape} and {second.shape} do not chain.")
    return Product(first, second, second.support)


def signed_sum(terms: Sequence[DrawnMultiplier], signs: Sequence[float]) -> DrawnMultiplier:
    """The sum of `terms`, each times its real coefficient. Its support is the union of theirs."""
    if len({term.shape for term in terms}) != 1 or len(signs) != len(terms):
        raise InputError("A sum needs multipliers of one shape, and a sign for each.")
    return Sum(tuple(terms), tuple(map(float, signs)))


def require_memory(shape: tuple[int, int], needed: int) -> None:
    """Refuse a draw of this shape if its `needed` bytes are over half of the machine's memory."""
    if needed > memory_limit():
        raise InputError(
            f"This {shape[0]} x {shape[1]} multiplier needs {format_bytes(needed)}, over half of "
            "the memory. Draw fewer columns, or use a sublinear family such as 'hadamard' at a "
            "small depth."
        )


def random_scales(
    count: int, dtype: DType, rng: np.random.Generator, scales: Sequence[float] | None = None
) -> Array:
    """Uniform draws from `scales`; or else signs, or from the unit circle for a complex `dtype`."""
    if scales is None and np.dtype(dtype).kind == "c":
        return np.asarray(np.exp(2j * np.pi * rng.random(count)), dtype)
    values: Array = rng.choice(np.array(scales or (-1, 1), np.finfo(dtype).dtype), count)
    return values


def scales_field() -> Any:
    """An attrs field for the optional `scales` of `random_scales`."""

    def convert(value: Any) -> Any:
        return tuple(value) if isinstance(value, list | range) else value

    def validate(instance: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        for scale in value if isinstance(value, tuple) else ():
            options.number()(instance, field, scale)
        if value is not None and not (isinstance(value, tuple) and any(value)):
            raise InputError(
                f"{field.name} must be a list of numbers, not all zero, such as [-2, -1, 1, 2], "
                f"not {value!r}."
            )

    return attrs.field(default=None, converter=convert, validator=validate)
