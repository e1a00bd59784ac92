"""Reading the rows of a problem: a sample of them, or all in one pass."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from sublinalg import linalg, passes
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._problem.basics import require_memory, wide_dtype

BAND_ENTRIES = 2**20  # 8 MiB of doubles, which stay in the shared cache
SHARES = 16  # of the rows, for threads; fixed, so that sums do not depend on their number
_FEW_SIDES = 256  # right-hand sides, which QR takes along at little cost
_Part = TypeVar("_Part")


def pieces(size: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, size)) for first in range(0, size, step))


def over_rows(
    problem: Problem,
    function: Callable[[Any, Array], _Part],
    combine: Callable[[_Part, _Part], _Part],
    *,
    min_rows: int = 1,
    entries: int = BAND_ENTRIES,
    shares: int = SHARES,
    by_products: bool = False,
) -> _Part:
    """`passes.reduce_rows` of `function(a, b)`.

    An operator gives all rows of a column at once, so it comes in one band. If `function` only
    multiplies by `a`, say `by_products`: an operator or a sparse matrix then comes as it is.
    """
    matrix, rhs = problem.matrix, problem.rhs
    if matrix.traits.cheap_products and (by_products or not matrix.traits.cheap_entries):
        return function(matrix if by_products else matrix.to_dense(), rhs.to_dense())
    return passes.reduce_rows(
        matrix, function, combine, rhs, entries=entries, min_rows=min_rows, shares=shares
    )


def require_finite(problem: Problem, result: Array) -> None:
    """If the result of a pass is not finite, name the entry that is to blame, if one is."""
    if not np.isfinite(result).all():
        problem.matrix.matmat(np.ones(problem.matrix.shape[1]))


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
    is_remote = problem.matrix.traits.remote
    # A piece is transposed while in cache; a cluster is asked only once.
    for piece in pieces(count, count if is_remote else max(BAND_ENTRIES // 16 // d, 16)):
        read_rows(problem, rows[piece], out[piece])
    out *= math.sqrt(m / count)
    return out


def triangle(*blocks: Array) -> Array:
    """R of these blocks side by side, in double precision."""
    dtype = np.result_type(float, *blocks)
    whole = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), dtype, order="F")
    np.concatenate(blocks, axis=1, out=whole)
    return triangle_of(whole) if len(whole) else whole


def merged(*triangles: Array) -> Array:
    """R of these on top of each other."""
    return triangle(np.vstack(triangles))


def reduced(d: int, *parts: Array) -> Array:
    """`merged`, but of the columns after the first d it need keep only their norms below row d.

    So many right-hand sides cost in proportion to their number, and not to its square.
    """
    whole = np.vstack(parts)
    return reduced_pair(whole[:, :d], whole[:, d:])


def reduced_pair(a: Array, b: Array) -> Array:
    """Likewise for [a | b]."""
    d = a.shape[1]
    if b.shape[1] <= max(d, _FEW_SIDES) or len(a) <= d:
        return triangle(a, b)
    q, upper = scipy.linalg.qr(
        a.astype(np.result_type(float, a, b)), mode="economic", check_finite=False
    )
    parts = linalg.adjoint_multiply(q, b.astype(q.dtype, copy=False))
    rest = linalg.column_norms(b - linalg.multiply(q, parts))
    return np.block([[upper, parts], [np.zeros(d), rest]])


def squared(upper: Array) -> Array:
    """With rows of zeros, if it has fewer than columns."""
    return np.pad(upper, ((0, upper.shape[1] - len(upper)), (0, 0)))
