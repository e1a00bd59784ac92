"""`sublinalg compare` and `sublinalg reproduce`."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import sublinalg as sla
from sublinalg_studies._text import columns, counted, plain

if TYPE_CHECKING:
    from rich.progress import Progress

_Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
]
_Fresh = Annotated[bool, typer.Option("--fresh", help="Drop what the journal holds.")]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a table.")]


def compare(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file.")],
    output: Annotated[
        list[Path] | None,
        typer.Option(help="Save to a .csv or .json, or plot to a .png, .svg or .pdf. Repeatable."),
    ] = None,
    journal: Annotated[
        Path | None, typer.Option(help="Keeps finished trials; by default STUDY.journal.")
    ] = None,
    fresh: _Fresh = False,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
) -> None:
    """Compare stacks on a grid of inputs, ranks and seeds. Run it again to resume."""
    from sublinalg_studies._grid import File
    from sublinalg_studies._results import output_kind
    from sublinalg_studies._study import Study

    study = Study.from_toml(file)
    journal = journal or file.with_suffix(".journal")
    sources = [source for cell in study._cells for source in cell.problem.data.values()]
    in_use = [file, journal, *(source.path for source in sources if isinstance(source, File))]
    for path in output or []:
        output_kind(path)
        _require_free(path, in_use)
    name = plain(repr(str(journal)))
    try:
        with _progress(file.name):
            results = study.run(journal=journal, fresh=fresh, client=scheduler)
    except KeyboardInterrupt:
        again = "Run it again without --fresh" if fresh else "Run it again"
        print(f"note: Finished trials are in {name}. {again} to resume.", file=sys.stderr)
        raise
    if results.outdated:
        outdated = counted(results.outdated, "trial")
        print(f"note: The study has changed: left aside {outdated} in {name}.", file=sys.stderr)
    if results.reused:
        reused = counted(results.reused, "trial")
        print(f"note: Took {reused} from {name}; --fresh runs all again.", file=sys.stderr)
    text = json.dumps(results.to_dict(), allow_nan=False) if as_json else str(results)
    encoding = sys.stdout.encoding or "utf-8"  # a label may be beyond the terminal's
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    for path in output or []:
        results.save(path)
    if any(cell.failures or cell.missed for cell in results.cells):
        raise typer.Exit(1)


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TABLE]...", help="A name, the paper's label, or all."),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials for each figure; without a TABLE, of all.")
    ] = None,
    journal: Annotated[
        Path | None, typer.Option(help="Keep finished trials here, and resume from them.")
    ] = None,
    scheduler: _Scheduler = None,
    as_json: _Json = False,
) -> None:
    """Run tables of the paper beside its figures and the best possible, or list them."""
    from sublinalg_studies import _cluster, _paper
    from sublinalg_studies._results import FORMAT_VERSION

    if not names and trials is None:
        listing = [table.heading() for table in _paper.tables()]
        if as_json:
            print(json.dumps({"format_version": FORMAT_VERSION, "tables": listing}))
            return
        rows = [
            [str(entry[key]) for key in ("name", "label", "trials", "title")] for entry in listing
        ]
        print(*columns(["table", "label", ">trials", "contents"], rows), sep="\n")
        print("\nRun one with `sublinalg reproduce TABLE`, or all with `sublinalg reproduce all`.")
        return
    chosen = [
        table
        for name in names or ["all"]
        for table in (_paper.tables() if name == "all" else [_paper.find(name)])
    ]
    experiments = {table: table.prepare(trials) for table in chosen}
    finished = []
    with _cluster.connected(scheduler) as client:
        for table, run in experiments.items():
            with _progress(table.name):
                finished.append(run(journal, client))
            if not as_json:
                print("\n" * (len(finished) > 1) + str(finished[-1]), flush=True)
    if as_json:
        tables = [reproduction.to_dict() for reproduction in finished]
        print(json.dumps({"format_version": FORMAT_VERSION, "tables": tables}, allow_nan=False))
    if any(reproduction.faults for reproduction in finished):
        raise typer.Exit(1)


def _require_free(output: Path, in_use: list[Path]) -> None:
    target = Path(os.path.realpath(os.path.expanduser(output)))  # noqa: PTH111 (it never raises)
    if target in {path.expanduser().resolve() for path in in_use}:
        raise sla.InputError(f"The study reads {str(output)!r}. Choose another --output.")
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise sla.InputError(f"Cannot write {str(output)!r}. Name a file in a writable folder.")


class _Bar:
    def __init__(self, display: "Progress", title: str) -> None:
        self._display, self._task = display, display.add_task(plain(title), total=1)

    @sla.hooks.hookimpl
    def sublinalg_progress(self, event: sla.hooks.Progress) -> None:
        if event.stage == "study":
            self._display.update(self._task, completed=event.fraction)


@contextlib.contextmanager
def _progress(title: str) -> Iterator[None]:
    """A bar on standard error while the block runs, if that is a terminal."""
    from rich import console, progress

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=2,
    )
    shown = display if sys.stderr.isatty() else contextlib.nullcontext()
    # What a component prints must not get into the table or the JSON.
    with contextlib.redirect_stdout(sys.stderr), shown, sla.hooks.using(_Bar(display, title)):
        yield
