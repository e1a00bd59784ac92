"""The plot of error against entries read."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import sublinalg as sla
from sublinalg_studies._extras import require
from sublinalg_studies._summary import Summary
from sublinalg_studies._text import counted, measure_name, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX<>"
_MOST_PANELS = 60  # more would not be legible
_LONGEST_LABEL = 48  # letters that fit beside a panel
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


def _label(text: str) -> str:
    """With escapes for what the fonts lack. Long labels tend to differ in their ends."""
    fonts = require("matplotlib.font_manager", "plot")
    covered: set[int] = set()
    for family in fonts.FontProperties().get_family():
        file = fonts.findfont(fonts.FontProperties(family=[family]))
        covered.update(fonts.get_font(file).get_charmap())
    text = "".join(c if ord(c) in covered else ascii(c)[1:-1] for c in plain(text))
    end = _LONGEST_LABEL // 2 - 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:end]}...{text[-end:]}"


def draw(cells: Sequence[Summary]) -> "Figure":
    panels: dict[tuple[str, str], list[Summary]] = {}
    for cell in cells:
        panels.setdefault((cell.input, cell.measure), []).append(cell)
    if len(panels) > _MOST_PANELS:
        raise sla.InputError(f"A plot holds up to {_MOST_PANELS} inputs. Split the study.")
    # Hollow, since stacks that reach the optimum in one pass fall on the same point.
    styles = {
        stack: {"color": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)], "mfc": "none"}
        for index, stack in enumerate(dict.fromkeys(cell.stack for cell in cells))
    }
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = math.ceil(len(panels) / across)
    # Not through pyplot, which would want a display and keep every figure alive.
    figure: Figure = require("matplotlib.figure", "plot").Figure(
        figsize=(3.8 * across + 3, max(3.3 * down, 0.25 * len(styles) + 1.2)), layout="constrained"
    )
    for number, ((label, measure), members) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, across, number)
        axes.set_title(_label(label), **_VERBATIM)
        failures = sum(cell.failures for cell in members)
        caveat = f" ({counted(failures, 'failed trial')} left out)" if failures else ""
        axes.set(xlabel=f"entries read{caveat}", ylabel=f"relative {measure_name(measure)} error")
        _raw_block(axes, members, styles)

    line = require("matplotlib.lines", "plot").Line2D
    handles = [line([], [], **style) for style in styles.values()]
    labels = list(map(_label, styles))
    if any(cell.rank and cell.optimum.median for cell in cells):
        handles.append(line([], [], linestyle="--", **_GUIDE))
        labels.append("optimum at a rank")
    handles.append(line([], [], linestyle=":", **_GUIDE))
    labels.append("the whole matrix")
    # The texts are set afterwards, since a legend drops labels that start with an underscore.
    legend = figure.legend(handles, ["x"] * len(labels), loc="outside right upper", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_VERBATIM)
    return figure


def _raw_block(axes: Any, cells: list[Summary], styles: dict[str, dict[str, str]]) -> None:
    """A line through each stack's ranks, with bars from the least error to the greatest."""
    cells = sorted(
        (cell for cell in cells if cell.error.median is not None), key=lambda cell: cell.rank or 0
    )
    if not cells:
        axes.text(0.5, 0.5, "every trial failed", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    floor = np.finfo(float).eps / 4  # a logarithmic axis has no 0
    for stack, style in styles.items():
        own = [cell for cell in cells if cell.stack == stack]
        read = [max(cell.entries_read.median or 0, 1) for cell in own]
        errors = [
            [max(trial.error, floor) for trial in cell.trials.values() if trial.error is not None]
            for cell in own
        ]
        axes.plot(read, list(map(np.median, errors)), linewidth=1, **style)
        low, high = list(map(min, errors)), list(map(max, errors))
        axes.vlines(read, low, high, color=style["color"], alpha=0.4)
    for rank in {cell.rank for cell in cells} - {None}:
        # A result that is wider than asked for has a lower optimum, and is not this rank's.
        optima = [
            cell.optimum.median for cell in cells if cell.rank == rank == cell.rank_found.median
        ]
        if optimum := max(filter(None, optima), default=None):
            axes.axhline(optimum, linestyle="--", **_GUIDE)
            place = axes.get_yaxis_transform()
            axes.text(1.01, optimum, str(rank), transform=place, va="center", color="0.3", size=8)
    axes.axvline(cells[0].entries, linestyle=":", **_GUIDE)
    axes.set(xscale="log", yscale="log")
    # Values that differ by rounding alone would leave an axis with no extent.
    for (low, high), limit in zip(
        axes.dataLim.get_points().T, (axes.set_xlim, axes.set_ylim), strict=True
    ):
        if high < 1.01 * low:
            limit(low / 2, high * 2)
    _tick_reads(axes)


def _tick_reads(axes: Any) -> None:
    """Label some ticks however narrow the range, where Matplotlib may label one or crowd them."""
    ticker = require("matplotlib.ticker", "plot")
    low, high = axes.get_xlim()
    if high < 5 * low:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    elif high < 100 * low:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
