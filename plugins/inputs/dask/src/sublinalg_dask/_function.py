"""Evaluating a function-defined matrix across the workers."""

import contextlib
import math
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

import sublinalg as sla
from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_dask._passes import total
from sublinalg_dask._plan import Plan, current_client

# Unasked, work is sent only where it outweighs a round trip, and an entry outweighs its transfer.
_LEAST_SECONDS, _LEAST_ENTRY_SECONDS = 0.1, 2e-7
_PILOT_SECONDS, _TASK_SECONDS, _LONGEST_SECONDS = 0.02, 0.05, 2.0  # scheduling takes about 1 ms
_TASKS_PER_THREAD = 4  # so that a slow task does not leave the other threads idle
_TASK_ENTRIES, _MOST_TASKS = 2**22, 2**14  # 32 MiB to send back; a graph that is quick to submit
_LARGEST_UNASKED = 2**28  # bytes of a pickled function

_ONE_THREAD = threading.Lock()


def pickled(matrix: sla.Matrix) -> bytes:
    try:
        return bytes(cloudpickle.dumps(matrix))
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise sla.InputError(
            f"The function cannot be pickled for the workers ({error}). Open files, locks and "
            "connections inside it, or define it in a module that the workers can import."
        ) from error


def _read(matrix: sla.Matrix, rows: Any, cols: Any) -> Array:
    return matrix.block(rows, cols)


def require_agreement(local: sla.Matrix, opener: Callable[..., sla.Matrix], *arguments: Any) -> Any:
    """Compare the corners of `local` with a worker's `opener(*arguments)`, and keep that there."""
    rows, cols = (np.unique([0, size - 1]) for size in local.shape)
    expected, plan = local.block(rows, cols), Plan("reaching the workers")
    opened = plan.add(opener, *arguments)
    try:
        (found,), (kept,) = plan.run([plan.add(_read, opened, rows, cols)], [opened])
    except ConnectionError:
        raise
    except Exception as error:  # it worked here, so whatever failed is the worker's setting
        raise sla.InputError(
            f"A worker cannot read the matrix ({type(error).__name__}: {error}). Give the "
            "workers the same files and packages as this machine."
        ) from error
    if linalg.norm(found - expected) > math.sqrt(np.finfo(local.dtype).eps) * linalg.norm(expected):
        raise sla.InputError(
            "A worker gets other entries than this process does. Give the workers the same "
            "files, and let a function depend on nothing but its arguments and what it encloses."
        )
    return kept


def _timed(matrix: sla.Matrix, work: Callable[..., Array], *rest: Any) -> tuple[Array, float]:
    began = time.perf_counter()
    return work(matrix, *rest), time.perf_counter() - began


def _evaluate(exclusive: bool, *arguments: Any) -> tuple[Array, float]:
    with _ONE_THREAD if exclusive else contextlib.nullcontext():
        return _timed(*arguments)


def _stack(matrix: sla.Matrix, rows: Array, cols: Array) -> Array:
    return matrix.blocks(rows, cols)


def _multiply(matrix: sla.Matrix, rows: slice, cols: slice, x: Array, adjoint: bool) -> Array:
    part = sla.Matrix.from_function(
        lambda down, across: matrix.block(rows.start + down, cols.start + across),
        (rows.stop - rows.start, cols.stop - cols.start),
        dtype=matrix.dtype,
    )
    return part.rmatmat(x) if adjoint else part.matmat(x)


def _part(indices: Array | slice, piece: slice) -> Array | slice:
    if isinstance(indices, slice):
        return slice(indices.start + piece.start, indices.start + piece.stop)
    return indices[piece]


