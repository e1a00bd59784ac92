"""Right-hand sides and weights, in whatever form they come, as matrices."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

import attrs
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sublinalg._base.errors import InputError, InputWarning
from sublinalg._base.indexing import Selection
from sublinalg._base.labels import column_index, names
from sublinalg._base.sizes import THREAD_ENTRIES
from sublinalg._base.types import Array, DType, numeric_array, with_nan
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import as_matrix, ask_plugins, is_path_list, opened
from sublinalg._matrix.placement import backend_of
from sublinalg._matrix.reading import ReadOptions
from sublinalg._matrix.selection import rows_at_first, selected
from sublinalg.sources import Source
from sublinalg.sources._backend import Backend, BackendSource

_CHECKED_AT_ONCE = 2**14  # entries of b, which are tested sooner than a wrapper is called


class FromFile(Matrix):
    """A matrix whose one column, or row, stands for a vector: most files cannot tell them apart."""

    @staticmethod
    def of(matrix: Matrix) -> "FromFile":
        return FromFile(matrix._source, matrix)


def as_columns(b: Any, matrix: Matrix, name: str, how: ReadOptions) -> tuple[Matrix, bool]:
    """`b` as a matrix, and whether it came as a vector. It is read as `matrix` was."""
    rows, drops = rows_at_first(matrix), matrix.reading.dropped_rows is not None
    if how.missing != (missing := "drop" if drops else "refuse"):
        how = attrs.evolve(how, missing=missing)
    coded = _with_codes(how.missing_values)
    if isinstance(b, str | os.PathLike) or is_path_list(b):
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
        return _from_function(b, rows, name)
    if not isinstance(b, np.ndarray | list | tuple) and (found := ask_plugins(b, None, how)):
        found = found if found.reading.is_table else selected(found, coded)
        return found, len(getattr(b, "shape", ())) < 2 and found.shape[1] == 1
    array = numeric_array(with_nan(b) if drops else b, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. Give a vector, or one in each column.")
    return opened(array.reshape(len(array), -1), None, coded), array.ndim == 1


@functools.lru_cache(8)
def _with_codes(missing_values: Any) -> ReadOptions:
    return ReadOptions(missing_values=missing_values, is_further=True)


def _from_function(b: Callable[[Array], Any], size: int, name: str) -> tuple[Matrix, bool]:
    first = numeric_array(b(np.zeros(1, np.intp)), name)
    if first.ndim not in (1, 2) or first.size == 0:
        raise InputError(f"{name}(rows) gave shape {first.shape}. Return an entry for each row.")

    def block(rows: Array, cols: Array) -> Array:
        values = numeric_array(b(rows), name)
        if values.shape != (len(rows), *first.shape[1:]):
            raise InputError(
                f"{name}(rows) gave shape {values.shape} for {len(rows)} rows. "
                "Return an entry for each."
            )
        if np.iscomplexobj(values) and not np.iscomplexobj(first):
            raise InputError(f"{name}(rows) is real for row 0, complex later. Return one dtype.")
        return values.reshape(len(rows), -1)[:, cols]

    return Matrix.from_function(block, (size, first[0].size)), first.ndim == 1


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {name}: {str(error).partition(';')[0].rstrip('.')}.") from error


class _NamedBackendSource(BackendSource):
    def __init__(self, backend: Backend, name: str) -> None:
        super().__init__(backend)
        self._name = name

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        with _naming(self._name):
            super().read(rows, cols, block)


def labelled(rhs: Matrix, name: str, *, split: bool = False, whole: bool = True) -> Matrix:
    """`rhs`, whose errors have its name; if `split`, its real and imaginary parts.

    `whole` says that all of it will be read anyway.
    """
    width, array = rhs.shape[1], rhs._source.array
    few = whole or rhs.shape[0] * width <= _CHECKED_AT_ONCE
    if few and not split and array is not None and np.isfinite(array).all():
        return rhs  # it has no error to give
    if not split and (backend := backend_of(rhs)) is not None:
        return Matrix(_NamedBackendSource(backend, name), rhs)

    def block(rows: Array, cols: Array) -> Array:
        with _naming(name):
            values = rhs.block(rows, slice(None))
        return (np.hstack([values.real, values.imag]) if split else values)[:, cols]

    dtype = np.finfo(rhs.dtype).dtype if split else rhs.dtype
    shape = rhs.shape[0], 2 * width if split else width
    return Matrix.from_function(
        block, shape, dtype=dtype, max_block=max(THREAD_ENTRIES, shape[1] ** 2)
    )


def roots_of(weights: Matrix, like: DType) -> Array:
    """The square roots of one column of weights, rounded as a matrix of dtype `like` has them."""
    if weights.shape[1] != 1 or weights.dtype.kind == "c":
        raise InputError("weights must be one real number for each row. Give a vector.")
    values = labelled(weights, "weights").to_dense()[:, 0].astype(float)
    if values.min() < 0:
        raise InputError(f"weights[{values.argmin()}] is negative. Give weights >= 0.")
    if not values.any():
        raise InputError("Every weight is zero. Give at least one that is positive.")
    precision = np.finfo(like)
    if not float(precision.tiny) <= values.max() <= float(precision.max):
        raise InputError(f"The weights are beyond the range of {like}. Scale them.")
    return np.asarray(np.sqrt(values).astype(precision.dtype))


def penalty_for(matrix: Matrix, penalty: object) -> Any:
    """As a CSR array."""
    if not scipy.sparse.issparse(penalty):
        opened = as_matrix(penalty)
        blocks = list(opened.nonzeros() or ())
        is_whole = len(blocks) == 1 and blocks[0][2].shape == opened.shape
        penalty = blocks[0][2] if is_whole else labelled(opened, "penalty").to_dense()
    rows = scipy.sparse.csr_array(cast(Any, penalty))
    if rows.ndim != 2 or rows.shape[1] != matrix.shape[1]:
        raise InputError(
            f"penalty has shape {rows.shape}. Give it {matrix.shape[1]} columns, as A has."
        )
    if not (np.isfinite(rows.data).all() and rows.data.any()):
        raise InputError("penalty is zero or has an entry that is not finite. Correct it.")
    if rows.dtype.kind == "c" != matrix.dtype.kind:
        raise InputError("penalty is complex and A is real. Give its two parts as real rows.")
    return rows.astype(np.result_type(rows.dtype, float))


def names_column(table: Matrix, weights: object) -> bool:
    """Whether these are a column of the table, rather than data or a file's name."""
    return isinstance(weights, str) and (
        weights in (names(table.col_labels) or ())
        or not os.path.exists(os.path.expanduser(weights))  # noqa: PTH110, PTH111
    )


