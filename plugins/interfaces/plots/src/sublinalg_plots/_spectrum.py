"""The singular values of an approximation, beside its error."""

import math

import numpy as np
from matplotlib.axes import Axes

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_plots._style import LITERAL, chart, heading

_MOST_MARKERS = 120  # more would merge into a line


def spectrum(axes: Axes, result: sla.LowRank) -> None:
    """Everything is relative to the Frobenius norm of the matrix, so that it shares one scale."""
    values, report = result.svd(copy=False)[1].astype(float), result.report
    values = values[values > 0]
    chart(axes)
    axes.set(yscale="log", xlabel="k", ylabel="relative to the Frobenius norm")
    axes.set_xlim(-0.03 * len(values) - 0.3, 1.03 * len(values) + 0.7)
    if len(values):
        heading(axes, "Spectrum", f"singular values from {values[0]:.4g} to {values[-1]:.4g}")
        _curves(axes, values / sla.linalg.norm(values), report.error)
    else:
        heading(axes, "Spectrum", "the approximation is zero")
        axes.set_ylim(min(report.tol or 1, report.error or 1) / 10, 2 * max(report.error or 1, 1))
    _verdict(axes, report)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(fontsize=9, loc="best").get_texts():
            text.set(**LITERAL)


def _curves(axes: Axes, values: Array, error: float | None) -> None:
    # The residual is taken as orthogonal to the result, as a projection's is.
    known = error is not None and error < 1
    shares = values * math.sqrt(1 - (error or 0) ** 2) if known else values
    style = "o" if len(values) <= _MOST_MARKERS else "-"
    ranks = np.arange(len(values) + 1)
    axes.plot(
        ranks[1:], shares, style, color="C0", markersize=4, label="singular value k", zorder=3
    )
    if known:
        errors = np.hypot(sla.linalg.tail_norms(shares), error or 0)
        errors[errors == 0] = np.nan
        axes.plot(ranks, errors, color="C1", label="error at rank k")


def _verdict(axes: Axes, report: sla.Report) -> None:
    colour = "C3" if report.converged is False else "C2"
    if report.error and math.isfinite(report.error):
        label = f"checked: {report.error:.2g}"
        axes.axhline(report.error, color=colour, label=label)
    if report.interval and 0 < report.interval[1] < math.inf:
        low, high = report.interval
        low = low or min(axes.get_ylim()[0], high / 10)
        axes.axhspan(low, high, color=colour, alpha=0.15, label="confidence interval")
    if report.tol:
        axes.axhline(report.tol, color="0.4", linestyle="--", label=f"tol: {report.tol:.3g}")
