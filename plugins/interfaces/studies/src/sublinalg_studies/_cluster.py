"""Running batches of trials on a Dask cluster."""

import contextlib
import queue
import warnings
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import Any, TypeAlias

import attrs

import sublinalg as sla
from sublinalg_studies._extras import require
from sublinalg_studies._grid import Problem
from sublinalg_studies._trial import Batch, Outcome

_CONNECTING_SECONDS = 10  # so that a wrong address is told soon
_IDLE_SECONDS = 15  # after which a result is taken to be lost with its worker
_Arrival: TypeAlias = tuple[int, Outcome]


@contextlib.contextmanager
def connected(client: object) -> Iterator[Any]:
    """The caller's client, or None, or one for a scheduler's address that is closed afterwards."""
    if client is None:
        yield None
        return
    distributed = require("distributed", "dask")
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise sla.InputError(f"Give a Dask Client or a scheduler's address, not {client!r}.")
    try:
        opened = distributed.Client(client, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise sla.InputError(
            f"Cannot reach a Dask scheduler at {client!r}: {error}. Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    with opened:
        yield opened


def _packed(value: object) -> bytes:
    """Opened inside the task, since a worker shuts down if it cannot import what a task names."""
    return bytes(require("distributed.protocol.pickle", "dask").dumps(value))


def _work(problem: bytes, seed: int, jobs: bytes) -> list[_Arrival]:
    unpack = require("distributed.protocol.pickle", "dask").loads
    return list(Batch(unpack(problem), seed, unpack(jobs)).outcomes())


def outcomes(client: Any, batches: Iterable[Batch]) -> Generator[_Arrival, None, None]:
    """The outcomes as they arrive.

    Dask blames a worker's death on every task that it had queued there. So what is lost is tried
    again trial by trial, and a trial counts as failed only if it is lost with no other running.
    """
    lost = yield from _round(client, batches)
    singles = [attrs.evolve(batch, jobs=(job,)) for batch, _ in lost for job in batch.jobs]
    for suspect, _ in (yield from _round(client, singles)):
        for _, error in (yield from _round(client, [suspect])):
            yield suspect.jobs[0].index, _failure(error)


def _failure(error: Exception) -> Outcome:
    if isinstance(error, require("distributed", "dask").KilledWorker):
        return Outcome(
            failure="KilledWorker: The worker's log may show a crash, or a lack of memory."
        )
    return Outcome.of_failure(error)


def _round(
    client: Any, batches: Iterable[Batch]
) -> Generator[_Arrival, None, list[tuple[Batch, Exception]]]:
    """Run the batches side by side, and return those that gave no outcomes, with the cause."""
    pending: dict[Any, Batch] = {}
    sent: dict[Problem, object] = {}
    lost = []
    try:
        for batch in batches:
            problem = batch.problem
            if problem not in sent:
                # Sent once, as a task: scattered data would be lost with the worker that holds it.
                sent[problem] = client.submit(bytes, _packed(problem), pure=False)
            jobs = _packed(batch.jobs)
            future = client.submit(_work, sent[problem], batch.seed, jobs, pure=False)
            pending[future] = batch
        for future in _as_they_end(client, pending):
            try:
                arrivals = future.result(timeout=_IDLE_SECONDS)  # it may be lost by now
            except Exception as error:
                if future.cancelled() or client.status != "running":
                    raise ConnectionError(
                        "The cluster dropped the study. Run it again to resume."
                    ) from error
                arrivals = []
                lost.append((pending[future], error))
            del pending[future]
            future.release()
            yield from arrivals
    finally:
        for future in pending:
            future.release()
    return lost


def _as_they_end(client: Any, futures: Collection[Any]) -> Iterator[Any]:
    """Dask waits for workers in silence. They may yet come, so this only warns of it."""
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    waiting, warned = len(futures), False
    while waiting:
        try:
            future = ended.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            if not warned and client.status == "running" and not client.nthreads():
                warned = True
                message = "The cluster has no workers. The study waits until you start one."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
        else:
            waiting -= 1
            yield future
