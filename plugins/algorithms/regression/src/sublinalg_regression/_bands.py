"""One pass over a problem, a band of rows at a time: on a cluster, on threads, or in a stream."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from sublinalg import hooks, threads
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem

PANEL_ENTRIES = 2**20
CHUNKS = 16  # fixed, so that sums do not depend on the number of threads
_Part = TypeVar("_Part")


def pieces(size: int, step: int, start: int = 0) -> Iterator[slice]:
    return (slice(first, min(first + step, size)) for first in range(start, size, step))


def panels(problem: Problem, stage: str, least: int = 1) -> Iterator[slice]:
    """Runs of at least `least` rows that cover the problem, reported as progress."""
    m, d = problem.matrix.shape
    for rows in pieces(m, max(PANEL_ENTRIES // (d + problem.rhs.shape[1]), least)):
        yield rows
        if rows.stop < m:
            hooks.notify(hooks.Progress(stage=stage, fraction=rows.stop / m))


def over_bands(
    problem: Problem,
    function: Callable[[Any, Array], _Part],
    combine: Callable[..., _Part],
    *,
    least: int = 1,
    entries: int = PANEL_ENTRIES,
    by_products: bool = False,
) -> _Part:
    """`combine` of `function(a, b)` over bands of A and B, which `function` must not change.

    A band has about this many `entries`, and at least `least` rows. If `function` only multiplies
    by `a`, say `by_products`: a sparse matrix or an operator then comes whole. Threads gain only
    through NumPy's products, since SciPy's BLAS keeps the interpreter lock.
    """
    matrix, rhs, (m, d) = problem.matrix, problem.rhs, problem.matrix.shape
    step = max(entries // (d + rhs.shape[1]), least, 1)
    if problem.fold is not None:
        result: _Part = problem.fold(functools.partial(_in_steps, function, combine, step), combine)
        return result
    if matrix.traits.cheap_products and (by_products or not matrix.traits.cheap_entries):
        return function(matrix if by_products else matrix.to_dense(), rhs.to_dense())
    array = matrix.read_in_place()

    def band(rows: slice) -> Array:
        return matrix.block(rows, slice(None)) if array is None else array[rows]

    if array is None and not matrix.traits.held:
        runs = panels(problem, "reading every row", least)
        return _joined(combine, (function(band(r), rhs.block(r, slice(None))) for r in runs))
    b = rhs.read_in_place()
    sides = rhs.to_dense() if b is None else b  # a function is called from one thread only
    count = 2 ** (min(max(m // (2 * step), 1), CHUNKS).bit_length() - 1)
    chunks = list(pieces(m, -(-m // count)))
    parts: dict[int, _Part] = {}

    def work(index: int) -> None:
        chunk = chunks[index]
        runs = pieces(chunk.stop, step, chunk.start)
        parts[index] = _joined(combine, (function(band(rows), sides[rows]) for rows in runs))

    if len(chunks) < threads.available():  # BLAS has more threads to give
        threads.run_all(work, range(len(chunks)), 1)
    else:
        with threads.serial_blas():
            threads.run_all(work, range(len(chunks)), threads.available())
    return _joined(combine, (parts.pop(index) for index in range(len(chunks))))


def _joined(combine: Callable[..., _Part], parts: Iterable[_Part]) -> _Part:
    return functools.reduce(combine, parts)


def _in_steps(
    function: Callable[[Array, Array], _Part],
    combine: Callable[..., _Part],
    step: int,
    a: Array,
    b: Array,
) -> _Part:
    runs = pieces(max(len(a), 1), step)
    return _joined(combine, (function(a[rows], b[rows]) for rows in runs))


def triangle(*blocks: Array) -> Array:
    """R of these blocks side by side, in double precision."""
    dtype = np.result_type(float, *blocks)
    whole = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), dtype, order="F")
    np.concatenate(blocks, axis=1, out=whole)
    return triangle_of(whole) if len(whole) else whole


def merged(*triangles: Array) -> Array:
    """R of these on top of each other."""
    return triangle(np.vstack(triangles))


def squared(upper: Array) -> Array:
    """With rows of zeros, if it has fewer than columns."""
    return np.pad(upper, ((0, upper.shape[1] - len(upper)), (0, 0)))
