"""The command's entry: its subcommands, messages and exit statuses."""

import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

import sublinalg as sla
from sublinalg_cli import _display, _flags, _plugins, _predict, _tasks

_MISSED, _BAD_INPUT, _CRASH = 1, 2, 3  # exit statuses


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sublinalg {sla.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Low-rank approximation, least squares and hierarchical solvers from few entries.

    Exit status: 0 done, 1 goal missed, 2 bad input, 3 internal error.
    """


def _tried(command: Callable[..., None]) -> Callable[..., None]:
    """Typer reads the flags of all commands at once, too late to tell whose are at fault."""
    trial = typer.Typer(add_completion=False)
    trial.command()(command)
    typer.main.get_command(trial)
    return command


def _build(wanted: str = "") -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    # A command that is named needs no other task's plugin.
    for name in [wanted] if wanted in (names := sla.registry.tasks.names()) else names:
        try:
            app.command(name)(_tried(_tasks.command(name)))
        except Exception as error:
            if name == wanted:
                raise sla.PluginError(f"The task {name!r} cannot be used: {error}") from error
            _display.complain("warning", f"The task {name!r} has no command: {error}")
    app.command()(_tasks.with_table_flags(_tasks.run))
    app.command()(_tasks.with_table_flags(_predict.predict))
    app.command()(_plugins.plugins)
    try:
        sla.hooks.add_commands(app)
    except Exception as error:  # noqa: BLE001 (a broken plugin must not take the command with it)
        _display.complain("warning", f"A plugin failed to add its commands: {error!r}")
    return app


def _flags_of(command: str) -> dict[str, str]:
    """For each option that this command has a flag for, the flag's name."""
    if command not in sla.registry.tasks.names():
        own = {key: key for key in ("interval", "level", "unseen") if command == "predict"}
        return _flags.TABLE_FLAGS | own if command in ("run", "predict") else {}
    task: Any = sla.registry.tasks.get(command)
    own = {key: argument.flag or key for key, argument in task.arguments.items()}
    common = ["check", "memory"] if task.methods is None else ["check", "memory", task.method_key]
    return _flags.TABLE_FLAGS | own | {key: key for key in common}


def main(arguments: list[str] | None = None) -> None:
    """Run the command on `arguments`, by default the process's own, and exit."""
    flags: dict[str, str] = {}

    def complain(label: str, message: object) -> None:
        _display.complain(label, _flags.with_flags(str(message), flags))

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        complain("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.simplefilter("always", sla.AccuracyWarning)
        warnings.simplefilter("default", sla.InputWarning)
        try:
            words = sys.argv[1:] if arguments is None else arguments
            app = _build(*words[:1])
            flags.update(_flags_of(words[0] if words else ""))
            app(args=arguments, prog_name="sublinalg")
        except (sla.InputError, sla.PluginError, OSError) as error:
            complain("error", error)
            sys.exit(_BAD_INPUT)
        except sla.AlgorithmFailure as error:
            complain("failure", error)
            sys.exit(_MISSED)
        except MemoryError as error:
            _display.complain("error", f"Out of memory ({error}). Lower the size or --memory.")
            sys.exit(_BAD_INPUT)
        except Exception:  # noqa: BLE001 (Python's own status, 1, would read as a missed tolerance)
            print(
                "\n".join(map(_display.plain, traceback.format_exc().splitlines())), file=sys.stderr
            )
            sys.exit(_CRASH)
