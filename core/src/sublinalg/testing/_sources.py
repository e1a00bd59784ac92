"""Checks of a `Source`, or of any `Matrix`, against its entries in an array."""

from typing import Any

import numpy as np

from sublinalg import drawn, passes
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix
from sublinalg.testing._tools import DOUBLE, gaussian, require, require_close, rng, rounding


def twins(source: object, example: Any) -> tuple[Matrix, Array]:
    matrix = as_matrix(source)
    return matrix, matrix.to_dense() if example is None else np.asarray(example)


def _same(matrix: Matrix, actual: Array, expected: Array, what: str) -> None:
    require_close(actual, expected, rounding(matrix.dtype), f"{what} differs from the entries")


def blocks(matrix: Matrix, dense: Array) -> None:
    rows, cols = (rng(size).integers(size, size=(3, 5)) for size in matrix.shape)
    _same(matrix, matrix.blocks(rows, cols), dense[rows[:, :, None], cols[:, None]], "a stack")
    for down in (rows[0], slice(len(dense) // 2, None)):
        for across in (cols[0], slice(None)):
            for order in ("C", "F"):
                expected = dense[down][:, across]
                out = np.empty(expected.shape, matrix.dtype, order=order)
                _same(matrix, matrix.block(down, across, out=out), expected, "a block")
    if (diagonal := matrix.diagonal()) is not None:
        _same(matrix, diagonal, dense.diagonal(), "the diagonal")


def products(matrix: Matrix, dense: Array) -> None:
    for dtype in (matrix.dtype, np.result_type(matrix.dtype, 1j)):
        for multiply, twin in ((matrix.matmat, dense), (matrix.rmatmat, dense.conj().T)):
            x = gaussian((twin.shape[1], 5), dtype)
            kept = x.copy()
            _same(matrix, multiply(x), twin @ kept, "a product")
            require(np.array_equal(x, kept), "a product wrote to its operand")


def sketches(matrix: Matrix, dense: Array) -> None:
    for count in (3, 2 * max(matrix.shape)):  # a few lines, and most
        right, left = (
            drawn.from_entries(
                (size, 3),
                rng().integers(size, size=count),
                np.arange(count) % 3,
                gaussian((1, count), matrix.dtype),
            )
            for size in matrix.shape[::-1]
        )
        expected = dense[:, right.support] @ right.to_dense()
        _same(matrix, matrix.sketch_columns(right), expected, "a sketch")
        expected = left.to_dense().conj().T @ dense[left.support]
        _same(matrix, matrix.sketch_rows(left), expected, "a sketch of rows")


def whole_passes(matrix: Matrix, dense: Array) -> None:
    total, tall = np.zeros_like(dense), dense.T if passes.is_wide(matrix) else dense
    for rows, cols, tile in matrix.tiles():
        total[rows, cols] += tile
    _same(matrix, total, dense, "the sum of the tiles")
    if passes.has_bands(matrix):
        _same(matrix, np.vstack([band for _, band in passes.bands(matrix)]), tall, "a band")
    x = gaussian((tall.shape[1], 4), np.result_type(matrix.dtype, DOUBLE))
    _same(matrix, passes.gram_product(matrix, x), tall.conj().T @ (tall @ x), "A^H A x")
    if (array := matrix.read_in_place()) is not None:
        _same(matrix, array, dense, "its array")


def declared_traits(matrix: Matrix, dense: Array) -> None:
    if matrix.traits.hermitian:
        _same(matrix, dense.conj().T, dense, "declared hermitian, but its adjoint")
    require(matrix._source.array is not None or not matrix.traits.in_place, "has no array in place")


CHECKS = blocks, products, sketches, whole_passes, declared_traits
