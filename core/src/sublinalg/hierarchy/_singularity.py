"""How near a factored HSS matrix is to a singular one."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg._base.errors import InputError
from sublinalg._base.types import Array
from sublinalg.hierarchy._factors import Factors

_PROBES = 2  # one may happen to lie nearly across the weakest direction
_CLEARANCE = 100  # two probes underrate a direction by that much with probability 1e-4


class SingularError(InputError, np.linalg.LinAlgError):
    """It is also what callers of NumPy's and SciPy's solvers are used to catching."""


def singular_value_bounds(factors: Factors, perturbation: float) -> tuple[float, float]:
    """An upper bound on the least singular value, and an estimate of the largest.

    Pivots alone need not reveal a singular matrix, so this uses inverse iteration. It stops after
    one step if that leaves the bound well clear of rounding and of `perturbation`. Raises
    `SingularError` if the condition number is beyond the precision.
    """
    form = factors.form
    dtype = form.diagonal.dtype
    rounding = linalg.Rounding.NOISE * float(np.finfo(dtype).eps)
    n, smallest, largest = len(form.order), 0.0, form.norm
    if factors.smallest_pivot > 0:
        probes = np.random.default_rng(0).standard_normal((n, _PROBES)).astype(dtype)
        x, smallest = _inverse_step(factors, probes, form.norm)
        # A random vector has about 1 / sqrt(n) of its length in any one direction.
        if smallest > _CLEARANCE * math.sqrt(n) * max(perturbation, rounding * largest):
            return smallest, largest
        for _ in range(2):
            if smallest > 0:
                x, bound = _inverse_step(factors, x, form.norm)
                smallest = min(smallest, bound)
        for side in (form, form.transpose, form):
            probes = side.multiply((probes / linalg.norm(probes)).conj())
        largest = linalg.norm(probes)
    if smallest <= rounding * largest:
        raise SingularError(
            f"The matrix is singular to the precision of {dtype}. Add a multiple of the identity "
            "with .shift(alpha); a kernel matrix needs such a nugget if points are close or equal."
        )
    return smallest, largest


def _inverse_step(factors: Factors, x: Array, scale: float) -> tuple[Array, float]:
    """H^-1 x, to some scale, and the bound that its growth gives; 0 if it overflows."""
    scale = math.sqrt(scale)
    with np.errstate(over="ignore", invalid="ignore"):
        solved = factors.solve_scaled(x / linalg.norm(x) * scale)
        growth = linalg.norm(solved)
    return solved, scale / growth if 0 < growth < math.inf else 0.0
