"""How a check fails."""

import numpy as np

from sublinalg._base.types import Array


class ConformanceError(AssertionError):
    """A component does not keep its protocol."""


def require(condition: object, fault: str) -> None:
    """For a suite: fail with the words `fault` unless `condition` holds."""
    if not condition:
        raise ConformanceError(fault)


def require_close(actual: Array, expected: Array, tolerance: float, fault: str) -> None:
    """For a suite: fail unless the arrays agree to `tolerance` times the largest entry."""
    require(actual.shape == expected.shape, f"{fault}: shape {actual.shape}, not {expected.shape}")
    size = float(np.abs(expected).max(initial=0))
    gap = float(np.abs(actual - expected).max(initial=0))
    require(gap <= tolerance * size, f"{fault}: off by {gap:.1e} in entries of up to {size:.1e}")
