"""The journal of finished trials: a line of JSON for each, under a key that says what was run."""

import contextlib
import functools
import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import sublinalg as sla
from sublinalg_studies._grid import Cell, File, Problem
from sublinalg_studies._trial import Outcome

_KIND, _FORMAT_VERSION = "sublinalg-journal", 1
_LONGEST_LINE = 2**16  # bytes; far above any record, so that a foreign file is not loaded


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _names(spec: object) -> Iterator[str]:
    if isinstance(spec, Mapping):
        if isinstance(spec.get("name"), str):
            yield spec["name"]
        spec = list(spec.values())
    if isinstance(spec, list):
        for item in spec:
            yield from _names(item)


def _code(name: str, task: str) -> list[str]:
    """Digests of the modules that define components of this name, so that an edit is noticed."""
    digests = []
    own: Any = sla.registry.tasks.get(task)
    # A plugin's kind counts only as the task's own: the kernel "gaussian" is not that multiplier.
    shared = (one for kind, one in sla.registry.kinds().items() if kind in sla.registry.__all__)
    for registry in dict.fromkeys([*shared, own.methods, own.checks]):
        if registry is not None and name in registry.names():
            with contextlib.suppress(sla.PluginError, OSError, TypeError):
                digests.append(_digest(Path(inspect.getfile(registry.get(name))).read_bytes()))
    return digests


def _require_rebuilt(label: str, **spec: Any) -> None:
    try:
        sla.Stack(**spec)
    except sla.InputError as error:
        raise sla.InputError(
            f"A journal cannot tell whether {label!r} has changed, as it is not made of "
            f"registered components and plain options ({error}). Register them, or use no journal."
        ) from error


def _fingerprint(problem: Problem, key: str) -> list[object]:
    try:
        matrix = problem.load(key, 0)
        assert matrix is not None
        # Every entry enters a product, and every kind of matrix can give one.
        image = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    except sla.InputError as error:
        raise sla.InputError(f"The input {problem.label!r}: {error}") from error
    return [matrix.shape, str(matrix.dtype), _digest(image.tobytes())]


class Keys:
    """Gives two trials the same key if they have the same data, components, options and seed.

    After a trial's key come those that it had in earlier releases, whose journals stay good.
    """

    def __init__(self) -> None:
        self._code = functools.cache(_code)
        self._data = functools.cache(self._describe_data)
        self._rebuilt: set[Cell] = set()
        self._released = json.loads(Path(__file__).with_name("released.json").read_bytes())

    def __call__(self, cell: Cell, seed: int) -> list[str]:
        stack = cell.stack(seed).to_dict()
        if cell not in self._rebuilt:
            _require_rebuilt(cell.label, **stack)
            self._rebuilt.add(cell)
        run = [stack, self._data(cell.problem), cell.problem.in_memory, cell.measure, cell.dtype]
        code = {name: self._code(name, stack["task"]) for name in _names(run)}
        releases = [(sla.__version__, code)]
        for old in self._released:
            digests = {name: old["digests"].get(name, own) for name, own in code.items()}
            releases.append((old["version"], digests))
        texts = (json.dumps([version, run, one], sort_keys=True) for version, one in releases)
        return [_digest(text.encode()) for text in texts]

    @staticmethod
    def _describe_data(problem: Problem) -> dict[str, object]:
        described: dict[str, object] = {}
        for key, source in problem.data.items():
            if isinstance(source, File | sla.Matrix):
                described[key] = _fingerprint(problem, key)
            else:
                described[key] = sla.registry.describe(source)
                _require_rebuilt(problem.label, input=described[key])
        return described


class Journal:
    """Reads the file, or starts it. With `fresh`, what a journal there holds is dropped."""

    def __init__(self, path: str | os.PathLike[str], *, fresh: bool) -> None:
        self._path, self._name = Path(path).expanduser(), repr(os.fspath(path))
        self.outcomes: dict[str, Outcome] = {}
        self._torn = False
        if self._path.is_file() and self._path.stat().st_size:
            self._read(fresh)
            if not fresh:
                return
        with sla.storage.replacing(self._path) as file:
            file.write(
                f"{json.dumps({'kind': _KIND, 'format_version': _FORMAT_VERSION})}\n".encode()
            )

    def record(self, key: str, outcome: Outcome) -> None:
        line = json.dumps({"key": key, **attrs.asdict(outcome)}) + "\n"
        line = f"\n{line}" if self._torn else line
        with self._path.open("ab", buffering=0) as file:
            file.write(line.encode())
            os.fsync(file.fileno())
        self._torn = False

    def _read(self, fresh: bool) -> None:
        with self._path.open("rb") as file:
            last = file.readline(_LONGEST_LINE)
            header = _parse(last)
            if header.get("kind") != _KIND:
                raise sla.InputError(
                    f"{self._name} is not a journal, and is left as it is. Name another file."
                )
            if fresh:
                return
            if (version := header.get("format_version")) != _FORMAT_VERSION:
                raise sla.InputError(
                    f"{self._name} has format version {version!r}, and this release reads "
                    f"{_FORMAT_VERSION}. Upgrade sublinalg, or start a fresh journal."
                )
            while line := file.readline(_LONGEST_LINE):
                last, fields = line, _parse(line)
                # A line that an interruption cut short costs its own trial, and no other.
                with contextlib.suppress(KeyError, TypeError, ValueError):
                    key, outcome = fields.pop("key"), Outcome(**fields)
                    if outcome.error is not None:
                        self.outcomes[key] = outcome
        self._torn = not last.endswith(b"\n")


def _parse(line: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}
