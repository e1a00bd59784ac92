"""Checks of a `Source`, or of any `Matrix`, against its entries in an array."""

from typing import Any

import numpy as np

import sublinalg as sla
from sublinalg import drawn, passes
from sublinalg.protocols import Array
from sublinalg.testing import require, require_close
from sublinalg_testing._tools import DOUBLE, gaussian, rng, rounding


class Sources:
    def __init__(self, source: object, example: Any) -> None:
        self._matrix = sla.as_matrix(source)
        self._dense = self._matrix.to_dense() if example is None else np.asarray(example)

    def _same(self, actual: Array, expected: Array, what: str) -> None:
        tolerance = rounding(self._matrix.dtype)
        require_close(actual, expected, tolerance, f"{what} differs from the entries")

    def blocks(self) -> None:
        matrix, dense = self._matrix, self._dense
        rows, cols = (rng(size).integers(size, size=(3, 5)) for size in matrix.shape)
        self._same(matrix.blocks(rows, cols), dense[rows[:, :, None], cols[:, None]], "a stack")
        for down in (rows[0], slice(len(dense) // 2, None)):
            for across in (cols[0], slice(None)):
                for order in ("C", "F"):
                    expected = dense[down][:, across]
                    out = np.empty(expected.shape, matrix.dtype, order=order)
                    self._same(matrix.block(down, across, out=out), expected, "a block")
        if (diagonal := matrix.diagonal()) is not None:
            self._same(diagonal, dense.diagonal(), "the diagonal")

    def products(self) -> None:
        matrix, dense = self._matrix, self._dense
        for dtype in (matrix.dtype, np.result_type(matrix.dtype, 1j)):
            for multiply, twin in ((matrix.matmat, dense), (matrix.rmatmat, dense.conj().T)):
                x = gaussian((twin.shape[1], 5), dtype)
                kept = x.copy()
                self._same(multiply(x), twin @ kept, "a product")
                require(np.array_equal(x, kept), "a product wrote to its operand")

    def sketches(self) -> None:
        matrix, dense = self._matrix, self._dense
        for count in (3, 2 * max(matrix.shape)):  # a few rows, and most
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
            self._same(matrix.sketch_columns(right), expected, "a sketch")
            expected = left.to_dense().conj().T @ dense[left.support]
            self._same(matrix.sketch_rows(left), expected, "a sketch of rows")

    def whole_passes(self) -> None:
        matrix, dense = self._matrix, self._dense
        total, tall = np.zeros_like(dense), dense.T if passes.is_wide(matrix) else dense
        for rows, cols, tile in matrix.tiles():
            total[rows, cols] += tile
        self._same(total, dense, "the sum of the tiles")
        if passes.has_bands(matrix):
            self._same(
                np.vstack([band for _, band in passes.bands(matrix)]), tall, "a block of rows"
            )
        x = gaussian((tall.shape[1], 4), np.result_type(matrix.dtype, DOUBLE))
        self._same(passes.gram_product(matrix, x), tall.conj().T @ (tall @ x), "A^H A x")
        if (array := matrix.read_in_place()) is not None:
            self._same(array, dense, "its array")

    def declared_traits(self) -> None:
        matrix, dense = self._matrix, self._dense
        if matrix.traits.hermitian:
            self._same(dense.conj().T, dense, "declared hermitian, but its adjoint")
        require(
            matrix.read_in_place() is not None or not matrix.traits.in_place,
            "has no array in place",
        )
