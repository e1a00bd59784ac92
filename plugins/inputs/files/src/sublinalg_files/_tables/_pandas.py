"""pandas data frames and series, with their labels."""

import contextlib
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg.results import label_text
from sublinalg_files._common import quoted
from sublinalg_files._tables._arrow import is_numeric
from sublinalg_files._tables._assembly import assemble
from sublinalg_files._tables._index import labels_of
from sublinalg_files._tables._table import Batch, Table

_NUMERIC_OBJECTS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")


def from_pandas(data: Any, options: ReadOptions) -> Matrix:
    """A frame of one NumPy dtype is not copied, and a sparse one stays sparse."""
    options.require_no_text_options()
    frame = data.to_frame() if data.ndim == 1 else data
    if frame.empty:
        raise InputError(
            f"The frame is empty, with shape {frame.shape}. Give it a row and a column."
        )
    label = None
    is_first = options.row_labels is True and frame.shape[1] > 1 and not options.is_further
    if is_first and frame.index.equals(pd.RangeIndex(len(frame))):
        label, frame = str(frame.columns[0]), frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    rows = None if options.row_labels is False else _labels(frame.index)
    reading = Reading(label_column=label, is_numbered=options.row_labels is not False)
    cols = _labels(frame.columns)
    if words := [x for x in options.missing_values or () if isinstance(x, str)]:
        frame = _without_words(frame, words, options, cols)
    if all(map(_is_sparse, set(frame.dtypes))) and not (
        options.categorical or options.missing_values
    ):
        matrix = as_matrix(frame.sparse.to_coo())
        return matrix.with_metadata(row_labels=rows, col_labels=cols, reading=reading)

    def batches() -> Generator[Batch, None, None]:
        yield _Frame(frame, rows)

    table = Table(
        batches=batches,
        names=None if cols is None else _names(cols),
        labels=cols,
        width=frame.shape[1],
        other_kinds={
            place: str(dtype)
            for place, dtype in enumerate(frame.dtypes)
            if dtype.kind not in "biufc" and not _holds_numbers(frame.iloc[:, place])
        },
        may_have_labels=rows is None,
        reading=reading,
    )
    return assemble(table, options)


def _names(labels: Array | None) -> list[str]:
    return [x if isinstance(x, str) else label_text(x) for x in (() if labels is None else labels)]


def _is_sparse(dtype: Any) -> bool:
    is_filled = isinstance(dtype, pd.SparseDtype) and not pd.isna(dtype.fill_value)
    return bool(is_filled and dtype.fill_value == 0)


def _without_words(frame: Any, words: list[str], options: ReadOptions, cols: Array | None) -> Any:
    """A column that is text for these words alone becomes one of numbers."""
    frame, categorical = frame.copy(deep=False), options.choose(_names(cols), frame.shape[1])[1]
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        if column.dtype.kind in "OU" and place not in categorical:
            with contextlib.suppress(TypeError, ValueError):
                frame.isetitem(place, pd.to_numeric(column.astype(object).mask(column.isin(words))))
    return frame


def _holds_numbers(column: Any) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return is_numeric(column.dtype.pyarrow_dtype)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    return bool(column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS)


def _labels(index: Any) -> Array | None:
    is_count = index.dtype == np.int64 and index.equals(pd.RangeIndex(len(index)))
    return None if is_count and index.name is None else labels_of(index)


def _as_floats(column: Any, dtype: Any) -> Array:
    """pandas casts a sparse column before it replaces its NA."""
    if isinstance(column.dtype, pd.SparseDtype) and column.dtype.fill_value is pd.NA:
        column = pd.Series(np.asarray(column.array, object))
    return np.asarray(column.to_numpy(dtype, na_value=np.nan))


class _Frame(Batch):
    def __init__(self, frame: Any, labels: Array | None) -> None:
        self._frame, self._labels = frame, labels

    def numbers(self, places: Sequence[int]) -> Array:
        frame = self._frame
        if list(places) != list(range(frame.shape[1])):
            frame = frame.iloc[:, list(places)]
        dtypes = set(frame.dtypes) or {np.dtype(float)}
        plain = [getattr(x, "numpy_dtype", getattr(x, "subtype", x)) for x in dtypes]
        if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
            return np.asarray(frame.to_numpy(np.result_type(*plain)))
        inexact = np.result_type(*(x if x.kind in "fc" else np.float64 for x in plain))
        columns = (frame.iloc[:, col] for col in range(frame.shape[1]))
        return np.array([_as_floats(one, inexact) for one in columns]).T

    def texts(self, place: int) -> Any:
        try:
            codes, levels = pd.factorize(self._frame.iloc[:, place])
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"The column {quoted(self._frame.columns[place])} makes no categories ({error}). "
                "Leave it out of `categorical`."
            ) from error
        if levels.dtype.kind == "f":  # pandas would widen singles, and spell 0.1 with 17 digits
            levels = levels.to_numpy()
        return pa.array(list(map(str, levels)), pa.string()).take(pa.array(codes, mask=codes < 0))

    def labels(self) -> Array | None:
        return self._labels

    def fault(self, row: int, place: int) -> str:
        frame = self._frame
        where = f"Row {quoted(frame.index[row])}, column {quoted(frame.columns[place])}"
        return f"{where} is {frame.iat[row, place]}."
