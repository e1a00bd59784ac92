"""Panels that a plugin's result describes as data, in its `charts`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from sublinalg.protocols import Array
from sublinalg_plots._fields import field
from sublinalg_plots._style import LITERAL, chart, heading, legible

_MOST_POINTS = 50_000  # more cover each other; every so many stand for them
_MOST_NAMED = 30  # more labels would overlap
_MOST_MARKERS = 40  # more would merge into a line
_LONGEST_TEXT, _LONGEST_LABEL = 50, 16  # letters
_TEXTS = "title", "detail", "xlabel", "ylabel"


def chart_panel(described: Mapping[str, Any]) -> Callable[[Axes, Any], None]:
    def own(axes: Axes, _: object) -> None:
        chart(axes)
        texts = {key: legible(described.get(key, ""), _LONGEST_TEXT) for key in _TEXTS}
        heading(axes, texts["title"], texts["detail"])
        axes.set_xlabel(texts["xlabel"], **LITERAL)
        axes.set_ylabel(texts["ylabel"], **LITERAL)
        if "image" in described:
            _image(axes, described)
            return
        if "map" in described or "curve" in described:
            field(axes, described)
            return
        x = np.asarray(described["x"])
        if x.dtype.kind == "f":
            axes.xaxis.set_major_locator(AutoLocator())
        series = [(kind, *one) for kind in _MARKS for one in described.get(kind, {}).items()]
        for place, (kind, name, y) in enumerate(series):
            style = {"color": f"C{place}", "label": legible(name, _LONGEST_TEXT)}
            _MARKS[kind](axes, x, np.asarray(y), style)
            if kind == "points" and described.get("labels") is not None and len(x) <= _MOST_NAMED:
                _name(axes, x, np.asarray(y), described["labels"])
        if len(series) > 1:
            for text in axes.legend(fontsize=9, loc="best").get_texts():
                text.set(**LITERAL)

    return own


def _image(axes: Axes, described: Mapping[str, Any]) -> None:
    height, width = described["extent"]
    colours = colormaps["YlGnBu"].with_extremes(bad="black")
    image = np.asarray(described["image"])
    # The darkest colours would pass for black.
    top = 1.3 * np.nanmax(image, initial=1)
    drawn = axes.imshow(
        image,
        colours,
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=top,
        extent=(0, width, height, 0),
    )
    axes.grid(False)
    bar = axes.figure.colorbar(drawn, ax=axes)
    bar.set_label(legible(described.get("scale", ""), _LONGEST_TEXT), **LITERAL)


def _bars(axes: Axes, x: Array, y: Array, style: dict[str, Any]) -> None:
    axes.bar(x, y, width=0.8 if len(x) <= 2 * _MOST_MARKERS else 1, **style)


def _line(axes: Axes, x: Array, y: Array, style: dict[str, Any]) -> None:
    axes.plot(x, y, "o-" if len(x) <= _MOST_MARKERS else "-", markersize=4, **style)


def _points(axes: Axes, x: Array, y: Array, style: dict[str, Any]) -> None:
    shown = np.arange(0, len(x), -(-len(x) // _MOST_POINTS))
    # Outliers are what one looks for, so the extremes are never thinned out.
    ends = [pick(values) for values in (x, y) for pick in (np.nanargmin, np.nanargmax)]
    shown = np.union1d(shown, ends)
    size = float(np.clip(300 / len(shown) ** 0.5, 2, 30))
    alpha = float(np.clip(40 / len(shown) ** 0.5, 0.25, 0.9))
    axes.scatter(x[shown], y[shown], size, alpha=alpha, linewidths=0, rasterized=size < 5, **style)


def _name(axes: Axes, x: Array, y: Array, labels: Array) -> None:
    axes.margins(0.1)
    for label, *place in zip(labels, x, y, strict=True):
        if np.isfinite(place).all():
            text = legible(label, _LONGEST_LABEL)
            axes.annotate(text, (*place,), (4, 3), textcoords="offset points", size=8, **LITERAL)


_MARKS = {"bars": _bars, "lines": _line, "points": _points}
