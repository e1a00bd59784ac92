"""The Gauss-Laguerre rule at sizes where its plain weights underflow."""

import functools

import numpy as np
import scipy.linalg

from sublinalg.protocols import Array

MOST_NODES = 20_000  # finding them takes time as their square
_RESCALE_EVERY = 16  # a step multiplies by at most 4 n, and (4 n)^16 is far from overflow


def _laguerre(n: int, x: Array) -> tuple[Array, Array, Array]:
    """(p, d, e) with L_n(x) = p 2^e and L_n(x) - L_(n-1)(x) = d 2^e.

    Carrying the difference keeps the recurrence accurate near x = 0.
    """
    value, difference, exponent = np.ones_like(x), np.zeros_like(x), np.zeros(len(x), np.int64)
    for k in range(n):
        difference = (k * difference - x * value) / (k + 1)
        value += difference
        if k % _RESCALE_EVERY == 0:
            shift = np.frexp(np.abs(value) + np.abs(difference))[1]
            value, difference = np.ldexp(value, -shift), np.ldexp(difference, -shift)
            exponent += shift
    return value, difference, exponent


@functools.lru_cache(maxsize=4)
def gauss_laguerre(n: int) -> tuple[Array, Array]:
    """The nodes t, and the weights times exp(t).

    Weights taken from eigenvectors have only absolute accuracy and vary with the LAPACK driver,
    so these come from w = t / (n (L_n - L_(n-1)))^2, in logarithms.
    """
    k = np.arange(n, dtype=np.float64)
    nodes = scipy.linalg.eigvalsh_tridiagonal(2 * k + 1, k[1:], lapack_driver="sterf")
    value, difference, _ = _laguerre(n, nodes)
    nodes = nodes * (1 - value / (n * difference))  # a Newton step, for relative accuracy
    _, difference, exponent = _laguerre(n, nodes)
    logarithms = np.log(nodes) - 2 * (np.log(n * np.abs(difference)) + exponent * np.log(2))
    return nodes, np.exp(logarithms + nodes)
