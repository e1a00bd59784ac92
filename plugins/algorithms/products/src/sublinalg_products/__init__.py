"""Compiled products of a large array or sparse matrix with a few vectors, offered through hooks."""

from collections.abc import Sequence
from typing import Any

from sublinalg.protocols import Array

__all__ = ["sparse_gram_product"]

_FEW_LANES = 4  # doubles, which fill a register


def sparse_gram_product(a: Any, x: Array, runs: Sequence[slice]) -> tuple[Array, Array]:
    """`a^H (a x)` and the norm of each column of `a x`, for a CSR array and a few columns.

    One compiled sweep over the nonzeros serves four real columns, and makes no vector as long as
    `a`. Threads take the `runs`, which cover its rows; the result depends on those alone.
    """
    from sublinalg_products import _sparse  # which imports numba

    is_single = x.shape[1] == 1 or x.dtype.kind == "c"
    return _sparse.gram_and_norms(a, x, runs, 1 if is_single else _FEW_LANES)
