"""Test data and comparisons that the checks share."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg._matrix.matrix import Matrix
from sublinalg.linalg import Rounding

DTYPES = tuple(np.dtype(name) for name in ("float32", "float64", "complex64", "complex128"))
DOUBLE, COMPLEX = DTYPES[1], DTYPES[3]
# Powers of two, so that scaling is exact; their squares overflow and underflow.
SCALES = (2.0**-600, 2.0**600)


class ConformanceError(AssertionError):
    """A component does not keep its protocol."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ConformanceError(fault)


def require_close(actual: Array, expected: Array, tolerance: float, fault: str) -> None:
    require(actual.shape == expected.shape, f"{fault}: shape {actual.shape}, not {expected.shape}")
    size = float(np.abs(expected).max(initial=0))
    gap = float(np.abs(actual - expected).max(initial=0))
    require(gap <= tolerance * size, f"{fault}: off by {gap:.1e} in entries of up to {size:.1e}")


def rounding(dtype: DType) -> float:
    return Rounding.STALLED * float(np.finfo(dtype).eps)


def rng(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def gaussian(shape: tuple[int, int], dtype: DType, seed: int = 100) -> Array:
    real, imaginary = rng(seed).standard_normal((2, *shape))
    values: Array = real + 1j * imaginary if dtype.kind == "c" else real
    return values.astype(dtype)


def declares(component: object, quality: str) -> bool:
    return bool(getattr(component, quality, False))


def lazy_low_rank(n: int, rank: int) -> tuple[Matrix, Array]:
    """G G^T for a Gaussian n x rank G, as a function; and G."""
    factor = gaussian((n, rank), DOUBLE)
    return Matrix.from_function(lambda i, j: factor[i] @ factor[j].T, (n, n)), factor


def require_linear_growth(count: Callable[[int], int], what: str, n: int = 8000) -> None:
    small = count(n)
    fault = f"declared sublinear, but {what} {small} at n = {n}"
    require(small <= n * n / 4, fault)
    large = count(4 * n)
    require(large <= 8 * small, f"{fault} and {large} at n = {4 * n}")


def require_repeatable(run: Callable[[], list[Array]]) -> None:
    """`run`, which uses a seed of its own, gives the same twice and leaves NumPy's global alone."""
    before: Any = np.random.get_state()  # noqa: NPY002
    first, second = run(), run()
    after: Any = np.random.get_state()  # noqa: NPY002
    require(all(map(np.array_equal, before, after)), "draws from NumPy's global generator")
    require(all(map(np.array_equal, first, second)), "one seed gave two results")


def is_frozen(component: object) -> None:
    kind: Any = type(component)
    require(attrs.has(kind), "is not an attrs class, so a report cannot record its options")
    for field in attrs.fields(kind):
        try:
            setattr(component, field.name, getattr(component, field.name))
        except AttributeError:
            continue
        raise ConformanceError(f"the option {field.name} can be changed; use @attrs.frozen")
