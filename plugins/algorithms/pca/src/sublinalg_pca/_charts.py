"""The panels of a plot of principal components."""

from typing import Any

import numpy as np

from sublinalg.protocols import Array
from sublinalg_pca._axes import Axes, Axis
from sublinalg_pca._beside import Colours

_MAPS = 3  # components, whose panels then fit on a page
_ARROWS = 8  # more would cross each other's names
_MOST_LEVELS = 10  # whole numbers up to so many are taken for classes; as many as there are colours


def scree(shares: Array) -> dict[str, Any]:
    return {
        "title": "Explained variance",
        "detail": f"{shares.sum():.1f}% in all",
        "x": np.arange(1, len(shares) + 1),
        "bars": {"each": shares},
        "lines": {"cumulative": np.cumsum(shares)},
        "xlabel": "component",
        "ylabel": "share of the variance, %",
    }


def held_out(curve: Array, rank: int) -> dict[str, Any]:
    return {
        "title": "Error at held-out entries",
        "detail": f"rank {rank} was chosen",
        "x": np.arange(len(curve)),
        "lines": {"each rank": curve},
        "points": {
            "chosen": np.where(np.arange(len(curve)) == min(rank, len(curve) - 1), curve, np.nan)
        },
        "xlabel": "rank",
        "ylabel": "relative error",
    }


def scatter(
    scores: Array, shares: Array, labels: Array | None, colours: Colours | None
) -> dict[str, Any]:
    names = [f"PC{k} ({share:.1f}%)" for k, share in enumerate(shares[:2], 1)]
    axes = list(scores.real.T)
    if len(axes) == 1:
        names, axes = ["row", *names], [np.arange(len(scores)), *axes]
    panel = {
        "title": "Scores",
        "detail": f"{np.count_nonzero(~np.isnan(axes[1])):,} rows",
        "x": axes[0],
        "points": {"": axes[1]},
        "labels": labels,
        "xlabel": names[0],
        "ylabel": names[1],
    }
    if colours is None:
        return panel
    values, levels = colours.values, colours.levels
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) > _MOST_LEVELS or (distinct % 1).any():
        return panel | {"shades": values, "scale": colours.name}
    groups = {f"{x:g}" if levels is None else levels[int(x)]: values == x for x in distinct}
    groups |= {"missing": np.isnan(values)} if np.isnan(values).any() else {}
    points = {name: np.where(own, axes[1], np.nan) for name, own in groups.items()}
    return panel | {"points": points, "scale": colours.name}


def arrows(components: Array, variances: Array, labels: Array) -> dict[str, Any]:
    """A biplot's: each column's covariance with the two scores, over their deviations."""
    tips = np.nan_to_num(components.real.T * np.sqrt(variances))
    strongest = np.argsort(-np.hypot(*tips.T), kind="stable")[:_ARROWS]
    return {"arrows": (tips[strongest], labels[strongest])}


def maps(components: Array, scores: Array, shares: Array, axes: Axes) -> list[dict[str, Any]]:
    """Of a field's first components, each over its scores."""
    down, across = axes.features
    images = components[:_MAPS].real.reshape(-1, down.size, across.size)
    if (down.name or "").lower() in ("lon", "longitude", "x"):
        down, across, images = across, down, images.transpose(0, 2, 1)
    time = axes.samples[0] if len(axes.samples) == 1 else Axis(None, len(scores), None, 0)
    shared = {
        "x": _coordinates(across),
        "y": _coordinates(down),
        "xlabel": across.name or "",
        "ylabel": down.name or "",
        "colours": "RdBu_r",
        "is_signed": True,
        "is_image": down.labels is None,
    }
    series = {"x": _coordinates(time), "xlabel": time.name or "sample", "ylabel": "score"}
    return [
        shared
        | {"title": f"PC{k + 1}", "detail": f"{shares[k]:.1f}% of the variance", "map": image}
        | {"below": series | {"lines": {"": scores[:, k].real}}}
        for k, image in enumerate(images)
    ]


def _coordinates(axis: Axis) -> Array:
    """Its labels, if they are numbers or dates that only rise or only fall."""
    labels = axis.labels
    if labels is None or labels.dtype.kind not in "fiuM":
        return np.arange(axis.size)
    is_ordered = (labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all()
    return labels if is_ordered else np.arange(axis.size)
