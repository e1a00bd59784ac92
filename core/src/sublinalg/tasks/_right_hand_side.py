"""Right-hand sides, in whatever form they come, as matrices."""

import difflib
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg._base.errors import InputError
from sublinalg._base.labels import listed, names
from sublinalg._base.sizes import THREAD_ENTRIES
from sublinalg._base.types import Array, numeric_array
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix, ask_plugins
from sublinalg._matrix.placement import backend_of
from sublinalg.sources import Source
from sublinalg.sources._backend import BackendSource

_CHECKED_AT_ONCE = 2**14  # entries of b, which are tested sooner than a wrapper is called


class FromFile(Matrix):
    """A matrix whose one column, or row, stands for a vector: most files cannot tell them apart."""

    @staticmethod
    def of(matrix: Matrix) -> "FromFile":
        return FromFile(matrix._source, matrix)


def as_columns(b: Any, matrix: Matrix) -> tuple[Matrix, bool]:
    """`b` as a matrix with a row for each of `matrix`, and whether it came as a vector."""
    rows = matrix.shape[0]
    if isinstance(b, str | os.PathLike):
        b = FromFile.of(as_matrix(b))
    elif isinstance(b, scipy.sparse.coo_array | scipy.sparse.csr_array) and b.ndim == 1:
        b = b.toarray()
    if isinstance(b, FromFile):
        rhs: Matrix = b
        if rhs.shape == (1, rows) and rows > 1:  # how MATLAB stores a vector, as a rule
            rhs = as_matrix(rhs.to_dense().T).with_metadata(bytes_read=rhs.bytes_read)
        is_vector = rhs.shape[1] == 1
    elif isinstance(b, Matrix | Source | LinearOperator) or scipy.sparse.issparse(b):
        rhs, is_vector = as_matrix(b), False
    elif callable(b):
        rhs, is_vector = _from_function(b, rows)
    elif not isinstance(b, np.ndarray | list | tuple) and (opened := ask_plugins(b)):
        rhs, is_vector = opened, getattr(b, "ndim", 2) == 1
    else:
        array = numeric_array(b, "b")
        if array.ndim not in (1, 2) or array.size == 0:
            raise InputError(f"b has shape {array.shape}. Give a vector, or one in each column.")
        rhs, is_vector = as_matrix(array.reshape(len(array), -1)), array.ndim == 1
    if rhs.shape[0] != rows:
        raise InputError(f"A has {rows} rows and b has {rhs.shape[0]}. Give one for each row.")
    _require_same_order(matrix.row_labels, rhs.row_labels)
    return rhs, is_vector


def _require_same_order(ours: Array | None, theirs: Array | None) -> None:
    if ours is None or theirs is None or np.array_equal(ours, theirs):
        return
    first, second = (list(map(str, labels)) for labels in (ours, theirs))
    if first != second and set(first) == set(second):
        row = next(row for row, label in enumerate(first) if label != second[row])
        raise InputError(
            f"A and b have the same row labels in different orders: row {row} is {first[row]!r} "
            f"in A and {second[row]!r} in b. Sort them alike."
        )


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
    column, n = _column_index(table, -1 if target is None else target), table.shape[1]
    others, labels = np.delete(np.arange(n), column), names(table.col_labels) or ()
    # A name still means the same column when others are added.
    name = labels[column] if labels and labels.count(labels[column]) == 1 else column
    if (backend := backend_of(table)) is None:
        return table.part(cols=others), FromFile.of(table.part(cols=[column])), name
    rest, chosen = (Matrix(BackendSource(part), table) for part in backend.split(column % n))
    kept = None if table.col_labels is None else table.col_labels[others]
    return rest.with_metadata(col_labels=kept), FromFile.of(chosen), name


def _column_index(matrix: Matrix, target: int | str) -> int:
    """The column of this name, or else of this index, which a command line gives as text."""
    n, labels = matrix.shape[1], names(matrix.col_labels) or ()
    if isinstance(target, str):
        if labels.count(target) > 1:
            raise InputError(f"Several columns are named {target!r}. Give the index of one.")
        if target in labels:
            target = labels.index(target)
        elif re.fullmatch(r"[-+]?[0-9]{1,18}", target):
            target = int(target)
        elif labels:
            near = difflib.get_close_matches(target, labels, n=1)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            raise InputError(f"No column is named {target!r}. {hint}There are {listed(labels)}.")
        else:
            raise InputError(f"target={target!r}, but the columns have no names. Give an index.")
    if n < 2 or not -n <= target < n:
        raise InputError(
            f"target={target} leaves no regression in a matrix of {n} columns. "
            "Name one of its columns, or give b."
        )
    return target
