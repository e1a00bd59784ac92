"""Sharper estimates than one sketch gives, from further passes over every entry."""

import math
import operator
from collections.abc import Iterator

import attrs
import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.protocols import Approximation, Array, ErrorEstimate
from sublinalg_checks._verdict import has_svd
from sublinalg_checks.close_calls import Look, shortfall

_WIDTH = 24  # vectors in a pass: twice the first look's memory, and hardly more time
_MOST_PASSES = 8  # with random probes; they leave a few percent of the error open at worst
_FEW_ENTRIES = 2**22  # of which any approximation gives all in a moment
_SIDE = 512  # of a residual block, which then stays in cache


def closer_looks(
    matrix: Matrix,
    approximation: Approximation,
    first: ErrorEstimate,
    rng: np.random.Generator,
    *,
    adjoint: bool,
) -> Iterator[Look]:
    """`first` with better figures for its error. Products are `adjoint` ones, or else forward."""
    (m, n), traits = matrix.shape, matrix.traits
    by_entries = not (traits.cheap_products or traits.remote)
    if by_entries and (has_svd(approximation) or m * n <= _FEW_ENTRIES):
        yield exact_look(matrix, approximation, first)
        return
    side, real = m if adjoint else n, np.finfo(matrix.dtype).dtype

    def sketches(x: Array, *, adjoint: bool = adjoint) -> tuple[Array, Array]:
        product = operator.methodcaller("rmatmat" if adjoint else "matmat", x)
        whole = product(matrix)
        return whole - product(approximation), whole

    def norms(x: Array) -> Array:
        return np.array([linalg.norm(one) for one in sketches(x)])

    if side <= _WIDTH * _MOST_PASSES:  # the unit vectors take no more passes than probes might
        units = np.array_split(np.eye(side, dtype=real), math.ceil(side / _WIDTH), axis=1)
        yield _exactly(first, *np.hypot.reduce([norms(some) for some in units]))
        return
    # The dominant directions of the error and of the matrix are measured exactly, and only the
    # rest by chance: the Hutch++ of Meyer, Musco, Musco and Woodruff (2021).
    start = rng.standard_normal((m + n - side, _WIDTH // 2), real)
    basis = linalg.tall_qr(np.hstack(sketches(start, adjoint=not adjoint)))[0]
    inside, seen = norms(basis), []
    for passes in range(1, _MOST_PASSES + 1):
        probes = rng.standard_normal((side, _WIDTH), real).astype(basis.dtype)
        linalg.subtract_product(probes, basis, linalg.adjoint_multiply(basis, probes))
        both = sketches(probes)
        seen.append([linalg.norm(one) for one in both])
        outside = np.hypot.reduce(seen) / math.sqrt(passes * _WIDTH)
        missed, size = np.hypot(inside, outside).tolist()
        estimate = _exactly(first, missed, size).estimate
        margins = (
            np.array([shortfall(one, passes * _WIDTH) for one in both])
            * (outside / (size or 1)) ** 2
        )
        yield Look.around(estimate, *margins.tolist())


def exact_look(matrix: Matrix, approximation: Approximation, first: ErrorEstimate) -> Look:
    """One pass, and m n rank flops."""
    missed = size = 0.0
    for rows, cols, tile in matrix.tiles():
        height = max(_SIDE**2 // tile.shape[1], min(_SIDE, len(tile)))
        for top in range(0, len(tile), height):
            for left in range(0, tile.shape[1], width := _SIDE**2 // min(height, len(tile))):
                block = tile[top : top + height, left : left + width]
                down = slice(rows.start + top, rows.start + top + block.shape[0])
                across = slice(cols.start + left, cols.start + left + block.shape[1])
                missed = math.hypot(missed, _distance(block, approximation, down, across))
                size = math.hypot(size, linalg.norm(block))
    return _exactly(first, missed, size)


def _distance(block: Array, approximation: Approximation, rows: slice, cols: slice) -> float:
    if not has_svd(approximation):
        return linalg.norm(block - approximation.block(rows, cols))
    u, values, vh = approximation.svd(copy=False)
    residual = block.astype(np.result_type(block, u), order="K")
    linalg.subtract_product(residual, u[rows] * values, vh[:, cols])
    return linalg.norm(residual)


def _exactly(first: ErrorEstimate, missed: float, size: float) -> Look:
    error = float(missed / size) if size else math.inf if missed else 0.0
    # Where nothing was cut, or the first look was far too low, the difference is unexplained.
    unexplained = first.unexplained
    if unexplained is not None and (unexplained == first.error or error > first.error):
        unexplained = math.sqrt(max(unexplained**2 + error**2 - first.error**2, 0))
    return Look(attrs.evolve(first, error=error, unexplained=unexplained), error, error)