def column_of(table: Matrix, wanted: int | str, role: str) -> tuple[int, int | str]:
    """Its index from 0, and what to call it."""
    n, labels = table.shape[1], names(table.col_labels) or ()
    column = column_index(labels, n, wanted)
    made = table.reading.indicators
    is_name = bool(labels) and labels[column] == str(wanted)
    by_place = not is_name and str(wanted).lstrip("+-").isdecimal()
    has_moved = made is not None and (made[0] <= column if column >= 0 else made[-1] >= n + column)
    if by_place and has_moved:
        raise InputError(f"Indicator columns have moved the others. Give the {role} by its name.")
    kept = table.reading.kept_columns
    if by_place and made is None and column >= 0 and kept is not None and kept[column] != column:
        _doubt_count(kept, column, role, labels)
    # A name still means the same column when others are added.
    return column % n, labels[column] if labels and labels.count(labels[column]) == 1 else column


def _doubt_count(kept: Array, column: int, role: str, labels: tuple[str, ...]) -> None:
    """`drop` and `columns` count the source's columns, and a target counts those that are left."""
    spellings = [repr(labels[j]) if labels else j - len(kept) for j in range(len(kept))]
    others = [
        f" For its column {column}, give {role}={spellings[j]}."
        for j in np.flatnonzero(kept == column)
    ]
    warnings.warn(
        f"The {role} {column} counts the columns that are left, so it is column {kept[column]} of "
        f"the source. If that is meant, give {role}={spellings[column]}.{''.join(others)}",
        InputWarning,
        stacklevel=2,
    )


def split_off(table: Matrix, column: int) -> tuple[Matrix, FromFile]:
    """The table without this column, and the column."""
    if table.shape[1] < 2:
        raise InputError("A matrix of one column leaves no regression on a target. Give b.")
    others, made = np.delete(np.arange(table.shape[1]), column), table.reading.indicators
    if (backend := backend_of(table)) is None:
        rest, chosen = table.part(cols=others), table.part(cols=[column])
    else:
        rest, chosen = (Matrix(BackendSource(part), table) for part in backend.split(column))
    made = None if made is None else np.flatnonzero(np.isin(others, made))
    reading = attrs.evolve(rest.reading, indicators=None if made is None or not len(made) else made)
    if made is None:
        before = table.reading.kept_columns
        reading = attrs.evolve(reading, kept_columns=others if before is None else before[others])
    kept = None if table.col_labels is None else table.col_labels[others]
    return rest.with_metadata(col_labels=kept, reading=reading), FromFile.of(chosen)
