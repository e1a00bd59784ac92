"""Huge diagonal entries, such as the noise of a point that is to be ignored."""

import numpy as np

from sublinalg._base.types import Array

_HUGE = 1e4  # times the median


def huge_entries(diagonal: Array) -> tuple[Array, float]:
    """Which they are, and the size of a usual one."""
    sizes = np.abs(diagonal)
    usual = float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])
    return (sizes / _HUGE > usual) & (usual > 0), usual


def scales_for(diagonal: Array) -> Array | None:
    """Powers of two for rows and columns alike, which bring those down; None if there are none."""
    is_huge, usual = huge_entries(diagonal)
    if not is_huge.any():
        return None
    exponents = (np.frexp(usual)[1] - np.frexp(np.abs(diagonal))[1]) // 2
    return np.asarray(np.ldexp(np.ones_like(diagonal.real), exponents * is_huge))
