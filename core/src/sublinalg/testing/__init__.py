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

from sublinalg import registry
from sublinalg._base.errors import InputError
from sublinalg._matrix.matrix import Matrix
from sublinalg._plugins.registry import Registry
from sublinalg.results import Result
from sublinalg.sources import Source
from sublinalg.tasks import Task
from sublinalg.testing._hooks import Hooks
from sublinalg.testing._verdicts import ConformanceError, require, require_close

__all__ = ["ConformanceError", "check", "checks", "require", "require_close"]

_suites: Registry[Any] = Registry("suites", "__init__", described=False)
_CORE_METHODS = (
    "draw",
    "select",
    "approximate",
    "estimate",
    "generate",
    "solve",
    "compress",
    "assess",
)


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


def _is_frozen(component: object) -> None:
    kind: Any = type(component)
    require(attrs.has(kind), "is not an attrs class, so a report cannot record its options")
    for field in attrs.fields(kind):
        try:
            setattr(component, field.name, getattr(component, field.name))
        except AttributeError:
            continue
        raise ConformanceError(f"the option {field.name} can be changed; use @attrs.frozen")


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
    return Hooks(subject, check) if any(n.startswith("sublinalg_") for n in dir(subject)) else None


def _component_suites(component: object) -> list[object]:
    # A solver may well have a helper `factor`, which does not make it a covariance method.
    for methods in (_CORE_METHODS, _suites.names()):
        found = [name for name in methods if callable(getattr(component, name, None))]
        if found and not isinstance(component, type):
            return [_suites.get(name)(component) for name in found]
    raise InputError(
        f"{component!r} is no component. Give an instance that has one of the methods "
        f"{', '.join(_CORE_METHODS)}; or a source, result, task, format or plugin."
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
    frozen = _Check(f"{name}-is_frozen", functools.partial(_is_frozen, component))
    return [frozen, *(one for suite in suites for one in _checks_of(suite, name))]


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
