"""Finding and loading entry points."""

import functools
from collections import defaultdict
from typing import Any

import importlib_metadata
from importlib_metadata import EntryPoint

from sublinalg._base.errors import PluginError


def canonical(name: str) -> str:
    """Registry names take hyphens; underscores are accepted in their place."""
    return name.replace("_", "-")


def provider(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else "an unknown distribution"


@functools.cache
def installed() -> importlib_metadata.EntryPoints:
    return importlib_metadata.entry_points()


def discover(group: str) -> dict[str, list[EntryPoint]]:
    """The distinct entry points under each name of `group`. Nothing is imported."""
    found: dict[str, dict[tuple[str, str], EntryPoint]] = defaultdict(dict)
    for entry in installed().select(group=group):
        found[canonical(entry.name)].setdefault((entry.module, entry.attr), entry)
    return {name: list(entries.values()) for name, entries in sorted(found.items())}


def load(entries: list[EntryPoint]) -> Any:
    """The one object that `entries`, which share a name, stand for."""
    entry = entries[0]
    if len(entries) > 1:
        rivals = " and ".join(sorted(f"{provider(rival)} ({rival.value})" for rival in entries))
        raise PluginError(
            f"{entry.name!r} in {entry.group} is provided by {rivals}. Uninstall all but one."
        )
    try:
        return entry.load()
    except Exception as error:
        raise PluginError(
            f"{entry.name!r} from {provider(entry)} failed to load "
            f"({type(error).__name__}: {error}). Reinstall or uninstall that distribution."
        ) from error
