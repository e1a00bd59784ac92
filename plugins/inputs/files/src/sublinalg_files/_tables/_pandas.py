"""pandas data frames and series, with their labels."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg_files._common import quoted
from sublinalg_files._tables._assembly import assemble
from sublinalg_files._tables._table import Batch, Table

_NUMERIC_OBJECTS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")


def from_pandas(data: Any, options: ReadOptions) -> Matrix:
    """A frame of one NumPy dtype is not copied, and a sparse one stays sparse."""
    frame = data.to_frame() if data.ndim == 1 else data
    if frame.empty:
        raise InputError(
            f"The frame is empty, with shape {frame.shape}. Give it a row and a column."
        )
    label = None
    if options.row_labels is True and frame.shape[1] > 1 and _labels(frame.index) is None:
        label, frame = str(frame.columns[0]), frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    rows = None if options.row_labels is False else _labels(frame.index)
    reading = Reading(label_column=label, is_numbered=options.row_labels is not False)
    cols = _labels(frame.columns)
    is_sparse = all(isinstance(x, pd.SparseDtype) and x.fill_value == 0 for x in set(frame.dtypes))
    if is_sparse and not options.categorical:
        matrix = as_matrix(frame.sparse.to_coo())
        return matrix.with_metadata(row_labels=rows, col_labels=cols, reading=reading)

    def batches() -> Generator[Batch, None, None]:
        yield _Frame(frame, rows)

    table = Table(
        batches=batches,
        names=None if cols is None else list(map(str, cols)),
        width=frame.shape[1],
        other_kinds={
            place: str(dtype)
            for place, dtype in enumerate(frame.dtypes)
            if dtype.kind not in "biufc" and not _holds_numbers(frame.iloc[:, place])
        },
        may_have_labels=rows is None,
        reading=reading,
    )
    matrix = assemble(table, options)
    is_whole = not (options.columns or options.drop or options.categorical)
    return matrix.with_metadata(col_labels=cols) if is_whole else matrix  # they need not be text


def _holds_numbers(column: Any) -> bool:
    return bool(column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS)


def _labels(index: Any) -> Array | None:
    if index.equals(pd.RangeIndex(len(index))):
        return None
    return np.asarray(
        (index.astype(str) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()
    )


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
        return np.array([one.to_numpy(inexact, na_value=np.nan) for one in columns]).T

    def texts(self, place: int) -> Any:
        try:
            codes, levels = pd.factorize(self._frame.iloc[:, place])
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"The column {quoted(self._frame.columns[place])} makes no categories ({error}). "
                "Leave it out with drop."
            ) from error
        return pa.array(list(map(str, levels)), pa.string()).take(pa.array(codes, mask=codes < 0))

    def labels(self) -> Array | None:
        return self._labels

    def fault(self, row: int, place: int) -> str:
        frame = self._frame
        where = f"Row {quoted(frame.index[row])}, column {quoted(frame.columns[place])}"
        return f"{where} is {frame.iat[row, place]}."
