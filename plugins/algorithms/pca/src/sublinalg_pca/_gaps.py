"""Rows and columns with nothing in them: leaving them out, and putting NaN in their place."""

from typing import Any, TypeAlias

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array, Reading
from sublinalg.sources import Source, Traits

_Masks: TypeAlias = Array | slice


def with_gaps(A: object, **reading: Any) -> Matrix:
    """As `as_matrix`, but what is masked or empty is NaN, and is not yet refused."""
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A) and A.ndim >= 2:
        shape = A.shape if A.ndim > 2 else None
        A = Matrix.from_source(_Masked(A)).with_metadata(reading=Reading(shape=shape))
    how: dict[str, Any] = {"missing": "keep", **reading}
    return as_matrix(A, **how)


class _Masked(Source):
    traits = Traits(resident=True)

    def __init__(self, array: Any) -> None:
        self._array, self._values = array.reshape(len(array), -1), as_matrix(array.data)
        self.shape, self.dtype = self._values.shape, self._values.dtype

    def read(self, rows: _Masks, cols: _Masks, block: Array) -> None:
        is_run = isinstance(rows, slice) or isinstance(cols, slice)
        where = (rows, cols) if is_run else np.ix_(rows, cols)  # type: ignore[arg-type]
        block[...] = self._array.data[where]
        block[self._array.mask[where]] = np.nan


@attrs.frozen(eq=False)
class Present:
    """A mask for each axis, of the rows or columns that have anything in them."""

    rows: Array
    cols: Array

    @staticmethod
    def everywhere(matrix: Matrix) -> "Present":
        return Present(*(np.ones(size, bool) for size in matrix.shape))

    @staticmethod
    def of(matrix: Matrix, remedy: str) -> "Present":
        """From one pass. Raises `InputError` if entries are missing in any other way."""
        (m, n), (in_rows, in_cols) = matrix.shape, matrix.missing_counts()
        rows, cols = in_rows < n, in_cols < m
        if not rows.any():
            raise InputError("Every entry is missing. Give some data.")
        scattered = np.where(rows, in_rows - np.count_nonzero(~cols), 0)
        if scattered.any():
            count, row = int(scattered.sum()), int(np.flatnonzero(scattered)[0])
            col = int(np.argmax(np.where(cols, in_cols, 0)))
            name = col if matrix.col_labels is None else repr(str(matrix.col_labels[col])[:60])
            raise InputError(
                f"{count:,} {'entries are' if count > 1 else 'entry is'} missing outside the rows "
                f"and columns that are wholly missing, first in row {row} and most in column "
                f"{name}. {remedy}"
            )
        return Present(rows, cols)

    def part_of(self, matrix: Matrix) -> Matrix:
        if self.rows.all() and self.cols.all():
            return matrix
        return matrix.part(
            *(slice(None) if kept.all() else kept for kept in (self.rows, self.cols))
        )


def spread(values: Any, present: Array, axis: int) -> Any:
    """`values` with NaN at the indices that are not `present`. A lazy array stays lazy."""
    if present.all():
        return values
    places = np.maximum(np.cumsum(present) - 1, 0)
    marks = np.where(present, 1, np.nan).astype(values.real.dtype)
    if axis == 0 and values.ndim == 2:
        return values[places] * marks[:, None]
    return values[..., places] * marks
