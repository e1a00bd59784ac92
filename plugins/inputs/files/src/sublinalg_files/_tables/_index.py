"""A pandas index as labels. Their dtype carries what it takes to make that index again."""

from typing import Any

import numpy as np
import pandas as pd

from sublinalg.protocols import Array
from sublinalg.results import labels_to_json


def labels_of(index: Any) -> Array:
    """Dates without a zone are NumPy's, which take no Python object each."""
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    labels = np.asarray(index.to_numpy(object if _is_nullable(index.dtype) else None))
    return labels.view(np.dtype(labels.dtype, metadata={"index": list(map(_layout, levels))}))


def _is_nullable(dtype: Any) -> bool:
    """NumPy would make floats of such integers."""
    return not isinstance(dtype, np.dtype) and dtype.kind in "biu"


def _layout(level: Any) -> dict[str, Any]:
    """As JSON data, so that it can be saved."""
    layout = {"name": (labels_to_json([level.name]) or [None])[0]}
    if isinstance(level.dtype, pd.CategoricalDtype):
        return layout | {"categories": labels_to_json(level.categories), "ordered": level.ordered}
    if isinstance(level, pd.DatetimeIndex | pd.TimedeltaIndex):
        layout["freq"] = level.freqstr
    if isinstance(level, pd.RangeIndex):
        layout["step"] = level.step
    return layout | {"dtype": str(level.dtype)}
