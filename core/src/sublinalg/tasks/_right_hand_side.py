"""Right-hand sides, in whatever form they come, as matrices."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg._base.errors import InputError
from sublinalg._base.labels import column_index, names
from sublinalg._base.sizes import THREAD_ENTRIES
from sublinalg._base.types import Array, numeric_array, with_nan
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix, ask_plugins, opened
from sublinalg._matrix.placement import backend_of
from sublinalg._matrix.reading import ReadOptions
from sublinalg._matrix.selection import rows_at_first
from sublinalg.sources import Source
from sublinalg.sources._backend import BackendSource

_CHECKED_AT_ONCE = 2**14  # entries of b, which are tested sooner than a wrapper is called


class FromFile(Matrix):
    """A matrix whose one column, or row, stands for a vector: most files cannot tell them apart."""

    @staticmethod
    def of(matrix: Matrix) -> "FromFile":
        return FromFile(matrix._source, matrix)


def as_columns(b: Any, matrix: Matrix) -> tuple[Matrix, bool]:
    """`b` as a matrix, and whether it came as a vector. It is read as `matrix` was."""
    rows, drops = rows_at_first(matrix), matrix.reading.dropped_rows is not None
    how = ReadOptions(missing="drop" if drops else "refuse", is_further=True)
    if isinstance(b, str | os.PathLike):
        b = FromFile.of(opened(b, None, how))
    elif isinstance(b, scipy.sparse.coo_array | scipy.sparse.csr_array) and b.ndim == 1:
        b = b.toarray()
    if isinstance(b, FromFile):
        if b.shape == (1, rows) and rows > 1:  # how MATLAB stores a vector, as a rule
            return as_matrix(b.to_dense().T).with_metadata(bytes_read=b.bytes_read), True
        return b, b.shape[1] == 1
    if isinstance(b, Matrix | Source | LinearOperator) or scipy.sparse.issparse(b):
        return as_matrix(b), False
    if callable(b):
        return _from_function(b, rows)
    if not isinstance(b, np.ndarray | list | tuple) and (found := ask_plugins(b, None, how)):
        return found, len(getattr(b, "shape", ())) < 2 and found.shape[1] == 1
    array = numeric_array(with_nan(b) if drops else b, "b")
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"b has shape {array.shape}. Give a vector, or one in each column.")
    return as_matrix(array.reshape(len(array), -1)), array.ndim == 1


def _from_function(b: Callable[[Array], Any], size: int) -> tuple[Matrix, bool]:
    first = numeric_array(b(np.zeros(1, np.intp)), "b")
    if first.ndim not in (1, 2) or first.size == 0:
        raise InputError(f"b(rows) gave shape {first.shape}. Return an entry for each row.")

    def block(rows: Array, cols: Array) -> Array:
        values = numeric_array(b(rows), "b")
        if values.shape != (len(rows), *first.shape[1:]):
            raise InputError(
                f"b(rows) gave shape {values.shape} for {len(rows)} rows. Return an entry for each."
            )
        if np.iscomplexobj(values) and not np.iscomplexobj(first):
            raise InputError("b(rows) is real for row 0 and complex later. Return one dtype.")
        return values.reshape(len(rows), -1)[:, cols]

    return Matrix.from_function(block, (size, first[0].size)), first.ndim == 1


def labelled(rhs: Matrix, split: bool) -> Matrix:
    """`rhs`, whose errors say that they are b's; if `split`, its real and imaginary parts."""
    width, array = rhs.shape[1], rhs._source.array
    few = rhs.shape[0] * width <= _CHECKED_AT_ONCE
    if few and not split and array is not None and np.isfinite(array).all():
        return rhs  # it has no error to give

    def block(rows: Array, cols: Array) -> Array:
        try:
            values = rhs.block(rows, slice(None))
        except InputError as error:
            raise InputError(f"In b: {str(error).partition(';')[0].rstrip('.')}.") from error
        return (np.hstack([values.real, values.imag]) if split else values)[:, cols]

    dtype = np.finfo(rhs.dtype).dtype if split else rhs.dtype
    shape = rhs.shape[0], (1 + split) * width
    return Matrix.from_function(
        block, shape, dtype=dtype, max_block=max(THREAD_ENTRIES, shape[1] ** 2)
    )


def split_off(table: Matrix, target: int | str | None) -> tuple[Matrix, FromFile, int | str]:
    """The table without this column, by default the last; the column; and what to call it."""
    n, labels = table.shape[1], names(table.col_labels) or ()
    if n < 2:
        raise InputError("A matrix of one column leaves no regression on a target. Give b.")
    column = column_index(labels, n, -1 if target is None else target)
    made = table.reading.indicators
    by_place = not isinstance(target, str) or target.lstrip("+-").isdecimal()
    if (
        by_place
        and made is not None
        and (made[0] <= column if column >= 0 else made[-1] >= n + column)
    ):
        raise InputError("Indicator columns have moved the others. Give the target by its name.")
    others = np.delete(np.arange(n), column)
    # A name still means the same column when others are added.
    name = labels[column] if labels and labels.count(labels[column]) == 1 else column
    if (backend := backend_of(table)) is None:
        return table.part(cols=others), FromFile.of(table.part(cols=[column])), name
    rest, chosen = (Matrix(BackendSource(part), table) for part in backend.split(column % n))
    kept = None if table.col_labels is None else table.col_labels[others]
    return rest.with_metadata(col_labels=kept), FromFile.of(chosen), name
