"""Norms that neither overflow nor underflow, and truncation by them."""

import cmath
import functools
import math

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, DType

_FEW_ENTRIES = 256  # which Python sums sooner than NumPy can start
HEADROOM = 1024  # between a norm and the largest number, for the sums and growth of an algorithm


def _column_squares(a: Array) -> Array:
    if a.dtype.kind == "c":
        with np.errstate(over="ignore"):  # einsum itself never warns
            return _column_squares(a.real) + _column_squares(a.imag)
    squares: Array = np.einsum("ij,ij->j", a, a)
    return squares.astype(np.float64, copy=False)


@functools.cache
def _safe_squares(dtype: DType) -> tuple[float, float]:
    limits = np.finfo(dtype)
    return float(limits.tiny / limits.eps**2), float(limits.max * limits.eps)


def squares_are_safe(squares: Array, like: Array) -> Array:
    """Which sums of squares lost nothing to the exponent range of `like`'s dtype."""
    low, high = _safe_squares(like.dtype)
    safe: Array = (squares > low) & (squares < high)
    return safe


def column_norms(a: Array) -> Array:
    """The 2-norm of each column, in float64, right for entries of any magnitude."""
    if a.size <= _FEW_ENTRIES and a.shape[1] <= 4 and a.dtype.kind == "f":
        return np.array([math.hypot(*column) for column in a.T.tolist()])
    squares = _column_squares(a)
    norms: Array = np.sqrt(squares)
    is_safe = squares_are_safe(squares, a)
    if np.count_nonzero(is_safe) < len(is_safe) and len(a):
        with np.errstate(over="ignore", under="ignore"):
            sizes = np.abs(a[:, ~is_safe])
            largest = sizes.max(axis=0)
            sizes /= np.where(largest > 0, largest, 1)
            norms[~is_safe] = largest * np.sqrt(_column_squares(sizes))
    return norms


def norm(a: Array) -> float:
    """The 2-norm of a vector or the Frobenius norm of a matrix, for entries of any magnitude."""
    if a.size <= _FEW_ENTRIES and a.dtype.kind != "c":
        return math.hypot(*a.ravel().tolist())
    tall = a.reshape(-1, 1) if a.ndim == 1 else a if a.shape[0] >= a.shape[1] else a.T
    return math.hypot(*column_norms(tall).tolist())


def require_representable(size: float, like: Array) -> None:
    """Raise `InputError` if a norm of this size leaves no room to compute in `like`'s dtype."""
    if not size < float(np.finfo(like.dtype).max) / HEADROOM:
        raise InputError(f"The matrix's norm is too large for {like.dtype}. Scale it down.")


def tail_norms(values: Array) -> Array:
    """`tails[r] = norm(values[r:])` for r = 0 to `len(values)`: the error of keeping r terms."""
    tails: Array = np.hypot.accumulate(np.append(values.astype(np.float64), 0.0)[::-1])[::-1]
    return tails


def truncation_rank(values: Array, error: float) -> int:
    """The fewest leading singular `values` that leave a tail of norm at most `error`."""
    return int(np.count_nonzero(tail_norms(values)[:-1] > error))


def upper_estimate(lengths: Array) -> float:
    """The norm of E from two or more lengths of E g for Gaussian g, plus three standard errors."""
    largest = lengths.max()
    squares = (lengths / (largest or 1)) ** 2
    return float(largest * np.sqrt(squares.mean() + 3 * squares.std() / np.sqrt(len(squares) - 1)))


def all_finite(a: Array) -> bool:
    """Whether no entry is inf or NaN; one pass and no temporary when that is so."""
    return cmath.isfinite(np.einsum("ij->", a)) or bool(np.isfinite(a).all())
