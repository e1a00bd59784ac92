"""Eigenpairs of a small semidefinite matrix, the largest first."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array

__all__ = ["all_values"]

_BLOCK_SIZE = 16  # columns of LAPACK's workspace; the fastest for sides from 100 to 500
_MOST_SKEW = 1e-10  # inverse iteration leaves about 1e-15, unless it has failed on a cluster
_LAPACK: Any = scipy.linalg.lapack


def eigenpairs(triangle: Array, *, lower: bool) -> tuple[Array, Array]:
    try:
        squares, vectors = scipy.linalg.eigh(
            triangle, lower=lower, driver="evd", check_finite=False
        )
    except np.linalg.LinAlgError:
        squares, vectors = scipy.linalg.eigh(triangle, lower=lower, driver="ev")
    return np.maximum(squares[::-1], 0), np.asfortranarray(vectors[:, ::-1])


def all_values(lower: Array) -> tuple[Array, Callable[[int], Array]]:
    """The values, and a function that makes so many leading vectors. It overwrites the triangle.

    This takes half the time of `eigh`, which for a subset spends most of it on bisection.
    """
    size = len(lower)
    if np.iscomplexobj(lower) or size < 3:
        squares, whole = eigenpairs(lower, lower=True)
        return squares, lambda count: whole[:, :count]
    reflectors, diagonal, beside, scales, _ = _LAPACK.dsytrd(
        lower, lower=True, lwork=_BLOCK_SIZE * size, overwrite_a=True
    )
    squares = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")[::-1]
    # The reflectors act on all rows but the first. Starting one entry later spares a copy of them,
    # and gives each a last entry from the next column's first row.
    reflectors[0] = 0
    shifted = reflectors.ravel("F")[1 : 1 + size * (size - 1)].reshape((size, -1), order="F")

    def vectors(count: int) -> Array:
        count, blocks = min(count, size), np.ones(size, np.intc)
        ascending, scale = squares[:count][::-1], squares[0] or 1
        found, failed = _LAPACK.dstein(
            diagonal / scale, beside / scale, ascending / scale, blocks, size * blocks
        )
        skew = np.abs(linalg.adjoint_multiply(found, found) - np.eye(count)).max()
        if failed or not skew <= _MOST_SKEW:
            found = scipy.linalg.eigh_tridiagonal(diagonal, beside)[1][:, -count:]
        found = np.asfortranarray(found[:, ::-1])
        rest = np.zeros(found.shape, order="F")
        rest[:-1] = found[1:]
        found[1:] = _LAPACK.dormqr("L", "N", shifted, scales, rest, 64 * size, True)[0][:-1]
        return found

    return np.maximum(squares, 0), vectors
