"""The plugin's entries. Every run loads this module, so it imports Dask only once that is used."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import sublinalg as sla


def distribute(A: object, *, variable: str | None = None, chunks: Any = None) -> sla.Matrix:
    """`A` as a matrix that the workers of the current Dask `Client` read or compute.

    Args:
        A: A function-defined `Matrix`, which is then evaluated on the workers whatever it costs,
            and by all their threads at once. Or the path of a `.npy`, HDF5 or Zarr file, which
            every worker must see under that name. Or a Dask array.
        variable: The array to take from a file that holds several.
        chunks: As `dask.array` takes them. With these, a function is treated as a Dask array is:
            it is evaluated a whole chunk at a time, and a tall factor can stay on the workers.

    Raises:
        InputError: There is no client, the function cannot be pickled, or a worker does not get
            the entries that this process gets.
    """
    _require_dask()
    from sublinalg_dask._distribute import distributed_matrix

    return distributed_matrix(A, variable, chunks)


@sla.hooks.hookimpl
def sublinalg_open_matrix(source: object) -> sla.Matrix | None:
    arrays = sys.modules.get("dask.array")
    if arrays is None or not isinstance(source, arrays.Array):
        return None
    from sublinalg_dask._backend import ArrayBackend

    if source.ndim <= 2 or not source.size > 0:
        return sla.remote.from_backend(ArrayBackend(source))
    whole = source.rechunk(dict.fromkeys(range(2, source.ndim), -1))
    matrix = sla.remote.from_backend(ArrayBackend(whole.reshape(len(source), -1)))
    return matrix.with_metadata(reading=sla.protocols.Reading(shape=source.shape))


@sla.hooks.hookimpl(trylast=True)
def sublinalg_evaluator() -> Callable[[sla.Matrix], sla.remote.Evaluator] | None:
    if "distributed" not in sys.modules:
        return None
    from sublinalg_dask._function import Spread
    from sublinalg_dask._plan import current_client

    return None if current_client() is None else functools.partial(Spread, asked=False)


@sla.hooks.hookimpl(trylast=True)
def sublinalg_connect(address: str, task: str) -> contextlib.AbstractContextManager[object]:
    _require_dask()
    from sublinalg_dask._distribute import connected

    return connected(address, task)


def _require_dask() -> None:
    try:
        for module in ("dask.array", "dask.task_spec", "distributed"):
            importlib.import_module(module)
    except ImportError as error:
        raise sla.InputError(
            f"A cluster needs Dask ({error}), which is the extra 'dask': "
            "run `pip install '.[dask]'` in a checkout of sublinalg."
        ) from error
