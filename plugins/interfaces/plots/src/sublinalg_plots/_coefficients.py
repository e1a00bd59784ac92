"""The solution of a least-squares problem."""

import numpy as np
from matplotlib.axes import Axes

import sublinalg as sla
from sublinalg_plots._style import LITERAL, chart, heading, legible

_MOST_NAMES, _LONGEST_NAME, _MOST_TARGETS = 30, 24, 5  # what stays legible in one panel


def coefficients(axes: Axes, result: sla.Solution) -> None:
    x = result.x.reshape(len(result.x), -1)
    measure = "modulus of the coefficient" if np.iscomplexobj(x) else "coefficient"
    shown = (np.abs(x) if np.iscomplexobj(x) else x)[:, :_MOST_TARGETS]
    residual = result.report.residual_norm
    details = [] if residual is None else [f"residual norm {residual:.6g}"]
    if x.shape[1] > _MOST_TARGETS:
        details.append(f"the first {_MOST_TARGETS} of {x.shape[1]:,} right-hand sides")
    heading(axes, "Coefficients", "; ".join(details))
    chart(axes)

    places = np.arange(len(x))
    if result.labels is not None and len(x) <= _MOST_NAMES:
        height = 0.8 / shown.shape[1]
        for index, column in enumerate(shown.T):
            axes.barh(places - 0.4 + (index + 0.5) * height, column, height, label=f"b[:, {index}]")
        names = [legible(label, _LONGEST_NAME) for label in result.labels]
        axes.set_yticks(places, names, size=9, **LITERAL)
        axes.set(xlabel=measure, ylim=(len(x) - 0.5, -0.5))
        axes.locator_params("x", integer=False)
        axes.axvline(0, color="0.4", linewidth=0.8)
    else:
        for index, column in enumerate(shown.T):
            axes.plot(
                places, column, "o", markersize=4 if len(x) < 200 else 2, label=f"b[:, {index}]"
            )
        axes.set(xlabel="column", ylabel=measure)
        axes.axhline(0, color="0.4", linewidth=0.8)
    if x.shape[1] > 1:
        axes.legend(fontsize=9, loc="best")
