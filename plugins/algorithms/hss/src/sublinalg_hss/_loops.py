"""Interpolative decompositions of many small real samples, compiled. This imports numba.

Here a sample has a row for each of the node's indices. The arguments are the fields of `Sample` and
of `Fits`, and `nodes`, which says whose sample each is.
"""

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array

_NEGLIGIBLE = 1e-100  # of the matrix's norm; flushing it keeps slow subnormal numbers away

_compile = storage.caching(
    numba.njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
)


def _weigh(block: Array, own: Array, others: Array, work: Array, squares: Array) -> None:
    for i in range(len(work)):
        weight, total = own[i], 0.0
        for s in range(work.shape[1]):
            value = block[i, s] * others[s]
            value = value * weight if abs(value) > _NEGLIGIBLE / weight else 0.0
            work[i, s] = value
            total += value * value
        squares[i] = total


def _eliminate(work: Array, squares: Array, order: Array, rank: int, lower: Array) -> None:
    """One step of modified Gram-Schmidt on the rows of `work`, with the longest as pivot."""
    best = rank
    for place in range(rank + 1, len(order)):
        if squares[order[place]] > squares[order[best]]:
            best = place
    order[rank], order[best] = order[best], order[rank]
    pivot = order[rank]
    inverse, squares[pivot] = 1 / squares[pivot], 0.0
    for place in range(rank + 1, len(order)):
        i, overlap, total = order[place], 0.0, 0.0
        for s in range(work.shape[1]):
            overlap += work[i, s] * work[pivot, s]
        overlap *= inverse
        for s in range(work.shape[1]):
            value = work[i, s] - overlap * work[pivot, s]
            work[i, s] = value
            total += value * value
        lower[i, rank], squares[i] = overlap, total


_compiled_weigh, _compiled_eliminate = _compile(_weigh), _compile(_eliminate)


def _fit(
    sample: tuple[Array, Array, Array],
    nodes: Array,
    fits: tuple[Array, Array, Array, Array],
    aims: Array,
    noise: float,
) -> None:
    """Each of `aims` is raised to `noise` times its sample's norm, if that is more."""
    (blocks, own, others), (pivots, coefficients, ranks, errors) = sample, fits
    size, cap = coefficients.shape[1:]
    work, squares, lower = np.empty(blocks.shape[1:]), np.empty(size), np.empty((size, cap))
    for k, node in enumerate(nodes):
        _compiled_weigh(blocks[k], own[k], others[k], work, squares)
        order, rank = pivots[node], 0
        for i in range(size):
            order[i] = i
        aims[k] = max(aims[k], noise * np.sqrt(squares.sum()))
        while rank < cap and np.sqrt(squares.sum()) > aims[k]:
            _compiled_eliminate(work, squares, order, rank, lower)
            rank += 1
        ranks[node], errors[node] = rank, np.sqrt(squares.sum())
        coefficients[node] = 0
        for place in range(rank, size):
            row = lower[order[place]]
            for j in range(rank - 1, -1, -1):
                value, above = row[j], lower[order[j]]
                coefficients[node, place, j] = value
                for before in range(j):
                    row[before] -= value * above[before]


def _residuals(
    sample: tuple[Array, Array, Array],
    nodes: Array,
    fits: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    (blocks, own, others), (pivots, coefficients, ranks, _) = sample, fits
    work, squares = np.empty(blocks.shape[1:]), np.empty(blocks.shape[1])
    for k, node in enumerate(nodes):
        _compiled_weigh(blocks[k], own[k], others[k], work, squares)
        order, total = pivots[node], 0.0
        for place in range(ranks[node], len(order)):
            row = work[order[place]]
            for j in range(ranks[node]):
                value, kept = coefficients[node, place, j], work[order[j]]
                for s in range(len(row)):
                    row[s] -= value * kept[s]
            for s in range(len(row)):
                total += row[s] * row[s]
        out[k] = np.sqrt(total)


fit, residuals = _compile(_fit), _compile(_residuals)
