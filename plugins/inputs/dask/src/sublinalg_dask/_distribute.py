"""Handing files and functions to the workers, and connecting a command to a scheduler."""

import contextlib
import functools
import math
import os
import pickle
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import dask.array
import distributed
import distributed.comm.addressing
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_dask._function import Spread, pickled, require_agreement
from sublinalg_dask._plan import current_client

_CONNECTING_SECONDS = 5  # so that a wrong address is told soon
_CHUNK_BYTES = 2**25  # a task's work then outweighs its scheduling
_SMALL_FILE = 2**22  # entries; read here sooner than the workers are told of them


def distributed_matrix(source: Any, variable: str | None, chunks: Any) -> sla.Matrix:
    if current_client() is None:
        raise sla.InputError("There is no Dask client. Create a distributed.Client first.")
    if isinstance(source, dask.array.Array) and chunks is not None:
        source = source.rechunk(_chunks(sla.as_matrix(source), chunks)[: source.ndim])
    matrix = sla.as_matrix(source, variable=variable)
    if matrix.traits.remote:
        return matrix
    if _is_shared_file(matrix) and isinstance(source, str | os.PathLike):
        return _from_file(matrix, Path(source).expanduser(), variable, chunks)
    if not matrix.traits.computed:
        raise sla.InputError(
            "Only a function, or the path of a .npy, HDF5 or Zarr file, can be read on the "
            "workers. Pass this matrix as it is, or through dask.array.from_array."
        )
    if chunks is None:
        return sla.remote.with_evaluator(matrix, functools.partial(Spread, asked=True))
    plain, sizes = sla.remote.detached(matrix), _chunks(matrix, chunks)
    opener = functools.partial(pickle.loads, pickled(plain))
    require_agreement(plain, opener)
    return _as_array(matrix, opener, sizes)


def _is_shared_file(matrix: sla.Matrix) -> bool:
    """Sparse chunks would be made dense, and a table would be parsed whole for each chunk."""
    return matrix.traits.stored and not (matrix.traits.cheap_products or matrix.reading.is_table)


def _chunks(matrix: sla.Matrix, chunks: Any) -> Any:
    """The caller's, or whole chunks of the storage joined to a convenient size."""
    m, n = matrix.shape
    stored = round(matrix.share_read(1, n) * m), round(matrix.share_read(m, 1) * n)
    try:
        sizes = dask.array.core.normalize_chunks(
            "auto" if chunks is None else chunks, (m, n), _CHUNK_BYTES, matrix.dtype, stored
        )
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise sla.InputError(
            f"chunks={chunks!r} does not fit a {m} x {n} matrix ({error}). "
            "Give a pair such as (10000, -1)."
        ) from error
    return sizes


def _open(path: Path, variable: str | None, shape: tuple[int, int], dtype: Any) -> sla.Matrix:
    matrix = sla.as_matrix(path, variable=variable)
    if (matrix.shape, matrix.dtype) != (shape, dtype):
        raise sla.InputError(f"A worker sees another {str(path)!r}. Give all the same file.")
    return matrix


class _File:
    """Opened for each chunk, so that no worker keeps a handle, or chunks that it is done with."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def block(self, rows: Any, cols: Any, out: Array | None = None) -> Array:
        return _open(*self._arguments).block(rows, cols, out=out)


def _from_file(matrix: sla.Matrix, path: Path, variable: str | None, chunks: Any) -> sla.Matrix:
    opener: Any = functools.partial(_File, path.absolute(), variable, matrix.shape, matrix.dtype)
    sizes = _chunks(matrix, chunks)
    require_agreement(matrix, opener)
    return _as_array(matrix, opener, sizes)


def _read_chunk(source: sla.Matrix, rows: slice, cols: slice, dtype: Any) -> Array:
    shape = rows.stop - rows.start, cols.stop - cols.start
    return source.block(rows, cols, out=np.empty(shape, dtype))


def _call(opener: Callable[[], sla.Matrix]) -> sla.Matrix:
    return opener()


def _as_array(matrix: sla.Matrix, opener: Callable[[], sla.Matrix], chunks: Any) -> sla.Matrix:
    name = f"sublinalg_read-{uuid.uuid4().hex}"
    source, dtype = f"source-{name}", matrix.dtype
    graph: dict[Any, Any] = {source: Task(source, _call, DataNode(None, opener))}
    places = np.ndindex(*map(len, chunks))
    for place, spans in zip(places, dask.array.core.slices_from_chunks(chunks), strict=True):
        graph[name, *place] = Task((name, *place), _read_chunk, TaskRef(source), *spans, dtype)
    array = dask.array.Array(graph, name, chunks, meta=np.zeros((0, 0), dtype))
    labels: Any = {"row_labels": matrix.row_labels, "col_labels": matrix.col_labels}
    return sla.as_matrix(array).with_metadata(**labels, reading=matrix.reading)


class _FilesOnWorkers:
    @sla.hooks.hookimpl(wrapper=True)
    def sublinalg_open_matrix(
        self, source: object, variable: str | None
    ) -> Generator[None, sla.Matrix | None, sla.Matrix | None]:
        matrix = yield
        if matrix is None or not isinstance(source, Path) or current_client() is None:
            return matrix
        large = _is_shared_file(matrix) and math.prod(matrix.shape) > _SMALL_FILE
        return _from_file(matrix, source, variable, None) if large else matrix


def _require_usable(address: str) -> None:
    """A client that fails for any of these reasons hangs as it closes."""
    if not address.strip():
        raise ValueError("the address is empty")
    secure = distributed.comm.addressing.resolve_address(address).startswith(("tls:", "wss:"))
    if secure and distributed.Security().get_connection_args("client")["ssl_context"] is None:
        raise ValueError("Dask's configuration names no TLS certificates")


@contextlib.contextmanager
def connected(address: str, task: str) -> Iterator[None]:
    """Make the scheduler's client the current one, and have its workers read large lazy files."""
    try:
        _require_usable(address)
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise sla.InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    # Each small block would cost whole chunks.
    here = task in sla.registry.tasks.names() and getattr(
        sla.registry.tasks.get(task), "small_blocks", False
    )
    files = contextlib.nullcontext() if here else sla.hooks.using(_FilesOnWorkers())
    with client, client.as_current(), files:
        if not client.nthreads():
            warnings.warn(
                "The scheduler has no workers yet, and work that is sent will wait for one. "
                "Start some with `dask worker`.",
                RuntimeWarning,
                stacklevel=1,
            )
        yield
