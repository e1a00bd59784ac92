"""The axes of an array: which count the samples, and how results get their coordinates back."""

import math
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix, memory_limit, passes
from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg_pca._labels import packed, unpacked


@attrs.frozen(eq=False)
class Axis:
    name: str | None
    size: int
    labels: Array | None
    place: int
    """In the caller's array."""


@attrs.frozen(eq=False)
class Axes:
    """Those that run along the rows of the matrix, and along its columns."""

    samples: tuple[Axis, ...]
    features: tuple[Axis, ...]

    @staticmethod
    def of(matrix: Matrix) -> "Axes":
        reading, first = matrix.reading, matrix.reading.time_axis or 0
        sizes = (matrix.shape[0], *(reading.shape or matrix.shape)[1:])
        places = [first, *(place for place in range(len(sizes)) if place != first)]
        named = [*(reading.axes or ()), *[(None, None)] * len(sizes)]
        axes = [Axis(a[0], n, a[1], k) for a, n, k in zip(named, sizes, places, strict=False)]
        axes[0] = attrs.evolve(axes[0], labels=matrix.row_labels)
        if len(axes) == 2:
            axes[1] = attrs.evolve(axes[1], labels=matrix.col_labels)
        return Axes((axes[0],), tuple(axes[1:]))

    def suiting(self, matrix: Matrix) -> "Axes":
        """For a matrix that may since have lost some rows, or some columns of a table."""
        sides = self.samples, self.features
        labels = matrix.row_labels, matrix.col_labels
        return Axes(*(_suiting(*side) for side in zip(sides, matrix.shape, labels, strict=True)))

    def without_single_labels(self) -> "Axes":
        """A result has those already, as the labels of its rows and columns."""
        return Axes(
            *(
                side if len(side) > 1 else (attrs.evolve(side[0], labels=None),)
                for side in (self.samples, self.features)
            )
        )

    def to_saved(self) -> tuple[list[Any], dict[str, Array]]:
        arrays: dict[str, Array] = {}
        for axis in self.samples + self.features:
            arrays |= packed(f"axis_{axis.place}", axis.labels)
        sides = self.samples, self.features
        return [[[x.name, x.size, x.place] for x in side] for side in sides], arrays

    @staticmethod
    def from_saved(saved: Any, arrays: Mapping[str, Array]) -> "Axes":
        def axis(name: Any, size: Any, place: Any) -> Axis:
            labels = unpacked(f"axis_{place}", arrays)
            if labels is not None and labels.shape != (size,):
                raise ValueError(f"an axis does not have {size} labels")
            return Axis(name and str(name), int(size), labels, int(place))

        return Axes(*(tuple(axis(*one) for one in side) for side in saved))

    def restored(self, values: Array) -> Array:
        """A matrix, in the shape of the caller's array."""
        axes = self.samples + self.features
        whole = values.reshape([axis.size for axis in axes])
        return whole.transpose(np.argsort([axis.place for axis in axes]))


def _suiting(axes: tuple[Axis, ...], size: int, labels: Array | None) -> tuple[Axis, ...]:
    return axes if len(axes) > 1 else (attrs.evolve(axes[0], size=size, labels=labels),)


def along(axes: tuple[Axis, ...], size: int, labels: Array | None) -> tuple[Axis, ...]:
    """These axes if they make up `size` indices, and otherwise one without a name."""
    if len(axes) > 1 and math.prod(axis.size for axis in axes) != size:
        axes = (attrs.evolve(axes[0], name=None),)
    return _suiting(axes, size, labels)


def as_samples(value: Any) -> list[int | str]:
    """Names and numbers of axes, as JSON data. Commas separate those of one text."""
    if isinstance(value, str):
        names = [name.strip() for name in value.split(",")]
        return [int(name) if name.removeprefix("-").isdecimal() else name for name in names]
    listed = list(value) if isinstance(value, list | tuple) else [value]
    if not listed or not all(isinstance(one, str | numbers.Integral) for one in listed):
        raise InputError(f"samples must be the names or numbers of axes, not {value!r}.")
    return [one if isinstance(one, str) else int(one) for one in listed]


