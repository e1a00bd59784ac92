"""From the table of a study file to its cells, refusing any fault with the path to its key."""

import difflib
import itertools
import json
import numbers
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

import sublinalg as sla
from sublinalg_studies._grid import MOST_TRIALS, Cell, File, Problem, column_names, filled, swept
from sublinalg_studies._tasks import data_keys, known_keys, measures, variable_of
from sublinalg_studies._truth import require_estimator

_FORMAT_VERSION = 1
_MOST_LEVELS = 32  # of nesting; well within Python's recursion limit
_DEFAULT_SEEDS = 5  # the fewest that show a spread
_DTYPES = ("float32", "float64", "complex64", "complex128")
_READ_KEYS = tuple(key for key in sla.tasks.TableOptions.__annotations__ if key != "variable")
_STUDY_KEYS = ("format_version", "about", "inputs", "stacks", "ranks", "seeds", "in_memory")

_Keys: TypeAlias = tuple[str | int, ...]


def _spell(keys: _Keys) -> str:
    def part(key: str | int) -> str:
        if isinstance(key, int):
            return f"[{key}]"
        return "." + (key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False))

    return "".join(map(part, keys))[1:]


def _fault(keys: _Keys, message: object) -> sla.InputError:
    return sla.InputError(f"{_spell(keys)}: {message}")


def _labelled(value: object, key: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise _fault((key,), f"Give a table with an entry for each, such as {example}.")
    if not all(isinstance(label, str) and label.strip() for label in value):
        raise _fault((key,), "A label is empty, or is not text. Give each entry a name.")
    return value


def _is_whole(value: Any, least: int) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return bool(whole and least <= value < 2**63)


def _integers(values: object, least: int, where: _Keys) -> tuple[int, ...]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple | range) or not values or values[MOST_TRIALS:]:
        raise _fault(where, f"Give a list of 1 to {MOST_TRIALS:,} integers, such as [10, 20].")
    for index, value in enumerate(values):
        if not _is_whole(value, least):
            raise _fault((*where, index), f"Give an integer >= {least}, not {value!r}.")
    if len(set(values)) < len(values):
        raise _fault(where, "A value is there twice. Keep one.")
    return tuple(map(int, values))


def _seeds(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple | range | np.ndarray):
        return _integers(value, 0, ("seeds",))
    if not _is_whole(value, 1) or value > MOST_TRIALS:
        wanted = f"a count from 1 to {MOST_TRIALS:,} or a list of seeds"
        raise _fault(("seeds",), f"Give {wanted}, not {value!r}.")
    return tuple(range(value))


def _variants(value: object, where: _Keys, ranked: bool) -> Iterator[int]:
    """Check the values that depend on the seed or the rank; yield each `by_seed`'s length."""
    if len(where) > _MOST_LEVELS:
        raise _fault(where[:3], f"Options nest more than {_MOST_LEVELS} levels deep. Flatten them.")
    for kind in {"by_seed", "sweep"}.intersection(value if isinstance(value, Mapping) else ()):
        own: Any = value
        if len(own) > 1 or not isinstance(own[kind], list | tuple) or not own[kind]:
            raise _fault(
                where, f"Write {{ {kind} = [...] }}, with a value or more and no other key."
            )
        yield len(own[kind]) if kind == "by_seed" else 1
    if isinstance(value, Mapping) and "times_rank" in value:
        factor = value["times_rank"]
        if len(value) > 1 or not isinstance(factor, numbers.Real) or not 0 <= float(factor) < 2**31:
            raise _fault(where, "Write { times_rank = c }, with a number c >= 0 and no other key.")
        if not ranked:
            raise _fault(where, "times_rank needs a rank. Give `ranks`.")
    if isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _variants(item, (*where, key), ranked)


def _merged(shared: object, own: object) -> Any:
    """`own`; or if it is a table that names no component, `shared` with those options changed."""
    if not isinstance(own, Mapping) or own.keys() & {"name", "by_seed", "sweep", "times_rank"}:
        return own
    base = {"name": shared} if isinstance(shared, str) else shared
    if not isinstance(base, Mapping):
        return own
    if isinstance(base.get("sweep"), list | tuple):
        return {"sweep": [_merged(one, own) for one in base["sweep"]]}
    return {**base, **{key: _merged(base.get(key), value) for key, value in own.items()}}


