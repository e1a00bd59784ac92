"""Passes over a matrix: `reduce_rows`, and what methods build on it that keep only short vectors.

Here B is the tall one of A and its transpose, and a band is a block of whole rows.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from sublinalg import linalg, threads
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import even_pieces, length, pieces
from sublinalg._base.sizes import BLOCK_ENTRIES, THREAD_ENTRIES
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
    "reduce_rows",
    "sum_bands",
]

Partial = TypeVar("Partial")


def reduce_rows(
    matrix: Matrix,
    function: Callable[..., Partial],
    combine: Callable[[Partial, Partial], Partial],
    *beside: Matrix | Array,
    entries: int = BLOCK_ENTRIES,
    min_rows: int = 1,
    shares: int = 1,
    transposed: bool = False,
    gaps: bool = False,
) -> Partial:
    """One pass: `function(band, *its rows of each of beside)` for all bands, joined by `combine`.

    A file is streamed, and a distributed matrix is reduced on its workers, which get both
    functions pickled. Parts are joined in the order of the rows, in a tree that no timing changes.
    The bands are dense, may be views that must not be changed, and are not known to be finite.

    Args:
        matrix: It is read once.
        function: What one band contributes.
        combine: Joins the parts of two neighbouring runs of rows. It should change neither.
        beside: What travels with the rows, such as targets, weights or group numbers.
        entries: About the size of a band.
        min_rows: The fewest rows that are worth a call, as for a QR factorization.
        shares: A matrix in memory is cut into up to so many runs, which threads reduce. That pays
            if `function` releases the interpreter lock: NumPy's products do, SciPy's do not.
        transposed: Whether to take the rows of the transpose.
        gaps: Whether NaN must reach `function`. Without this, a source may refuse it.
    """
    m, width = matrix.shape[transposed], matrix.shape[not transposed]
    for one in beside:
        if one.shape[:1] != (m,):
            raise InputError(f"Shape {one.shape} cannot go beside {m} rows. Give one for each.")
    width += sum(math.prod(one.shape[1:]) for one in beside)
    height = max(entries // width, min_rows, 1)
    of_band = functools.partial(_in_steps, function, combine, height)
    if on_workers := _on_workers(matrix, beside, transposed, gaps):
        result: Partial = on_workers(of_band, functools.partial(_all_joined, combine))
        _note_remote_pass(matrix, *beside)
        return result
    if (shares > 1 or height >= m) and (matrix.traits.held or matrix._source.array is not None):
        arrays = [one if isinstance(one, np.ndarray) else _whole(one) for one in beside]
        return _on_threads(matrix, function, combine, arrays, height, shares, transposed, gaps)
    read = _bands(matrix, max(height, THREAD_ENTRIES // width), transposed, gaps)
    parts = (of_band(band, *(_rows_of(one, rows) for one in beside)) for rows, band in read)
    return cast(Partial, functools.reduce(combine, parts))


def _on_workers(matrix: Matrix, beside: tuple[Any, ...], transposed: bool, gaps: bool) -> Any:
    """The backend's own pass, as a function of `function` and `combine`; None if it has none."""
    backend = backend_of(matrix)
    if backend is not None and hasattr(backend, "reduce_rows"):
        return functools.partial(
            backend.reduce_rows, beside=beside, transposed=transposed, gaps=gaps
        )
    if backend is not None and not transposed and [isinstance(x, Matrix) for x in beside] == [True]:
        return functools.partial(backend.fold, *beside)
    return None


def _note_remote_pass(*parts: Matrix | Array) -> None:
    for part in parts:
        if isinstance(part, Matrix) and backend_of(part) is not None:
            note_read(part, *(slice(0, size) for size in part.shape))


