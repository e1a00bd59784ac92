"""Calls of the user's function, in batches, here or on joblib's workers."""

import os
import time
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import joblib
import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_pairwise._account import Batches

_BATCH_SECONDS = 0.2  # what a kill may lose; a hundred times the cost of sending and saving one
_LARGEST_BATCH = 2**14  # calls; their list of arguments then takes a megabyte

_Outcome: TypeAlias = tuple[int, list[Any], float, BaseException | None]
"""Where a batch starts, its values, its seconds, and the fault that ended it."""


def listed(items: Any, name: str) -> tuple[list[Any], Any]:
    """The objects, which for a table are its rows; and their labels, if they have any."""
    labels = None
    if hasattr(items, "to_numpy"):
        items, labels = items.to_numpy(), getattr(items, "index", None)
    elif isinstance(items, Mapping):
        items, labels = items.values(), list(items)
    is_many = np.iterable(items) and not isinstance(items, str | bytes | set | frozenset)
    if not (is_many and (objects := list(items))):
        raise InputError(f"{name} must be a sequence of at least one object. Give a list.")
    return objects, labels


def checked_workers(workers: Any) -> int:
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers == 0:
        raise InputError(f"workers must be a number of processes, or -1 for all, not {workers!r}.")
    return int(workers)


def failure(where: str, fault: Exception) -> InputError:
    return InputError(
        f"The function failed for {where}: {fault!r}. What it computed before is kept. Mend the "
        "function, or leave that out."
    )


def portable(function: Any) -> Any:
    """A copy that is pickled as its code, so that a worker need not import this package."""
    return types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__)


def _batch(function: Any, convert: Any, calls: list[Any], start: int, caller: int) -> _Outcome:
    """Stops at a fault or when it is overdue, and gives what it has either way."""
    values: list[Any] = []
    began, fault = time.perf_counter(), None
    try:
        for arguments in calls:
            values.append(convert(function(*arguments)))
            if time.perf_counter() - began > 4 * _BATCH_SECONDS:
                break
    except BaseException as error:  # noqa: BLE001 (raised again once the values are kept)
        fault = error
        if os.getpid() != caller and isinstance(error, Exception):  # it may not pickle
            fault = RuntimeError(f"{type(error).__name__}: {error}")
            fault.add_note(traceback.format_exc())
    return start, values, time.perf_counter() - began, fault


class Calls:
    """`convert` checks a value. The clock sizes the batches, and changes no result."""

    def __init__(self, function: Any, convert: Callable[[Any], Any], workers: int) -> None:
        self.function, self.convert, self.workers = function, convert, workers
        self._size = 1

    def __call__(
        self, places: Array, arguments: Callable[[Array], list[Any]], name: Callable[[int], str]
    ) -> Batches:
        while len(places):
            done, faults = np.zeros(len(places), bool), list[tuple[int, BaseException]]()
            for start, values, seconds, fault in self._outcomes(places, arguments, faults):
                end = start + len(values)
                if fault is not None:
                    faults.append((int(places[min(end, len(places) - 1)]), fault))
                if values:
                    due = _BATCH_SECONDS * len(values) / max(seconds, 1e-9)
                    self._size = int(np.clip(due, 1, min(8 * self._size, _LARGEST_BATCH)))
                    done[start:end] = True
                    yield places[start:end], np.array(values).reshape(len(values), -1)
            for place, fault in faults:
                if not isinstance(fault, Exception):
                    raise fault
                raise failure(name(place), fault) from fault
            places = places[~done]

    def _outcomes(self, places: Array, arguments: Any, faults: list[Any]) -> Iterator[_Outcome]:
        count = joblib.effective_n_jobs(self.workers) if self.workers != 1 else 1

        def batches() -> Iterator[tuple[Any, ...]]:
            start = 0
            while start < len(places) and not faults:
                # They shrink towards the end, so that no worker waits for another.
                share = len(places) if count == 1 else -((start - len(places)) // (2 * count))
                some = places[start : start + min(self._size, share)]
                yield self.function, self.convert, arguments(some), start, os.getpid()
                start += len(some)

        if self.workers == 1:
            return (_batch(*one) for one in batches())
        task = joblib.delayed(portable(_batch))
        pool = joblib.Parallel(self.workers, return_as="generator_unordered", batch_size=1)
        return (done for done in pool(task(*one) for one in batches()))
