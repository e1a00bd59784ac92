"""Toeplitz systems in near-linear time."""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sublinalg import InputError, hierarchical, linalg
from sublinalg.protocols import Array
from sublinalg_hss._cauchy import cauchy_like, from_form, to_form
from sublinalg_hss._hss import HSS

_TOLERANCES = (1e-5, 1e-10, 1e-15)  # the cheapest first; refinement makes up the digits
_EPS = float(np.finfo(float).eps)
_ACCEPTED_BACKWARD_ERROR = 8 * _EPS
_ACCEPTED_PROBE_ERROR = 0.1  # a known solution must come back with one digit
_MOST_STEPS = 60  # enough for all digits, if each step halves the residual


class _SingularError(InputError, np.linalg.LinAlgError):
    """It is also what callers of SciPy's function catch."""


def solve_toeplitz(
    c_or_cr: ArrayLike | tuple[ArrayLike, ArrayLike],
    b: ArrayLike,
    check_finite: bool = True,
    *,
    rng: Any = 0,
) -> Array:
    """The x with T x = b for a Toeplitz T, called as `scipy.linalg.solve_toeplitz` is.

    FFTs turn T into a Cauchy-like matrix, which is compressed and factored in O(n log^2 n) flops.
    Iterative refinement against T itself brings the backward error to the rounding level; if it
    stalls, the compression is made finer. Unlike Levinson's recursion it is stable for any
    nonsingular T, whatever its leading minors. It is the slower one below some 50,000 unknowns.

    Args:
        c_or_cr: The first column c, or a tuple (c, r) with the first row. r[0] is ignored, and
            r is conj(c) by default. Leading axes hold a batch.
        b: A vector or a block of right-hand sides; further leading axes hold a batch.
        check_finite: Accepted for SciPy's sake. The entries are always checked.
        rng: For the sampling; anything `numpy.random.default_rng` takes.

    Returns:
        float64, or complex128 if any argument is complex.

    Raises:
        InputError: T is singular to working precision. It is a `numpy.linalg.LinAlgError` too.
    """
    if isinstance(c_or_cr, tuple) and len(c_or_cr) != 2:
        raise InputError("A tuple must be (c, r). Give a first column alone as an array or a list.")
    column = _numbers(c_or_cr[0] if isinstance(c_or_cr, tuple) else c_or_cr, "c")
    row = _numbers(c_or_cr[1], "r") if isinstance(c_or_cr, tuple) else column.conj()
    rhs = _numbers(b, "b")
    block = rhs[:, None] if rhs.ndim == 1 else rhs
    mismatch = (
        f"c, r and b have shapes {column.shape}, {row.shape} and {rhs.shape}. Give c and r an "
        "entry for each row of b, and batch axes that broadcast."
    )
    if not column.shape[-1] == row.shape[-1] == block.shape[-2]:
        raise InputError(mismatch)
    try:
        batch = np.broadcast_shapes(column.shape[:-1], row.shape[:-1], block.shape[:-2])
    except ValueError:
        raise InputError(mismatch) from None
    x = np.empty(batch + block.shape[-2:], np.result_type(column, row, rhs))
    column, row = (np.broadcast_to(side, x.shape[:-1]) for side in (column, row))
    block = np.broadcast_to(block, x.shape)
    for index in np.ndindex(batch) if x.size else ():
        x[index] = _solve(column[index], row[index], block[index], rng)
    return x[..., 0] if rhs.ndim == 1 else x


def _numbers(values: ArrayLike, name: str) -> Array:
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give an array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype}. Give an array of numbers.")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise InputError(f"{name} holds inf, NaN or masked entries. Replace them.")
    return array


class _Circulant:
    """T as the corner of a circulant matrix, which FFTs multiply by."""

    def __init__(self, column: Array, row: Array) -> None:
        n = len(column)
        self._size = scipy.fft.next_fast_len(2 * n - 1)
        wrapped = np.concatenate([column, np.zeros(self._size - 2 * n + 1), row[:0:-1]])
        self._spectrum = scipy.fft.fft(wrapped)[:, None]
        self.norm = float(np.abs(self._spectrum).max())
        """At least T's spectral norm, and the scale of a product's rounding errors."""

    def __matmul__(self, x: Array) -> Array:
        spectra = scipy.fft.fft(x, self._size, axis=0) * self._spectrum
        return np.asarray(scipy.fft.ifft(spectra, axis=0, overwrite_x=True))[: len(x)]


def _exponents(array: Array) -> Array:
    """The power of two of the largest number in each column."""
    largest = np.maximum(np.abs(array.real), np.abs(array.imag)).max(axis=0)
    return np.asarray(np.frexp(largest)[1])


def _scaled(array: Array, exponents: Array) -> Array:
    """`array * 2**exponents`, even if that factor is no float."""
    scaled = np.empty_like(array)
    with np.errstate(over="ignore"):
        np.ldexp(array.real, exponents, out=scaled.real)
        if array.dtype.kind == "c":
            np.ldexp(array.imag, exponents, out=scaled.imag)
    return scaled


def _solve(column: Array, row: Array, b: Array, rng: Any) -> Array:
    generator = np.random.default_rng(rng)
    row = np.concatenate([[0], row[1:]])
    scale, sizes = _exponents(np.concatenate([column, row])), _exponents(b)
    column, row = _scaled(column, -scale), _scaled(row, -scale)
    toeplitz, form = _Circulant(column, row), cauchy_like(column, row)
    # A singular system may be consistent, but then a known solution does not come back.
    probe = generator.standard_normal((len(b), 1))
    rhs = np.hstack([_scaled(b, -sizes), toeplitz @ probe])
    for tol in _TOLERANCES:
        compressed = hierarchical(form, tol=tol, compressor=HSS(), check=None, rng=generator)
        try:
            x, backward_error = _refine(toeplitz, compressed.preconditioner(), rhs)
        except np.linalg.LinAlgError:
            continue
        lost = linalg.norm(x[:, -1:] - probe)
        if backward_error <= _ACCEPTED_BACKWARD_ERROR and lost <= _ACCEPTED_PROBE_ERROR:
            x = _scaled(x[:, :-1], sizes - scale)
            if not np.isfinite(x).all():
                raise InputError("The solution overflows. Scale b down.")
            return np.asarray(x if np.result_type(column, row, b).kind == "c" else x.real)
    raise _SingularError(
        "The Toeplitz matrix is singular to working precision. Add a small number to c[0]."
    )


def _refine(toeplitz: _Circulant, inverse: Any, b: Array) -> tuple[Array, float]:
    """The best solution before the residuals stop halving, and its largest backward error."""
    sizes = linalg.column_norms(b)
    x, residual = np.zeros_like(b), b
    best, least = x, math.inf
    for _ in range(_MOST_STEPS):
        x = x + from_form(inverse @ to_form(residual))
        residual = b - toeplitz @ x
        scales = toeplitz.norm * linalg.column_norms(x) + sizes
        error = float(np.max(linalg.column_norms(residual) / np.where(scales > 0, scales, 1)))
        stalled = not error < least / 2
        if error < least:
            best, least = x, error
        if stalled or error <= _EPS:
            break
    return best, least
