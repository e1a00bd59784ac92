"""The map of the entries that a run read."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_plots._style import colour_bar, counted, heading, matrix_frame


def _areas(reads: sla.ReadMap) -> Array:
    return np.outer(np.diff(reads.row_edges).astype(float), np.diff(reads.col_edges).astype(float))


def is_even(reads: sla.ReadMap) -> bool:
    """Whether the map would be one flat colour."""
    return not np.ptp(reads.counts / _areas(reads))


def entries_read(axes: Axes, result: sla.results.Result) -> None:
    """Full passes would drown the pattern, so they are named, and drawn only if there is none."""
    reads = result.report.reads
    assert reads is not None
    areas = _areas(reads)
    passes = counted(reads.passes, "full pass", "full passes")
    if reads.counts.any():
        shares = reads.counts / areas
        share = reads.counts.sum() / areas.sum()
        detail = f"{100 * share:.2g}% of" if share < 0.995 else f"{share:,.1f} times"
        detail += " the matrix"
        if reads.passes:
            detail += f", and {passes} not drawn"
        elif not shares.all():
            detail += "; white cells were never read"
    else:
        shares, detail = np.full(areas.shape, float(reads.passes)), passes
    heading(axes, "Entries read", detail)
    matrix_frame(
        axes,
        (int(reads.row_edges[-1]), int(reads.col_edges[-1])),
        tree_order=isinstance(result, sla.Hierarchical),
    )
    if not shares.any():
        return

    # The floor lies below the faintest cell, so that it differs from a white one.
    low = shares[shares > 0].min() / 3
    high = max(shares.max(), 10 * low)
    edges = reads.col_edges.astype(float), reads.row_edges.astype(float)
    cells = np.ma.masked_equal(shares, 0)
    mesh = axes.pcolormesh(*edges, cells, norm=LogNorm(low, high), cmap="YlGnBu", rasterized=True)
    scale = colour_bar(axes, mesh, "share of a cell read, with repeats").ax.yaxis
    scale.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    scale.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    scale.set_minor_formatter(NullFormatter())
