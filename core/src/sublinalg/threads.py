"""Spreading work that releases the interpreter lock over threads."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from sublinalg._base import machine

__all__ = ["available", "run_all", "serial_blas"]

_Task = TypeVar("_Task")
_LIBRARIES = "OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA"
_VARIABLES = *(f"{name}_NUM_THREADS" for name in _LIBRARIES), "VECLIB_MAXIMUM_THREADS"
_HOLDING = threading.Lock()
_held_from: list[int] = []
"""While `serial_blas` holds BLAS, the threads that were available before."""


def available() -> int:
    """The threads that this process may run at a time: the least that any limit allows.

    The limits are its cores, the CPU quota of its container or Slurm job, `threadpoolctl`'s,
    `OMP_NUM_THREADS`, and that variable's likes for OpenBLAS, MKL, BLIS, Accelerate and numba.
    """
    if before := _held_from[:1]:
        return before[0]
    # In a list, the first count is for the outermost threads.
    given = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
    limits = [int(text) for text in given if text.isdecimal()]
    if (blas := _blas()) is not None:
        limits += [one["num_threads"] for one in blas.info() if _has_threads(one)]
    return min([machine.cores(), *filter(None, limits)])


def _has_threads(library: dict[str, Any]) -> bool:
    return library.get("threading_layer") not in ("disabled", "sequential")


@functools.cache
def _blas() -> Any:
    """The libraries that threadpoolctl can limit. Without that package, nobody has limited them."""
    try:
        import scipy.linalg  # noqa: F401 (it loads its own BLAS)
        import threadpoolctl
    except ImportError:
        return None
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, if threadpoolctl is installed, and leave `available` as it was.

    After each call its threads spin for tens of milliseconds, which nearly halves the speed of
    other loops. The limit is the whole process's, so only the first of several holders sets it.
    """
    with contextlib.ExitStack() as stack:
        if _blas() is not None and _HOLDING.acquire(blocking=False):
            stack.callback(_HOLDING.release)
            _held_from.append(available())
            stack.callback(_held_from.clear)
            stack.enter_context(_blas().limit(limits=1))
        yield


def run_all(work: Callable[[_Task], object], tasks: Sequence[_Task], threads: int) -> None:
    """Do every task, on this thread and up to `threads - 1` more. The first error ends all.

    All threads treat floating-point errors as this one does.
    """
    queue = deque(tasks)

    def drain() -> None:
        try:
            while True:
                try:
                    task = queue.popleft()
                except IndexError:
                    return
                work(task)
        finally:
            queue.clear()

    futures = []
    try:
        with contextlib.suppress(RuntimeError):  # no thread is to be had, as at shutdown
            for _ in range(min(threads, len(tasks)) - 1):
                futures.append(_pool(threads - 1).submit(np.errstate(**np.geterr())(drain)))
        drain()
    finally:
        queue.clear()
        # A helper that is busy elsewhere, or slow to wake, is not waited for.
        started = [future for future in futures if not future.cancel()]
        errors = [future.exception() for future in started]
    for error in errors:
        if error is not None:
            raise error


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    """Kept, since starting a thread can take as long as the work."""
    return ThreadPoolExecutor(helpers, "sublinalg")


if hasattr(os, "register_at_fork"):  # a child has the pools but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
