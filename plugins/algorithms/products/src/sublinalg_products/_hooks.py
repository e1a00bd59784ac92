"""The plugin's entries. Every run loads this module, so it imports numba only for large work."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_products import _blas

# Importing numba takes about 0.4 s, which the 30 or so products of a run repay from these sizes.
_LEAST_ENTRIES, _LEAST_NONZEROS = 2**25, 2**19
_LEAST_WITHOUT_BLAS = 2**20  # entries that repay waking the threads
# With fewer vectors most lanes would idle; with more, BLAS reuses each entry well enough.
_FEWEST_VECTORS, _MOST_DENSE_VECTORS = 4, 24


def _is_compiling() -> bool:
    from sublinalg_products._simd import is_compiling

    return is_compiling()


def _suits(a: Any, x: Array) -> bool:
    return bool(a.dtype.kind == x.dtype.kind == "f" and x.shape[1] >= _FEWEST_VECTORS)


@sla.hooks.hookimpl(trylast=True)
def sublinalg_multiply(a: Any, x: Array, entries: int) -> Array | None:
    if not _suits(a, x):
        return None
    if not isinstance(a, np.ndarray):
        if entries < _LEAST_NONZEROS:
            return None
        from sublinalg_products import _sparse

        return _sparse.multiply(a, x) if _is_compiling() else None
    readable = a.flags.forc and a.flags.aligned and a.dtype == x.dtype
    if _blas.is_held():
        faster = entries >= _LEAST_WITHOUT_BLAS
    else:
        faster = entries >= _LEAST_ENTRIES and x.shape[1] <= _MOST_DENSE_VECTORS
    if not (readable and faster):
        return None
    from sublinalg_products import _dense

    return _dense.multiply(a, x) if _is_compiling() else None


@sla.hooks.hookimpl(trylast=True)
def sublinalg_multiply_gram(a: Any, x: Array) -> Array | None:
    if not _suits(a, x) or a.nnz < _LEAST_NONZEROS:
        return None
    from sublinalg_products import _sparse

    return _sparse.multiply_gram(a, x) if _is_compiling() else None


@sla.hooks.hookimpl(trylast=True)
def sublinalg_iterating(a: Any) -> AbstractContextManager[object] | None:
    if isinstance(a, np.ndarray):
        ours = a.size >= _LEAST_ENTRIES and a.flags.forc and a.dtype in (np.float32, np.float64)
    else:
        ours = a.nnz >= _LEAST_NONZEROS and a.dtype.kind == "f"
    return _blas.held() if ours else None
