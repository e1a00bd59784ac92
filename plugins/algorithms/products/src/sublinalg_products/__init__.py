"""Compiled products of a large array or sparse matrix with a few vectors, offered through hooks."""

from collections.abc import Sequence
from typing import Any

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_products._deferred import deferred
from sublinalg_products._hooks import _is_compiling

__all__ = ["deferred", "sparse_gram_product"]

_FEW_LANES = 4  # doubles, which fill a register
_FEWEST_COMPILED = 2**15  # nonzeros; fewer never repay loading numba


def sparse_gram_product(a: Any, x: Array, runs: Sequence[slice]) -> tuple[Array, Array]:
    """`a^H (a x)` and the norm of each column of `a x`, for a CSR array and a few columns.

    One compiled sweep over the nonzeros serves four real columns, and makes no vector as long as
    `a`. Threads take the `runs`, which cover its rows; the result depends on those alone.
    """
    if a.nnz < _FEWEST_COMPILED or not _is_compiling():
        image = a @ x
        return (a.T @ image.conj()).conj(), linalg.column_norms(image)
    from sublinalg_products import _sparse  # which imports numba

    is_single = x.shape[1] == 1 or x.dtype.kind == "c"
    return _sparse.gram_and_norms(a, x, runs, 1 if is_single else _FEW_LANES)
