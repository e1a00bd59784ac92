"""The columns of the trend, in a basis that is orthogonal on the data."""

import math

import numpy as np
import scipy.linalg

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_processes._kriging.data import Data

_DEPENDENT = 1e-9  # of a column, what the others leave; K^-1 then magnifies its rounding


class Design:
    """A constant, the coordinates for a linear trend, and the covariates.

    Of indicators that depend on the columns before them, such as a last category, it keeps none.
    """

    def __init__(self, data: Data, trend: str, metric: str) -> None:
        columns, n = data.columns, len(data.table)
        self._has_constant = trend != "none"
        self._places = list(
            range(0 if trend == "linear" else columns.dimension, len(columns.names))
        )
        self._meridian = None
        if metric == "haversine":  # the data's mean, so that the date line cuts no trend
            self._meridian = float(np.angle(np.exp(1j * np.radians(data.table[:, 1])).sum(), True))
        self._centre = self.unwrapped(data.table).mean(axis=0) * self._has_constant
        self.names = ["intercept"] * self._has_constant + [columns.names[k] for k in self._places]
        if n < len(self.names) + 2:
            raise InputError(f"There are {n} points. Give at least {len(self.names) + 2}.")
        plain, self._kept = self._plain(data.table), list(range(len(self.names)))
        while True:
            self._triangle: Array = np.asarray(np.linalg.qr(plain[:, self._kept], "r")) / math.sqrt(
                n
            )
            sizes = np.hypot.reduce(self._triangle, axis=0, initial=0)
            if not (lost := np.abs(self._triangle.diagonal()) <= _DEPENDENT * sizes).any():
                break
            first = self._kept.pop(int(lost.argmax()))
            if self._places[first - self._has_constant] not in columns.indicators:
                raise InputError(
                    f"In the trend, {self.names[first][:60]!r} is constant or follows from the "
                    "other columns. Leave it out, or choose another `trend`."
                )

    def unwrapped(self, table: Array) -> Array:
        """With longitudes within 180 degrees of the data's mean."""
        if self._meridian is None:
            return table
        table = table.copy()
        table[:, 1] -= 360 * np.rint((table[:, 1] - self._meridian) / 360)
        return table

    def _plain(self, table: Array) -> Array:
        centred = (self.unwrapped(table) - self._centre)[:, self._places]
        return np.hstack([np.ones((len(table), int(self._has_constant))), centred])

    def rows(self, table: Array) -> Array:
        """In the basis, whose columns have a mean square of 1 on the data."""
        return self._in_basis(self._plain(table))

    def coefficients(self) -> Array:
        """The rows whose products with the coefficients in the basis are those of the `names`."""
        rows = np.eye(len(self.names))
        if self._has_constant:
            rows[0, 1:] = -self._centre[self._places]
        return self._in_basis(rows)

    def _in_basis(self, plain: Array) -> Array:
        if not self._kept:
            return plain[:, :0]
        rows = scipy.linalg.solve_triangular(self._triangle, plain[:, self._kept].T, trans="T")
        return np.asarray(rows.T)
