"""A command for each registered task, and `sublinalg run`."""

import contextlib
import inspect
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import sublinalg as sla
from sublinalg_cli import _arguments, _display, _tables

_Source = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE",
        help="A matrix file, the files of one table, or an input as name:key=value,... "
        "(gravity:n=100000).",
    ),
]
_OtherSource = Annotated[
    str | None, typer.Argument(metavar="[SOURCE]", help="Replaces the stack's own input.")
]
_Variable = Annotated[str | None, typer.Option(help="The array to take from the file SOURCE.")]
_Check = Annotated[str, typer.Option(help="auto, sampled, full, none or another estimator.")]
_Seed = Annotated[int | None, typer.Option(min=0, help="Repeats a run, and its random input.")]
_Memory = Annotated[str | None, typer.Option(help="The memory budget, such as 2GiB.")]
_Output = Annotated[
    Path | None, typer.Option("--output", help="Save the result here, for sublinalg.load.")
]
_Plot = Annotated[
    Path | None, typer.Option("--plot", help="Draw the result into a .png, .svg or .pdf.")
]
_Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Work on the Dask cluster at this address."
    ),
]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a summary.")]
_READ_OPTIONS: dict[str, Any] = {
    "header": Annotated[
        bool | None,
        typer.Option(
            "--header/--no-header",
            help="Whether a table's first row names its columns.",
            show_default=False,
        ),
    ],
    "row_labels": Annotated[
        bool | None,
        typer.Option(
            "--row-labels/--no-row-labels",
            help="Whether its first column names its rows.",
            show_default=False,
        ),
    ],
    "columns": Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The columns to take, by name or index.")
    ],
    "drop": Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The columns to leave out.")
    ],
    "categorical": Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns of categories, to become indicators."),
    ],
    "missing": Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="For a missing entry: drop its row, or in pca and approximate, estimate.",
        ),
    ],
    "missing_values": Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Numbers and words that stand for a missing entry."),
    ],
    "skip_lines": Annotated[
        int | None, typer.Option(metavar="N", help="The lines to pass over at the top of a table.")
    ],
    "comment": Annotated[
        str | None, typer.Option(help="What starts a line of comment, such as %.")
    ],
    "encoding": Annotated[str | None, typer.Option(help="That of a text table, such as cp1252.")],
}
_Slogdet = Annotated[
    bool, typer.Option("--slogdet", help="Also factor it, and give the log determinant.")
]
_FROM_TEXT: dict[object, Callable[[str], object]] = {
    sla.Matrix: _arguments.source,
    list: lambda text: [name.strip() for name in text.split(",")],
}


def command(name: str) -> Callable[..., None]:
    """The command for a task, with a flag for each of its arguments."""
    task: Any = sla.registry.tasks.get(name)

    def run_task(source: list[str], *, seed: int | None, check: str, **given: Any) -> None:
        how = {
            key: given.pop(f"_{key}", False)
            for key in ("output", "plot", "scheduler", "as_json", "slogdet")
        }
        asked = {table: given.pop(f"_table_{table}") for table in _tables_of(task)}
        how["tables"] = {table: path for table, path in asked.items() if path is not None}
        for key, argument in task.arguments.items():
            if given[key] is not None and argument.type in _FROM_TEXT:
                if argument.names_column and not _arguments.is_stored(given[key]):
                    continue
                given[key] = _FROM_TEXT[argument.type](given[key])
        if given.get(task.method_key) is not None:
            given[task.method_key] = _arguments.component(given[task.method_key])
        data = _arguments.source(source[0]) if len(source) == 1 else source
        stack = sla.Stack(name, data, check=_arguments.check(check), rng=seed, **given)
        _execute(stack, **how)

    _sign(run_task, _parameters(task))
    run_task.__doc__ = (inspect.getdoc(task) or "").partition("\n")[0]
    return run_task


def _tables_of(task: Any) -> dict[str, str]:
    try:
        return dict(getattr(task.result, "tables", {}))
    except (TypeError, ValueError):
        raise sla.PluginError(
            "Its result's `tables` must map each name to a description."
        ) from None


def _sign(function: Callable[..., None], parameters: Iterable[tuple[str, Any, object]]) -> None:
    """Give a function of `**keywords` the signature from which typer makes its flags."""
    listed = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for key, kind, default in parameters
    ]
    vars(function)["__signature__"] = inspect.Signature(listed)
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in listed}


