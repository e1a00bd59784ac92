"""How a ridge was chosen: the L-curve, and the cross-validation score."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sublinalg_plots._style import chart, heading

_MOST_MARKERS = 40  # more would merge into a line
_REACH = 1e3  # times the chosen solution's norm, either way; the rest would flatten the corner


def l_curve(axes: Axes, result: Any) -> None:
    _along_path(axes, result, "residual_norm", "solution_norm")
    heading(axes, "L-curve", "a smaller ridge fits b better, with a larger x")
    is_penalized = "penalty" in (result.report.options or {})
    axes.set(xlabel="norm(b - A x)", ylabel="norm(P x)" if is_penalized else "norm(x)")


def scores(axes: Axes, result: Any) -> None:
    _along_path(axes, result, "ridge", "score")
    heading(axes, "Cross-validation", "the squared error of predicting a new row")
    axes.set(xlabel="ridge", ylabel="score")


def _along_path(axes: Axes, result: Any, across: str, up: str) -> None:
    path, ridge = result.path, result.report.ridge
    order = np.argsort(path["ridge"])
    ridges, x, y, sizes = (path[key][order] for key in ("ridge", across, up, "solution_norm"))
    *chosen, size = (np.interp(ridge, ridges, values) for values in (x, y, sizes))
    shown = (sizes <= _REACH * size) & (_REACH * sizes >= size)
    chart(axes)
    axes.plot(x[shown], y[shown], "o-" if shown.sum() <= _MOST_MARKERS else "-", markersize=4)
    axes.plot(*chosen, "o", markersize=9, label=f"ridge {ridge:.3g}")
    for name, axis, values in (("xscale", axes.xaxis, x[shown]), ("yscale", axes.yaxis, y[shown])):
        is_wide = values.max() > 10 * values.min() > 0
        axes.set(**{name: "log" if is_wide else "linear"})
        if not is_wide:  # a common factor would cover the heading
            axis.set_major_formatter("{x:.5g}")
    axes.legend(fontsize=9, loc="best")
