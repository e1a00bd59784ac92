"""Points, and the coordinates in which a kernel measures their distance."""

import datetime
import math
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, options
from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields
from sublinalg.tasks import Argument

_EARTH_RADIUS = 6371.0088  # km; the mean one
_DAY = np.timedelta64(1, "D")


@keep_old_fields()
@attrs.frozen(kw_only=True, eq=False)
class Points:
    """Checked (count, dimension) copies in float64. `cols` is `rows` if x meets itself."""

    rows: Array
    cols: Array
    precision: np.dtype[Any]
    time_unit: str | None
    """That of dates, which are counted in days."""
    epoch: Any = None
    """The date that they are counted from."""

    @staticmethod
    def of(x: Any, y: Any) -> "Points":
        named = {"x": x} if y is None else {"x": x, "y": y}
        given = [_array(one, name) for name, one in named.items()]
        unit = epoch = None
        if any(one.dtype.kind in "mM" for one in given):
            if len({one.dtype.kind for one in given}) > 1:
                raise InputError("Only one of x and y holds times. Give both alike.")
            unit = np.datetime_data(np.result_type(*given))[0]
            exact = [
                one.astype(np.result_type(one, np.zeros((), f"{one.dtype.kind}8[D]")))
                for one in given
            ]
            epoch = exact[0].flat[0]
            given = [(one - epoch) / _DAY for one in exact]
        checked = list(map(_checked, given, named.values(), named))
        rows, cols = checked[0], checked[-1]
        if rows.shape[1] != cols.shape[1]:
            raise InputError(
                f"x has {rows.shape[1]} coordinates and y has {cols.shape[1]}. Give one point per "
                "row, in the same dimension."
            )
        single = all(one.dtype.kind in "fc" and np.finfo(one.dtype).bits <= 32 for one in given)
        precision = np.dtype(np.float32 if single else np.float64)
        return Points(rows=rows, cols=cols, precision=precision, time_unit=unit, epoch=epoch)

    def toward(self, targets: Any) -> "Points":
        """With other points for the rows."""
        given, width = _array(targets, "targets"), self.cols.shape[1]
        if (given.dtype.kind in "mM") != (self.time_unit is not None):
            raise InputError("Only one of the points and the targets holds times. Give both alike.")
        days = given if self.time_unit is None else (given - self.epoch) / _DAY
        if (rows := _checked(days, targets, "targets")).shape[1] != width:
            raise InputError(
                f"targets has shape {given.shape}. Give a row of {width} coordinates for each."
            )
        return attrs.evolve(self, rows=rows)

    def normals(self, values: Any) -> Array:
        normals = _checked(_array(values, "normals"), values, "normals")
        if normals.shape != self.cols.shape:
            count, width = self.cols.shape
            raise InputError(
                f"normals has shape {np.shape(values)}. Give a row of {width} coordinates for "
                f"each of the {count} points of the columns."
            )
        return normals

    def are(self, other: "Points") -> bool:
        pairs = (self.rows, other.rows), (self.cols, other.cols)
        alike = (self.rows is self.cols) == (other.rows is other.cols)
        return alike and all(np.array_equal(*pair) for pair in pairs)

    def lengths(self, value: Any, name: str) -> Array:
        """One positive length, or one for each axis. A period may be inf, for an axis with none."""
        if isinstance(value, datetime.timedelta):
            value = np.timedelta64(value)
        if self.time_unit is not None and np.asarray(value).dtype.kind == "m":
            if np.datetime_data(np.asarray(value).dtype)[0] in ("Y", "M"):
                raise InputError(f"Months and years vary in length. Give {name} in days.")
            value = np.asarray(value) / _DAY
        elif self.time_unit not in (None, "D"):
            raise InputError(
                f"The points are times, so {name}={value!r} needs a unit. Give one such as "
                "numpy.timedelta64(30, 'D')."
            )
        values, width = np.asarray(value, object).ravel().tolist(), self.rows.shape[1]
        if np.ndim(value) > 1 or len(values) not in (1, width):
            raise InputError(
                f"{name} has {len(values)} entries. Give one, or one for each of {width} axes."
            )
        for one in values:
            if not (name == "period" and isinstance(one, float) and one == math.inf):
                Argument(float, "", options.number(above=0)).read(
                    name, math.nan if one is None else one
                )
        return np.array(values, float)


def _array(values: Any, name: str) -> Array:
    try:
        points = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give every point the same dimension.") from error
    if points.dtype.kind not in "biufcmM" or points.ndim not in (1, 2) or points.size == 0:
        raise InputError(
            f"{name} is {points.dtype} of shape {points.shape}. "
            "Give a nonempty numeric array with one point per row."
        )
    return points


