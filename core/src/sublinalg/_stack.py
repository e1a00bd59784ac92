"""`Stack`: a whole run as data."""

import numbers
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs

from sublinalg import _discovery, _toml, registry
from sublinalg._as_matrix import as_matrix
from sublinalg._budget import parse_bytes
from sublinalg._errors import InputError, suggest
from sublinalg._hierarchical import hierarchical
from sublinalg._labels import names
from sublinalg._lstsq import Settings, lstsq
from sublinalg._matrix import Matrix
from sublinalg._request import Accuracy, default_check, is_auto, seed_from
from sublinalg._right_hand_side import column_index, from_file, split_off
from sublinalg._solution import Solution
from sublinalg._spec_errors import SpecError, spell
from sublinalg._tasks import approximate, cur

_FORMAT_VERSION = 1
_TASKS: dict[str, Callable[..., Any]] = {
    task.__name__: task for task in (approximate, cur, lstsq, hierarchical)
}
_DATA = {"lstsq": ("b", "input"), "hierarchical": ("points", "input")}
_VARIABLES = {"input": "variable", "b": "b_variable", "points": "points_variable"}


def _rank(value: Any) -> int:
    Accuracy(rank=value, tol=None)
    return int(value)


def _tol(value: Any) -> float:
    Accuracy(rank=None, tol=value)
    return float(value)


def _value_tol(value: Any) -> float:
    Accuracy(rank=None, tol=None, value_tol=value)
    return float(value)


def _seed(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"rng must be an integer >= 0 in a stack, not {value!r}.")
    return seed_from(value)


def _check(checks: registry.Registry[Any]) -> Callable[[Any], object]:
    def read(value: Any) -> object:
        return "auto" if is_auto(value) else value if value == "none" else checks.resolve(value)

    return read


def _target(value: object) -> int | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"target must be the name or the index of a column, not {value!r}.")
    return int(value)


def _variable(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"It must be the name of an array, in quotes, not {value!r}.")
    return value


def _input(value: Any, folder: Path) -> object:
    """A file's absolute path, or an input generator. A file of that name comes first."""
    if not isinstance(value, str | os.PathLike):
        return registry.inputs.resolve(value)
    path = folder / os.path.expanduser(value)  # noqa: PTH111 (it never raises)
    if os.path.exists(path):  # noqa: PTH110 (likewise)
        return path.absolute()
    if not re.fullmatch(r"[\w-]+", str(value)):
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    names = registry.inputs.names()
    if _discovery.canonical(str(value)) in names:
        return registry.inputs.create(str(value))
    raise InputError(f"There is no file {str(path)!r}, nor such an input. {suggest(value, names)}")


_READERS: dict[str, Callable[[Any], object]] = {
    "rank": _rank,
    "tol": _tol,
    "check": _check(registry.estimators),
    "rng": _seed,
    "memory": parse_bytes,
}
_LSTSQ_READERS: dict[str, Callable[[Any], object]] = {
    "tol": lambda value: float(Settings(tol=value).tol or 0),
    "ridge": lambda value: float(Settings(ridge=value).ridge),
    "solver": registry.solvers.resolve,
    "check": _check(registry.residual_checks),
    "rng": _seed,
    "memory": parse_bytes,
    "target": _target,
}
_LOW_RANK_READERS = _READERS | {"value_tol": _value_tol, "algorithm": registry.algorithms.resolve}
_READERS_BY_TASK = {
    "approximate": _LOW_RANK_READERS,
    "cur": _LOW_RANK_READERS,
    "lstsq": _LSTSQ_READERS,
    "hierarchical": _READERS | {"compressor": registry.compressors.resolve},
}


def _as_data(value: object) -> object:
    if isinstance(value, Path):
        return str(value)
    return value if isinstance(value, int | float | str) else registry.describe(value)


def _data(named: dict[str, Any], key: str, given: object, stream: object) -> Any:
    """What `given`, or else the stack, has for `key`. What is not used leaves `named`."""
    variable = named.get(_VARIABLES[key])
    if given is not None:
        named.pop(key, None)
        if isinstance(given, str | os.PathLike):
            return as_matrix(given, variable=variable)
        named.pop(_VARIABLES[key], None)
        return given
    source = named.get(key)
    if isinstance(source, Path):
        return as_matrix(source, variable=variable)
    if variable is not None:
        raise InputError(f"{_VARIABLES[key]} names an array in a file. Give that file.")
    return None if source is None else source.generate(rng=stream)


def _regress(
    matrix: Matrix, b: object, named: dict[str, Any], arguments: dict[str, Any]
) -> Solution:
    if (rhs := _data(named, "b", b, [arguments["rng"], 1])) is not None:
        named.pop("target", None)
        is_file = isinstance(named.get("b", b), str | os.PathLike)
        return lstsq(matrix, from_file(rhs, matrix.shape[0]) if is_file else rhs, **arguments)
    # The two parts are functions of the table, which alone knows how it is stored.
    table = matrix._for_run(record=False)
    if is_auto(arguments.get("check", "auto")) and default_check(table) == "full":
        arguments = arguments | {"check": "full"}
    column = column_index(table, named.get("target", -1))
    labels = names(table.col_labels) or ()
    # A name still means the same column when others are added.
    named["target"] = labels[column] if labels and labels.count(labels[column]) == 1 else column
    result = lstsq(*split_off(table, column), **arguments)
    return attrs.evolve(result, report=attrs.evolve(result.report, bytes_read=table.bytes_read))