def _sets(table: object, path: str) -> bool:
    """Whether the key at `path` in a merged stack is `table`'s doing."""
    for key in path.partition("[")[0].split("."):
        if not isinstance(table, Mapping) or table.keys() & {"name", "by_seed", "sweep"}:
            return True
        if key not in table:
            return False
        table = table[key]
    return True


def _source(value: Any, folder: Path, where: _Keys, variable: Any = None, **options: Any) -> object:
    """A file, an input generator, or the caller's own matrix."""
    if isinstance(value, str | os.PathLike):
        path = folder / os.path.expanduser(value)  # noqa: PTH111 (it never raises)
        is_name = re.fullmatch(r"[\w-]+", str(value)) and not os.path.exists(path)  # noqa: PTH110
        value = {"name": value} if is_name else path
    try:
        if not isinstance(value, Path | Mapping) and not hasattr(value, "generate"):
            is_vector = len(where) > 2 and where[-1] != "input" and np.ndim(value) == 1
            return sla.as_matrix(np.reshape(value, (-1, 1)) if is_vector else value)
        checked = sla.Stack(input=value).to_dict()["input"]
        if isinstance(checked, str):
            (file := File(Path(checked), variable, options)).open()
            return file
        return sla.registry.inputs.resolve(value)
    except sla.InputError as error:
        inner = re.match(r"input(?=[.:])", str(error))
        rest = str(error)[inner.end() :] if inner else f": {error}"
        raise sla.InputError(_spell(where) + rest) from error


def _sources(
    entry: Mapping[str, Any], keys: list[str], folder: Path, where: _Keys
) -> dict[str, object]:
    """An input's `input` and further data. A variable with no file of its own is the input's."""
    data = {}
    for key in keys:
        variable = variable_of(key)
        if not isinstance(entry.get(variable, ""), str):
            raise _fault((*where, variable), "Give the name of an array, in quotes.")
        if key in entry or variable in entry:
            shared = _READ_KEYS if key == "input" else ("missing", "missing_values")
            options = {name: entry[name] for name in shared if name in entry}
            place = (*where, key if key in entry else variable)
            data[key] = _source(
                entry.get(key, entry["input"]), folder, place, entry.get(variable), **options
            )
            if key == "input" and options and not isinstance(data[key], File):
                raise _fault((*where, min(options)), "It says how to read a file. Give one.")
            if variable in entry and not isinstance(data[key], File):
                raise _fault((*where, variable), "It names an array in a file. Give that file.")
    return data


