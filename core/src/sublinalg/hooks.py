"""The pluggy hooks: foreign sources, faster products, clusters, progress, plots and commands.

A plugin is a module or object whose functions are marked with `hookimpl`. It is found through
the entry-point group `sublinalg`, or is active for the length of a `with using(plugin)` block.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from sublinalg._base.errors import InputError
from sublinalg._plugins.hints import install_hint
from sublinalg._plugins.hooks import (
    GROUP,
    Progress,
    call,
    declare,
    hookimpl,
    hookspec,
    notify,
    using,
)

__all__ = ["Progress", "add_commands", "connect", "hookimpl", "notify", "prepare_plot", "using"]


@declare
class _Specifications:
    @hookspec(firstresult=True)
    def sublinalg_connect(
        self, address: str, task: str
    ) -> contextlib.AbstractContextManager[object] | None:
        """A context in which `task` runs on the cluster at `address`, or None to pass."""

    @hookspec(firstresult=True)
    def sublinalg_prepare_plot(self, path: Path) -> Callable[[Any], object] | None:
        """Before a run: a function that will draw its result into `path`, or None to pass.

        Raise `InputError` now for whatever would keep it from doing so.
        """

    @hookspec
    def sublinalg_add_commands(self, app: Any) -> None:
        """Add commands to `app`, the `typer.Typer` behind the `sublinalg` command."""


def prepare_plot(path: Path) -> Callable[[Any], object]:
    """A plugin's function that draws a result into `path`; `InputError` if there can be none."""
    draw: Callable[[Any], object] | None = call("sublinalg_prepare_plot", path=path)
    if draw is None:
        raise InputError(f"No installed plugin draws plots. {install_hint(GROUP, 'plots')}")
    return draw


def connect(address: str, task: str) -> contextlib.AbstractContextManager[object]:
    """A plugin's context in which `task` runs on a cluster; `InputError` if there can be none."""
    context = call("sublinalg_connect", address=address, task=task)
    if context is None:
        raise InputError(f"No installed plugin reaches a cluster. {install_hint(GROUP, 'dask')}")
    return cast(contextlib.AbstractContextManager[object], context)


def add_commands(app: object) -> None:
    """Let every plugin add its commands to a command line's `typer.Typer`."""
    call("sublinalg_add_commands", app=app)
