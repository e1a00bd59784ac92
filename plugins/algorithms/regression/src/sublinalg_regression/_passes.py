"""Reading the problem: samples of rows, the sparse sketch, and products with A^H A."""

import functools
import math

import numpy as np

from sublinalg import drawn, linalg, threads
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._bands import (
    CHUNKS,
    PANEL_ENTRIES,
    merged,
    over_bands,
    panels,
    pieces,
    triangle,
)
from sublinalg_regression._factor import Factor
from sublinalg_regression._problem import bytes_for, require_memory, wide_dtype
from sublinalg_regression._sums import dense_descent, operator_gradient, sparse_gradient

_COMPILED_FROM = 2**22  # entries; below this, loading numba would take longer than the work
_MOST_FUSED = 3  # right-hand sides; for more, BLAS reuses each entry well enough
_CACHED_ENTRIES = 2**19  # so that a band's second product finds it in cache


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
    for piece in pieces(count, count if problem.fold else max(PANEL_ENTRIES // 16 // d, 16)):
        read_rows(problem, rows[piece], out[piece])
    out *= math.sqrt(m / count)
    return out


def _exact_rows(problem: Problem) -> int:
    """The height of the array that `exact_factor` holds."""
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    # An operator gives all rows of a column at once, so it is read in one piece.
    least = 0 if problem.fold else 8 * d if traits.cheap_entries else m
    return min(m, least + d + problem.rhs.shape[1])


def dense_fits(problem: Problem) -> bool:
    """Whether `direct` stays within the memory budget."""
    m, d = problem.matrix.shape
    needed = bytes_for(problem, m, 6) if m < d else bytes_for(problem, _exact_rows(problem))
    return needed <= problem.memory


def exact_factor(problem: Problem) -> Factor:
    """By Householder QR of a band at a time. A cluster sends only triangles."""
    m, d = problem.matrix.shape
    width = d + problem.rhs.shape[1]
    require_memory(problem, _exact_rows(problem), "A dense factorization")
    if problem.fold is not None:
        step = max(PANEL_ENTRIES // width, 8 * d)
        upper = over_bands(problem, triangle, merged, least=step)
        return Factor(problem, upper, terms=m / step + min(m, step) / 16)
    upper, count = np.zeros((0, width), wide_dtype(problem)), 0
    for rows in panels(problem, "factoring", 8 * d if problem.matrix.traits.cheap_entries else m):
        stacked = np.empty((len(upper) + rows.stop - rows.start, width), upper.dtype, order="F")
        stacked[: len(upper)] = upper
        read_rows(problem, rows, stacked[len(upper) :])
        upper, count = triangle_of(stacked), count + 1
    return Factor(problem, upper, terms=count + m / count / 16)


def sketched_factor(problem: Problem, size: int, nonzeros: int, rng: np.random.Generator) -> Factor:
    """The factor of S [A | B], where S has about `size` rows and `nonzeros` signs a column."""
    if problem.fold is not None:  # its triangles are less to send than sketches
        return exact_factor(problem)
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
        for cols in pieces(d, d if array is not None else max(PANEL_ENTRIES // m, 16)):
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
    return Factor(problem, triangle_of(sketch), terms=m / group, rows=len(sketch))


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


def descend(
    problem: Problem, x: Array, rhs_scales: Array | None, lengths: Array
) -> tuple[Array, Array]:
    """For r = B rhs_scales - A x, in one pass: A^H r - ridge x, and the norm of each column of r.

    Without `rhs_scales`, B is taken as zero. `lengths` are about those of A's columns.
    """
    matrix, penalty = problem.matrix, problem.ridge * x

    def rhs() -> Array:
        if rhs_scales is None:
            return np.zeros((matrix.shape[0], x.shape[1]), x.dtype, order="F")
        b = problem.rhs.read_in_place()
        b = problem.rhs.to_dense() if b is None else b
        return np.asarray(np.multiply(b, rhs_scales, dtype=x.dtype, order="F"))

    if matrix.traits.cheap_products:
        residual = rhs() - matrix.matmat(x)
        # Only a true residual's gradient cancels to rounding; a step's is spared the care.
        if rhs_scales is None:
            gradient = matrix.rmatmat(residual) - penalty
        elif matrix.traits.sparse:
            gradient = sparse_gradient(matrix, residual) - penalty
        else:
            gradient = operator_gradient(matrix, residual, penalty, lengths)
        return gradient, linalg.column_norms(residual)
    large = math.prod(matrix.shape) >= _COMPILED_FROM and x.shape[1] <= _MOST_FUSED
    if large and problem.fold is None and (array := matrix.read_in_place()) is not None:
        residual = rhs()
        pulls = [_fused(array, x[:, j].copy(), residual[:, j]) for j in range(x.shape[1])]
        pull, norms = np.column_stack(pulls), linalg.column_norms(residual)
    else:
        band = functools.partial(_descend_band, np.ascontiguousarray(x), rhs_scales)
        pull, norms = over_bands(problem, band, _add, entries=_CACHED_ENTRIES, least=64)
    if not np.isfinite(pull).all():
        matrix.matmat(np.ones(len(x)))  # names the entry, if one is to blame
    return pull - penalty, norms


def _descend_band(x: Array, rhs_scales: Array | None, a: Array, b: Array) -> tuple[Array, Array]:
    a = a.astype(x.dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        gradient, residual = dense_descent(a, x, None if rhs_scales is None else b * rhs_scales)
        return gradient, linalg.column_norms(residual)


def _add(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    gradients, norms = zip(*parts, strict=True)
    return functools.reduce(np.add, gradients), functools.reduce(np.hypot, norms)


def _fused(array: Array, x: Array, residual: Array) -> Array:
    from sublinalg_regression import _loops

    chunks = list(pieces(len(array), -(-len(array) // CHUNKS)))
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
