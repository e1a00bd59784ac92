"""The ranks of a hierarchical matrix."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_plots._style import chart, colour_bar, counted, heading, matrix_frame, whole_numbers

_DRAWN_LEVELS, _NUMBERED_LEVELS = 6, 4  # finer blocks are too small to see, or to hold a number
_MOST_LINES = 256  # rows and columns of the picture; about its pixels


def rank_map(axes: Axes, result: sla.Hierarchical) -> None:
    """The block between two siblings is held at the lesser of their ranks."""
    n, levels = result.shape[0], result.ranks
    drawn = levels[:_DRAWN_LEVELS]
    grey = "dense blocks" if len(drawn) == len(levels) else "the finer levels"
    depth = counted(len(levels), "level", "levels")
    heading(axes, "Ranks of the blocks", f"{depth}; grey marks {grey}")
    matrix_frame(axes, (n, n), tree_order=True)
    leaves = np.arange(2 ** len(drawn))
    axes.add_collection(PolyCollection(list(_squares(n, leaves, leaves)), facecolors="0.6"))

    scale = Normalize(0, max(result.rank, 1))
    for level, node_ranks in enumerate(drawn):
        nodes = np.arange(len(node_ranks))
        ranks = np.minimum(node_ranks, node_ranks[nodes ^ 1])
        squares = _squares(n, nodes, nodes ^ 1)
        blocks = PolyCollection(list(squares), array=ranks, cmap="viridis", norm=scale)
        blocks.set(edgecolor="white", linewidth=1.2 * 0.75**level)
        axes.add_collection(blocks)
        if level < _NUMBERED_LEVELS:
            for (x, y), rank in zip(squares.mean(axis=1), ranks, strict=True):
                colour = "black" if rank > 0.6 * result.rank else "white"
                size = 6 * 1.4 ** (_NUMBERED_LEVELS - 1 - level)
                axes.text(x, y, str(rank), size=size, color=colour, ha="center", va="center")
    colour_bar(axes, blocks, "rank").set_ticks(whole_numbers())


def dense_entries(axes: Axes, result: sla.Hierarchical) -> None:
    """A matrix that was kept dense has no ranks to show."""
    n = result.shape[0]
    lines = np.arange(0, n, -(-n // _MOST_LINES))
    heading(axes, "Entries", "the matrix is kept dense")
    sizes = np.abs(result.block(lines, lines))
    edges = np.append(lines, n)
    matrix_frame(axes, (n, n), tree_order=False)
    colour_bar(axes, axes.pcolormesh(edges, edges, sizes, rasterized=True), "modulus")


def ranks_by_level(axes: Axes, result: sla.Hierarchical) -> None:
    levels = result.ranks
    leaf = -(-result.shape[0] // 2 ** len(levels))
    heading(axes, "Ranks of the nodes", f"leaves of up to {counted(leaf, 'row', 'rows')}")
    chart(axes)
    axes.set(xlabel="level, from the halves to the leaves", ylabel="rank")
    axes.set(xlim=(0.5, len(levels) + 0.5), ylim=(0, 1.1 * result.rank + 1))
    axes.yaxis.set_major_locator(whole_numbers())
    least, median, largest = np.array([np.quantile(r, [0, 0.5, 1]) for r in levels]).T
    depths = np.arange(1, len(levels) + 1)
    axes.vlines(depths, least, largest, alpha=0.35, linewidth=7, label="least to largest")
    axes.plot(depths, median, "o-", color="C0", label="median node", clip_on=False)
    axes.legend(fontsize=9, loc="best")


def _squares(n: int, rows: Array, cols: Array) -> Array:
    """The corners (x, y) of the blocks between these nodes, which are all of one level."""
    bounds = np.arange(len(rows) + 1) * n // len(rows)
    x, y = bounds[cols[:, None] + [0, 1, 1, 0]], bounds[rows[:, None] + [0, 0, 1, 1]]
    return np.stack([x, y], axis=-1)