class Reader:
    """Checks a study's table as it is made. `folder` is where relative paths start."""

    def __init__(self, table: Mapping[str, Any], folder: Path) -> None:
        self._table, self._folder = table, folder
        if (version := table.get("format_version", _FORMAT_VERSION)) != _FORMAT_VERSION:
            fault = f"This release reads version {_FORMAT_VERSION}, not {version!r}."
            raise _fault(("format_version",), f"{fault} Upgrade sublinalg.")
        self._data_keys, others = known_keys()
        self._of_inputs = [
            *self._data_keys,
            *map(variable_of, self._data_keys),
            "target",
            *_READ_KEYS,
        ]
        self._elsewhere = {"rank": "ranks", "rng": "seeds"} | dict.fromkeys(
            self._of_inputs, "inputs"
        )
        of_stacks = [key for key in (*others, "measure", "dtype") if key not in self._elsewhere]
        self._known(table, (*_STUDY_KEYS, *of_stacks), ())
        self.seeds = _seeds(table.get("seeds", _DEFAULT_SEEDS))
        self._shared = {key: table[key] for key in of_stacks if key in table}
        self._stacks = _labelled(self._own_stacks(), "stacks", 'cross = { algorithm = "cross" }')
        for label, stack in self._stacks.items():
            if not isinstance(stack, Mapping):
                raise _fault(("stacks", label), 'Give a table, such as { algorithm = "cross" }.')
            self._known(stack, of_stacks, ("stacks", label))
        self._checked: set[tuple[str, int | None, str]] = set()
        self._used: set[str] = set()
        self.cells: list[Cell] = []
        inputs = _labelled(table.get("inputs"), "inputs", 'shaw = { name = "shaw", n = 500 }')
        for label, entry in inputs.items():
            self._add_input(label, entry)
        if idle := self._stacks.keys() - self._used:
            raise _fault(("stacks", min(idle)), "No input lists this stack. List it, or drop it.")

    def _known(self, table: Mapping[str, Any], allowed: Collection[str], where: _Keys) -> None:
        for key in table:
            if key not in allowed:
                home = self._elsewhere.get(key)
                hint = (
                    f"A study has it under `{home}`." if home else sla.options.suggest(key, allowed)
                )
                raise _fault((*where, str(key)), f"Unknown key. {hint}")

    def _own_stacks(self) -> object:
        stacks = self._table.get("stacks")
        if not isinstance(stacks, str):
            return stacks
        try:
            return sla.storage.read_toml(self._folder / stacks).get("stacks")
        except sla.InputError as error:
            raise _fault(("stacks",), f"{stacks}: {error}") from error

    def _add_input(self, label: str, entry: Any) -> None:
        where = ("inputs", label)
        if isinstance(entry, Mapping) and "name" not in entry:
            self._known(
                entry, (*self._of_inputs, "ranks", "tol", "stacks", "in_memory", "name"), where
            )
            if "input" not in entry:
                raise _fault(where, "No matrix is given. Add `input`, or a registered `name`.")
            data = _sources(entry, self._data_keys, self._folder, where)
        else:
            entry, data = {}, {"input": _source(entry, self._folder, where)}

        def setting(key: str, default: object) -> tuple[Any, _Keys]:
            if key in entry:
                return entry[key], (*where, key)
            return self._table.get(key, default), (key,)

        in_memory, place = setting("in_memory", False)
        if not isinstance(in_memory, bool):
            raise _fault(place, f"Give true or false, not {in_memory!r}.")
        problem = Problem(label=label, data=data, in_memory=in_memory)
        if "target" in entry:
            entry = {**entry, "target": _target(entry["target"], problem, (*where, "target"))}
        given, place = setting("ranks", None)
        ranks = (None,) if given is None else _integers(given, 1, place)
        chosen = self._chosen(entry.get("stacks", list(self._stacks)), (*where, "stacks"))
        if (len(self.cells) + len(ranks) * len(chosen)) * len(self.seeds) > MOST_TRIALS:
            raise _fault(where, f"The study has over {MOST_TRIALS:,} trials. Split it.")
        self._used.update(chosen)
        for rank, name in itertools.product(ranks, chosen):
            self.cells += list(self._cells(problem, entry, name, rank, place))

    def _chosen(self, labels: object, where: _Keys) -> list[str]:
        if not isinstance(labels, list | tuple) or not labels:
            raise _fault(where, "Give a list of the labels of some stacks.")
        for index, label in enumerate(labels):
            if not isinstance(label, str) or label not in self._stacks:
                hint = sla.options.suggest(label, self._stacks)
                raise _fault((*where, index), f"Unknown stack {label!r}. {hint}")
        return list(dict.fromkeys(labels))

    def _cells(
        self, problem: Problem, entry: Mapping[str, Any], label: str, rank: int | None, ranks: _Keys
    ) -> Iterator[Cell]:
        """One for each combination of the values that the stack sweeps."""
        own = self._stacks[label]
        local = {"tol": entry["tol"]} if "tol" in entry else {}
        shared, where = self._shared | local, ("inputs", problem.label)
        lengths = [
            *_variants(local, where, rank is not None),
            *_variants(self._shared, (), rank is not None),
            *_variants(own, ("stacks", label), rank is not None),
        ]
        room = MOST_TRIALS // len(self.seeds) - len(self.cells)
        merged = _merged({"task": "approximate", **shared}, own)
        variants = list(itertools.islice(swept(merged), room + 1))
        if len(variants) > room:
            raise _fault(("stacks", label), f"The study has over {MOST_TRIALS:,} trials. Split it.")
        titles = [
            f"{label} ({', '.join(choices)})" if choices else label for choices, _ in variants
        ]
        if len(set(titles)) < len(titles) or (set(titles) - {label}) & self._stacks.keys():
            raise _fault(
                ("stacks", label), "A sweep has a value twice, or a stack's label. Keep one."
            )

        def place(path: str) -> _Keys:
            return ("stacks", label) if _sets(own, path) else where if path in local else ()

        for title, (_, settings) in zip(titles, variants, strict=True):
            cell = self._cell(problem, entry, title, rank, ranks, settings, place)
            if (variant := (title, rank, repr(local))) not in self._checked:
                self._checked.add(variant)
                _require_sound(cell, max(lengths, default=1), place)
            yield attrs.evolve(cell, settings={**settings, "target": entry.get("target")})

    def _cell(
        self,
        problem: Problem,
        entry: Mapping[str, Any],
        label: str,
        rank: int | None,
        ranks: _Keys,
        settings: dict[str, Any],
        place: Callable[[str], _Keys],
    ) -> Cell:
        name, where = settings["task"], ("inputs", problem.label)
        try:
            task: Any = sla.registry.tasks.get(name)
        except sla.InputError as error:
            raise _fault((*place("task"), "task"), error) from None
        if (measure := settings.pop("measure", measures(task)[0])) not in measures(task):
            hint = sla.options.suggest(measure, measures(task))
            raise _fault((*place("measure"), "measure"), f"{name} has no {measure!r}. {hint}")
        # A check would add its own reads and time to those of the method under study.
        settings.setdefault("check", task.full_check if measure == "reported" else "none")
        if (dtype := settings.pop("dtype", None)) not in (None, *_DTYPES):
            hint = sla.options.suggest(dtype, _DTYPES)
            raise _fault((*place("dtype"), "dtype"), f"Unknown dtype {dtype!r}. {hint}")
        if rank is not None and "rank" not in task.arguments:
            raise _fault(ranks, f"{name} takes no rank. Leave it out.")
        require_estimator(measure)
        takes = {
            *task.arguments,
            *map(variable_of, data_keys(task)),
            "input",
            "variable",
            *_READ_KEYS,
        }
        for key in (entry.keys() - takes) & set(self._of_inputs):
            raise _fault((*where, key), f"The task {name} takes no {key}. Leave it out.")
        return Cell(
            problem=problem, label=label, rank=rank, measure=measure, dtype=dtype, settings=settings
        )


