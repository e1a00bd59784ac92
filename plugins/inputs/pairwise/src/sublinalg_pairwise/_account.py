"""The values computed so far, by integer keys, and the budget for more."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from sublinalg import InputError, hooks, linalg
from sublinalg.protocols import Array
from sublinalg_pairwise._cache import Cache

Batches: TypeAlias = Iterator[tuple[Array, Array]]
"""Places in a request, with a row of values for each."""

# A function may work in single precision, whatever type it returns.
_SAME = linalg.Rounding.USUAL * float(np.finfo(np.float32).eps)
_ALL = slice(None)


def differing(first: Array, second: Array) -> Array:
    """The rows in which two evaluations disagree by more than rounding."""
    size = max(np.abs(first).max(initial=0), np.abs(second).max(initial=0))
    return np.flatnonzero((np.abs(first - second) > _SAME * size).any(axis=1))


def counted_budget(budget: Any, distinct: int) -> float:
    if budget is None:
        return math.inf
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not float(budget) > 0:
        raise InputError(f"budget must be a count, or a share between 0 and 1, not {budget!r}.")
    amount = float(budget)
    return float(np.floor(amount * distinct if amount < 1 else amount))


def _firsts(keys: Array, places: Array) -> Array:
    return places[np.sort(np.unique(keys[places], return_index=True)[1])]


class Account:
    """Keeps sorted runs of falling length: n values take O(n) memory and O(n log n) to gather."""

    def __init__(
        self, total: int, budget: float, layout: tuple[Any, int], cache: Cache | None, unit: str
    ) -> None:
        self.total, self.budget, self.unit, self._cache = total, budget, unit, cache
        self.dtype, self.width = layout
        self.evaluations = 0
        self.spot_checks = 0
        """Calls that repeat a value to test it, made or still due. The budget pays for them."""
        self.uncounted = 0
        """Entries that no `Matrix` has counted yet."""
        self.limit: str | None = None
        """What stopped the latest method: "budget", "memory" or nothing."""
        self._runs: list[tuple[Array, Array]] = []
        if cache is not None:
            cache.start(*layout)
            if records := list(cache.records()):
                keys, values = map(np.concatenate, zip(*records, strict=True))
                keys, first = np.unique(keys, return_index=True)
                self._add(keys, values[first].astype(self.dtype))

    @property
    def left(self) -> float:
        if self.budget >= self.total:
            return math.inf
        return max(self.budget - self.evaluations - self.spot_checks, 0)

    def known(self) -> Iterator[Array]:
        """The keys, in some arrays."""
        return (keys for keys, _ in self._runs)

    def spread(self, count: int) -> tuple[Array, Array]:
        """A few of the keys and values that a cache gave, from all over."""
        keys, values = self._runs[0]
        places = np.unique((np.arange(count) + 0.5) * len(keys) // count).astype(np.intp)
        return keys[places], values[places]

    def require(self, count: float) -> None:
        if count > self.left:
            raise InputError(
                f"This needs at least {count:,.0f} more {self.unit}, and the budget of "
                f"{self.budget:,.0f} has {self.left:,.0f} left. Raise `budget`, or use a default "
                "method and check, which keep to it."
            )

    def values(self, keys: Array, compute: Callable[[Array], Batches], part: Any = _ALL) -> Array:
        """That `part` of each key's values. `compute` gets a place for each new key, in order."""
        values, absent = self._found(keys, part)
        if len(absent):
            self.require(len(places := _firsts(keys, absent)))
            before = self.evaluations
            for done, found in compute(places):
                self.keep(keys[done], found)
                stage = f"{self.evaluations:,} {self.unit} computed"
                share = (self.evaluations - before) / len(places)
                hooks.notify(hooks.Progress(stage=stage, fraction=share))
            values[absent] = self._found(keys[absent], part)[0]
        return values

    def new(self, keys: Array) -> Array:
        """A place in `keys` for each that has no value yet."""
        return _firsts(keys, self._found(keys, _ALL)[1])

    def keep(self, keys: Array, values: Array) -> None:
        if len(keys):
            values = values.astype(self.dtype, copy=False)
            self._add(keys, values)
            self.uncounted += values.size
            if self._cache is not None:
                self._cache.append(keys, values)

    def _found(self, keys: Array, part: Any) -> tuple[Array, Array]:
        is_run = isinstance(part, slice)
        width = len(range(self.width)[part] if is_run else part)
        values, absent = np.empty((len(keys), width), self.dtype), np.arange(len(keys))
        for held, known in self._runs:
            places = np.searchsorted(held, wanted := keys[absent]).clip(max=len(held) - 1)
            hits = held[places] == wanted
            values[absent[hits]] = known[places[hits] if is_run else places[hits, None], part]
            absent = absent[~hits]
        return values, absent

    def _add(self, keys: Array, values: Array) -> None:
        runs, count = self._runs.copy(), self.evaluations + len(keys)
        while runs and len(runs[-1][0]) <= 2 * len(keys):
            older, known = runs.pop()
            keys, values = np.concatenate([older, keys]), np.concatenate([known, values])
        order = np.argsort(keys, kind="stable")
        # In one step, so that Ctrl-C loses no earlier run.
        self._runs, self.evaluations = [*runs, (keys[order], values[order])], count
