"""Conformance checks for all that a plugin can provide. They need no test framework.

    sublinalg.testing.check(MyMultiplier())

With pytest, each check can be a case of its own:

    @pytest.mark.parametrize("check", sublinalg.testing.checks(MyMultiplier()), ids=str)
    def test_conformance(check):
        check()

Passing shows that a component keeps its protocol and its own declarations, not that it is a good
one. `sublinalg.protocols` lists the declarations.

The checks come in suites, found in the entry-point group `sublinalg.suites` under the name of the
protocol's method. A suite is a class that is built from the component. Its public methods are its
checks.
"""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sublinalg import registry
from sublinalg._base.errors import InputError
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins import hooks
from sublinalg._plugins.registry import Registry
from sublinalg.results import Result
from sublinalg.sources import Source
from sublinalg.tasks import Task

__all__ = ["ConformanceError", "check", "checks", "require", "require_close"]

_suites: Registry[Any] = Registry("suites", "__init__", described=False)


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


@attrs.frozen
class _Check:
    name: str
    run: Callable[[], None]

    def __str__(self) -> str:
        return self.name

    def __call__(self) -> None:
        try:
            self.run()
        except Exception as error:
            cause = error if isinstance(error, ConformanceError) else repr(error)
            raise ConformanceError(f"{self}: {cause}") from error


def _seam_suite(subject: Any, example: object, arguments: dict[str, object]) -> object:
    """The suite for a plugin's part that is no component; None for any other."""
    if isinstance(subject, Source | Matrix):
        return _suites.get("source")(subject, example)
    if isinstance(subject, Result):
        return _suites.get("result")(subject)
    if isinstance(subject, type):
        is_task = issubclass(subject, Task)
        return _suites.get("task")(subject, example, arguments) if is_task else None
    if hasattr(subject, "recognizes"):
        return _suites.get("format")(subject, example)
    has_hooks = any(name.startswith("sublinalg_") for name in dir(subject))
    return _suites.get("hooks")(functools.partial(hooks.alone, subject)) if has_hooks else None


def _component_suites(component: object) -> list[object]:
    kinds = registry.kinds()
    # The core's protocols come first: a solver's helper `factor` makes it no covariance method.
    of_core = [kinds[name]._method for name in kinds if name in registry.__all__]
    for methods in (of_core, [kind._method for kind in kinds.values()]):
        found = [m for m in methods if callable(getattr(component, m, 0)) and m in _suites.names()]
        if found and not isinstance(component, type):
            return [_suites.get(name)(component) for name in ("component", *found)]
    raise InputError(
        f"{component!r} is no component. Give an instance that has one of the methods "
        f"{', '.join(of_core)}; or a source, result, task, format or plugin."
    )


def _checks_of(suite: object, name: str) -> list[Callable[[], None]]:
    public = (key for key in dir(type(suite)) if not key.startswith("_"))
    return [_Check(f"{name}-{key}", getattr(suite, key)) for key in public]


def checks(component: Any, example: object = None, **arguments: object) -> list[Callable[[], None]]:
    """The checks for each protocol that `component` implements. `str` gives a check's name.

    It may also be a small `Source` or `Matrix`, for which `example` may give the true entries; a
    `Result`; a subclass of `Task`, with a matrix as `example` if it needs a special one, and its
    `arguments`; a `Format`, with a file as `example`; or a module or object that has hooks.
    """
    if (suite := _seam_suite(component, example, arguments)) is not None:
        return _checks_of(suite, getattr(component, "__name__", type(component).__name__))
    suites = _component_suites(component)
    name = registry.describe(component)["name"]
    return [one for suite in suites for one in _checks_of(suite, name)]


def check(component: Any, example: object = None, **arguments: object) -> None:
    """Run all of `checks`, and raise one `ConformanceError` that lists the failures."""
    failures = []
    for one in checks(component, example, **arguments):
        try:
            one()
        except ConformanceError as error:
            failures.append(error)
    if failures:
        raise ConformanceError("\n".join(map(str, failures))) from failures[0]
