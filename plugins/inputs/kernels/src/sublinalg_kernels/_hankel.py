"""Polynomials that give the Hankel functions H0 and H1 of z = r turn, for one complex `turn`.

Below `SWITCH`, r^n Hn = P(r^2) + r^2n Q(r^2) log r, where P and Q are entire. Above it,
Hn = G(1 / r) exp(i z) / sqrt(r), where G is smooth. See Abramowitz and Stegun, 9.1.11 and 9.2.7.
Each is interpolated from SciPy's values at Chebyshev points, and is a polynomial on [-1, 1].
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from numpy.polynomial import chebyshev

from sublinalg.protocols import Array

SWITCH = 3.0  # for imaginary z, P and Q cancel by a factor of 100 here
LEAST_ANGLE = -math.pi / 4  # of `turn`; below it, G nears its branch cut and needs more terms
_NEAR_DEGREE, _FAR_DEGREE = 10, 24  # at which their Chebyshev coefficients have fallen to rounding


@functools.cache
def polynomials(order: int, turn: complex) -> tuple[Array, Array, Array]:
    """The coefficients of P, Q and G."""

    def logarithmic(r: Array) -> Array:
        return np.asarray(2j / math.pi * scipy.special.jv(order, r * (turn if turn.imag else 1.0)))

    def plain(r: Array) -> Array:
        whole = scipy.special.hankel1(order, r * turn)
        return np.asarray(r**order * (whole - logarithmic(r) * np.log(r)))

    def near(function: Callable[[Array], Array]) -> Array:
        return _interpolated(lambda x: function(SWITCH * np.sqrt((x + 1) / 2)), _NEAR_DEGREE)

    def amplitude(x: Array) -> Array:
        r = 2 * SWITCH / (x + 1)
        return np.asarray(scipy.special.hankel1e(order, r * turn) * np.sqrt(r))

    far = _interpolated(amplitude, _FAR_DEGREE)
    return near(plain), near(lambda r: logarithmic(r) / r**order), far


def _interpolated(function: Any, degree: int) -> Array:
    return np.asarray(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)))
