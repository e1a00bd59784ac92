"""`Stack`: a whole run as data."""

import functools
import numbers
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import attrs

from sublinalg._base import toml
from sublinalg._base.budget import memory_limit, parse_bytes
from sublinalg._base.errors import InputError, suggest
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import inputs, is_path_list, opened
from sublinalg._matrix.reading import OPTION_NAMES, ReadOptions
from sublinalg._plugins.discovery import canonical
from sublinalg._plugins.registry import Registry, as_data, describe
from sublinalg._plugins.spec_errors import SpecError, spell
from sublinalg._runs.arguments import is_auto, seed_from

_FORMAT_VERSION = 1

tasks: Registry[Any] = Registry("tasks", "solve", described=False)


def task_named(name: str) -> Any:
    """The subclass of `sublinalg.tasks.Task`."""
    return tasks.get(name)


def _variable_of(key: str) -> str:
    return "variable" if key == "input" else f"{key}_variable"


def _data_keys(task: Any) -> list[str]:
    return [key for key, argument in task.arguments.items() if argument.type is Matrix]


def _seed(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"rng must be an integer >= 0 in a stack, not {value!r}.")
    return seed_from(value)


def _check(checks: Registry[Any], value: Any) -> object:
    return "auto" if is_auto(value) else value if value == "none" else checks.resolve(value)


def _variable(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"It must be the name of an array, in quotes, not {value!r}.")
    return value


def _read_option(name: str, value: Any) -> object:
    return as_data(getattr(ReadOptions(**{name: value}), name))


def read_options(task: Any, named: dict[str, Any], arguments: dict[str, Any]) -> ReadOptions:
    """From the table options in `named`, and what the task and its `arguments` need."""
    given = task.table_options(arguments | named)
    given |= {name: named[name] for name in OPTION_NAMES if name in named}
    asked = ((arguments | named).get(k) for k, one in task.arguments.items() if one.names_column)
    # A command line gives an index as text too, and that counts among the chosen ones.
    texts = [x for x in asked if isinstance(x, str) and not x.lstrip("+-").isdecimal()]
    needed = tuple(x for x in texts if x == arguments.get("target") or not os.path.exists(x))  # noqa: PTH110
    if columns := ReadOptions(columns=given.get("columns")).columns:
        given["columns"] = [*columns, *needed]
    room = arguments.get("memory") or memory_limit() if task.few_passes else None
    how = ReadOptions(**{"missing": task.default_missing} | given, needed=needed, room=room)
    if how.missing == "estimate" and task.estimates_gaps:
        how = attrs.evolve(how, missing="keep", estimates=True)
    return cast(ReadOptions, task._read_as(how, arguments | named))


def _input(value: Any, folder: Path) -> object:
    """A file's absolute path, or an input generator. A file of that name comes first."""
    if value is True:  # it is to be passed to `run`
        return value
    if is_path_list(value):
        return [(folder / os.path.expanduser(one)).absolute() for one in value]  # noqa: PTH111
    if not isinstance(value, str | os.PathLike):
        return inputs.resolve(value)
    path = folder / os.path.expanduser(value)  # noqa: PTH111 (it never raises)
    if os.path.exists(path):  # noqa: PTH110 (likewise)
        return path.absolute()
    if not re.fullmatch(r"[\w-]+", str(value)):
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    names = inputs.names()
    if canonical(str(value)) in names:
        return inputs.create(str(value))
    raise InputError(f"There is no file {str(path)!r}, nor such an input. {suggest(value, names)}")


def _column_or_input(value: Any, folder: Path) -> object:
    is_name = isinstance(value, str) and not os.path.exists(folder / os.path.expanduser(value))  # noqa: PTH110, PTH111
    return value if is_name else _input(value, folder)


def _readers(task: Any, folder: Path) -> dict[str, Callable[[Any], object]]:
    """The data comes last, so that a slip elsewhere is found even if a file is absent."""
    data = [*_data_keys(task), "input"]
    readers: dict[str, Callable[[Any], object]] = {
        key: functools.partial(argument.read, key)
        for key, argument in task.arguments.items()
        if key not in data
    }
    readers |= {
        "check": functools.partial(_check, task.checks),
        "rng": _seed,
        "memory": parse_bytes,
    }
    if task.methods is not None:
        readers[task.method_key] = task.resolve_method
    readers |= {name: functools.partial(_read_option, name) for name in OPTION_NAMES}
    readers |= dict.fromkeys(map(_variable_of, data), _variable)
    for key in data:
        may_name = key != "input" and task.arguments[key].names_column
        readers[key] = functools.partial(_column_or_input if may_name else _input, folder=folder)
    return readers


def _as_data(value: object) -> object:
    if isinstance(value, Path):
        return str(value)
    if is_path_list(value):
        return list(map(str, cast(Any, value)))
    return as_data(value) if isinstance(value, int | float | str | list) else describe(value)


