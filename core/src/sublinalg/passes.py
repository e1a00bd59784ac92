"""Passes over a matrix for methods that keep only vectors of its shorter side.

Here B is the tall one of A and its transpose, and a band is a run of B's rows.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from sublinalg import linalg, threads
from sublinalg._base.errors import InputError
from sublinalg._base.sizes import PANEL_ENTRIES
from sublinalg._base.types import Array, read_only
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.placement import backend_of, note_read
from sublinalg._plugins import hooks
from sublinalg.sources._products import dense_product
from sublinalg.sources._source import crossing

__all__ = [
    "bands",
    "gram_product",
    "has_bands",
    "is_wide",
    "iterating",
    "multiply",
    "product",
    "sum_bands",
]


def is_wide(matrix: Matrix) -> bool:
    """Whether B is the transpose."""
    return matrix.shape[0] < matrix.shape[1]


def has_bands(matrix: Matrix) -> bool:
    """Whether one pass can give whole bands, in little memory."""
    return matrix._source._bands(is_wide(matrix), 1) is not None


def bands(matrix: Matrix) -> Iterator[tuple[slice, Array]]:
    """One pass over a matrix that `has_bands`: each band's rows in B, and its entries.

    These are read-only, may be a view of the storage, and are not known to be finite.
    """
    matrix._touch_all()
    for span in _spans(matrix):
        yield span, _band(matrix, span)
        if (fraction := span.stop / max(matrix.shape)) < 1:
            hooks.notify(hooks.Progress(stage="reading every entry", fraction=fraction))


def _spans(matrix: Matrix) -> list[slice]:
    spans = matrix._source._bands(is_wide(matrix), max(PANEL_ENTRIES // min(matrix.shape), 1))
    if spans is None:
        raise InputError(f"{matrix!r} cannot be read in bands. Ask `has_bands` first.")
    return list(spans)


def _band(matrix: Matrix, span: slice) -> Array:
    wide, _ = is_wide(matrix), matrix.dtype  # a function's is settled now
    band = matrix._source._panel(*crossing(span, slice(0, min(matrix.shape)), not wide))
    matrix._count(band.size)
    return read_only(band.T if wide else band)


def sum_bands(matrix: Matrix, function: Callable[[Array], Array]) -> Array:
    """The sum of the new arrays `function(band)`, made on the workers if the matrix has any.

    Where `iterating` holds BLAS, several threads call it. It should then multiply with NumPy,
    whose products can run at the same time.
    """
    backend = backend_of(matrix)
    if backend is not None and hasattr(backend, "sum_bands"):
        total = backend.sum_bands(function, is_wide(matrix))
        note_read(matrix, *(slice(0, size) for size in matrix.shape))
        return total
    with iterating(matrix) as shared:
        if shared:
            return _shared_sum(matrix, function)
    return _total(function(band) for _, band in bands(matrix))


def _shared_sum(matrix: Matrix, function: Callable[[Array], Array]) -> Array:
    """Each thread sums a fixed share of the rows, so that no timing changes the result."""
    matrix._touch_all()
    pieces, sums = len(_spans(matrix)), {}
    count = min(threads.available(), pieces)

    def add(share: int) -> None:
        low, high = (max(matrix.shape) * edge // count for edge in (share, share + 1))
        edges = np.linspace(low, high, -(-pieces // count) + 1).astype(np.intp).tolist()
        sums[share] = _total(function(_band(matrix, span)) for span in map(slice, edges, edges[1:]))

    threads.run_all(add, range(count), count)
    return _total(sums[share] for share in range(count))


def _total(parts: Iterator[Array]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return functools.reduce(operator.iadd, parts)


@contextlib.contextmanager
def iterating(matrix: Matrix) -> Iterator[bool]:
    """A context for a loop of products with the matrix, which should `multiply` its own arrays.

    A plugin that makes those products on threads of its own may hold BLAS to one thread, so that
    they do not get in each other's way. The value says whether one does.
    """
    held = matrix._source.multiplied()
    context = None if held is None else hooks.call("sublinalg_iterating", a=held)
    with context or contextlib.nullcontext():
        yield context is not None


def multiply(a: Array, x: Array, *, adjoint: bool = False) -> Array:
    """`a @ x` or `a^H @ x` for a thin `x`, by a plugin if one is faster than BLAS."""
    return dense_product(a, x, adjoint, a.size)


def product(matrix: Matrix, x: Array) -> Array:
    """`B x`."""
    return matrix.rmatmat(x.conj()).conj() if is_wide(matrix) else matrix.matmat(x)


def gram_product(matrix: Matrix, x: Array, scale: float = 1.0) -> Array:
    """`(scale B)^H (scale B) x` for a 2-D `x` and in its precision, which may be less than A's.

    A file, function or sparse matrix is read once for both products, where its layout allows.
    The result may overflow or underflow, which a `scale` near 1 / norm(A) prevents.
    """
    source, wide, result = matrix._source, is_wide(matrix), None
    if scale == 1 and (fused := source.gram_product(x, wide)) is not None:
        result, count = fused
        for _ in range(count):
            matrix._touch_all()
            matrix._count(source.product_cost())
    elif has_bands(matrix) and not source.traits.in_place:
        result = sum_bands(matrix, functools.partial(_band_product, x, scale))
    with np.errstate(over="ignore", invalid="ignore"):
        if result is None:
            image = product(matrix, x)
            image *= scale
            if not linalg.norm(image) < math.sqrt(np.finfo(image.dtype).max):
                return np.full_like(x, np.inf)
            result = matrix.matmat(image.conj()).conj() if wide else matrix.rmatmat(image)
            result *= scale
        return np.asarray(result, x.dtype)


def _band_product(x: Array, scale: float, band: Array) -> Array:
    band = band.astype(np.result_type(band, x), copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        return linalg.adjoint_multiply(band, linalg.multiply(band, x) * scale) * scale
