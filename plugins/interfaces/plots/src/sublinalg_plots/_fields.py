"""A function that was fitted to points: as a map, or as a curve with a band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import AutoLocator

from sublinalg.protocols import Array
from sublinalg_plots._style import LITERAL, legible

_MOST_SITES, _MOST_DOTS = 3000, 20_000  # more would hide the map, or each other
_MOST_OBLONG = 5  # a map that is narrower is stretched
_LONGEST_TEXT = 50  # letters


def continuous(axes: Axes, x: Array) -> None:
    """Ticks for numbers that need not be whole, or for dates."""
    if x.dtype.kind == "M":
        axes.xaxis.set_major_locator(dates := AutoDateLocator())  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_locator(AutoLocator())


def field(axes: Axes, described: Mapping[str, Any]) -> None:
    continuous(axes, described["x"])
    (_map if "map" in described else _curve)(axes, described)


def _map(axes: Axes, described: Mapping[str, Any]) -> None:
    x, y, colours = described["x"], described["y"], described.get("colours", "viridis")
    norm = CenteredNorm() if described.get("is_signed") else None
    drawn = axes.pcolormesh(x, y, described["map"], cmap=colours, norm=norm, rasterized=True)
    axes.set_facecolor("0.8")  # where there is no value
    axes.yaxis.set_inverted(bool(described.get("is_image")))
    axes.grid(False)
    if (aspect := described.get("aspect")) is not None:
        height, width = aspect * np.ptp(y), np.ptp(x)
        if height / _MOST_OBLONG < width < height * _MOST_OBLONG:
            axes.set_aspect(aspect)
    if "observed" in described and len(described["observed"][0]) <= _MOST_SITES:
        axes.plot(*described["observed"], ".", color="c", markersize=2, scalex=False, scaley=False)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(legible(described.get("scale", ""), _LONGEST_TEXT), **LITERAL)


def _curve(axes: Axes, described: Mapping[str, Any]) -> None:
    x, curve, band = described["x"], described["curve"], described["band"]
    axes.fill_between(x, curve - band, curve + band, color="C0", alpha=0.25, linewidth=0)
    times, values = described["observed"]
    # Outliers are what one looks for, so the extremes are never thinned out.
    shown = np.arange(0, len(times), -(-len(times) // _MOST_DOTS))
    shown = np.union1d(shown, [values.argmin(), values.argmax()])
    size = float(np.clip(60 / len(shown) ** 0.5, 1.5, 6))
    axes.plot(times[shown], values[shown], "k.", markersize=size, alpha=0.6, rasterized=size < 2)
    axes.plot(x, curve, color="C0", linewidth=1.2)
