"""`plot`, and the hook behind `--plot`. Every run loads this module, so it imports little."""

import functools
import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sublinalg as sla

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def plot(
    result: sla.results.Result,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
) -> "Figure":
    """A figure of `result`, which pyplot knows nothing of. It reads no entry of the matrix.

    It shows a `LowRank`'s spectrum and error, a `Hierarchical`'s ranks, a `Solution`'s
    coefficients, and any other result's `charts` or else the lists of numbers in its `summary`;
    and the map of the entries read, unless all were read alike or the result was loaded.

    Args:
        result: What a task or `sublinalg.load` returned.
        path: A .png, .svg or .pdf file to write, atomically.
        title: Plain text, in place of the name of the result's input.
    """
    if not isinstance(result, sla.results.Result):
        raise sla.InputError(
            f"Cannot plot a {type(result).__name__}. Give the result of a task, such as cur."
        )
    kind = None if path is None else _format(path)
    _require_matplotlib()
    from sublinalg_plots._figure import figure_of

    figure = figure_of(result, title)
    if path is not None:
        with sla.storage.replacing(path) as file:
            figure.savefig(file, format=kind)
    return figure


@sla.hooks.hookimpl(trylast=True)  # so that other plugins can add formats
def sublinalg_prepare_plot(path: Path) -> Callable[[Any], object]:
    _format(path)
    _require_matplotlib()
    return functools.partial(plot, path=path)


def _format(path: object) -> str:
    kind = Path(path).suffix[1:].lower() if isinstance(path, str | os.PathLike) else None
    if kind not in _FORMATS:
        raise sla.InputError(
            f"Cannot draw into {str(path)!r}. Name a file that ends in .png, .svg or .pdf."
        )
    return str(kind)


def _require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise sla.InputError(
            f"Plots need matplotlib ({error}), which is the extra 'plot': "
            "run `pip install '.[plot]'` in a checkout of sublinalg."
        ) from error
