"""Panels for a plugin's result: the lists of numbers in its summary."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

import sublinalg as sla
from sublinalg_plots._style import chart, counted, heading, legible

_MOST_PANELS = 2  # with the map of reads, as many as fit across a screen
_LONGEST_NAME = 40  # letters that fit above a panel


def listed_panels(result: sla.results.Result) -> list[Callable[[Axes, Any], None]]:
    lists = {
        name: values
        for name, values in result.summary().items()
        if name != "shape" and isinstance(values, list) and values
        if all(isinstance(value, int | float) for value in values)
    }
    return [_raw_block(name, lists[name]) for name in list(lists)[:_MOST_PANELS]]


def _raw_block(name: str, values: list[float]) -> Callable[[Axes, Any], None]:
    def listed(axes: Axes, _: object) -> None:
        chart(axes)
        title = legible(name.replace("_", " ").capitalize(), _LONGEST_NAME)
        heading(axes, title, counted(len(values), "value", "values"))
        axes.plot(values, ".", color="C0")
        axes.set_xlabel("index")

    return listed
