"""The rank that the top of the tree will need, foreseen from two small nodes."""

import math

import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.hierarchy import Request
from sublinalg.protocols import Array

_LARGEST_NODE, _SMALLEST_NODE = 512, 32  # an SVD of that side is quick; a smaller shows no rank
_NEAREST, _SCATTERED = 1.5, 0.5  # columns for each row
_EXPOSED = 0.7  # a half has fewer neighbours than a node in the middle
_ROWS = 4  # for the norm, which is needed only roughly


def top_rank(
    matrix: Matrix, request: Request, places: Array, enough: float, rng: np.random.Generator
) -> float:
    """Ranks are taken to grow as a power of a node's size. One up to `enough` may come as 0."""
    n, order = matrix.shape[0], request.order
    parts = 2 ** max(math.ceil(math.log2(n / _LARGEST_NODE)), 4)
    if n < parts * _SMALLEST_NODE or request.tol is None:
        return 0.0
    norm = linalg.norm(matrix.block(rng.choice(n, _ROWS), slice(None))) * math.sqrt(n / _ROWS)
    ranks = []
    for count in (4 * parts, parts):
        first = count * 3 // 8 * n // count  # well inside, in any dimension
        rows = order[first : first + n // count]
        others = np.delete(order, slice(first, first + n // count))
        error = request.tol * norm / math.sqrt(18 * count * math.log2(n / 32))
        ranks.append(_rank(matrix, rows, others, places, error, rng))
        if ranks[-1] * count / 2 <= enough:  # even if it grew as fast as the nodes
            return 0.0
    power = min(max(math.log(ranks[1] / ranks[0], 4), 0), 1)
    return _EXPOSED * ranks[1] * float((parts / 2) ** power)


def _rank(
    matrix: Matrix,
    rows: Array,
    others: Array,
    places: Array,
    error: float,
    rng: np.random.Generator,
) -> int:
    own = places[:, rows]
    low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
    beyond = np.abs(places[:, others] - (low + high) / 2)
    gaps = linalg.column_norms(np.maximum(beyond - (high - low) / 2, 0) + beyond / 100)
    near = int(_NEAREST * len(rows))
    ranked = others[np.argpartition(gaps, near)]
    cols = np.append(ranked[:near], rng.choice(ranked[near:], int(_SCATTERED * len(rows))))
    values = linalg.singular_values(
        linalg.triangle_of(np.asfortranarray(matrix.block(rows, cols).T))
    )
    noise = linalg.Rounding.USUAL * float(np.finfo(matrix.dtype).eps) * values[0]
    return linalg.truncation_rank(values, max(error, noise))
