"""The figure: which panels a result gets, and what is written above them."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import sublinalg as sla
from sublinalg_plots._charts import chart_panel
from sublinalg_plots._coefficients import coefficients
from sublinalg_plots._listed import listed_panels
from sublinalg_plots._ranks import dense_entries, rank_map, ranks_by_level
from sublinalg_plots._reads import entries_read, is_even
from sublinalg_plots._ridge_path import l_curve, scores
from sublinalg_plots._spectrum import spectrum
from sublinalg_plots._style import LITERAL, legible

_Result: TypeAlias = sla.results.Result
_PANEL_WIDTH, _LEAST_WIDTH, _HEIGHT = 5.6, 8.0, 5.4  # inches
_LETTERS_PER_INCH = 7  # of a title, with room for wide letters


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a figure by themselves only if pyplot is in use."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def figure_of(result: _Result, title: str | None) -> Figure:
    panels: list[Callable[[Axes, Any], None]]
    below: dict[int, Callable[[Axes, Any], None]] = {}
    if isinstance(result, sla.Hierarchical):
        panels = [rank_map, ranks_by_level] if result.ranks else [dense_entries]
    elif isinstance(result, sla.Solution | sla.LowRank):
        panels = [coefficients if isinstance(result, sla.Solution) else spectrum]
    elif hasattr(result, "charts"):
        panels = list(map(chart_panel, charts := result.charts()))
        below = {i: chart_panel(one["below"]) for i, one in enumerate(charts) if "below" in one}
    else:
        panels = listed_panels(result)
    if getattr(result, "path", None) and isinstance(result.report, sla.results.SolutionReport):
        panels += [l_curve, scores] if isinstance(result, sla.Solution) else [scores]
    # Beside a result's own charts, the map is of interest only if entries were skipped.
    is_beside_the_point = hasattr(result, "charts") and result.report.check != "sampled"
    reads = result.report.reads
    if reads is not None and not (panels and (is_beside_the_point or is_even(reads))):
        panels.append(entries_read)

    width = max(_PANEL_WIDTH * len(panels), _LEAST_WIDTH)
    figure = _Figure(
        (width, _HEIGHT), dpi=130, layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08)
    )
    grid = figure.add_gridspec(
        1 + bool(below), len(panels), height_ratios=[2, 1][: 1 + bool(below)]
    )
    for place, panel in enumerate(panels):
        cell = grid[0, place] if place in below else grid[:, place]
        panel(figure.add_subplot(cell, label=panel.__name__), result)
        if place in below:
            below[place](figure.add_subplot(grid[1, place]), result)
    name = _input_name(result) if title is None else title
    lines = [legible(name, int(width * _LETTERS_PER_INCH))] if name else []
    figure.suptitle("\n".join([*lines, _summary(result)]), size=11, linespacing=1.5, **LITERAL)
    return figure


def _input_name(result: _Result) -> str | None:
    source = result.report.input
    # A picture is passed on, and its folder is nobody else's concern.
    return source.get("name") if isinstance(source, dict) else source and Path(source).name


def _summary(result: _Result) -> str:
    report = result.report
    measure = (
        "{:.2%} above the least residual"
        if isinstance(result, sla.Solution)
        else "relative error {:.2g}"
    )
    shape = getattr(result, "shape", ())
    rank = getattr(result, "rank", getattr(report, "rank", None))
    parts = [" x ".join(f"{size:,}" for size in shape)] if shape else []
    parts += [] if rank is None else [f"rank {rank}"]
    if report.error is None:
        parts.append("not checked")
    else:
        parts.append(f"{measure.format(report.error)} ({legible(report.check, 20)} check)")
    if report.converged is False:
        parts.append("GOAL MISSED")
    return ",  ".join(parts)
