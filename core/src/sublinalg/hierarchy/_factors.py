"""A form's factorization, of whichever kind suits it."""

import contextlib
from typing import Any

import numpy as np

from sublinalg._base.types import Array
from sublinalg.hierarchy._cholesky import Cholesky
from sublinalg.hierarchy._dense import Dense
from sublinalg.hierarchy._form import Form
from sublinalg.hierarchy._scaling import scales_for
from sublinalg.hierarchy._ulv import ULV

LEAST_DENSE = 512  # rows of a form with no levels, from which LAPACK takes it as it is


def _factored(form: Form) -> Dense | Cholesky | ULV:
    if not form.levels and len(form.order) >= LEAST_DENSE:
        return Dense(form)
    with contextlib.suppress(np.linalg.LinAlgError):
        return Cholesky(form)
    return ULV(form)


class Factors:
    """Those of `form`: the given one, scaled so that a huge entry's rounding stays its own."""

    def __init__(self, form: Form) -> None:
        self.scales = scales_for(form.main_diagonal())
        self.form = form if self.scales is None else form.scaled(self.scales)
        self._inner: Any = _factored(self.form)
        self.smallest_pivot: float = self._inner.smallest_pivot
        self.is_definite: bool = self._inner.is_definite

    def slogdet(self) -> tuple[complex, float]:
        phase, logarithm = self._inner.slogdet()
        removed = 0 if self.scales is None else np.log(self.scales, dtype=np.float64).sum()
        return phase, logarithm - 2 * float(removed)

    def solve_scaled(self, b: Array) -> Array:
        """With `form`."""
        return np.asarray(self._inner.solve(b))

    def solve(self, b: Array) -> Array:
        if self.scales is None:
            return self.solve_scaled(b)
        return np.asarray(self.scales[:, None] * self.solve_scaled(self.scales[:, None] * b))

    def coloured(self, z: Array) -> Array:
        """F z, where F F^H is the given form. `z` has a row for each slot."""
        x = self.form.multiply(self._inner.whitened(z))
        return x if self.scales is None else x / self.scales[:, None]
