"""The pluggy hooks: foreign sources, faster products, clusters, progress, plots and commands.

A plugin is a module or object whose functions are marked with `hookimpl`. It is found through
the entry-point group `sublinalg`, or is active for the length of a `with using(plugin)` block.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import pluggy

from sublinalg import _discovery
from sublinalg._errors import InputError, PluginError
from sublinalg._first_party import install_hint
from sublinalg._types import Array

if TYPE_CHECKING:
    from sublinalg._backend import Evaluator
    from sublinalg._matrix import Matrix

__all__ = ["Progress", "add_commands", "connect", "hookimpl", "notify", "prepare_plot", "using"]

_GROUP = "sublinalg"
_hookspec = pluggy.HookspecMarker(_GROUP)
hookimpl = pluggy.HookimplMarker(_GROUP)


@attrs.frozen(kw_only=True)
class Progress:
    """Where a run stands. Fields that a stage does not know are None."""

    stage: str
    fraction: float | None = None
    """The part of this stage that is done, from 0 to 1."""
    rank: int | None = None
    error: float | None = None
    """The algorithm's own running estimate of the relative error."""


class _Specifications:
    @_hookspec(firstresult=True)
    def sublinalg_open_matrix(self, source: object, variable: str | None) -> "Matrix | None":
        """Open a `pathlib.Path` or a foreign array, or return None to leave it to others.

        `variable` names one of a file's arrays. A plugin whose files hold one may leave it out.
        """

    @_hookspec(firstresult=True)
    def sublinalg_multiply(self, a: Any, x: Array, entries: int) -> Array | None:
        """`a @ x` in a new array of the dtype of `x`, or None to leave it to SciPy.

        `a` is a CSR or CSC array, or a panel of a dense one; all of it holds `entries` numbers.
        Any inf or NaN must spread to the product.
        """

    @_hookspec(firstresult=True)
    def sublinalg_multiply_gram(self, a: Any, x: Array) -> Array | None:
        """Likewise `a^H (a x)`, for a CSR or CSC array. It may be more precise than `x`."""

    @_hookspec(firstresult=True)
    def sublinalg_iterating(self, a: Any) -> contextlib.AbstractContextManager[object] | None:
        """Before many products with `a`: a context that holds BLAS to one thread, or None."""

    @_hookspec(firstresult=True)
    def sublinalg_evaluator(self) -> "Callable[[Matrix], Evaluator] | None":
        """Before a task reads a function: what `remote.with_evaluator` takes, or None to pass."""

    @_hookspec(firstresult=True)
    def sublinalg_connect(
        self, address: str, task: str
    ) -> contextlib.AbstractContextManager[object] | None:
        """A context in which `task` runs on the cluster at `address`, or None to pass."""

    @_hookspec
    def sublinalg_progress(self, event: Progress) -> None:
        """Observe a run. Called between its steps, on the thread that runs it."""

    @_hookspec(firstresult=True)
    def sublinalg_prepare_plot(self, path: Path) -> Callable[[Any], object] | None:
        """Before a run: a function that will draw its result into `path`, or None to pass.

        Raise `InputError` now for whatever would keep it from doing so.
        """

    @_hookspec
    def sublinalg_add_commands(self, app: Any) -> None:
        """Add commands to `app`, the `typer.Typer` behind the `sublinalg` command."""


def _register(manager: pluggy.PluginManager, plugin: object, name: str | None = None) -> None:
    if manager.is_registered(plugin):
        raise PluginError(f"The plugin {plugin!r} is in use already. Add it only once.")
    try:
        manager.register(plugin, name)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        manager.unregister(plugin)
        raise PluginError(f"The plugin {name or plugin!r} has a wrong hook: {error}") from error


@functools.cache
def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager(_GROUP)
    manager.add_hookspecs(_Specifications)
    # pluggy's own loader would let one broken plugin stop all, and would hide conflicts.
    for name, entries in _discovery.discover(_GROUP).items():
        try:
            _register(manager, _discovery.load(entries), name)
        except PluginError as error:
            warnings.warn(f"{error} Continuing without it.", RuntimeWarning, stacklevel=2)
    return manager


@contextlib.contextmanager
def using(plugin: object) -> Iterator[None]:
    """Activate `plugin`'s hooks, for the whole process, until the block ends."""
    manager = _manager()
    _register(manager, plugin)
    try:
        yield
    finally:
        manager.unregister(plugin)


def notify(event: Progress) -> None:
    """Tell the observers of `event`. Call it between steps, never inside a numerical loop."""
    _manager().hook.sublinalg_progress(event=event)


def prepare_plot(path: Path) -> Callable[[Any], object]:
    """A plugin's function that draws a result into `path`; `InputError` if there can be none."""
    draw: Callable[[Any], object] | None = _manager().hook.sublinalg_prepare_plot(path=path)
    if draw is None:
        raise InputError(f"No installed plugin draws plots. {install_hint('hooks', 'plots')}")
    return draw


def connect(address: str, task: str) -> contextlib.AbstractContextManager[object]:
    """A plugin's context in which `task` runs on a cluster; `InputError` if there can be none."""
    hook = _manager().hook.sublinalg_connect
    context: contextlib.AbstractContextManager[object] | None = hook(address=address, task=task)
    if context is None:
        raise InputError(f"No installed plugin reaches a cluster. {install_hint('hooks', 'dask')}")
    return context


def add_commands(app: object) -> None:
    """Let every plugin add its commands to a command line's `typer.Typer`."""
    _manager().hook.sublinalg_add_commands(app=app)
