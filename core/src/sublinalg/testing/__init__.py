"""Conformance checks for all that a plugin can provide. They need no test framework.

    sublinalg.testing.check(MyMultiplier())

With pytest, each check can be a case of its own:

    @pytest.mark.parametrize("check", sublinalg.testing.checks(MyMultiplier()), ids=str)
    def test_conformance(check):
        check()

Passing shows that a component keeps its protocol and its own declarations, not that it is a good
one. `sublinalg.protocols` lists the declarations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from sublinalg import registry
from sublinalg._base.errors import InputError
from sublinalg._matrix.matrix import Matrix
from sublinalg.results import Result
from sublinalg.sources import Source
from sublinalg.tasks import Task
from sublinalg.testing import (
    _algorithms,
    _compressors,
    _estimators,
    _hooks,
    _inputs,
    _multipliers,
    _samplers,
    _seams,
    _solvers,
    _sources,
)
from sublinalg.testing._tools import ConformanceError, is_frozen

__all__ = ["ConformanceError", "check", "checks"]

_BY_METHOD: dict[str, tuple[Callable[[Any], None], ...]] = {
    "draw": _multipliers.CHECKS,
    "select": _samplers.CHECKS,
    "approximate": _algorithms.CHECKS,
    "estimate": _estimators.CHECKS,
    "generate": _inputs.CHECKS,
    "solve": _solvers.SOLVER_CHECKS,
    "compress": _compressors.CHECKS,
    "assess": _solvers.RESIDUAL_CHECKS,
}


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


def _suite(subject: Any, example: object) -> tuple[Sequence[Callable[..., None]], Sequence[object]]:
    """The checks, and what they are called with."""
    if isinstance(subject, Source | Matrix):
        return _sources.CHECKS, _sources.twins(subject, example)
    if isinstance(subject, Result):
        return _seams.RESULT_CHECKS, [subject]
    if isinstance(subject, type):
        return _seams.TASK_CHECKS if issubclass(subject, Task) else (), [subject, example]
    if hasattr(subject, "recognizes"):
        return _seams.FORMAT_CHECKS, [subject, example]
    if any(name.startswith("sublinalg_") for name in dir(subject)):
        return _hooks.CHECKS, [subject]
    methods = (method for method in _BY_METHOD if callable(getattr(subject, method, None)))
    functions = [function for method in methods for function in _BY_METHOD[method]]
    return functions and [is_frozen, *functions], [subject]


def checks(component: Any, example: object = None, **arguments: object) -> list[Callable[[], None]]:
    """The checks for each protocol that `component` implements. `str` gives a check's name.

    It may also be a small `Source` or `Matrix`, for which `example` may give the true entries; a
    `Result`; a subclass of `Task`, with a matrix as `example` if it needs a special one, and its
    `arguments`; a `Format`, with a file as `example`; or a module or object that has hooks.
    """
    functions, given = _suite(component, example)
    if not functions:
        raise InputError(
            f"{component!r} is no component. Give an instance that has one of the methods "
            f"{', '.join(_BY_METHOD)}; or a source, result, task, format or plugin."
        )
    name = getattr(component, "__name__", None) or (
        registry.describe(component)["name"] if is_frozen in functions else type(component).__name__
    )
    return [
        _Check(f"{name}-{function.__name__}", functools.partial(function, *given, **arguments))
        for function in functions
    ]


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
