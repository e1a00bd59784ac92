"""Data with its gaps filled, in the type that it came in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg_columns import matched
from sublinalg_pca._axes import arranged, entries_of
from sublinalg_pca._gaps import with_gaps
from sublinalg_pca._projection import Basis


def filled(A: Any, basis: Basis, reading: Mapping[str, Any]) -> Any:
    if isinstance(A, np.ndarray) and A.ndim == 1:
        return filled(A[None], basis, reading)[0]
    rows = basis.rows_of(A, reading)
    entries = entries_of(rows.matrix)
    expected = basis.expected(rows._replace(matrix=as_matrix(entries, missing="keep")))
    gaps, dtype = np.isnan(entries), np.result_type(rows.matrix.dtype, basis.components)
    completed = np.where(gaps, expected.astype(dtype), entries)
    if hasattr(A, "columns") and not hasattr(A, "dims"):
        return _as_frame(A, rows.matrix, gaps, completed)
    if not (isinstance(A, np.ndarray | list) or hasattr(A, "dims")):
        return completed
    matrix, axes = arranged(with_gaps(A, **reading), basis.samples, basis.features)
    values = entries_of(matrix).astype(dtype)
    places = as_matrix(np.arange(matrix.shape[1])[None]).with_metadata(col_labels=matrix.col_labels)
    cols = (
        matched(places, basis.labels, len(basis.is_used)).to_dense()[0].astype(int)[basis.is_used]
    )
    values[:, cols] = completed
    whole = axes.restored(values)
    if whole.shape != np.shape(A):
        raise InputError("fill returns all of an array. Leave out the options that choose a part.")
    if hasattr(A, "dims"):
        return A.copy(data=whole)
    return np.ma.masked_invalid(whole, copy=False) if np.ma.isMaskedArray(A) else whole


def _as_frame(frame: Any, matrix: Matrix, gaps: Array, completed: Array) -> Any:
    """Of pandas, Polars or Arrow. Only the columns that have gaps are replaced."""
    if len(frame) != len(gaps):
        raise InputError("fill returns every row of a table. Leave out `missing`.")
    names = list(map(label_text, getattr(frame, "column_names", None) or frame.columns))
    labels, kept = matrix.col_labels, matrix.reading.kept_columns
    if labels is None or len(set(names)) < len(names):
        places = list(range(matrix.shape[1]) if kept is None else kept)
    else:
        places = [names.index(label_text(label)) for label in labels]
    frame = frame.copy() if hasattr(frame, "iloc") else frame
    for col in np.flatnonzero(gaps.any(axis=0)):
        values, place = completed[:, col].copy(), places[col]
        if hasattr(frame, "iloc"):
            own = frame.dtypes.iloc[place]
            frame.isetitem(place, values)
            if own.kind == "f":
                frame.isetitem(place, frame.iloc[:, place].astype(own))
        elif hasattr(frame, "with_columns"):
            frame = frame.with_columns(**{names[place]: values})
        else:
            frame = frame.set_column(place, names[place], [values])
    return frame
