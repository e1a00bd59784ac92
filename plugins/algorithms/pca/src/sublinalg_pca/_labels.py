"""Labels in a saved file. They go into arrays, since a million would not fit its header."""

import json
from collections.abc import Mapping

import numpy as np

from sublinalg.protocols import Array


def packed(name: str, labels: Array | None) -> dict[str, Array]:
    """Numbers, text and records stay as they are. Other objects become text."""
    if labels is None:
        return {}
    if not labels.dtype.hasobject:
        return {name: labels}
    plain = [x if type(x) in (str, int, float) else str(x) for x in labels.tolist()]
    return {f"{name}_json": np.frombuffer(json.dumps(plain).encode(), np.uint8)}


def unpacked(name: str, arrays: Mapping[str, Array]) -> Array | None:
    if f"{name}_json" not in arrays:
        return arrays.get(name)
    labels = json.loads(arrays[f"{name}_json"].tobytes())
    if not isinstance(labels, list) or {*map(type, labels)} - {str, int, float}:
        raise ValueError(f"its {name} are no list of labels")
    return np.array(labels, object)