def _on_threads(
    matrix: Matrix,
    function: Callable[..., Partial],
    combine: Callable[[Partial, Partial], Partial],
    beside: list[Array],
    height: int,
    shares: int,
    transposed: bool,
    gaps: bool,
) -> Partial:
    matrix._touch_all()
    m, parts = matrix.shape[transposed], {}
    while shares > 1 and shares * height > m:
        shares //= 2

    def of_band(rows: slice) -> Partial:
        return function(_band(matrix, rows, transposed, gaps), *(x[rows] for x in beside))

    def reduce_run(run: slice) -> None:
        spans = even_pieces(run, -(-length(run) // height))
        parts[run.start] = functools.reduce(combine, map(of_band, spans))

    if height >= m:
        return of_band(slice(0, m))

    # With fewer runs than threads, BLAS keeps more of them busy, unless it is held.
    is_shared = shares > 1 and (shares >= threads.available() or bool(threads._held_from))
    with threads.serial_blas() if is_shared else contextlib.nullcontext():
        workers = threads.available() if is_shared else 1
        threads.run_all(reduce_run, even_pieces(slice(0, m), shares), workers)
    return functools.reduce(combine, map(parts.pop, sorted(parts)))


def _in_steps(function: Callable[..., Any], combine: Any, height: int, *arrays: Array) -> Any:
    """The storage decides how many rows come at once, and that may be many bands."""
    m = len(arrays[0])
    spans = even_pieces(slice(0, m), max(m // height, 1))
    return functools.reduce(combine, (function(*(one[rows] for one in arrays)) for rows in spans))


def _all_joined(combine: Callable[[Partial, Partial], Partial], *parts: Partial) -> Partial:
    return functools.reduce(combine, parts)


def _whole(matrix: Matrix) -> Array:
    array = matrix.read_in_place()
    return matrix.to_dense() if array is None else array


def _rows_of(data: Matrix | Array, rows: slice) -> Array:
    return data.block(rows, slice(None)) if isinstance(data, Matrix) else data[rows]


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
    if not has_bands(matrix):
        raise InputError(f"{matrix!r} cannot be read in bands. Ask `has_bands` first.")
    return _bands(matrix, max(BLOCK_ENTRIES // min(matrix.shape), 1), is_wide(matrix))


def _bands(
    matrix: Matrix, height: int, transposed: bool, gaps: bool = False
) -> Iterator[tuple[slice, Array]]:
    m, spans = matrix.shape[transposed], matrix._source._bands(transposed, height)
    if spans is not None or gaps:
        matrix._touch_all()
    for span in spans or pieces(m, height):
        if spans is None and not gaps:  # sparse, or in chunks that several bands share
            block = matrix.block(*crossing(span, slice(0, None), not transposed))
            yield span, block.T if transposed else block
        else:
            yield span, _band(matrix, span, transposed, gaps)
        if span.stop < m:
            hooks.notify(hooks.Progress(stage="reading every entry", fraction=span.stop / m))


def _band(matrix: Matrix, span: slice, transposed: bool, gaps: bool) -> Array:
    along, _ = slice(0, matrix.shape[not transposed]), matrix.dtype  # a function's is settled now
    read = matrix._source._with_gaps if gaps else matrix._source._raw_block
    band = read(*crossing(span, along, not transposed))
    matrix._count(band.size)
    return read_only(band.T if transposed else band)


def sum_bands(matrix: Matrix, function: Callable[[Array], Array]) -> Array:
    """The sum of the new arrays `function(band)` over the bands of B, by `reduce_rows`.

    Where `iterating` holds BLAS, several threads call it. It should then multiply with NumPy,
    whose products can run at the same time.
    """
    backend, wide = backend_of(matrix), is_wide(matrix)
    if backend is not None and hasattr(backend, "sum_bands"):
        total = backend.sum_bands(function, wide)
        _note_remote_pass(matrix)
        return total
    with iterating(matrix) as shared:
        shares = threads.available() if shared else 1
        return reduce_rows(
            matrix, function, _add, entries=BLOCK_ENTRIES, shares=shares, transposed=wide
        )


def _add(total: Array, part: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.add(total, part, out=total))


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
