"""The hook manager. Each layer declares the hooks that it calls."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import pluggy

from sublinalg._base.errors import PluginError
from sublinalg._plugins import discovery

GROUP = "sublinalg"
hookspec = pluggy.HookspecMarker(GROUP)
hookimpl = pluggy.HookimplMarker(GROUP)
_SPECIFICATIONS: list[type] = []


def declare(specifications: type) -> type:
    """A decorator for a class of `hookspec` methods. One that is a `hookimpl` too answers last."""
    _SPECIFICATIONS.append(specifications)
    return specifications


@attrs.frozen(kw_only=True)
class Progress:
    """Where a run stands. Fields that a stage does not know are None."""

    stage: str
    fraction: float | None = None
    """The part of this stage that is done, from 0 to 1."""
    rank: int | None = None
    error: float | None = None
    """The algorithm's own running estimate of the relative error."""

    @property
    def details(self) -> str:
        """The rank and the error as text, as far as they are known."""
        known = (("rank", self.rank, "d"), ("error", self.error, ".0e"))
        return ", ".join(f"{name} {one:{style}}" for name, one, style in known if one is not None)


@declare
class _Specifications:
    @hookspec
    def sublinalg_progress(self, event: Progress) -> None:
        """Observe a run. Called between its steps, on the thread that runs it."""


def register(manager: pluggy.PluginManager, plugin: object, name: str | None = None) -> None:
    if manager.is_registered(plugin):
        raise PluginError(f"The plugin {plugin!r} is in use already. Add it only once.")
    try:
        manager.register(plugin, name)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        manager.unregister(plugin)
        raise PluginError(f"The plugin {name or plugin!r} has a wrong hook: {error}") from error


def _empty_manager() -> pluggy.PluginManager:
    fresh = pluggy.PluginManager(GROUP)
    for specifications in _SPECIFICATIONS:
        fresh.add_hookspecs(specifications)
    return fresh


def alone(plugin: object) -> Any:
    """The hooks, with no other plugin behind them."""
    register(fresh := _empty_manager(), plugin)
    return fresh.hook


@functools.cache
def manager() -> pluggy.PluginManager:
    loaded = _empty_manager()
    # pluggy's own loader would let one broken plugin stop all, and would hide conflicts.
    for name, entries in discovery.discover(GROUP).items():
        try:
            register(loaded, discovery.load(entries), name)
        except PluginError as error:
            warnings.warn(f"{error} Continuing without it.", RuntimeWarning, stacklevel=2)
    for specifications in _SPECIFICATIONS:
        loaded.register(specifications())
    return loaded


def call(name: str, **arguments: object) -> Any:
    return getattr(manager().hook, name)(**arguments)


@contextlib.contextmanager
def using(plugin: object) -> Iterator[None]:
    """Activate `plugin`'s hooks, for the whole process, until the block ends."""
    active = manager()
    register(active, plugin)
    try:
        yield
    finally:
        active.unregister(plugin)


def notify(event: Progress) -> None:
    """Tell the observers of `event`. Call it between steps, never inside a numerical loop."""
    call("sublinalg_progress", event=event)
