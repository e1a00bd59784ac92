"""The effects of an absorbed factor, as a model keeps them."""

import json
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_regression._effects.factors import Factor, keys_of
from sublinalg_regression._model.variables import Column


@attrs.frozen(eq=False)
class Effects:
    name: str
    columns: list[Column]
    """Of the table, which the factor is made of."""
    levels: tuple[Array, ...]
    """As in `Factor`, for those that were in the fit."""
    values: Array
    """A row for each level, and then their average over the rows; a column for each target."""

    def __attrs_post_init__(self) -> None:
        if {len(part) + 1 for part in self.levels} != {len(self.values)} or self.values.ndim != 2:
            raise ValueError("its effects do not suit their levels")

    def places(self, factor: Factor) -> Array:
        """For each of that factor's levels, its row in `values`; -1 if it was not in the fit."""
        known = {key: place for place, key in enumerate(keys_of(self.levels))}
        return np.array([known.get(key, -1) for key in keys_of(factor.levels)])

    def labels(self) -> Array:
        """Of the levels: tuples, for an interaction."""
        if len(self.levels) == 1:
            return self.levels[0]
        return np.fromiter(zip(*(part.tolist() for part in self.levels), strict=True), object)

    def to_saved(self, key: str) -> tuple[dict[str, Any], dict[str, Array]]:
        """Millions of levels would not suit a header, so their JSON is an array of bytes."""
        text = json.dumps([part.tolist() for part in self.levels]).encode()
        arrays = {key: self.values, f"{key}_levels": np.frombuffer(text, np.uint8)}
        return {"key": key, "name": self.name, "columns": self.columns}, arrays

    @staticmethod
    def from_saved(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Effects":
        parts = json.loads(arrays[f"{header['key']}_levels"].tobytes())
        levels = tuple(np.array(x, object if isinstance(x[0], str) else None) for x in parts)
        return Effects(str(header["name"]), list(header["columns"]), levels, arrays[header["key"]])
