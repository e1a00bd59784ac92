"""`RBFInterpolator`: the counterpart of SciPy's."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import AccuracyWarning, InputError, memory_limit, options
from sublinalg.protocols import Array
from sublinalg_kernels import kernel_matrix
from sublinalg_multipole._rbf_system import SingularError, System

_ALWAYS_DENSE, _MOST_DENSE = 2000, 12_000  # points: a fifth of a second; a quarter of a minute
_BATCH = 2**18  # points whose monomials are held at a time

# With the signs that make each positive definite beside a polynomial of its least degree.
_KERNELS: dict[str, tuple[int, Callable[[Any], Any]]] = {
    "linear": (0, lambda r: -r),
    "thin_plate_spline": (1, lambda r: r**2 * np.log(r)),
    "cubic": (1, lambda r: r**3),
    "quintic": (2, lambda r: -(r**5)),
    "multiquadric": (0, lambda r: -np.sqrt(1 + r**2)),
    "inverse_multiquadric": (-1, lambda r: 1 / np.sqrt(1 + r**2)),
    "inverse_quadratic": (-1, lambda r: 1 / (1 + r**2)),
    "gaussian": (-1, lambda r: np.exp(-(r**2))),
}
_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3, "quintic": 5}  # of those with no scale


@attrs.frozen
class _Radial:
    name: str

    @property
    def at_zero(self) -> float | None:
        return 0.0 if self.name == "thin_plate_spline" else None

    def profile(self, r: Any) -> Any:
        return _KERNELS[self.name][1](r)


@attrs.frozen
class _Settings:
    kernel: str = attrs.field(validator=options.choice(_KERNELS))
    epsilon: float | None = attrs.field(validator=optional(options.number(above=0)))
    degree: int | None = attrs.field(validator=optional(options.integer(-1)))
    tol: float = attrs.field(validator=options.number(0, 1))


class RBFInterpolator:
    """Radial basis interpolation, as `scipy.interpolate.RBFInterpolator`, for very many points.

    It finds f(x) = sum c_i kernel(epsilon |x - y_i|) + a polynomial, such that f(y_i) is
    d_i - smoothing_i c_i. Up to 2,000 points it factors the equations. Beyond, it iterates with
    products by `multipole`, in O(n) work in up to three dimensions. Calls use the same form.

    Close points with different values need large c that cancel, the more so for a smooth kernel or
    a small `epsilon`. Rounding then limits the residual, and some `smoothing` is the remedy.

    Args:
        y: The points, one in each row.
        d: A real or complex value for each, or an array of them.
        neighbors: If given, SciPy's own class interpolates locally, from so many points.
        smoothing: One number >= 0, or one for each point.
        kernel: "thin_plate_spline", "linear", "cubic", "quintic", "multiquadric",
            "inverse_multiquadric", "inverse_quadratic" or "gaussian".
        epsilon: The inverse of the kernel's length. The last four kernels need it.
        degree: Of the polynomial, or -1 for none. By default the least that the kernel needs, or 0.
        tol: The residual of the equations to reach, relative to d.

    Attributes:
        residual: The one that was reached; None with `neighbors`.

    Warns:
        AccuracyWarning: `tol` was missed.
    """

    def __init__(
        self,
        y: Any,
        d: Any,
        neighbors: int | None = None,
        smoothing: Any = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: float | None = None,
        degree: int | None = None,
        *,
        tol: float = 1e-6,
    ) -> None:
        self.kernel = kernel.lower() if isinstance(kernel, str) else kernel
        _Settings(self.kernel, epsilon, degree, tol)
        if epsilon is None and self.kernel not in _POWERS:
            raise InputError(f"The kernel {self.kernel} has a length. Give its inverse, `epsilon`.")
        self.y, values = _points(y, "y", None), _finite(d, "d")
        n, self._tol, self.epsilon = len(self.y), tol, float(epsilon or 1)
        self.smoothing = _finite(smoothing, "smoothing")
        if values.shape[:1] != (n,) or self.smoothing.shape not in ((), (n,)):
            raise InputError(
                f"There are {n} points. Give d, and any list of `smoothing`, for each."
            )
        self.d_shape, self.d_dtype, self.neighbors = values.shape[1:], values.dtype, neighbors
        self.d = values.reshape(n, -1).view(float)
        self.residual: float | None = None
        if neighbors is not None:
            import scipy.interpolate  # slow to import

            given: Any = neighbors, self.smoothing, self.kernel, epsilon, degree
            self._local = scipy.interpolate.RBFInterpolator(self.y, values, *given)
            return
        self._choose_basis(degree)
        self._solve()

    def __call__(self, x: Any) -> Array:
        """The values at the rows of x."""
        points = _points(x, "x", self.y.shape[1])
        if self.neighbors is not None:
            return np.asarray(self._local(points))
        if not len(points):
            sums = np.zeros((0, self.d.shape[1]))
        elif self._form is None:
            sums = self._matrix(points, self.y) @ self._charges
        else:
            sums = self._form.evaluate(
                self._charges, points, tol=max(self._tol, self.residual or 0)
            )
        sums = np.ascontiguousarray(sums)
        for start in range(0, len(points), _BATCH):
            some = slice(start, start + _BATCH)
            sums[some] += self._monomials(points[some]) @ self._polynomial
        return sums.view(self.d_dtype).reshape(len(points), *self.d_shape)

    def _choose_basis(self, degree: int | None) -> None:
        (n, dimension), least = self.y.shape, _KERNELS[self.kernel][0]
        degree = max(least, 0) if degree is None else degree
        if 0 <= degree < least:
            message = f"With a `degree` below {least}, the {self.kernel} equations may be singular."
            warnings.warn(message, UserWarning, stacklevel=3)
        if (count := math.comb(dimension + degree, dimension)) > n:
            raise InputError(f"That polynomial needs {count:,} points. Lower `degree`.")
        choose = itertools.combinations_with_replacement
        self._factors = [axes for k in range(degree + 1) for axes in choose(range(dimension), k)]
        low, high = self.y.min(axis=0), self.y.max(axis=0)
        self._centre, self._halves = (low + high) / 2, np.where(high > low, (high - low) / 2, 1)
        self._length, self._variance = 1 / self.epsilon, 1.0
        # Another length adds a multiple of r^2 to a thin plate, which the polynomial takes up.
        if self.kernel in _POWERS and degree >= least:
            self._length = float((high - low).max()) or 1
            self._variance = (self.epsilon * self._length) ** _POWERS[self.kernel]

    def _solve(self) -> None:
        n, tol = len(self.y), self._tol
        if self.smoothing.dtype.kind == "c" or (self.smoothing < 0).any():
            raise InputError("`smoothing` must be real, and not negative.")
        exact = self.y[np.broadcast_to(self.smoothing == 0, n)]
        if not np.diff(exact[np.lexsort(exact.T)], axis=0).any(axis=1).all():
            raise SingularError("Points repeat. Average their values, or give some `smoothing`.")
        nugget = np.broadcast_to(self.smoothing, n)
        system = System(self._matrix(self.y, None, nugget), self._monomials(self.y))
        charges, error = None, math.inf
        if n > _ALWAYS_DENSE:
            charges, error = system.by_iterating(self.d, tol)
        if error > tol and n <= _MOST_DENSE and (charges is None or 16 * n**2 <= memory_limit()):
            found = system.by_factoring(self.d)
            charges, error = found if found[1] < error else (charges, error)
        if charges is None:
            raise SingularError("The equations are singular. Raise `smoothing` or `epsilon`.")
        self._charges, self._form, self.residual = charges, system.form, error
        self._polynomial = system.polynomial(self.d, charges)
        if error > tol:
            warnings.warn(
                f"The interpolant misses the data by {error:.1e} of their size, above tol={tol:g}. "
                "The equations are nearly singular: raise `smoothing` or `epsilon`, or choose a "
                "rougher kernel.",
                AccuracyWarning,
                stacklevel=3,
            )

    def _matrix(self, x: Array, y: Array | None, nugget: Any = 0.0) -> Any:
        kernel = _Radial(self.kernel)
        return kernel_matrix(x, y, kernel, self._length, nugget, variance=self._variance)

    def _monomials(self, points: Array) -> Array:
        scaled = (points - self._centre) / self._halves
        columns = [scaled[:, list(axes)].prod(axis=1) for axes in self._factors]
        return np.reshape(columns, (len(columns), len(points))).T


def _finite(given: Any, name: str) -> Array:
    """A copy, in double precision."""
    try:
        array = np.array(given, complex if np.iscomplexobj(given) else float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from None
    if np.ma.is_masked(given) or not np.isfinite(array).all():
        raise InputError(f"{name} has a missing or infinite entry. Leave that point out.")
    return array


def _points(given: Any, name: str, dimension: int | None) -> Array:
    points = _finite(given, name)
    is_shaped = points.ndim == 2 and (points.shape[1] == dimension if dimension else points.size)
    if not is_shaped or points.dtype.kind == "c":
        raise InputError(
            f"{name} has shape {points.shape}. Give a row of {dimension or 'its'} real coordinates "
            "for each point."
        )
    return points
