"""Matrix products through SciPy's BLAS, without copying operands of either order."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from sublinalg._base.types import Array


def blas(name: str, *arrays: Array) -> Any:
    return get_blas_funcs(name, arrays)


def lapack(name: str, *arrays: Array) -> Any:
    return get_lapack_funcs(name, arrays)


def _operand(a: Array) -> tuple[Array, int]:
    """`a` as BLAS wants it: an array in Fortran order, and whether to transpose it."""
    return (a, 0) if a.flags.f_contiguous or a.strides[0] < a.strides[1] else (a.T, 1)


def multiply(a: Array, b: Array) -> Array:
    """`a @ b` for 2-D arrays, contiguous along the longer side of the result."""
    rows, cols = a.shape[0], b.shape[1]
    if a.size == 0 or b.size == 0:
        return np.zeros((rows, cols), np.result_type(a, b), order="F" if rows >= cols else "C")
    if rows < cols:
        return multiply(b.T, a.T).T
    (a, transpose_a), (b, transpose_b) = _operand(a), _operand(b)
    gemm = blas("gemm", a, b)
    # Left to itself the wrapper would fill the result with zeros first.
    product: Array = np.empty((rows, cols), gemm.dtype, order="F")
    gemm(1, a, b, 0, product, transpose_a, transpose_b, overwrite_c=True)
    return product


def adjoint_multiply(a: Array, b: Array) -> Array:
    """`a.conj().T @ b`, conjugating only the smaller operand."""
    if not np.iscomplexobj(a):
        return multiply(a.T, b)
    if a.size <= b.size:
        return multiply(a.conj().T, b)
    product = multiply(a.T, b.conj())
    np.conjugate(product, out=product)
    return product


def subtract_product(target: Array, a: Array, b: Array) -> None:
    """`target -= a @ b`, with no temporary when `target` is contiguous and the dtypes agree."""
    if a.size == 0 or b.size == 0:
        return
    if not (target.flags.forc and target.flags.behaved and target.dtype == a.dtype == b.dtype):
        target -= multiply(a, b)
        return
    if not target.flags.f_contiguous:
        target, a, b = target.T, b.T, a.T
    (a, transpose_a), (b, transpose_b) = _operand(a), _operand(b)
    blas("gemm", target)(-1, a, b, 1, target, transpose_a, transpose_b, overwrite_c=True)
