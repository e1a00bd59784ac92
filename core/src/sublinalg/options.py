"""attrs validators for a component's options, so that every plugin refuses bad ones alike."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np

from sublinalg._base.budget import parse_bytes
from sublinalg._base.errors import InputError, suggest

__all__ = ["boolean", "choice", "integer", "number", "size_in_bytes", "suggest"]

_Validator: TypeAlias = Callable[[object, "attrs.Attribute[Any]", Any], None]


def size_in_bytes(memory: object) -> int:
    """A number of bytes, or a size such as "2GB", as the tasks read their `memory`."""
    return parse_bytes(memory)


def boolean() -> _Validator:
    """Accept True or False."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{field.name} must be true or false, not {value!r}.")

    return validate


def integer(minimum: int = 1) -> _Validator:
    """Accept a whole number of at least `minimum`; `True` and `2.0` are refused."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not whole or value < minimum:
            raise InputError(f"{field.name} must be an integer >= {minimum}, not {value!r}.")

    return validate


def number(above: float = -math.inf, below: float = math.inf) -> _Validator:
    """Accept a finite real number strictly between the two bounds."""
    bounds = [f" above {above:g}"] * math.isfinite(above)
    bounds += [f" below {below:g}"] * math.isfinite(below)

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not real or not above < value < below:
            raise InputError(
                f"{field.name} must be a finite number{' and'.join(bounds)}, not {value!r}."
            )

    return validate


def choice(names: Iterable[str]) -> _Validator:
    """Accept one of `names`; the error lists the near matches."""
    allowed = tuple(names)

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        if not isinstance(value, str) or value not in allowed:
            raise InputError(f"Unknown {field.name} {value!r}. {suggest(value, allowed)}")

    return validate
