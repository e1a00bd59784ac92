"""Panels that a plugin's result describes as data, in its `charts`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from sublinalg.protocols import Array
from sublinalg_plots._fields import continuous, field
from sublinalg_plots._style import LITERAL, chart, colour_bar, heading, legible

_MOST_POINTS = 50_000  # more cover each other; every so many stand for them
_MOST_NAMED = 30  # more labels would overlap
_MOST_MARKERS = 40  # more would merge into a line
_LONGEST_TEXT, _LONGEST_LABEL = 50, 16  # letters
_ARROW_REACH = 0.7  # of the way to the frame, which leaves room for a name
_TEXTS = "title", "detail", "xlabel", "ylabel"


def chart_panel(described: Mapping[str, Any]) -> Callable[[Axes, Any], None]:
    def own(axes: Axes, _: object) -> None:
        chart(axes)
        texts = {key: legible(described.get(key, ""), _LONGEST_TEXT) for key in _TEXTS}
        if "title" in described:
            heading(axes, texts["title"], texts["detail"])
        axes.set_xlabel(texts["xlabel"], **LITERAL)
        axes.set_ylabel(texts["ylabel"], **LITERAL)
        if "image" in described:
            _image(axes, described)
        elif "map" in described or "curve" in described:
            field(axes, described)
        else:
            _series(axes, described)

    return own


def _series(axes: Axes, described: Mapping[str, Any]) -> None:
    x = np.asarray(described["x"])
    if x.dtype.kind in "fM":
        continuous(axes, x)
    series = [(kind, *one) for kind in _MARKS for one in described.get(kind, {}).items()]
    scale = legible(described.get("scale", ""), _LONGEST_TEXT)
    for place, (kind, name, y) in enumerate(series):
        style: dict[str, Any] = {"color": f"C{place}", "label": legible(name, _LONGEST_TEXT)}
        if kind == "points" and "shades" in described:
            style = {"c": np.asarray(described["shades"])}
        _MARKS[kind](axes, x, np.asarray(y), style)
        if kind == "points" and described.get("labels") is not None and len(x) <= _MOST_NAMED:
            _name(axes, x, np.asarray(y), described["labels"])
    if "shades" in described:
        colour_bar(axes, axes.collections[-1], "").set_label(scale, **LITERAL)
    if "arrows" in described:
        _arrows(axes, *described["arrows"])
    if len(series) > 1:
        _legend(axes, scale)


def _legend(axes: Axes, title: str) -> None:
    legend = axes.legend(fontsize=9, loc="best", title=title or None, title_fontsize=9)
    for text in (*legend.get_texts(), legend.get_title()):
        text.set(**LITERAL)


def _arrows(axes: Axes, tips: Array, labels: Array) -> None:
    """From the origin, all stretched alike until one nears the frame."""
    lows, highs = np.transpose([axes.get_xlim(), axes.get_ylim()])
    reach = np.abs(tips / np.where(tips < 0, lows, highs)).max() / _ARROW_REACH
    for tip, label in zip(tips / (reach or 1), labels, strict=True):
        axes.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": "0.15"})
        sides: dict[str, Any] = {
            "ha": "left" if tip[0] > 0 else "right",
            "va": "bottom" if tip[1] > 0 else "top",
        }
        axes.annotate(legible(label, _LONGEST_TEXT // 2), tip, size=8, **sides | LITERAL)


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
    style = {key: one[shown] if key == "c" else one for key, one in style.items()} | {"zorder": 2.5}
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
