"""`Results`: what a study found, as a table, as data and as a plot."""

import csv
import html
import io
import json
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

import sublinalg as sla
from sublinalg_studies import _plot
from sublinalg_studies._extras import require
from sublinalg_studies._summary import QUANTITIES, Summary
from sublinalg_studies._text import columns, counted, figure, inert, measure_name, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_PICTURES = (".png", ".svg", ".pdf")
_MOST_FAILURES_SHOWN = 10  # so that the table stays on the screen


@attrs.frozen(kw_only=True, repr=False)
class Results:
    """What `Study.run` found. Printing it gives the table."""

    cells: tuple[Summary, ...]
    """For each input, rank and stack: `Statistics` of the `error`, `optimum`, `ratio`,
    `rank_found`, `entries_read` and `seconds`; `failures` and `missed`; and the `trials`."""
    reused: int
    """The trials that came from the journal."""
    outdated: int
    """The trials in the journal that this study, as it now is, does not have."""

    def cell(self, input: str, stack: str, rank: int | None = None) -> Summary:
        """The cell with these labels. `rank` may be left out if there is only one."""
        found = [
            cell
            for cell in self.cells
            if (cell.input, cell.stack) == (input, stack) and rank in (None, cell.rank)
        ]
        if len(found) != 1:
            raise sla.InputError(
                f"{len(found)} cells have the input {input!r}, the stack {stack!r} and "
                f"{'any rank' if rank is None else f'rank {rank}'}. Name one as the table does."
            )
        return found[0]

    def rows(self) -> list[dict[str, Any]]:
        """A flat mapping for each cell, as in the CSV file; `pandas.DataFrame` takes the list."""
        return [
            {"input": cell.input, "stack": cell.stack, "rank": cell.rank, "measure": cell.measure}
            | {"trials": len(cell.trials), "failures": cell.failures, "missed": cell.missed}
            | {"entries": cell.entries}
            | {
                f"{quantity}_{name}": value
                for quantity in QUANTITIES
                for name, value in attrs.asdict(getattr(cell, quantity)).items()
            }
            for cell in self.cells
        ]

    def to_dict(self) -> dict[str, Any]:
        """The cells and every single trial, as plain JSON data."""
        trials = [
            {"input": cell.input, "stack": cell.stack, "rank": cell.rank, "seed": seed}
            | attrs.asdict(outcome)
            | {"ratio": outcome.ratio}
            for cell in self.cells
            for seed, outcome in cell.trials.items()
        ]
        return {"format_version": FORMAT_VERSION, "cells": self.rows(), "trials": trials}

    def plot(self) -> "Figure":
        """Median error against median entries read, with a panel for each input."""
        return _plot.draw(self.cells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv or .json file, or the plot as .png, .svg or .pdf, atomically."""
        suffix = output_kind(path)
        with sla.storage.replacing(path) as file:
            if suffix in _PICTURES:
                self.plot().savefig(file, format=suffix[1:], dpi=150)
            elif suffix == ".json":
                file.write(json.dumps(self.to_dict(), allow_nan=False).encode() + b"\n")
            else:
                file.write(_csv(self.rows()).encode())

    def __str__(self) -> str:
        measures = sorted({cell.measure for cell in self.cells})
        headings = ["input", ">rank", "stack", "measure", ">found", ">mean", ">std", ">median"]
        headings += [">ratio", ">entries read", ">share", ">seconds", ">failed", ">missed"]
        rows = [_line(cell, mixed=len(measures) > 1) for cell in self.cells]
        legend = (
            f"Relative {' or '.join(map(measure_name, measures))} error over "
            f"{counted(len(self.cells[0].trials), 'seed')}. Its ratio to the optimum, the reads "
            "and the time are medians."
        )
        return "\n".join([*columns(headings, rows), "", legend, *failure_lines(self.cells)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def output_kind(path: str | os.PathLike[str]) -> str:
    """The suffix, if it is one that can be written here."""
    suffix = Path(path).suffix.lower()
    if suffix in _PICTURES:
        require("matplotlib", "plot")
    elif suffix not in (".csv", ".json"):
        raise sla.InputError(
            f"Cannot tell what to write to {os.fspath(path)!r}. End the name with .csv, .json, "
            f"{', '.join(_PICTURES)}."
        )
    return suffix


def failure_lines(cells: Iterable[Summary]) -> list[str]:
    """The first failure of each cell, and how often it met that kind."""
    lines = []
    for cell in cells:
        failed = {seed: trial.failure for seed, trial in cell.trials.items() if trial.failure}
        kinds = Counter(message.partition(":")[0] for message in failed.values())
        for kind, count in kinds.items():
            seed = next(seed for seed, message in failed.items() if message.startswith(f"{kind}:"))
            rank = "" if cell.rank is None else f" at rank {cell.rank}"
            lines.append(
                plain(
                    f"{cell.stack} on {cell.input}{rank} failed in {counted(count, 'trial')}, "
                    f"first at seed {seed}: {failed[seed]}"
                )
            )
    hidden = len(lines) - _MOST_FAILURES_SHOWN
    return [*lines[:_MOST_FAILURES_SHOWN], f"... and {hidden} more."] if hidden > 0 else lines


def _line(cell: Summary, *, mixed: bool) -> list[str]:
    read, found, ratio = cell.entries_read.median, cell.rank_found.median, cell.ratio.median
    return [
        cell.input,
        figure(cell.rank, "d"),
        cell.stack,
        cell.measure if mixed else "",
        "" if found in (None, cell.rank) else f"{found:g}",
        *(figure(value, ".2e") for value in attrs.astuple(cell.error)),
        figure(ratio, ".3f" if (ratio or 0) < 100 else ".1e"),
        figure(read, ",.0f"),
        "-" if read is None or not cell.entries else f"{read / cell.entries:.1%}",
        figure(cell.seconds.median, ".3f"),
        str(cell.failures),
        str(cell.missed or ""),
    ]


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["format_version", *rows[0]])
    for row in rows:
        fields = (inert(value) if isinstance(value, str) else value for value in row.values())
        writer.writerow([FORMAT_VERSION, *fields])
    return text.getvalue()
