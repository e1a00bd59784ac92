"""The triangular factor of the whole problem, or of a sparse sketch of it."""

import functools
import math

import numpy as np

from sublinalg import drawn, hooks, threads
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import bytes_for, require_memory, wide_dtype
from sublinalg_regression._problem.gradient import COMPILED_FROM
from sublinalg_regression._problem.rows import (
    BAND_ENTRIES,
    over_rows,
    pieces,
    read_rows,
    reduced,
    reduced_pair,
    require_finite,
)


def _exact_rows(problem: Problem) -> int:
    """The height of the array that `exact_factor` holds."""
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    # An operator gives all rows of a column at once, so it is read in one piece.
    least = 0 if traits.remote else 8 * d if traits.cheap_entries else m
    return min(m, least + d + min(problem.rhs.shape[1], d))


def dense_fits(problem: Problem) -> bool:
    """Whether `direct` stays within the memory budget."""
    m, d = problem.matrix.shape
    needed = bytes_for(problem, m, 6) if m < d else bytes_for(problem, _exact_rows(problem))
    return needed <= problem.memory


def exact_factor(problem: Problem) -> Factor:
    upper, terms = exact_triangle(problem)
    return Factor(problem, upper, terms=terms)


def exact_triangle(problem: Problem) -> tuple[Array, float]:
    """R of [A | B], and the length of its sums: Demmel et al.'s QR of bands and their triangles."""
    m, d = problem.matrix.shape
    width = d + problem.rhs.shape[1]
    require_memory(problem, _exact_rows(problem), "A dense factorization")
    height = max(BAND_ENTRIES // width, 8 * d)  # so that merging adds a fifth of the flops at most
    join = functools.partial(reduced, d)
    upper = over_rows(problem, reduced_pair, join, min_rows=height, shares=1)
    require_finite(problem, upper)
    return upper, m / height + min(m, height) / 16


def sketched_factor(problem: Problem, size: int, nonzeros: int, rng: np.random.Generator) -> Factor:
    """The factor of S [A | B], where S has about `size` rows and `nonzeros` signs a column."""
    if problem.matrix.traits.remote:  # its triangles are less to send than sketches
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
        for cols in pieces(d, d if array is not None else max(BAND_ENTRIES // m, 16)):
            _add_rows(
                matrix.block(slice(None), cols) if array is None else array, codes, sketch[:, cols]
            )
        _add_rows(problem.rhs.to_dense(), codes, sketch[:, d:])
        require_finite(problem, sketch)
    else:
        for piece in pieces(m, max(BAND_ENTRIES // sketch.shape[1], len(sketch))):
            hooks.notify(hooks.Progress(stage="sketching", fraction=piece.start / m))
            block = np.empty((piece.stop - piece.start, sketch.shape[1]), sketch.dtype)
            _add_rows(read_rows(problem, piece, block), draw(len(block)), sketch)
    sketch /= math.sqrt(nonzeros)
    return Factor(problem, triangle_of(sketch), terms=m / group, rows=len(sketch))


def _add_rows(a: Array, codes: Array, sketch: Array) -> None:
    from sublinalg_regression._problem import loops

    def add(cols: slice) -> None:
        part = np.zeros((len(sketch), cols.stop - cols.start), sketch.dtype)
        loops.add_signed_rows(a, codes, cols.start, part)
        for rows in pieces(len(part), 512):  # transposed while in cache
            sketch[rows, cols] += part[rows]

    workers = threads.available() if a.size >= COMPILED_FROM else 1
    # A narrow part of the sketch stays in cache, but rows are best read in long runs.
    widest = 128 if a.strides[1] == a.itemsize else 32
    parts = workers * -(-a.shape[1] // (workers * widest))
    threads.run_all(add, list(pieces(a.shape[1], max(-(-a.shape[1] // parts), 16))), workers)
