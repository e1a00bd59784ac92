"""The observations of `krige`, and new points, from arrays and tables."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array, Reading, ReadOptions
from sublinalg.results import label_text
from sublinalg.tasks import aligned, opened
from sublinalg_columns import like_fitted

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")
_MICROSECONDS_A_DAY = 86_400e6


def is_table(source: Any) -> bool:
    is_list = isinstance(source, list | tuple) and len(source) > 0
    return isinstance(source[0] if is_list else source, str | os.PathLike) or hasattr(
        source, "columns"
    )


def as_columns(source: Any) -> Any:
    """A vector as one column, and dates as days. Tables are left to their readers."""
    if source is None or isinstance(source, Matrix) or is_table(source):
        return source
    if getattr(getattr(source, "dtype", None), "tz", None) is not None:  # pandas has objects then
        source = getattr(source, "dt", source).tz_convert(None)
    try:
        array = np.asanyarray(source)
    except ValueError:
        return source  # it is ragged, as `as_matrix` will say
    if array.dtype.kind in "OM" and (days := _days(array)) is not None:
        dated = as_matrix(days.reshape(len(days), -1), missing="keep")
        return dated.with_metadata(col_labels=["time"], reading=Reading(dates=("time",)))
    return array[:, None] if array.ndim == 1 and not hasattr(source, "iloc") else source


def _days(dates: Array) -> Array | None:
    """Since 1970; None unless they are one column of dates."""
    dates = np.atleast_1d(dates)
    if dates.dtype.kind != "M":
        texts = [label_text(one) for one in dates.flat]
        if not all(text[4:5] == "-" for text in texts):  # NumPy would take a number for a year
            return None
        with contextlib.suppress(ValueError):
            dates = np.array(texts, "M8[us]")
    if dates.dtype.kind != "M" or dates.size != len(dates):
        return None
    return np.asarray((dates.astype("M8[us]") - _EPOCH) / _DAY)


def as_dates(days: Array) -> Array:
    """To the millisecond, since days as doubles do not hold every microsecond."""
    return np.asarray(np.rint(days * (_MICROSECONDS_A_DAY / 1000)).astype("M8[ms]"))


@attrs.frozen(kw_only=True, eq=False)
class Columns:
    """What the coordinates, and then the covariates, were in the input."""

    names: Sequence[str]
    dimension: int
    target: str
    are_named: bool
    """Whether a table's own, by which they are found in another."""
    dates: Sequence[int]
    indicators: Sequence[int]

    def read(self, points: Any, covariates: Any, reading: Mapping[str, Any]) -> Array:
        """New points, with their covariates beside them."""
        count = len(self.names) if covariates is None else self.dimension
        if not is_table(points) and not isinstance(points, Matrix) and count > 1:
            points = np.atleast_2d(points)
        try:
            values = self._part(as_columns(points), range(count), reading)
        except InputError:  # it may be a series, whose dates label its rows
            if not (is_table(points) and self.dimension == 1 and 0 in self.dates):
                raise
            how: dict[str, Any] = {"missing": "keep", **reading}
            labels = as_matrix(points, **how).row_labels
            if labels is None or (days := _days(labels)) is None:
                raise
            rest = [self._part(points, range(1, count), reading)] if count > 1 else []
            values = np.column_stack([days, *rest])
        if covariates is None:
            return values
        if count == len(self.names):
            raise InputError("The fit had no covariates. Leave them out.")
        more = self._part(as_columns(covariates), range(count, len(self.names)), {})
        if len(more) != len(values):
            raise InputError(f"There are {len(values)} points. Give covariates for each.")
        return np.hstack([values, more])

    def _part(self, source: Any, places: range, reading: Mapping[str, Any]) -> Array:
        names = [self.names[place] for place in places]
        made = [place - places.start for place in self.indicators if place in places]
        how: dict[str, Any] = {"dates": True}
        if is_by_name := self.are_named and (is_table(source) or isinstance(source, Matrix)):
            source = with_index(source, names)
        if is_by_name and is_table(source):
            how["columns"] = [name for k, name in enumerate(names) if k not in made]
            how["categorical"] = sorted({names[k].partition("=")[0] for k in made}) or None
        elif is_table(source) and len(names) == 1:
            how["row_labels"] = False
        how |= reading
        matrix = opened(source, how.pop("variable", None), ReadOptions(**how))
        if isinstance(source, Matrix) and matrix.reading.dates and len(names) == 1:
            is_by_name = False  # a vector of dates has no name of its own
        if not is_by_name and matrix.shape[1] != len(names):
            raise InputError(
                f"The new points have {matrix.shape[1]} columns. Give {len(names)}, for "
                f"{', '.join(repr(name[:60]) for name in names[:12])}; or give `covariates` apart."
            )
        dates, found = matrix.reading.dates, np.arange(len(names))
        if is_by_name:
            matrix, found = like_fitted(matrix, names, len(names), made, {})
        for place, label in zip((found + places.start).tolist(), _names(matrix), strict=True):
            if (label in dates) != (place in self.dates):
                kind = "dates" if place in self.dates else "numbers"
                raise InputError(f"{self.names[place][:60]!r} had {kind} in the fit. Give {kind}.")
        values = np.zeros((matrix.shape[0], len(names)))
        values[:, found] = _real(matrix)
        return values


