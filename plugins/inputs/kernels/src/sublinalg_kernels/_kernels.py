"""The registry of kernels, and those that come with it."""

import math
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np
import scipy.special

from sublinalg import InputError
from sublinalg.registry import Registry


class Kernel(Protocol):
    """A function of the scaled distance. Name a frozen attrs class in `sublinalg.kernels`.

    It may declare `singular = True`, to have 0 where a point meets itself; or `at_zero`, for a
    value that its formula does not give at r = 0.
    """

    def profile(self, r: Any) -> Any:
        """The value, by arithmetic, NumPy's exp, log, sqrt, sin, cos, arctan, abs, maximum and
        minimum, and SciPy's hankel1. It is called once, on a stand-in for r, and then compiled.

        `r.offsets` has the scaled differences x - y along each axis.
        """


kernels: Registry[Kernel] = Registry("kernels", "profile")


@attrs.frozen
class Gaussian:
    """exp(-r^2 / 2)."""

    def profile(self, r: Any) -> Any:
        return np.exp(r**2 * -0.5)


@attrs.frozen
class Exponential:
    """exp(-r)."""

    def profile(self, r: Any) -> Any:
        return np.exp(-r)


@attrs.frozen
class Matern32:
    """(1 + z) exp(-z) for z = sqrt(3) r."""

    def profile(self, r: Any) -> Any:
        z = math.sqrt(3) * r
        return (1 + z) * np.exp(-z)


@attrs.frozen
class Matern52:
    """(1 + z + z^2 / 3) exp(-z) for z = sqrt(5) r."""

    def profile(self, r: Any) -> Any:
        z = math.sqrt(5) * r
        return (1 + z * (1 + z / 3)) * np.exp(-z)


@attrs.frozen
class Multiquadric:
    """sqrt(1 + r^2)."""

    def profile(self, r: Any) -> Any:
        return np.sqrt(1 + r**2)


@attrs.frozen
class ThinPlate:
    """r^2 log r."""

    at_zero: ClassVar[float] = 0.0

    def profile(self, r: Any) -> Any:
        return r**2 * np.log(r)


@attrs.frozen
class Coulomb:
    """1 / r."""

    singular: ClassVar[bool] = True

    def profile(self, r: Any) -> Any:
        return r**-1


@attrs.frozen
class Log:
    """log r."""

    singular: ClassVar[bool] = True

    def profile(self, r: Any) -> Any:
        return np.log(r)


@attrs.frozen
class Helmholtz:
    """exp(1j r) / r."""

    singular: ClassVar[bool] = True

    def profile(self, r: Any) -> Any:
        return np.exp(1j * r) / r


@attrs.frozen
class Hankel:
    """H0(r), the Hankel function of the first kind: Helmholtz's kernel in the plane."""

    singular: ClassVar[bool] = True

    def profile(self, r: Any) -> Any:
        return scipy.special.hankel1(0, r)


@attrs.frozen
class Cauchy:
    """1 / (x - y), for points on a line or in the complex plane."""

    singular: ClassVar[bool] = True

    def profile(self, r: Any) -> Any:
        if len(r.offsets) > 2:
            raise InputError(
                "The cauchy kernel 1 / (x - y) needs points on a line or in the plane. "
                "For 1 / (1 + r^2), pass kernel=lambda r: 1 / (1 + r**2)."
            )
        return 1 / (r.offsets[0] + 1j * r.offsets[1] if len(r.offsets) == 2 else r.offsets[0])


def coincident(row: int, col: int) -> InputError:
    return InputError(
        f"Entry ({row}, {col}) of the matrix is not finite: the kernel is singular, and those "
        "points coincide. skip_coincident=True leaves such pairs out."
    )


def is_kernel(_: object, field: Any, name: object) -> None:
    """A validator."""
    if not isinstance(name, str):
        raise InputError(f"{field.name} must be one of {', '.join(kernels.names())}, not {name!r}.")
    kernels.get(name)
