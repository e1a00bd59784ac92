"""The arrays of a low-rank result: their validity, their signs and their storage."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from sublinalg import linalg, threads
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import even_pieces
from sublinalg._base.sizes import THREAD_ENTRIES
from sublinalg._base.types import Array, numeric_array, read_only, working_dtype
from sublinalg.linalg._factor import largest_entries
from sublinalg.linalg._norms import all_finite

_SLACK = 1.05  # a few spare vectors are not worth a copy


def chained_factors(*factors: ArrayLike) -> list[Array]:
    """Finite 2-D arrays that can be multiplied in this order, in one dtype and read-only."""
    arrays = [numeric_array(factor, "A factor") for factor in factors]
    shapes = [array.shape for array in arrays]
    if any(len(shape) != 2 for shape in shapes) or (
        [shape[1] for shape in shapes[:-1]] != [shape[0] for shape in shapes[1:]]
    ):
        raise InputError(f"Factors of shapes {shapes} cannot be multiplied. Give 2-D arrays.")
    dtype = np.result_type(*(working_dtype(array.dtype) for array in arrays))
    arrays = [read_only(array.astype(dtype, copy=False)) for array in arrays]
    if not all(map(all_finite, arrays)):
        raise InputError("A factor holds inf or NaN. Replace those entries, or scale the matrix.")
    return arrays


@functools.lru_cache(16)
def _random_vector(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, 1))


def is_orthonormal(basis: Array) -> bool:
    """Tested on one random vector. Checks and truncation rely on the singular values."""
    x = _random_vector(basis.shape[1]).astype(basis.dtype)
    back = linalg.adjoint_multiply(basis, linalg.multiply(basis, x))
    return linalg.norm(back - x) <= math.cbrt(np.finfo(basis.dtype).eps) * linalg.norm(x)


def compact(array: Array) -> Array:
    """`array`, copied if it is a view that would keep a much larger allocation alive."""
    larger = isinstance(array.base, np.ndarray) and array.base.nbytes > _SLACK * array.nbytes
    return read_only(array.copy(order="K")) if larger else array


def signed(u: Array, vh: Array, *, copy: bool) -> tuple[Array, Array]:
    """The same singular vectors, turned so that the largest entry in each row of `vh` is > 0."""
    if not copy and (np.sign(vh[largest_entries(vh)]) == 1).all():
        return compact(u), compact(vh)
    vh = scaled(vh.T, np.ones(len(vh), vh.dtype)).T
    return scaled(u, linalg.fix_signs(vh)), vh


def scaled(tall: Array, scales: Array) -> Array:
    """`tall * scales`. Most of the time goes to touching new memory, which threads can share."""
    if tall.size < THREAD_ENTRIES:
        return np.asarray(tall * scales)
    result = np.empty_like(tall)
    workers = min(threads.available(), tall.size // THREAD_ENTRIES + 1)

    def scale(rows: slice) -> None:
        np.multiply(tall[rows], scales, out=result[rows])

    threads.run_all(scale, even_pieces(slice(0, len(tall)), workers), workers)
    return result
