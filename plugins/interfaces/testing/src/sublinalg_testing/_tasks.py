"""Checks of a `Result` and of a `Task`."""

import contextlib
import copy
import json
import numbers
import tempfile
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy.linalg

import sublinalg as sla
from sublinalg.results import Result
from sublinalg.tasks import Task
from sublinalg.testing import require
from sublinalg_testing._tools import require_seeded

_SIDE = 96  # above the sizes at which the default methods just call LAPACK


def _contents(result: Any) -> dict[str, str]:
    """What a user can read from a result, as exact text. A faulty `to_saved` would show less."""
    header, arrays = result.to_saved()
    found = {"saved": [header, {key: np.asarray(array) for key, array in arrays.items()}]}
    for name in dir(result):
        with contextlib.suppress(sla.InputError, AttributeError):  # this one has no such part
            if name in ("summary", "to_dense"):
                found[name] = getattr(result, name)()
            elif not name.startswith("_"):
                found[name] = getattr(result, name)
    found["report"] = result.report.to_dict()
    return {key: json.dumps(one, sort_keys=True, default=_plain) for key, one in found.items()}


def _plain(value: Any) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return repr(value) if isinstance(value, numbers.Number) else None


def _require_equal(found: dict[str, str], expected: dict[str, str], fault: str) -> None:
    changed = [name for name in expected if found.get(name) != expected[name]]
    require(not changed, f"{fault}: see its {', '.join(changed)}")


class Results:
    def __init__(self, result: Result) -> None:
        self._result = result

    def saving(self) -> None:
        before = _contents(self._result)
        with tempfile.TemporaryDirectory() as folder:
            self._result.save(Path(folder, "result"))
            loaded = sla.load(Path(folder, "result"))
        # A subclass may be saved as its parent, which has fewer parts.
        due = {key: before[key] for key in before if key == "saved" or hasattr(type(loaded), key)}
        due = before if type(loaded) is type(self._result) else due
        after = _contents(loaded)
        refused = {key for key in getattr(loaded, "needs_data", ()) if key not in after}
        due = {key: due[key] for key in due if key not in refused}
        _require_equal(after, due, "changed when it was saved and loaded")
        _require_equal(_contents(self._result), before, "was changed by `save`")

    def with_report(self) -> None:
        before, report = _contents(self._result), self._result.report
        report = attrs.evolve(report, seed=1 + (report.seed or 0))
        other = self._result.with_report(report)
        require(other.report == report, "did not make a copy that has the report")
        _require_equal(_contents(self._result), before, "was changed by `with_report`")
        _require_equal(_contents(other.with_report(self._result.report)), before, "lost a part")


class Tasks:
    def __init__(self, task: type[Task], example: Any, arguments: dict[str, Any]) -> None:
        self._task, self._arguments = task, arguments
        self._matrix = scipy.linalg.hilbert(_SIDE) if example is None else example

    def _run(self, **changes: Any) -> Any:
        return self._task.run(self._matrix, **self._arguments | changes)

    def repeats(self) -> None:
        """Its report, written as a stack file, gives the same result."""
        result = self._run()
        require(result.report.task is not None, "is not in registry.tasks")
        tables = (key for key, one in self._task.arguments.items() if one.type is sla.Matrix)
        data = {key: self._arguments[key] for key in tables if key in self._arguments}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "stack").write_text(result.report.stack.to_toml(), encoding="utf-8")
            again = sla.Stack.from_toml(Path(folder, "stack")).run(self._matrix, **data)
        _require_equal(
            _contents(again), _contents(result), "its report's stack gave another result"
        )
        Results(result).saving()

    def seeds(self) -> None:
        def contents(seed: int) -> list[str]:
            return [text for key, text in _contents(self._run(rng=seed)).items() if key != "report"]

        require_seeded(contents, own_generator=False)

    def counts(self) -> None:
        checked, bare = self._run(check="auto").report, self._run(check=None).report
        require(bare.entries_read > 0, "read its input other than through `matrix`")
        require(checked.converged is not None or not checked.tol, "did not judge `tol`")
        require(bare.converged is None, "claims to have converged without a check")

    def input_untouched(self) -> None:
        given = self._arguments | {"A": self._matrix}
        arrays = {key: copy.copy(one) for key, one in given.items() if isinstance(one, np.ndarray)}
        self._task.run(**given | arrays)
        for key, array in arrays.items():
            require(array.tobytes() == given[key].tobytes(), f"wrote to the caller's {key}")
