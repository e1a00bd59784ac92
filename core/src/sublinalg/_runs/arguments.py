"""A task's arguments: how each is declared and checked, and the seed of a run."""

import numbers
import secrets
import types
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import options
from sublinalg._base.errors import InputError
from sublinalg._base.labels import as_name
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.reading import OPTION_NAMES

RESERVED = {
    *("A", "task", "input", "source", "variable", "check", "rng", "seed", "memory"),
    *("format_version", "output", "plot", "scheduler", "json", "help", "measure", "dtype"),
    *OPTION_NAMES,
}
"""What stacks, studies and the command line use themselves."""
AUTO = {"name": "auto"}
_SEED_BITS = 53  # so many survive any JSON reader


def _text(_: object, field: Any, value: object) -> None:
    if not isinstance(value, str):
        raise InputError(f"{field.name} must be text, in quotes, not {value!r}.")


def _texts(_: object, field: Any, value: object) -> None:
    if not (isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)):
        raise InputError(f"{field.name} must be a list of names, not {value!r}.")


_VALIDATORS: dict[object, Any] = {
    bool: options.boolean(),
    int: options.integer(0),
    float: options.number(),
    str: _text,
    list: _texts,
    Matrix: None,
}


@attrs.frozen
class Argument:
    """One argument of a task, from which its stack key and its flag follow."""

    type: Any = attrs.field(validator=attrs.validators.in_(_VALIDATORS))
    """bool, int, float, str, list (of names), or `Matrix` for further data. A stack takes that as
    it takes `input`, and hands the task a `Matrix`; a call from Python hands over what it got."""
    help: str
    validator: Callable[..., None] | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.is_callable())
    )
    """One from `sublinalg.options` or attrs. By default the type's own; an int is then >= 0."""
    default: Any = attrs.field(default=None, kw_only=True)
    flag: str | None = attrs.field(default=None, kw_only=True)
    """Its name on the command line, if that is another."""
    excludes: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    """The arguments that may not be given with it."""
    names_column: bool = attrs.field(default=False, kw_only=True)
    """Whether it names a column of the input, which `columns` then takes as well. Further data
    may do so too: text that is no file's name then reaches the task as it is."""
    from_file: Callable[[Matrix], object] | None = attrs.field(default=None, kw_only=True)
    """For data: what the matrix goes through if a stack took it from a file."""
    converter: Callable[[Any], Any] | None = attrs.field(default=None, kw_only=True)
    """For a str that has other forms too: from any of them to JSON data, or an `InputError`."""

    def read(self, name: str, value: Any) -> Any:
        """`value` as the task gets it; `InputError` if it is not valid."""
        if value is None or self.type is Matrix:
            return self.default if value is None else value
        if self.converter is not None:
            return self.converter(value)
        value = as_name(value) if self.names_column else value
        try:
            (self.validator or _VALIDATORS[self.type])(
                None, types.SimpleNamespace(name=name), value
            )
        except (TypeError, ValueError) as error:
            raise InputError(error.args[0] if error.args else f"{name} is not valid.") from None
        plain = value.item() if isinstance(value, np.generic) else value
        return plain if self.type is str else self.type(plain)


RANK = Argument(int, "The largest rank to return.", options.integer(1))
TOL = Argument(float, "The relative Frobenius error to reach.", options.number(0, 1))


def require_accuracy(rank: object, tol: object) -> None:
    RANK.read("rank", rank)
    TOL.read("tol", tol)


def is_auto(check: object) -> bool:
    return isinstance(check, str | Mapping) and check in ("auto", AUTO)


def seed_from(rng: Any) -> int:
    """One integer that determines the run, whatever form `rng` has."""
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng={rng!r} is no seed. Give an integer >= 0, a numpy.random.Generator or None."
        ) from error
    return int(rng) if isinstance(rng, numbers.Integral) else int(generator.integers(2**_SEED_BITS))


def streams(seed: int) -> list[np.random.Generator]:
    """One for the method and one for the check, whose choice must not change the result."""
    seeds = (np.random.SeedSequence(seed, spawn_key=(child,)) for child in (0, 1))
    return [np.random.Generator(np.random.PCG64(one)) for one in seeds]
