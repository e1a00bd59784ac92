"""A matrix in which some numbers stand for missing entries."""

from collections.abc import Sequence

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection
from sublinalg._base.types import Array
from sublinalg.sources._source import Source


class CodedSource(Source):
    """Each of the `codes` is read as NaN. Words among them cannot occur, but for "inf"."""

    def __init__(self, parent: Source, codes: Sequence[float | str]) -> None:
        if parent.traits.cheap_products or parent.traits.remote or parent.traits.computed:
            raise InputError(
                "`missing_values` is for tables, and for dense arrays in memory or in a file. "
                "Replace those entries yourself."
            )
        self._parent, self.shape, self.dtype = parent, parent.shape, parent.dtype
        self.meter, self.chunk_shape = parent.meter, parent.chunk_shape
        self.traits = parent.traits
        numbers = [float(x) for x in codes if not isinstance(x, str) or x in ("inf", "-inf")]
        with np.errstate(over="ignore"):
            self._codes = np.array(numbers).astype(self.dtype)

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        block[...] = self._parent._unchecked(rows, cols)
        block[np.isin(block, self._codes)] = np.nan

    def _touch(self, rows: Selection, cols: Selection) -> None:
        self._parent._touch(rows, cols)
