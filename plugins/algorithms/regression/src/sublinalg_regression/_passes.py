"""Reading the problem: samples of rows, the sparse sketch, and products with A^H A."""

import math
from collections.abc import Iterator

import numpy as np

from sublinalg import drawn, hooks, linalg, threads
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._bands import folded_descent, folded_factor
from sublinalg_regression._factor import Factor, require_memory, wide_dtype
from sublinalg_regression._sums import dense_gradient, sparse_gradient

_PANEL_ENTRIES = 2**20
_COMPILED_FROM = 2**22  # entries; below this, loading numba would take longer than the work
_MOST_FUSED = 3  # right-hand sides; for more, BLAS reuses each entry well enough
_CHUNKS = 16  # fixed, so that sums do not depend on the number of threads


def pieces(size: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def panels(problem: Problem, stage: str, least: int = 1) -> Iterator[slice]:
    """Runs of at least `least` rows that cover the problem, reported as progress."""
    m, d = problem.matrix.shape
    for rows in pieces(m, max(_PANEL_ENTRIES // (d + problem.rhs.shape[1]), least)):
        yield rows
        if rows.stop < m:
            hooks.notify(hooks.Progress(stage=stage, fraction=rows.stop / m))


def read_rows(problem: Problem, rows: Array | slice, out: Array) -> Array:
    """Fill `out` with these rows of [A | B]."""
    d = problem.matrix.shape[1]
    if out.dtype == problem.matrix.dtype:
        problem.matrix.block(rows, slice(None), out=out[:, :d])
    else:
        out[:, :d] = problem.matrix.block(rows, slice(None))
    out[:, d:] = problem.rhs.block(rows, slice(None))
    return out


def sample_rows(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Random rows of [A | B], scaled so that their sums of squares stand for all rows'."""
    m, d = problem.matrix.shape
    require_memory(problem, count, "A sample", remedy="raise `tol`")
    rows = np.sort(rng.choice(m, count, replace=False))
    out = np.empty((count, d + problem.rhs.shape[1]), wide_dtype(problem), order="F")
    # A piece is transposed while in cache; a cluster is asked only once.
    for piece in pieces(count, count if problem.fold else max(_PANEL_ENTRIES // 16 // d, 16)):
        read_rows(problem, rows[piece], out[piece])
    out *= math.sqrt(m / count)
    return out


def sketched_factor(problem: Problem, size: int, nonzeros: int, rng: np.random.Generator) -> Factor:
    """The factor of S [A | B], where S has about `size` rows and `nonzeros` signs a column."""
    if problem.fold is not None:  # its triangles are less to send than sketches
        return folded_factor(problem)
    matrix, (m, d) = problem.matrix, problem.matrix.shape
    group = -(-size // nonzeros)
    require_memory(problem, group * nonzeros, "A sketch", remedy="use solver='direct'")
    sketch = np.zeros((group * nonzeros, d + problem.rhs.shape[1]), wide_dtype(problem), order="F")

    def draw(count: int) -> Array:
        codes = rng.integers(2 * group, size=(count, nonzeros), dtype=np.int32)
        return codes + np.arange(nonzeros, dtype=np.int32) * (2 * group)

    if matrix.traits.sparse:
        codes, signs = draw(m), np.array([1, -1], sketch.real.dtype)
        rows = np.broadcast_to(np.arange(m)[:, None], codes.shape)
        multiplier = drawn.from_entries((m, len(sketch)), rows, codes >> 1, signs[codes & 1])
        sketch[:, :d] = matrix.sketch_rows(multiplier)
        _add_rows(problem.rhs.to_dense(), codes, sketch[:, d:])
    elif (array := matrix.read_in_place()) is not None or not matrix.traits.cheap_entries:
        codes = draw(m)
        for cols in pieces(d, d if array is not None else max(_PANEL_ENTRIES // m, 16)):
            _add_rows(
                matrix.block(slice(None), cols) if array is None else array, codes, sketch[:, cols]
            )
        _add_rows(problem.rhs.to_dense(), codes, sketch[:, d:])
        if not np.isfinite(sketch).all():
            matrix.matmat(np.zeros(d) + 1)  # names the entry, if one is to blame
    else:
        for piece in panels(problem, "sketching", len(sketch)):
            block = np.empty((piece.stop - piece.start, sketch.shape[1]), sketch.dtype)
            _add_rows(read_rows(problem, piece, block), draw(len(block)), sketch)
    sketch /= math.sqrt(nonzeros)
    return Factor(problem, triangle_of(sketch), terms=m / group)


def _add_rows(a: Array, codes: Array, sketch: Array) -> None:
    from sublinalg_regression import _loops

    def add(cols: slice) -> None:
        part = np.zeros((len(sketch), cols.stop - cols.start), sketch.dtype)
        _loops.add_signed_rows(a, codes, cols.start, part)
        for rows in pieces(len(part), 512):  # transposed while in cache
            sketch[rows, cols] += part[rows]

    workers = threads.available() if a.size >= _COMPILED_FROM else 1
    # A narrow part of the sketch stays in cache, but rows are best read in long runs.
    widest = 128 if a.strides[1] == a.itemsize else 32
    parts = workers * -(-a.shape[1] // (workers * widest))
    threads.run_all(add, list(pieces(a.shape[1], max(-(-a.shape[1] // parts), 16))), workers)


def descend(problem: Problem, x: Array, rhs_scales: Array | None) -> tuple[Array, Array]:
    """For r = B rhs_scales - A x, in one pass: A^H r - ridge x, and the norm of each column of r.

    Without `rhs_scales`, B is taken as zero.
    """
    matrix = problem.matrix

    def rhs(rows: slice) -> Array:
        if rhs_scales is None:
            return np.zeros((rows.stop - rows.start, x.shape[1]), x.dtype, order="F")
        return np.asfortranarray(problem.rhs.block(rows, slice(None)) * rhs_scales, x.dtype)

    gradient, norms = -problem.ridge * x, np.zeros(x.shape[1])
    if problem.fold is not None:
        pull, norms = folded_descent(problem, x, rhs_scales)
        return gradient + pull, norms
    large = math.prod(matrix.shape) >= _COMPILED_FROM and x.shape[1] <= _MOST_FUSED
    if matrix.traits.cheap_products:
        residual = rhs(slice(0, matrix.shape[0])) - matrix.matmat(x)
        # Only a true residual's gradient cancels to rounding; a step's is spared the care.
        cancels = matrix.traits.sparse and rhs_scales is not None
        gradient += sparse_gradient(matrix, residual) if cancels else matrix.rmatmat(residual)
        return gradient, linalg.column_norms(residual)
    array = matrix.read_in_place()
    if large and array is not None:
        residual = rhs(slice(0, len(array)))
        for column in range(x.shape[1]):
            gradient[:, column] += _fused(array, x[:, column].copy(), residual[:, column])
        norms = linalg.column_norms(residual)
    else:
        for rows in panels(problem, "reading every row"):
            block = matrix.block(rows, slice(None)) if array is None else array[rows]
            block, residual = block.astype(x.dtype, copy=False), rhs(rows)
            if not block.flags.forc:
                block = block.copy(order="K")
            linalg.subtract_product(residual, block, x)
            gradient += dense_gradient(block, residual)
            norms = np.hypot(norms, linalg.column_norms(residual))
    if not np.isfinite(gradient).all():
        matrix.matmat(np.ones(len(x)))  # names the entry, if one is to blame
    return gradient, norms


def _fused(array: Array, x: Array, residual: Array) -> Array:
    from sublinalg_regression import _loops

    chunks = list(pieces(len(array), -(-len(array) // _CHUNKS)))
    sums = np.zeros((len(chunks), len(x)), x.dtype)

    def work(index: int) -> None:
        rows = chunks[index]
        if abs(array.strides[1]) <= abs(array.strides[0]):
            _loops.fused_by_rows(array[rows], x, residual[rows], sums[index])
        else:
            _loops.fused_by_columns(array.T, rows.start, x, residual[rows], sums[index])

    threads.run_all(work, range(len(chunks)), threads.available())
    total: Array = sums.sum(axis=0)
    return total
