"""Passes over a matrix for methods that keep only vectors of its shorter side.

Here B is the tall one of A and its transpose, and a band is a run of B's rows.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from sublinalg import hooks, linalg, threads
from sublinalg._chunked import ChunkedSource
from sublinalg._indexing import length
from sublinalg._matrix import Matrix
from sublinalg._placement import backend_of, note_read
from sublinalg._sources import ArraySource, SparseSource, TiledSource, dense_product
from sublinalg._types import Array, read_only

__all__ = ["bands", "gram_product", "has_bands", "iterating", "multiply", "product", "sum_bands"]

_BAND_ENTRIES = 2**22  # as many as a store is asked for at a time
_LARGEST_BAND = 2**24  # one row of chunks; 128 MiB of doubles


def _is_wide(matrix: Matrix) -> bool:
    return matrix.shape[0] < matrix.shape[1]


def has_bands(matrix: Matrix) -> bool:
    """Whether one pass can give whole bands, in little memory."""
    source = matrix._source
    if not isinstance(source, ChunkedSource):
        return isinstance(source, TiledSource)
    height, short = source.axes[_is_wide(matrix)].step, min(matrix.shape)
    return source.axes[not _is_wide(matrix)].step == short or height * short <= _LARGEST_BAND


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
    source, (short, long) = matrix._source, sorted(matrix.shape)
    height = max(_BAND_ENTRIES // short, 1)
    if isinstance(source, ChunkedSource):
        axis = source.axes[_is_wide(matrix)]
        return [run.span for run in axis.runs(slice(0, long), max(height // axis.step, 1))]
    return [slice(start, min(start + height, long)) for start in range(0, long, height)]


def _band(matrix: Matrix, span: slice) -> Array:
    source, wide, whole = matrix._source, _is_wide(matrix), slice(0, min(matrix.shape))
    rows, cols = (whole, span) if wide else (span, whole)
    if isinstance(source, ArraySource):
        band = source.fetch(rows, cols).astype(matrix.dtype, copy=False)
    else:
        band = np.empty((length(rows), length(cols)), matrix.dtype)
        (source.fill if type(source) is ChunkedSource else source.read)(rows, cols, band)
    matrix._count(band.size)
    return read_only(band.T if wide else band)


def sum_bands(matrix: Matrix, function: Callable[[Array], Array]) -> Array:
    """The sum of the new arrays `function(band)`, made on the workers if the matrix has any.

    Where `iterating` holds BLAS, several threads call it. It should then multiply with NumPy,
    whose products can run at the same time.
    """
    backend = backend_of(matrix)
    if backend is not None and hasattr(backend, "sum_bands"):
        total = backend.sum_bands(function, _is_wide(matrix))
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
    source, context = matrix._source, None
    if isinstance(source, ArraySource | SparseSource) and source.meter is None:
        held = source.array if isinstance(source, ArraySource) else source.matrix
        context = hooks._manager().hook.sublinalg_iterating(a=held)
    with context or contextlib.nullcontext():
        yield context is not None


def multiply(a: Array, x: Array, *, adjoint: bool = False) -> Array:
    """`a @ x` or `a^H @ x` for a thin `x`, by a plugin if one is faster than BLAS."""
    return dense_product(a, x, adjoint, a.size)


def product(matrix: Matrix, x: Array) -> Array:
    """`B x`."""
    return matrix.rmatmat(x.conj()).conj() if _is_wide(matrix) else matrix.matmat(x)


def gram_product(matrix: Matrix, x: Array, scale: float = 1.0) -> Array:
    """`(scale B)^H (scale B) x` for a 2-D `x` and in its precision, which may be less than A's.

    A file, function or sparse matrix is read once for both products, where its layout allows.
    The result may overflow or underflow, which a `scale` near 1 / norm(A) prevents.
    """
    source, wide, result = matrix._source, _is_wide(matrix), None
    if isinstance(source, SparseSource) and scale == 1:
        tall = source.matrix.T if wide else source.matrix
        result = hooks._manager().hook.sublinalg_multiply_gram(a=tall, x=x)
        for _ in range(0 if result is None else 1 + (tall.format == "csc")):
            matrix._touch_all()
            matrix._count(tall.nnz)
    elif has_bands(matrix) and matrix.access != "memory":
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