class Spread:
    """A `remote.Evaluator` that cuts each request along its longer side, a task to a piece.

    If not `asked`, it times the function here first, sends only what is costly, calls it from one
    thread of a worker at a time as `Matrix.from_function` promises, and stays here with a warning
    where the workers cannot stand in.
    """

    def __init__(self, matrix: sla.Matrix, *, asked: bool) -> None:
        self._matrix, self._asked = matrix, asked
        self._seconds, self._entries = 0.0, 0
        self._held: Any = None
        self._refused = False
        if asked:
            self._send()

    def block(self, rows: Array | slice, cols: Array | slice, out: Array) -> None:
        tall = out.shape[0] >= out.shape[1]

        def call(piece: slice) -> tuple[Any, ...]:
            return (_read, _part(rows, piece), cols) if tall else (_read, rows, _part(cols, piece))

        for piece, values in self._map(call, max(out.shape), min(out.shape)):
            out[(piece, slice(None)) if tall else (slice(None), piece)] = values

    def blocks(self, rows: Array, cols: Array) -> Array:
        size = rows.shape[1] * cols.shape[1]
        parts = self._map(lambda piece: (_stack, rows[piece], cols[piece]), len(rows), size)
        return np.concatenate([values for _, values in parts])

    def product(self, x: Array, adjoint: bool) -> Array:
        m, n = self._matrix.shape
        summed = (m >= n) == adjoint

        def call(piece: slice) -> tuple[Any, ...]:
            where = (piece, slice(0, n)) if m >= n else (slice(0, m), piece)
            return _multiply, *where, x[piece] if summed else x, adjoint

        parts = [values for _, values in self._map(call, max(m, n), min(m, n), returned=False)]
        return np.asfortranarray(total(*parts) if summed else np.vstack(parts))

    def _map(
        self, call: Callable[[slice], tuple[Any, ...]], size: int, width: int, returned: bool = True
    ) -> list[tuple[slice, Array]]:
        """The results for pieces that cover `size` rows of `width` entries each."""
        results: list[tuple[slice, Array]] = []

        def record(piece: slice, values: Array, seconds: float) -> None:
            results.append((piece, values))
            self._seconds += seconds
            self._entries += (piece.stop - piece.start) * width

        start = 0
        while start < size and not self._sends((size - start) * width):
            # Until its cost is known, no piece is much more than 4 times what was timed so far.
            known = self._seconds >= _PILOT_SECONDS or self._asked
            stop = size if known else min(start + 1 + 4 * self._entries // width, size)
            record(slice(start, stop), *_timed(self._matrix, *call(slice(start, stop))))
            start = stop
        if start < size:
            count = self._tasks((size - start) * width, returned)
            edges = np.unique(np.linspace(start, size, count + 1).round().astype(int)).tolist()
            pieces, plan = list(map(slice, edges, edges[1:])), Plan("evaluating")
            tasks = [plan.add(_evaluate, not self._asked, self._held, *call(p)) for p in pieces]
            for piece, result in zip(pieces, plan.run(tasks)[0], strict=True):
                record(piece, *result)
        return results

    def _sends(self, entries: int) -> bool:
        client = current_client()
        if client is None or self._refused:
            return False
        if not self._asked:
            each = self._seconds / max(self._entries, 1)
            costly = each >= _LEAST_ENTRY_SECONDS and each * entries >= _LEAST_SECONDS
            if self._seconds < _PILOT_SECONDS or not costly or not client.nthreads():
                return False
        if self._held is None or self._held.client is not client:
            try:
                self._send()
            except sla.InputError as error:
                if self._asked:
                    raise
                self._refused = True
                warnings.warn(
                    f"{error} It is evaluated here instead.", RuntimeWarning, stacklevel=2
                )
        return not self._refused

    def _send(self) -> None:
        data = pickled(self._matrix)
        if not self._asked and len(data) > _LARGEST_UNASKED:
            raise sla.InputError(
                "The function encloses over 256 MiB. To send it to the workers all the same, "
                "use sublinalg_dask.distribute."
            )
        # These bytes come from this very process; Dask sends every task in the same way.
        self._held = require_agreement(self._matrix, pickle.loads, data)

    def _tasks(self, entries: int, returned: bool) -> int:
        threads = max(sum(self._held.client.nthreads().values()), 1)
        seconds = self._seconds / max(self._entries, 1) * entries
        rounds = max(int(seconds / _TASK_SECONDS / threads), 1) if seconds else _TASKS_PER_THREAD
        # An interrupt cannot stop a task that has begun, so none is long.
        brief = max(seconds / _LONGEST_SECONDS, entries / _TASK_ENTRIES / (1 if returned else 16))
        rounds = max(min(rounds, _TASKS_PER_THREAD), math.ceil(min(brief, _MOST_TASKS) / threads))
        return int(rounds * threads)
