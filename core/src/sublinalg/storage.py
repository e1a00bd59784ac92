"""Files of a plugin's own: TOML within the limits of a stack file, atomic writes, and caches."""

import importlib
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs

from sublinalg._base.archive import replacing
from sublinalg._base.toml import read as read_toml

__all__ = ["caching", "keep_old_fields", "keep_old_paths", "read_toml", "replacing"]
_Class = TypeVar("_Class", bound=type)


def keep_old_paths(package: str, homes: Mapping[str, str]) -> None:
    """Let pickles load that name modules of `package` which are gone. Call it in its `__init__`.

    `homes` gives, for each old module, those that have its names now, with spaces between.
    """
    for old, new in homes.items():
        module = sys.modules[f"{package}.{old}"] = types.ModuleType(f"{package}.{old}")
        for home in new.split():
            names = vars(importlib.import_module(f"{package}.{home}"))
            vars(module).update({key: names[key] for key in names if not key.startswith("__")})


def keep_old_fields(**renamed: str) -> Callable[[_Class], _Class]:
    """A class decorator that lets pickles load which have attributes by these old names.

    A field of an attrs class that a pickle lacks gets its default, which must be no factory.
    """

    def decorate(kind: Any) -> Any:
        restore = getattr(kind, "__setstate__", lambda self, state: self.__dict__.update(state))
        fields = attrs.fields(kind) if attrs.has(kind) else ()
        added = {one.name: one.default for one in fields if one.default is not attrs.NOTHING}
        kind.__setstate__ = lambda self, state: restore(
            self, added | {renamed.get(key, key): value for key, value in state.items()}
        )
        return kind

    return decorate


def caching(jit: Callable[..., Any], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The decorator `jit(cache=True, **options)`, for numba's `njit` or its like.

    Where no folder may be written, as in a read-only install with no home, it keeps no cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return jit(cache=True, **options)(function)
        except RuntimeError:
            return jit(**options)(function)

    return decorate