def _data(named: dict[str, Any], key: str, given: object, stream: object, how: ReadOptions) -> Any:
    """What `given`, or else the stack, has for `key`. What is not used leaves `named`."""
    variable = named.get(_variable_of(key))
    if given is not None:
        named.pop(key, None)
        if isinstance(given, str | os.PathLike) or is_path_list(given):
            return opened(given, variable, how)
        named.pop(_variable_of(key), None)
        return given if how.is_further or how == ReadOptions() else opened(given, None, how)
    if (source := named.get(key)) is True:
        raise InputError(f"The run that made this stack was given {key}. Pass it to run().")
    if isinstance(source, Path | list):
        return opened(source, variable, how)
    if variable is not None:
        raise InputError(f"{_variable_of(key)} names an array in a file. Give that file.")
    if source is None or isinstance(source, str):  # a column's name
        return source
    return _data({}, key, source.generate(rng=stream), stream, how)


class Stack:
    """A task, its input and its arguments, all checked when the stack is made.

    `task` is "approximate", "cur", "lstsq", "hierarchical" or a plugin's, and the other keywords
    are its arguments. `input` is a registered input, a path or a list of paths, and so is further
    data, such as `points` and `b`. `variable` names an array of the input's file. `b_variable` and
    its likes name one of their own file, or without that, of the input's. Without `b`, "lstsq"
    regresses the input's column `target`, a name or an index and by default the last, on the
    others. The other options of `as_matrix` are keywords too. All but `columns`, `drop` and
    `categorical` hold for further data as well.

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
            table = toml.read(file)
        except InputError as error:
            raise InputError(f"{label}{error}") from error
        stack = cls.__new__(cls)
        stack._read(table, file.parent, label)
        return stack

    def run(
        self, A: object = None, b: object = None, *, points: object = None, **data: object
    ) -> Any:
        """Run the task, and return what it does. The arguments replace the stack's own data."""
        task = task_named(self._task)
        keys, data = _data_keys(task), {"b": b, "points": points, **data}
        given = {key for key in data if data[key] is not None}
        for key in given.difference(keys):
            raise InputError(f"The task {self._task} takes no {key}. Leave it out.")
        replaced = [key for key, one in task.arguments.items() if given & set(one.excludes)]
        arguments = {key: value for key, value in self._values.items() if key not in replaced}
        seed = arguments["rng"] = seed_from(arguments.get("rng"))
        if arguments.get("check") == "none":
            arguments["check"] = None
        sources = [name for key in ("input", *keys) for name in (key, _variable_of(key))]
        sources += OPTION_NAMES
        named: dict[str, Any] = {key: arguments.pop(key) for key in sources if key in arguments}
        for key in keys:
            if _variable_of(key) in named and key not in named:  # another array of the same file
                named[key] = Path(A) if isinstance(A, str | os.PathLike) else named.get("input")

        how = read_options(task, named, arguments)
        matrix = _data(named, "input", A, seed, how)
        if matrix is None:
            raise InputError("The stack has no input. Add one, or pass a matrix to run().")
        for place, key in enumerate(keys, 1):
            arguments[key] = _data(named, key, data.get(key), [seed, place], how._further())
            from_file = task.arguments[key].from_file
            is_file = isinstance(named.get(key), Path | list) or isinstance(
                data.get(key), str | os.PathLike
            )
            if from_file and is_file:
                arguments[key] = from_file(arguments[key])
        result = task.run(matrix, _further=how._further(), **arguments)
        return result.with_report(result.report._with({k: _as_data(v) for k, v in named.items()}))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with each component's options spelled out. `Stack(**data)` reverses it."""
        return {"task": self._task} | {key: _as_data(value) for key, value in self._values.items()}

    def to_toml(self) -> str:
        """The text of a stack file."""
        return toml.dumps({"format_version": _FORMAT_VERSION, **self.to_dict()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stack) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Stack({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    def _read(self, table: Mapping[str, Any], folder: Path, label: str) -> None:
        given = {key: value for key, value in table.items() if value is not None}
        try:
            self._task = _task(given)
            task = task_named(self._task)
            readers = _readers(task, folder)
            keys = list(readers)
            for key in given.keys() & task.arguments.keys():
                if rivals := [rival for rival in task.arguments[key].excludes if rival in given]:
                    raise SpecError(f"{rivals[0]} is given too. Keep one of the two.", (key,))
            if unknown := [key for key in given if key not in keys]:
                hint = suggest(unknown[0], [*keys, "task"])
                raise SpecError(f"Unknown key. {hint}", (unknown[0],))
            self._values: dict[str, Any] = {}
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
    try:
        return tasks._known(task)
    except InputError as error:
        raise SpecError(str(error), ("task",)) from None
