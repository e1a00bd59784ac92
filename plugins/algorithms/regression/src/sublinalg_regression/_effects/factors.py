"""Factors: columns whose values only tell groups of rows apart."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg_regression._effects import loops

_EXACT_INTEGERS = 2.0**53  # beyond this, doubles take neighbours for one
_SPREAD = 4  # times their number, up to which whole numbers are counted and not sorted


@attrs.frozen(eq=False)
class Factor:
    name: str
    codes: Array
    """Each row's level, from 0."""
    levels: tuple[Array, ...]
    """For each column that it is made of, that column's value at each level: a number or text."""

    @staticmethod
    def of(name: str, values: Array, texts: Sequence[str] | None = None) -> "Factor":
        """With `texts`, the values are places in those."""
        if values.dtype.kind == "c":
            values = values.real
        if values.dtype.kind == "f" and max(values.max(), -values.min()) >= _EXACT_INTEGERS:
            raise InputError(
                f"The factor {name!r} has numbers too large to tell apart. Give it as text."
            )
        distinct, codes = _numbered(values)
        return Factor(
            name, codes, (distinct if texts is None else np.array(texts, object)[distinct],)
        )

    @staticmethod
    def joint(name: str, parts: Sequence["Factor"]) -> "Factor":
        """With a level for each combination that occurs."""
        return attrs.evolve(functools.reduce(_crossed, parts), name=name)

    @property
    def size(self) -> int:
        return len(self.levels[0])

    def at(self, rows: Array) -> "Factor":
        return attrs.evolve(self, codes=self.codes[rows])

    def is_within(self, other: "Factor", rows: Array | slice) -> bool:
        """Whether in these rows each level lies in one level of the `other`."""
        ours, theirs = self.codes[rows], other.codes[rows]
        homes = np.empty(self.size, theirs.dtype)
        homes[ours] = theirs
        return bool(np.array_equal(homes[ours], theirs))


def keys_of(levels: Sequence[Array]) -> list[tuple[str, ...]]:
    """By which levels are matched, whether a table had them as numbers or as text."""
    return list(zip(*(map(level_text, part.tolist()) for part in levels), strict=True))


def level_text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _numbered(values: Array) -> tuple[Array, Array]:
    """The distinct values in order, and each value's place among them."""
    if values.dtype.kind in "fiu":
        whole = values.astype(np.int64)
        if values.dtype.kind != "f" or np.array_equal(whole, values):
            values, low = whole, int(whole.min())
            if int(whole.max()) - low < _SPREAD * len(values):
                whole -= low
                is_present = np.bincount(whole) > 0
                places = np.cumsum(is_present, dtype=np.int32) - 1
                return np.flatnonzero(is_present) + low, places[whole]
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, codes.astype(np.int32)


def _crossed(first: Factor, second: Factor) -> Factor:
    pairs, codes = _numbered(first.codes.astype(np.int64) * second.size + second.codes)
    places = np.divmod(pairs, second.size)
    parts = (x[own] for one, own in zip((first, second), places, strict=True) for x in one.levels)
    return Factor("", codes, tuple(parts))


def without_singletons(factors: Sequence[Factor], counts: Array | None) -> Array | None:
    """Which rows stay, once none is the only observation of a level; None if all with a count do.

    Its effect would fit such a row exactly, and so the row says nothing of the coefficients.
    """
    sizes = np.concatenate([np.bincount(one.codes, counts, one.size) for one in factors])
    if not (single := np.flatnonzero(sizes == 1)).size:
        return None
    codes = stacked(factors)[0]
    is_kept = np.ones(codes.shape[1], bool) if counts is None else counts > 0
    row_sums = np.zeros(len(sizes), np.int64)
    for own in codes:
        np.add.at(row_sums, own[is_kept], np.flatnonzero(is_kept))
    stack = np.pad(single, (0, len(sizes) - len(single)))
    loops.peel(codes, is_kept, sizes.astype(np.int64), row_sums, stack, len(single))
    return is_kept


def stacked(factors: Sequence[Factor]) -> tuple[Array, Array]:
    """Their codes in one run of levels, and where each one's levels start and end."""
    ends = np.cumsum([0, *(one.size for one in factors)])
    codes = np.stack([one.codes for one in factors])
    codes += ends[:-1, None].astype(np.int32)
    return codes, ends