class Stack:
    """A task, its input and its arguments, all checked when the stack is made.

    `task` is "approximate", "cur", "lstsq" or "hierarchical", and the other keywords are its
    arguments. `input` is a registered input or a path, and so are `points` and `b`. Without `b`,
    the input's column `target`, a name or an index and by default the last, is regressed on the
    others. `variable` names an array of the input's file. `b_variable` and `points_variable` name
    one of their own file, or without that, of the input's.

    Components are names, mappings or objects; a name is looked up in the registry
    and nowhere else, so a stack file cannot import anything.
    """

    def __init__(self, task: str = "approximate", input: object = None, **arguments: Any) -> None:
        if "check" in arguments and arguments["check"] is None:
            arguments["check"] = "none"
        self._read({"task": task, "input": input, **arguments}, Path(), "")

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Stack":
        """Read a stack file of at most 1 MiB. A path in it is relative to the file."""
        file, label = Path(path).expanduser(), f"{os.fspath(path)}: "
        try:
            table = _toml.read(file)
        except InputError as error:
            raise InputError(f"{label}{error}") from error
        stack = cls.__new__(cls)
        stack._read(table, file.parent, label)
        return stack

    def run(self, A: object = None, b: object = None, *, points: object = None) -> Any:
        """Run the task, and return what it does. The arguments replace the stack's own data."""
        for key, given in (("b", b), ("points", points)):
            if given is not None and key not in _DATA.get(self._task, ()):
                raise InputError(f"The task {self._task} takes no {key}. Leave it out.")
        arguments = dict(self._values)
        seed = arguments["rng"] = seed_from(arguments.get("rng"))
        if arguments.get("check") == "none":
            arguments["check"] = None
        keys = (*_VARIABLES, *_VARIABLES.values(), "target")
        named: dict[str, Any] = {key: arguments.pop(key) for key in keys if key in arguments}
        for key in ("b", "points"):
            if _VARIABLES[key] in named and key not in named:  # another array of the same file
                named[key] = Path(A) if isinstance(A, str | os.PathLike) else named.get("input")

        matrix = _data(named, "input", A, seed)
        if matrix is None:
            raise InputError("The stack has no input. Add one, or pass a matrix to run().")
        if (located := _data(named, "points", points, [seed, 1])) is not None:
            arguments["points"] = located.to_dense() if isinstance(located, Matrix) else located
        if self._task != "lstsq":
            result = _TASKS[self._task](matrix, **arguments)
        else:
            result = _regress(as_matrix(matrix), b, named, arguments)
        sources: dict[str, Any] = {key: _as_data(value) for key, value in named.items()}
        report = attrs.evolve(result.report, **sources)
        return (
            attrs.evolve(result, report=report)
            if isinstance(result, Solution)
            else result._finished(report)
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with each component's options spelled out. `Stack(**data)` reverses it."""
        return {"task": self._task} | {key: _as_data(value) for key, value in self._values.items()}

    def to_toml(self) -> str:
        """The text of a stack file."""
        return _toml.dumps({"format_version": _FORMAT_VERSION, **self.to_dict()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stack) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Stack({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    def _read(self, table: Mapping[str, Any], folder: Path, label: str) -> None:
        given = {key: value for key, value in table.items() if value is not None}
        try:
            self._task = _task(given)
            data = _DATA.get(self._task, ("input",))
            readers = (
                _READERS_BY_TASK[self._task]
                | {_VARIABLES[key]: _variable for key in data}
                | dict.fromkeys(data, lambda value: _input(value, folder))
            )
            keys = list(readers)
            if "target" in given and given.keys() & {"b", "b_variable"} and self._task == "lstsq":
                raise SpecError("b is given too. Keep one of the two.", ("target",))
            if unknown := [key for key in given if key not in keys]:
                hint = suggest(unknown[0], [*keys, "task"])
                raise SpecError(f"Unknown key. {hint}", (unknown[0],))
            self._values: dict[str, Any] = {}
            # The input comes last, so that a slip elsewhere is found even if it is absent.
            for key in filter(given.__contains__, keys):
                try:
                    self._values[key] = readers[key](given[key])
                except InputError as error:
                    inner = SpecError.about(None, error)
                    raise SpecError(inner.fault, (key, *inner.path)) from error
        except SpecError as error:
            raise InputError(f"{label}{spell(error.path)}: {error.fault}") from error.__cause__


def _task(given: dict[str, Any]) -> str:
    """Take the version and the task's name out of `given`."""
    version = given.pop("format_version", _FORMAT_VERSION)
    if version != _FORMAT_VERSION:
        fault = f"This release reads version {_FORMAT_VERSION}, not {version!r}. Upgrade sublinalg."
        raise SpecError(fault, ("format_version",))
    task = given.pop("task", "approximate")
    if not isinstance(task, str) or task not in _TASKS:
        raise SpecError(f"Unknown task {task!r}. {suggest(task, _TASKS)}", ("task",))
    return task