def arranged(
    matrix: Matrix, samples: Sequence[int | str] | None, features: Sequence[str | None] = ()
) -> tuple[Matrix, Axes]:
    """With a row for each index of these axes. Unless it has that, or two axes, it is loaded.

    If it has axes with all the names of `features`, those give the columns instead, in that order.
    """
    given = Axes.of(matrix)
    every = sorted(given.samples + given.features, key=operator.attrgetter("place"))
    if features and {*features} < {axis.name for axis in every if axis.name}:
        rest = tuple(_find(every, str(name)) for name in features)
        chosen = tuple(axis for axis in every if axis not in rest)
    else:
        chosen = tuple(_find(every, one) for one in samples or ()) or given.samples
        rest = tuple(axis for axis in every if axis not in chosen)
    if (chosen, rest) == (given.samples, given.features):
        return matrix, given
    if len(set(chosen)) < len(chosen) or len(chosen) == len(every):
        raise InputError("`samples` has an axis twice, or leaves none. Name fewer.")
    if matrix.reading.dropped_rows is not None or matrix.reading.kept_columns is not None:
        raise InputError("Rows or columns were left out of the array. Leave out `samples`.")
    axes = Axes(chosen, rest)
    if len(every) == 2:
        return matrix.T, axes
    order = [axis.place for axis in axes.samples + axes.features]
    array = given.restored(entries_of(matrix)).transpose(order)
    view = as_matrix(array.reshape(-1, *(axis.size for axis in axes.features)), missing="keep")
    rows, cols = _labels(axes.samples), _labels(axes.features)
    return view.with_metadata(row_labels=rows, col_labels=cols), axes


def _find(axes: Sequence[Axis], wanted: int | str) -> Axis:
    for axis in axes:
        if wanted in (axis.name, axis.place, axis.place - len(axes)):
            return axis
    known = ", ".join(repr(axis.name or axis.place) for axis in axes)
    raise InputError(f"The array has no axis {wanted!r}. Give `samples` from {known}.")


def entries_of(matrix: Matrix) -> Array:
    """All of them, NaN included. They must not be changed."""
    if (array := matrix.read_in_place()) is not None:
        return array
    if 2 * math.prod(matrix.shape) * matrix.dtype.itemsize > memory_limit():
        raise InputError(f"{matrix!r} would have to be loaded, and is too large. Give a part.")
    return np.concatenate(
        passes.reduce_rows(matrix, lambda band: [band.copy()], operator.add, gaps=True)
    )


def _coordinates(axis: Axis) -> Array:
    return np.arange(axis.size) if axis.labels is None else axis.labels


def _labels(axes: Sequence[Axis]) -> Array | None:
    """For several axes, a record of the coordinates for each index."""
    if len(axes) == 1 or all(axis.labels is None for axis in axes):
        return axes[0].labels
    grids = np.meshgrid(*map(_coordinates, axes), indexing="ij")
    return np.asarray(np.rec.fromarrays([grid.ravel() for grid in grids]))


def as_dataset(axes: Axes, sides: dict[str, tuple[str, Array]]) -> Any:
    """Each array with its axes spelled: "k" for the components, "m" the samples, "n" the rest."""
    try:
        import xarray
    except ImportError:
        raise InputError("Labelled arrays need xarray. Run `pip install xarray`.") from None
    groups = {"m": axes.samples, "n": axes.features}
    names = {
        axis: axis.name or (plain if len(group) == 1 else f"{plain}_{axis.place}")
        for plain, group in zip(("row", "column"), groups.values(), strict=True)
        for axis in group
    }
    count = len(sides["components"][1])
    groups["k"] = (mode := Axis(None, count, np.arange(1, count + 1), -1),)
    names[mode] = "component" if "component" not in names.values() else "principal_component"
    variables = {}
    for key, (letters, values) in sides.items():
        own = [axis for letter in letters for axis in groups[letter]]
        shaped = np.asarray(values).reshape([axis.size for axis in own])
        variables[key] = [names[axis] for axis in own], shaped
    labels = {names[axis]: axis.labels for axis in names if axis.labels is not None}
    return xarray.Dataset(variables, {key: (key, _plain(x)) for key, x in labels.items()})


def _plain(labels: Array) -> Array:
    """Records become text, since netCDF has none."""
    if labels.dtype.names:
        return np.array(list(map(label_text, labels)))
    return (
        labels.view(labels.dtype.str)
        if labels.dtype.metadata and not labels.dtype.hasobject
        else labels
    )
