"""The uncertainty of a model's coefficients, which may be computed only when it is asked for."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import AccuracyWarning, InputError, storage
from sublinalg.protocols import Array

_OPTIONAL = "roots", "signs", "scales", "noise", "is_free"


@storage.keep_old_fields()
@attrs.frozen(eq=False)
class Errors:
    """The intercept comes last. An earlier release saved the first two fields only."""

    values: Array
    """(d + 1) x p: the standard errors."""
    degrees_of_freedom: float
    test_freedom: float | None = None
    """Of t and F, if clusters leave fewer."""
    roots: Array | None = None
    """For each target, or one for all: R, for the covariance scale^2 R diag(signs) R^H."""
    signs: Array | None = None
    scales: Array | None = None
    noise: Array | None = None
    """The standard deviation of a residual of weight 1."""
    is_free: Array | None = None
    """Which coefficients the data does not settle."""
    unit_errors: Array | None = None
    """The lengths of P's rows, for the check of absorbed effects. They are not saved."""

    @property
    def freedom(self) -> float:
        return self.test_freedom or self.degrees_of_freedom

    def root(self, target: int) -> tuple[Array, Array]:
        """With its scale; and the signs."""
        if self.roots is None or self.signs is None or self.scales is None:
            raise InputError("This model has no covariance: it has no residual, or is an old file.")
        own = target % len(self.roots)
        return self.roots[own] * self.scales[target], self.signs[own]

    def to_saved(self) -> dict[str, Array]:
        found = {"errors": self.values, "freedom": self.degrees_of_freedom}
        found |= {f"errors_{key}": getattr(self, key) for key in ("test_freedom", *_OPTIONAL)}
        return {key: np.asarray(one) for key, one in found.items() if one is not None}

    @staticmethod
    def from_saved(arrays: Mapping[str, Array]) -> "Errors":
        values, tested = arrays["errors"].astype(float), float(arrays.get("errors_test_freedom", 0))
        roots, signs, scales, noise, is_free = (arrays.get(f"errors_{key}") for key in _OPTIONAL)
        (size, count), parts = values.shape, (signs, scales, noise, is_free)
        if roots is not None and (
            [getattr(one, "shape", None) for one in parts]
            != [roots.shape[::2], (count,), (count,), (size,)]
            or roots.shape[:-1] not in ((1, size), (count, size))
        ):
            raise ValueError("its covariance does not suit its coefficients")
        is_free = None if is_free is None else is_free.astype(bool)
        freedom = float(arrays["freedom"]), tested or None
        return Errors(values, *freedom, roots, signs, scales, noise, is_free)


class Deferred:
    """`Errors` that are computed when first asked for. Until then it keeps the data alive."""

    is_declined = False
    """Whether they are costly and the caller said no. Only a plain request then computes them."""

    def __init__(self, known: Errors | None, compute: Callable[[], Errors] | None = None) -> None:
        self.known, self._compute = known, compute

    def get(self) -> Errors | None:
        if (compute := self._compute) is not None:
            self.known, self._compute = compute(), None
        return self.known

    def if_possible(self) -> Errors | None:
        """None if they were declined, or exceed the memory budget."""
        try:
            return self.known if self.is_declined else self.get()
        except InputError:
            return None

    def for_saving(self) -> Errors | None:
        if self.if_possible() is None and self._compute is not None and not self.is_declined:
            warnings.warn(
                "The standard errors exceed the memory budget, so the model is saved without them. "
                "Raise `memory`, or take the largest categories out with `absorb`.",
                AccuracyWarning,
                stacklevel=4,
            )
        return self.known

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self.for_saving(),)
