"""Labels in a saved file. They go into arrays, since a million would not fit its header."""

import json
from collections.abc import Mapping

import numpy as np

from sublinalg.protocols import Array
from sublinalg.results import labels_from_json, labels_to_json


def _as_bytes(data: object) -> Array:
    return np.frombuffer(json.dumps(data).encode(), np.uint8)


def packed(name: str, labels: Array | None) -> dict[str, Array]:
    """Numbers, dates, text and records stay as they are. The layout of an index goes beside."""
    if labels is None:
        return {}
    layout = dict(labels.dtype.metadata or {}).get("index")
    arrays = {f"{name}_index": _as_bytes(layout)} if layout else {}
    if labels.dtype.hasobject:
        return arrays | {f"{name}_json": _as_bytes(labels_to_json(labels.tolist()))}
    return arrays | {
        name: labels.view(labels.dtype.descr if labels.dtype.names else labels.dtype.str)
    }


def unpacked(name: str, arrays: Mapping[str, Array]) -> Array | None:
    labels = arrays.get(name)
    if f"{name}_json" in arrays:
        labels = np.fromiter(
            labels_from_json(json.loads(arrays[f"{name}_json"].tobytes())) or (), object
        )
    if labels is None or f"{name}_index" not in arrays:
        return labels
    layout = json.loads(arrays[f"{name}_index"].tobytes())
    if not (isinstance(layout, list) and all(isinstance(level, dict) for level in layout)):
        raise ValueError(f"its {name} have no levels")
    return labels.view(np.dtype(labels.dtype, metadata={"index": layout}))
