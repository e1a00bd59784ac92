"""Grids over the data, and the panels of a plot."""

import math
from typing import Any

import numpy as np

from sublinalg.protocols import Array
from sublinalg_processes._kriging.data import as_dates
from sublinalg_processes._kriging.field import Field

_SIDES = {1: 1500, 2: 160}  # by dimension; a point of a map then takes four pixels of a panel


def grid(field: Field, side: int) -> Array:
    """Even points in the data's box, the last axis fastest, with the covariates at their means."""
    table, dimension = field.design.unwrapped(field.data.table), field.model.dimension
    axes = np.linspace(table.min(axis=0), table.max(axis=0), side).T[:dimension]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dimension)
    return np.hstack([points, np.tile(table[:, dimension:].mean(axis=0), (len(points), 1))])


def described(field: Field) -> list[dict[str, Any]]:
    data, columns, dimension = field.data, field.data.columns, field.model.dimension
    if dimension not in _SIDES:
        panel = {"title": "Each value, predicted from the others", "x": field.leave_one_out()[0]}
        return [
            panel
            | {"points": {"values": data.values}, "xlabel": "prediction", "ylabel": columns.target}
        ]
    side = _SIDES[dimension]
    table, observed = grid(field, side), field.design.unwrapped(data.table)
    means, deviations = field.predict(table, deviations=True)
    assert deviations is not None
    held = ", with the covariates at their means" * (len(columns.names) > dimension)

    def along(axis: int, rows: Array) -> Array:
        return as_dates(rows[:, axis]) if axis in columns.dates else rows[:, axis]

    if dimension == 1:
        band = {
            "curve": means,
            "band": 2 * deviations,
            "observed": (along(0, observed), data.values),
        }
        texts = {"title": "Mean", "detail": f"two deviations{held}", "ylabel": columns.target}
        return [band | texts | {"x": along(0, table), "xlabel": columns.names[0]}]
    on_sphere = field.model.metric == "haversine"
    x, y = (1, 0) if on_sphere else (0, 1)
    aspect = 1 / max(math.cos(math.radians(table[:, 0].mean())), 0.1) if on_sphere else 1.0
    shared = {
        "x": along(x, table).reshape(side, side),
        "y": along(y, table).reshape(side, side),
        "xlabel": columns.names[x],
        "ylabel": columns.names[y],
        "scale": columns.target,
        "aspect": None if len(field.model.lengths) > 1 and columns.dates else aspect,
    }
    mean = {"title": "Mean", "detail": f"from {len(observed):,} points{held}"}
    deviation = {"title": "Deviation", "detail": "of a new measurement", "colours": "magma"}
    sites = {"observed": (along(x, observed), along(y, observed))}
    return [
        shared | mean | {"map": means.reshape(side, side)},
        shared | deviation | sites | {"map": deviations.reshape(side, side)},
    ]
