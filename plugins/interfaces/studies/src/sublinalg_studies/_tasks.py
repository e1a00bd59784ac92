"""What a study needs to know of the registered tasks."""

import contextlib
from typing import Any

import sublinalg as sla

NORMS = ("frobenius", "spectral", "chebyshev")
_MEASURES = {
    sla.LowRank: (*NORMS, "leverage"),
    sla.Hierarchical: NORMS,
    sla.Solution: ("residual",),
}


def measures(task: Any) -> tuple[str, ...]:
    """The default comes first. A plugin's result may stand for another matrix than its input, such
    as a centred one, so it is taken at its check's word unless the study says otherwise."""
    is_matrix = all(hasattr(task.result, method) for method in ("block", "matmat", "rmatmat"))
    known = (names for result, names in _MEASURES.items() if issubclass(task.result, result))
    truths = next(known, NORMS if is_matrix else ())
    return truths if task.__module__.startswith("sublinalg.") else ("reported", *truths)


def variable_of(key: str) -> str:
    return "variable" if key == "input" else f"{key}_variable"


def data_keys(task: Any) -> list[str]:
    return [key for key, argument in task.arguments.items() if argument.type is sla.Matrix]


def known_keys() -> tuple[list[str], list[str]]:
    """Over all tasks: the keys that name data, `input` first; and their stacks' other keys."""
    data, others = ["input"], ["task", "check", "memory"]
    for name in sla.registry.tasks.names():
        with contextlib.suppress(sla.PluginError):  # a study that uses it is told
            task: Any = sla.registry.tasks.get(name)
            data += data_keys(task)
            others += task.arguments if task.methods is None else [*task.arguments, task.method_key]
    return [*dict.fromkeys(data)], [key for key in dict.fromkeys(others) if key not in data]