def _option(kind: Any, flag: str, text: str, default: object = None) -> Any:
    flag = flag.replace("_", "-")
    names = f"--{flag}/--no-{flag}" if kind is bool else f"--{flag}"
    text = text if default is None else f"{text} By default {default}."
    return Annotated[kind | None, typer.Option(names, help=text, show_default=False)]


def _parameters(task: Any) -> Iterator[tuple[str, Any, object]]:
    """Each one's name, type and default. Those that are the command's own start with "_"."""
    yield "source", _Source, inspect.Parameter.empty
    yield "variable", _Variable, None
    yield from ((key, kind, None) for key, kind in _READ_OPTIONS.items())
    for key, argument in task.arguments.items():
        flag, kind = argument.flag or key, str if argument.type in _FROM_TEXT else argument.type
        yield key, _option(kind, flag, argument.help, argument.default), None
        if argument.type is sla.Matrix:
            text = "Its array, in its own file or else in SOURCE."
            yield f"{key}_variable", _option(str, f"{flag}-variable", text), None
    yield "check", _Check, "auto"
    if task.methods is not None:
        key = task.method_key
        yield key, _option(str, key, f"The {key}, as name:key=value,..."), None
    if hasattr(task.result, "slogdet"):
        yield "_slogdet", _Slogdet, False
    for table, what in _tables_of(task).items():
        kinds = ".csv, .parquet or .nc" if hasattr(task.result, "to_xarray") else ".csv or .parquet"
        yield f"_table_{table}", _option(Path, table, f"Write {what} to a {kinds}."), None
    yield from (("seed", _Seed, None), ("memory", _Memory, None), ("_output", _Output, None))
    yield from (
        ("_plot", _Plot, None),
        ("_scheduler", _Scheduler, None),
        ("_as_json", _Json, False),
    )


def run(
    file: Annotated[Path, typer.Argument(metavar="STACK.toml", help="A stack file.")],
    source: _OtherSource = None,
    variable: _Variable = None,
    seed: _Seed = None,
    output: _Output = None,
    plot: _Plot = None,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
    **reading: Any,
) -> None:
    """Run a stack file."""
    stack = sla.Stack.from_toml(file)
    changes: dict[str, Any] = {
        "input": source and _arguments.source(source),
        "variable": variable,
        "rng": seed,
        **reading,
    }
    stack = sla.Stack(**stack.to_dict() | {k: v for k, v in changes.items() if v is not None})
    _execute(stack, output, plot, scheduler, as_json, file)


def with_table_flags(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command that ends in `**reading` a flag for each of the options for tables."""
    own = inspect.signature(function).parameters.values()
    listed = [(p.name, p.annotation, p.default) for p in own if p.kind is not p.VAR_KEYWORD]
    if len(listed) < len(own):
        _sign(function, [*listed, *((key, kind, None) for key, kind in _READ_OPTIONS.items())])
    return function


def _execute(
    stack: sla.Stack,
    output: Path | None,
    plot: Path | None,
    scheduler: str | None,
    as_json: bool,
    *files_read: Path,
    slogdet: bool = False,
    tables: dict[str, Path] | None = None,
) -> None:
    settings = stack.to_dict()
    task: Any = sla.registry.tasks.get(settings["task"])
    data = (key for key, argument in task.arguments.items() if argument.type is sla.Matrix)
    named = (settings.get(key) for key in ("input", *data))
    sources = (one for value in named for one in (value if isinstance(value, list) else [value]))
    paths = (Path(source) for source in sources if isinstance(source, str))
    files_read += tuple(filter(Path.is_absolute, paths))  # the others are columns' names
    tables = tables or {}
    _arguments.check_outputs({"output": output, "plot": plot, **tables}, files_read)
    draw = None if plot is None else sla.hooks.prepare_plot(plot)
    writers = [_tables.result_writer(path, task.result, table) for table, path in tables.items()]
    with (
        contextlib.nullcontext()
        if scheduler is None
        else sla.hooks.connect(scheduler, settings["task"]),
        _display.progress_bar(settings.get("tol")),
    ):
        start = time.perf_counter()
        result = stack.run()
        seconds = time.perf_counter() - start
        if output is not None:
            sla.hooks.notify(sla.hooks.Progress(stage="saving"))
            result.save(output)
        for write in writers:
            write(result)
        if draw is not None:
            draw(result)
        determinant = result.slogdet() if slogdet else None
    if as_json:
        print(_display.as_json(result, seconds, determinant))
    else:
        _display.show(_display.summary(result, seconds, output, determinant))
    if result.report.converged is False:
        raise typer.Exit(1)
