"""Errors in nested options, which know the path to the key at fault."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import attrs

from sublinalg._base.errors import InputError

KeyPath: TypeAlias = tuple[str | int, ...]


class SpecError(InputError):
    """`fault` is at `path` within `spec`, a name or mapping that stands for a component."""

    def __init__(self, fault: str, path: KeyPath = (), spec: object = None) -> None:
        super().__init__(fault)
        self.fault, self.path, self.spec = fault, path, spec

    def __str__(self) -> str:
        return f"{spell(self.path)}: {self.fault}" if len(self.path) > 1 else self.fault

    @staticmethod
    def about(spec: object, error: InputError) -> "SpecError":
        if isinstance(error, SpecError):
            return SpecError(error.fault, error.path, spec)
        return SpecError(str(error), (), spec)


def spell(path: KeyPath) -> str:
    """As in `algorithm.right.terms[0].depth`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)[1:]


def _find(target: object, tree: object) -> KeyPath | None:
    if tree is target:
        return ()
    if not isinstance(tree, Mapping | list | tuple):
        return None
    for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
        if (rest := _find(target, branch)) is not None:
            return (key, *rest)
    return None


def blame(error: Exception, options: Mapping[str, object], context: str = "") -> SpecError:
    """`error`, raised on being given `options`, with the path to the option that caused it."""
    if isinstance(error, SpecError):
        found = None if error.spec is None else _find(error.spec, options)
        return SpecError(error.fault, (*(found or ()), *error.path))
    # attrs' own validators pass the field after their message; others name it early on.
    message = str(error.args[0]) if error.args else repr(error)
    words = [arg.name for arg in error.args if isinstance(arg, attrs.Attribute)]
    words += re.findall(r"\w+", message)[:2]
    path = tuple(word for word in words if word in options)[:1]
    return SpecError(f"{context}: {message}" if context else message, path)
