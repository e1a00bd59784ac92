"""A result's table as a pandas data frame, with the index that the caller's data had."""

import contextlib
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg.results import labels_from_json


class _NoPandasError(InputError, ImportError):
    pass


def data_frame(table: Mapping[str, Array], name: str | None = None) -> Any:
    """The first column of `table` is its index, of this `name` unless it has one of its own."""
    try:
        pandas = importlib.import_module("pandas")
    except ImportError as error:
        raise _NoPandasError(
            "A data frame needs pandas: run `pip install pandas`. Without it, .table() gives the "
            "same columns."
        ) from error
    columns = dict(table)
    labels = columns.pop(next(iter(columns)))
    if layout := dict(labels.dtype.metadata or {}).get("index"):
        return pandas.DataFrame(columns, _index(pandas, labels, layout))
    if labels.dtype.names:
        index = pandas.MultiIndex.from_arrays([labels[field] for field in labels.dtype.names])
    else:
        values = labels.tolist() if labels.dtype.kind == "O" else labels
        index = pandas.Index(values, name=name, tupleize_cols=name is None)
    return pandas.DataFrame(columns, index)


def _index(pandas: Any, labels: Array, layout: list[dict[str, Any]]) -> Any:
    """`layout` describes each level, as the reader of tables left it in the labels' dtype."""
    if len(layout) == 1:
        return _level(pandas, labels, layout[0])
    if labels.dtype.names:
        parts = [labels[field] for field in labels.dtype.names]
    else:
        parts = [np.fromiter(part, object) for part in zip(*labels, strict=True)]
    levels = [_level(pandas, *pair) for pair in zip(parts, layout, strict=True)]
    return pandas.MultiIndex.from_arrays(levels)


def _level(pandas: Any, values: Array, level: dict[str, Any]) -> Any:
    (name,) = labels_from_json([level.get("name")]) or ()
    items = values.tolist() if values.dtype.kind == "O" else values.astype(values.dtype.str)
    index = pandas.Index(items, name=name, tupleize_cols=False)
    if (step := level.get("step")) and (np.diff(items) == step).all():
        return pandas.RangeIndex(items[0], items[-1] + step, step, name=name)
    if "categories" in level:
        known = pandas.Index(list(labels_from_json(level["categories"]) or ()))
        others = index.dropna().unique().difference(known)  # of another part of a file
        known = known.append(others) if len(others) else known
        return pandas.CategoricalIndex(index, known, level["ordered"], name=name)
    with contextlib.suppress(TypeError, ValueError, ImportError):  # another pandas may lack it
        index = index.astype(level.get("dtype", index.dtype))
    if level.get("freq"):
        with contextlib.suppress(ValueError):  # rows were left out
            index = type(index)(index, freq=level["freq"])
    return index
