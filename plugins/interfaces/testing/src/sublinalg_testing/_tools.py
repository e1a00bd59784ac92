"""Test data, and the checks that the suites share."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias
from unittest import mock

import attrs
import numpy as np

from sublinalg import Matrix
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg.testing import require

DType: TypeAlias = np.dtype[Any]
DTYPES = tuple(np.dtype(name) for name in ("float32", "float64", "complex64", "complex128"))
DOUBLE, COMPLEX = DTYPES[1], DTYPES[3]
# Powers of two, so that scaling is exact; their squares overflow and underflow.
SCALES = (2.0**-600, 2.0**600)


def rounding(dtype: DType) -> float:
    return Rounding.STALLED * float(np.finfo(dtype).eps)


def rng(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def gaussian(shape: tuple[int, int], dtype: DType, seed: int = 100) -> Array:
    real, imaginary = rng(seed).standard_normal((2, *shape))
    values: Array = real + 1j * imaginary if dtype.kind == "c" else real
    return values.astype(dtype)


def lazy_low_rank(n: int, rank: int) -> tuple[Matrix, Array]:
    """G G^T for a Gaussian n x rank G, as a function; and G."""
    factor = gaussian((n, rank), DOUBLE)
    return Matrix.from_function(lambda i, j: factor[i] @ factor[j].T, (n, n)), factor


def require_linear_growth(count: Callable[[int], int], n: int = 8000) -> None:
    small = count(n)
    fault = f"declared sublinear, but read {small} entries at n = {n}"
    require(small <= n * n / 4, fault)
    large = count(4 * n)
    require(large <= 8 * small, f"{fault} and {large} at n = {4 * n}")


def require_seeded(run: Callable[[int], list[Any]], *, own_generator: bool = True) -> None:
    """`run(seed)` gives the same twice, and leaves NumPy's global generator alone."""

    def is_first(seed: int) -> bool:
        return all(map(np.array_equal, first, run(seed)))

    before: Any = np.random.get_state()  # noqa: NPY002
    first = run(0)
    is_repeated = is_first(0)
    after: Any = np.random.get_state()  # noqa: NPY002
    require(all(map(np.array_equal, before, after)), "draws from NumPy's global generator")
    require(is_repeated, "one seed gave two results")
    if not own_generator and is_first(1):
        # It uses no chance, or a fixed seed. Only in the second case do other generators matter.
        other = np.random.Generator(np.random.SFC64(0))
        with mock.patch("numpy.random.default_rng", return_value=other):
            require(is_first(0), "ignores its seed, and draws from a generator of its own")


class Suite:
    def __init__(self, component: Any) -> None:
        self._component = component

    def _declares(self, quality: str) -> bool:
        return bool(getattr(self._component, quality, False))


class Components(Suite):
    def is_frozen(self) -> None:
        component = self._component
        require(attrs.has(type(component)), "is no attrs class, so a report cannot record it")
        for field in attrs.fields(type(component)):
            with contextlib.suppress(AttributeError):
                setattr(component, field.name, getattr(component, field.name))
                require(False, f"the option {field.name} can be changed; use @attrs.frozen")


class MethodSuite(Suite, abc.ABC):
    """What every numerical method must do, given one problem whose answer is known."""

    @abc.abstractmethod
    def _require_right(self, dtype: DType, scale: float = 1) -> None:
        """Fail unless it solves that problem in this type, with the entries times `scale`."""

    @abc.abstractmethod
    def _data(self) -> list[Array]:
        """The arrays of a problem whose answer may depend on chance."""

    @abc.abstractmethod
    def _answer(self, *data: Array, seed: int = 0) -> Any:
        """Its answer to that problem, as an array."""

    def adjoint(self) -> None:
        self._require_right(COMPLEX)

    def dtypes(self) -> None:
        for dtype in DTYPES:
            self._require_right(dtype)

    def scale_invariance(self) -> None:
        for scale in SCALES:
            self._require_right(DOUBLE, scale)

    def seeds(self) -> None:
        require_seeded(lambda seed: [self._answer(*self._data(), seed=seed)])

    def input_untouched(self) -> None:
        for layout in (np.ascontiguousarray, np.asfortranarray):
            self._answer(*(data := list(map(layout, self._data()))))
            require(all(map(np.array_equal, data, self._data())), "wrote to the caller's arrays")