def _require_sound(cell: Cell, seeds: int, place: Callable[[str], _Keys]) -> None:
    try:
        for seed in range(seeds):
            sla.Stack(**filled(cell.settings, cell.rank, seed), rank=cell.rank)
    except sla.InputError as error:
        outer = place(str(error).partition(": ")[0])
        raise sla.InputError(f"{_spell(outer)}.{error}".removeprefix(".")) from error


def _target(target: Any, problem: Problem, where: _Keys) -> int:
    """The column's index, by which a journal notices that a name has moved to another column."""
    if "b" in problem.data:
        raise _fault(where, "b is given too. Keep one of the two.")
    if _is_whole(target, -(2**63)):
        return int(target)
    if not isinstance(target, str):
        raise _fault(where, f"Give the name or the index of a column, not {target!r}.")
    is_stored = isinstance(problem.data["input"], File | sla.Matrix)
    matrix = problem.load("input", 0) if is_stored else None
    if matrix is None or not (names := column_names(matrix)):
        raise _fault(where, "The columns have no names. Give an index, without quotes.")
    if target not in names:
        alike = [name for name in names if name.casefold() == target.casefold()]
        target = alike[0] if len(alike) == 1 else target
    if names.count(target) > 1:
        raise _fault(where, f"Several columns are named {target!r}. Give the index of one.")
    if target not in names:
        near = difflib.get_close_matches(target, names, n=3, cutoff=0)
        raise _fault(where, f"No column is named {target!r}. The nearest are {repr(near)[1:-1]}.")
    return names.index(target)
