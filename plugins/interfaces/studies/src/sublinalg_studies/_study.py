"""`Study`: a grid of inputs, stacks, ranks and seeds."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import sublinalg as sla
from sublinalg_studies import _cluster
from sublinalg_studies._grid import Cell
from sublinalg_studies._journal import Journal, Keys
from sublinalg_studies._reading import Reader
from sublinalg_studies._results import Results
from sublinalg_studies._summary import summarize
from sublinalg_studies._trial import Batch, Job, Outcome


class Study:
    """Every stack on every input, at every rank, once for each seed.

    The keywords are the keys of a study file, and all are checked here. An input may also be
    anything that `sublinalg.as_matrix` takes, and a component may be an object.

    A trial is the run of `sublinalg.Stack` with that input, rank and seed. Judging it reads every
    entry, and the optimum takes a dense SVD; neither counts towards its time or its reads.
    """

    def __init__(
        self, *, inputs: Mapping[str, Any], stacks: Mapping[str, Any] | str, **keys: Any
    ) -> None:
        self._read({"inputs": inputs, "stacks": stacks, **keys}, Path())

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **changes: Any) -> "Study":
        """Read a study file, with `changes` in place of its keys. Paths are relative to it."""
        file, study = Path(path).expanduser(), cls.__new__(cls)
        try:
            study._read(sla.storage.read_toml(file) | changes, file.parent)
        except sla.InputError as error:
            raise sla.InputError(f"{os.fspath(path)}: {error}") from error
        return study

    def run(
        self,
        *,
        journal: str | os.PathLike[str] | None = None,
        fresh: bool = False,
        client: object = None,
    ) -> Results:
        """Run the trials. One that raises an exception is recorded as failed.

        Progress goes to the hook `sublinalg_progress`, as the stage "study".

        Args:
            journal: A file that keeps each trial as it succeeds. Those that it holds already are
                not run again, unless their data, options or components' modules have changed.
            fresh: Drop what the journal holds.
            client: A Dask `Client`, or a scheduler's address, to run the trials on its workers.
        """
        trials = [
            (cell, seed)
            for _, group in itertools.groupby(self._cells, lambda cell: cell.problem)
            for seed, cell in itertools.product(self._seeds, group)
        ]
        keys = [] if journal is None else list(itertools.starmap(Keys(), trials))
        with _cluster.connected(client) as cluster:
            book = None if journal is None else Journal(journal, fresh=fresh)
            kept = {} if book is None else book.outcomes
            done = {
                index: kept[key]
                for index, own in enumerate(keys)
                for key in own[::-1]
                if key in kept
            }
            reused, batches = len(done), _batches(trials, frozenset(done))
            if cluster is None:
                arrivals = (pair for batch in batches for pair in batch.outcomes())
            else:
                arrivals = _cluster.outcomes(cluster, batches)
            with contextlib.closing(arrivals):
                sla.hooks.notify(sla.hooks.Progress(stage="study", fraction=reused / len(trials)))
                for index, outcome in arrivals:
                    done[index] = outcome
                    if book is not None and outcome.failure is None:
                        book.record(keys[index][0], outcome)
                    fraction = len(done) / len(trials)
                    sla.hooks.notify(sla.hooks.Progress(stage="study", fraction=fraction))
        by_cell: dict[Cell, dict[int, Outcome]] = {cell: {} for cell in self._cells}
        for index, (cell, seed) in enumerate(trials):
            by_cell[cell][seed] = done[index]
        summaries = tuple(itertools.starmap(summarize, by_cell.items()))
        return Results(cells=summaries, reused=reused, outdated=len(set(kept).difference(*keys)))

    def __repr__(self) -> str:
        return f"<Study of {len(self._cells)} cells x {len(self._seeds)} seeds>"

    def _read(self, table: Mapping[str, Any], folder: Path) -> None:
        reader = Reader(table, folder)
        self._cells, self._seeds = reader.cells, reader.seeds


def _batches(trials: list[tuple[Cell, int]], done: frozenset[int]) -> Iterator[Batch]:
    waiting = ((index, *trial) for index, trial in enumerate(trials) if index not in done)
    for (problem, seed), group in itertools.groupby(waiting, lambda t: (t[1].problem, t[2])):
        jobs = tuple(Job.of(index, cell, seed) for index, cell, _ in group)
        yield Batch(problem, seed, jobs)
