"""Checks of a `Result`, a `Task` and a `Format`."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import HEAD_BYTES, Format
from sublinalg._runs.arguments import RANK
from sublinalg._runs.stack import Stack
from sublinalg.results import Result
from sublinalg.results._load import load
from sublinalg.tasks import Task
from sublinalg.testing._tools import require, require_repeatable

_SIDE = 96  # above the sizes at which the default methods just call LAPACK


def _contents(result: Result) -> list[Any]:
    header, arrays = result.to_saved()
    return [
        json.dumps(header, sort_keys=True),
        *(np.asarray(arrays[key]) for key in sorted(arrays)),
    ]


def _require_equal(one: Result, other: Result, fault: str) -> None:
    pairs = zip(_contents(one), _contents(other), strict=True)
    require(all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs), fault)
    require(one.report == other.report, f"{fault}, in its report")


def saving(result: Result) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result"))
        loaded = load(Path(folder, "result"))
    _require_equal(loaded, result, "changed when it was saved and loaded")
    summaries = (json.dumps(one.summary(), sort_keys=True) for one in (result, loaded))
    require(len(set(summaries)) == 1, "has another summary once it is loaded")


def with_report(result: Result) -> None:
    before = result.report
    other = result.with_report(changed := before._with({"rng": 1 + (before.seed or 0)}))
    require(other.report == changed and result.report == before, "did not make a copy that has it")


def _matrix(example: Any) -> Any:
    """By default a smooth, positive definite one."""
    return (
        1 / np.add.outer(np.arange(_SIDE), np.arange(1, _SIDE + 1)) if example is None else example
    )


def repeats(task: type[Task], example: Any, **arguments: Any) -> None:
    """Its report, written as a stack file, gives the same result."""
    result = task.run(_matrix(example), **arguments)
    require(result.report.task is not None, "is not in registry.tasks")
    data = {
        key: value
        for key, value in arguments.items()
        if task.arguments.get(key, RANK).type is Matrix
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "stack").write_text(result.report.stack.to_toml(), encoding="utf-8")
        again = Stack.from_toml(Path(folder, "stack")).run(_matrix(example), **data)
    _require_equal(again, result, "its report's stack gave another result")
    saving(result)


def seeds(task: type[Task], example: Any, **arguments: Any) -> None:
    require_repeatable(lambda: _contents(task.run(_matrix(example), **arguments | {"rng": 0})))


def counts(task: type[Task], example: Any, **arguments: Any) -> None:
    checked, bare = (task.run(_matrix(example), **arguments | {"check": c}) for c in ("auto", None))
    require(bare.report.entries_read > 0, "read its input other than through `matrix`")
    require(checked.report.converged is not None or not checked.report.tol, "did not judge `tol`")
    require(bare.report.converged is None, "claims to have converged without a check")


def opens(one: Format, example: Any) -> None:
    require(example is not None, "needs the path of a small file as `example`")
    path = Path(example)
    require(all(s.startswith(".") and s == s.lower() for s in one.suffixes), "has an odd suffix")
    head = path.read_bytes()[:HEAD_BYTES] if path.is_file() else b""
    require(one.recognizes(head) or path.name.endswith(one.suffixes), "does not claim its example")
    require(not any(map(one.recognizes, (b"", b"1,2\n3,4\n", bytes(64)))), "claims any file")
    require(one.open(path, None).to_dense().size, "opened nothing")


def damage(one: Format, example: Any) -> None:
    """A file that is cut short is refused, or is a smaller one; nothing else is raised."""
    whole = Path(example).read_bytes() if example and Path(example).is_file() else b""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for size in {*np.linspace(0, len(whole), 8, endpoint=False, dtype=int).tolist()}:
            Path(folder, f"{size}{''.join(one.suffixes[:1])}").write_bytes(whole[:size])
            try:
                one.open(Path(folder, f"{size}{''.join(one.suffixes[:1])}"), None).to_dense()
            except InputError:
                continue


RESULT_CHECKS = saving, with_report
TASK_CHECKS = repeats, seeds, counts
FORMAT_CHECKS = opens, damage
