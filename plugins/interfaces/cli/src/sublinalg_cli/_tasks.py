"""`sublinalg approximate`, `cur`, `lstsq`, `hierarchical` and `run`."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import sublinalg as sla
from sublinalg_cli import _arguments, _display

_Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A matrix file, or an input as name:key=value,... (gravity:n=100000).",
    ),
]
_OtherSource = Annotated[
    str | None, typer.Argument(metavar="[SOURCE]", help="Replaces the stack's own input.")
]
_Variable = Annotated[str | None, typer.Option(help="The array to take from the file SOURCE.")]
_SecondVariable = Annotated[
    str | None, typer.Option(help="Its array, in its own file or else in SOURCE.")
]
_Rank = Annotated[int | None, typer.Option(help="The largest rank to return.")]
_Tol = Annotated[float | None, typer.Option(help="The relative Frobenius error to reach.")]
_Check = Annotated[str, typer.Option(help="auto, sampled, full, none or another estimator.")]
_Algorithm = Annotated[str | None, typer.Option(help="An algorithm as name:key=value,...")]
_Seed = Annotated[int | None, typer.Option(min=0, help="Repeats a run, and its random input.")]
_Memory = Annotated[str | None, typer.Option(help="The memory budget, such as 2GiB.")]
_Output = Annotated[Path | None, typer.Option(help="Save the result here, for sublinalg.load.")]
_Plot = Annotated[Path | None, typer.Option(help="Draw the result into a .png, .svg or .pdf.")]
_Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on the Dask cluster at this address.")
]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a summary.")]


def command(task: str) -> Callable[..., None]:
    """The command for a task that has the arguments of `sublinalg.approximate`."""

    def run_task(
        source: _Source,
        variable: _Variable = None,
        rank: _Rank = None,
        tol: _Tol = None,
        value_tol: Annotated[
            float | None,
            typer.Option(help="The relative error of each singular value; with --rank, 1e-6."),
        ] = None,
        check: _Check = "auto",
        algorithm: _Algorithm = None,
        seed: _Seed = None,
        memory: _Memory = None,
        output: _Output = None,
        plot: _Plot = None,
        scheduler: _Scheduler = None,
        as_json: _Json = False,
    ) -> None:
        stack = sla.Stack(
            task,
            _arguments.source(source),
            variable=variable,
            rank=rank,
            tol=tol,
            value_tol=value_tol,
            algorithm=None if algorithm is None else _arguments.component(algorithm),
            check=_arguments.check(check),
            rng=seed,
            memory=memory,
        )
        _execute(stack, output, plot, scheduler, as_json)

    return run_task


def lstsq(
    source: _Source,
    variable: _Variable = None,
    rhs: Annotated[
        str | None, typer.Option(help="The right-hand sides, as a second SOURCE.")
    ] = None,
    rhs_variable: _SecondVariable = None,
    target: Annotated[
        str | None,
        typer.Option(help="Without --rhs, the column to fit, by name or index; else the last."),
    ] = None,
    tol: Annotated[
        float | None, typer.Option(help="Accept 1 + tol times the least residual.")
    ] = None,
    ridge: Annotated[float, typer.Option(help="The weight of the penalty norm(x)^2.")] = 0.0,
    check: _Check = "auto",
    solver: Annotated[str | None, typer.Option(help="A solver as name:key=value,...")] = None,
    seed: _Seed = None,
    memory: _Memory = None,
    output: _Output = None,
    plot: _Plot = None,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
) -> None:
    """Solve a least-squares problem, and check its residual."""
    stack = sla.Stack(
        "lstsq",
        _arguments.source(source),
        b=None if rhs is None else _arguments.source(rhs),
        variable=variable,
        b_variable=rhs_variable,
        target=target,
        tol=tol,
        ridge=ridge,
        solver=None if solver is None else _arguments.component(solver),
        check=_arguments.check(check),
        rng=seed,
        memory=memory,
    )
    _execute(stack, output, plot, scheduler, as_json)


def hierarchical(
    source: _Source,
    variable: _Variable = None,
    tol: _Tol = None,
    rank: Annotated[int | None, typer.Option(help="The largest rank of a block.")] = None,
    points: Annotated[
        str | None, typer.Option(help="A point for each row, as a second SOURCE.")
    ] = None,
    points_variable: _SecondVariable = None,
    check: _Check = "auto",
    compressor: Annotated[
        str | None, typer.Option(help="A compressor as name:key=value,...")
    ] = None,
    slogdet: Annotated[
        bool, typer.Option("--slogdet", help="Also factor it, and give the log determinant.")
    ] = False,
    seed: _Seed = None,
    memory: _Memory = None,
    output: _Output = None,
    plot: _Plot = None,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
) -> None:
    """Compress a square matrix to HSS form, and check its error."""
    stack = sla.Stack(
        "hierarchical",
        _arguments.source(source),
        variable=variable,
        points_variable=points_variable,
        points=None if points is None else _arguments.source(points),
        rank=rank,
        tol=tol,
        compressor=None if compressor is None else _arguments.component(compressor),
        check=_arguments.check(check),
        rng=seed,
        memory=memory,
    )
    _execute(stack, output, plot, scheduler, as_json, slogdet=slogdet)


def run(
    file: Annotated[Path, typer.Argument(metavar="STACK.toml", help="A stack file.")],
    source: _OtherSource = None,
    variable: _Variable = None,
    seed: _Seed = None,
    output: _Output = None,
    plot: _Plot = None,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
) -> None:
    """Run a stack file."""
    stack = sla.Stack.from_toml(file)
    changes: dict[str, Any] = {
        "input": source and _arguments.source(source),
        "variable": variable,
        "rng": seed,
    }
    stack = sla.Stack(**stack.to_dict() | {k: v for k, v in changes.items() if v is not None})
    _execute(stack, output, plot, scheduler, as_json, file)


def _execute(
    stack: sla.Stack,
    output: Path | None,
    plot: Path | None,
    scheduler: str | None,
    as_json: bool,
    *files_read: Path,
    slogdet: bool = False,
) -> None:
    settings = stack.to_dict()
    named = (settings.get(key) for key in ("input", "b", "points"))
    files_read += tuple(Path(source) for source in named if isinstance(source, str))
    if output is not None:
        _arguments.check_output(output, files_read)
    draw = None if plot is None else _arguments.plotter(plot, output, files_read)
    task = settings["task"]
    with (
        contextlib.nullcontext() if scheduler is None else sla.hooks.connect(scheduler, task),
        _display.progress_bar(None if task == "lstsq" else settings.get("tol")),
    ):
        start = time.perf_counter()
        result = stack.run()
        seconds = time.perf_counter() - start
        if output is not None:
            sla.hooks.notify(sla.hooks.Progress(stage="saving"))
            result.save(output)
        if draw is not None:
            draw(result)
        determinant = result.slogdet() if slogdet else None
    if as_json:
        print(_display.as_json(result, seconds, determinant))
    else:
        _display.show(_display.summary(result, seconds, output, determinant))
    if result.report.converged is False:
        raise typer.Exit(1)