def _checked(points: Array, given: Any, name: str) -> Array:
    wide = np.complex128 if points.dtype.kind == "c" else np.float64
    points = np.array(points.reshape(len(points), -1), wide, order="C").view(np.float64)
    bad = ~np.isfinite(points).all(axis=1)
    if np.ma.is_masked(given):
        bad |= np.ma.getmaskarray(np.ma.asarray(given)).reshape(len(points), -1).any(axis=1)
    if bad.any():
        raise InputError(f"Point {bad.argmax()} of {name} is missing or not finite. Remove it.")
    return points


@attrs.frozen(kw_only=True, eq=False)
class Space:
    """The points in coordinates whose differences, divided by `lengths`, give the distance."""

    rows: Array
    cols: Array
    lengths: Array
    on_sphere: bool = False
    """They are unit vectors, and their angle counts."""

    @staticmethod
    def of(points: Points, length_scale: Any, metric: str, period: Any) -> "Space":
        lengths = points.lengths(length_scale, "length_scale") if period is None else None
        if metric == "haversine":
            if lengths is None or len(lengths) > 1 or points.rows.shape[1] != 2:
                raise InputError(
                    'metric="haversine" takes rows of latitude and longitude, one length_scale in '
                    "km, and no period."
                )
            return Space._mapped(points, _on_sphere, lengths / _EARTH_RADIUS, on_sphere=True)
        if lengths is not None:
            return Space(rows=points.rows, cols=points.cols, lengths=lengths)
        periods = np.broadcast_to(points.lengths(period, "period"), points.rows.shape[1])
        lengths = attrs.evolve(points, time_unit=None).lengths(length_scale, "length_scale")
        if len(lengths) > 1:
            lengths = np.append(lengths, lengths[np.isfinite(periods)])
        return Space._mapped(points, lambda one: _on_circles(one, periods), lengths)

    @staticmethod
    def _mapped(
        points: Points, mapping: Any, lengths: Array, *, on_sphere: bool = False
    ) -> "Space":
        rows = mapping(points.rows)
        cols = rows if points.cols is points.rows else mapping(points.cols)
        return Space(rows=rows, cols=cols, lengths=lengths, on_sphere=on_sphere)

    def wrapped(self, periods: Array) -> "Space":
        rows = _on_circles(self.rows, periods)
        cols = rows if self.cols is self.rows else _on_circles(self.cols, periods)
        return Space(rows=rows, cols=cols, lengths=np.ones(1))

    def located(self) -> tuple[Array, Array]:
        """Points whose plain distances tell which are near, for the tasks that cluster them."""
        if len(self.lengths) == 1:
            return self.rows, self.cols
        rows = self.rows / self.lengths
        return rows, rows if self.cols is self.rows else self.cols / self.lengths

    def scaled(self) -> tuple[Array, Array, Array]:
        """A row for each coordinate, times an exact power of two; and the factor that is left."""
        fractions, exponents = np.frexp(self.lengths)
        if self.on_sphere:
            fractions, exponents = self.lengths, 0 * exponents
        with np.errstate(over="ignore"):
            rows, cols = (
                np.ascontiguousarray(np.ldexp(one, -exponents).T) for one in (self.rows, self.cols)
            )
        if not (np.isfinite(rows).all() and np.isfinite(cols).all()):
            raise InputError("The points overflow when divided by length_scale. Scale them down.")
        return rows, rows if self.cols is self.rows else cols, 1 / fractions


def velocities(points: Array, directions: Array, metric: str, periods: Array | None) -> Array:
    """Those of the coordinates of a `Space`, as these points move in these directions."""
    if metric == "haversine":
        up, around = np.radians(points).T
        north = [-np.sin(up) * np.cos(around), -np.sin(up) * np.sin(around), np.cos(up)]
        east = [-np.cos(up) * np.sin(around), np.cos(up) * np.cos(around), 0 * up]
        return np.asarray(np.radians(north * directions[:, 0] + east * directions[:, 1]).T)
    if periods is None:
        return directions
    periods, width = np.broadcast_to(periods, points.shape[1]), points.shape[1]
    periodic, mapped, moved = np.isfinite(periods), _on_circles(points, periods), directions.copy()
    rates = directions[:, periodic] * (2 * math.pi / periods[periodic])
    moved[:, periodic] = -mapped[:, width:] * rates
    return np.hstack([moved, mapped[:, :width][:, periodic] * rates])


def _on_sphere(degrees: Array) -> Array:
    if (beyond := np.abs(degrees[:, 0]) > 90).any():
        raise InputError(
            f"Point {beyond.argmax()} has the latitude {degrees[beyond.argmax(), 0]:g}. Give "
            "latitude and then longitude, in degrees."
        )
    up, around = np.radians(degrees[:, 0]), np.radians(degrees[:, 1] % 360)
    return np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def _on_circles(points: Array, periods: Array) -> Array:
    """The cosines stand in place of the periodic axes, and the sines follow."""
    periodic, mapped = np.isfinite(periods), points.copy()
    angles = points[:, periodic] % periods[periodic] * (2 * math.pi / periods[periodic])
    mapped[:, periodic] = np.cos(angles)
    return np.hstack([mapped, np.sin(angles)])