def with_index(table: Any, names: Sequence[Any]) -> Any:
    """With the index of a pandas frame as columns, if it is among those that are asked for."""
    own = set(getattr(getattr(table, "index", None), "names", ())) - {None}
    return table.reset_index() if own & set(names) else table


@attrs.frozen(kw_only=True, eq=False)
class Data:
    columns: Columns
    table: Array
    """The coordinates, and then the covariates."""
    values: Array
    noise: Array | None
    """The known variance of each value."""

    @property
    def points(self) -> Array:
        return self.table[:, : self.columns.dimension]


def gathered(A: Matrix, given: Mapping[str, Any]) -> Data:
    """From the task's input and its arguments. Columns that have no other part are coordinates."""
    keys = "values", "covariate_values", "point_noise"
    apart = {key: given[key] for key in keys if not isinstance(given[key], str | None)}
    missing: Any = "refuse" if A.reading.dropped_rows is None else "keep"
    others = {key: as_matrix(as_columns(one), missing=missing) for key, one in apart.items()}
    A, *rest = aligned(A, **others)
    beside, table, names = dict(zip(others, rest, strict=True)), _real(A), _names(A)
    has_indicators = A.reading.indicators is not None

    def places(*wanted: Any) -> list[int]:
        return [place for one in wanted for place in _places(one, names, has_indicators)]

    def vector(key: str, own: list[int]) -> Array:
        found = _real(beside[key]) if key in beside else table[:, own]
        if found.shape[1] != 1:
            raise InputError(f"`{key}` has {found.shape[1]} columns. Give one.")
        return found[:, 0].copy()

    target = (
        [] if "values" in beside else places(-1 if given["target"] is None else given["target"])
    )
    noise = places(given["point_noise"]) if isinstance(given["point_noise"], str) else []
    covariates = places(*given["covariates"] or ())
    made = set(() if A.reading.indicators is None else A.reading.indicators.tolist())
    covariates += sorted(made - set(covariates))
    unused = [k for k in range(len(names)) if k not in (*target, *noise, *covariates)]
    axes = places(*given["coordinates"]) if given["coordinates"] else unused
    if len(set(axes)) < len(axes) or set(target) & {*axes, *covariates} or made & set(axes):
        raise InputError("A column has two parts. Name `coordinates` and `target` apart.")
    chosen, labels = table[:, axes + covariates], [names[k] for k in axes + covariates]
    dates = [k for k, label in enumerate(labels) if label in A.reading.dates]
    if not axes:  # a series, whose dates label its rows
        if A.row_labels is None or (days := _days(A.row_labels)) is None:
            raise InputError("No column is left for the points. Give `values`, or `coordinates`.")
        chosen, dates = np.column_stack([days, chosen]), [0, *(k + 1 for k in dates)]
        labels.insert(0, A.reading.label_column or "time")
    first, are_named = max(len(axes), 1), A.col_labels is not None
    if (more := beside.get("covariate_values")) is not None:
        chosen, are_named = (
            np.hstack([chosen, _real(more)]),
            are_named and more.col_labels is not None,
        )
        labels += (
            _names(more)
            if more.col_labels is not None
            else [f"covariate {k}" for k in range(more.shape[1])]
        )
    columns = Columns(
        names=labels,
        dimension=first,
        target=names[target[0]] if target and A.col_labels is not None else "value",
        are_named=are_named,
        dates=dates,
        indicators=[first + k for k, place in enumerate(covariates) if place in made],
    )
    known = None if given["noise"] is None else np.full(len(table), given["noise"])
    if noise or "point_noise" in beside:
        known = vector("point_noise", noise)
    if known is not None and (known < 0).any():
        raise InputError("The noise is a variance, and so not negative. Correct it.")
    return Data(columns=columns, table=chosen, values=vector("values", target), noise=known)


def _names(matrix: Matrix) -> list[str]:
    labels = range(matrix.shape[1]) if matrix.col_labels is None else matrix.col_labels
    return [one if isinstance(one, str) else label_text(one) for one in labels]


def _places(wanted: int | str, names: list[str], has_indicators: bool) -> list[int]:
    """The column of this name or index; or those that its categories became."""
    levels = [k for k, name in enumerate(names) if has_indicators and name.startswith(f"{wanted}=")]
    return levels or ReadOptions(columns=[wanted]).choose(names, len(names))[0]


def _real(matrix: Matrix) -> Array:
    if matrix.dtype.kind == "c":
        raise InputError("Kriging takes real numbers. Give the real and imaginary parts apart.")
    return np.array(matrix.to_dense(), float)
