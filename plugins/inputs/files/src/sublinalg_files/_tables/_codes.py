"""Numbers such as -999 that stand for missing cells: those that are declared, and suspects."""

import contextlib
import re
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sublinalg.protocols import Array
from sublinalg.results import label_key
from sublinalg_files._tables._table import Batch, Table, Wrapped

_USUAL = re.compile(r"-?9[9.]+8?|-9|-999\.25|-?([78])\1[78.]+|-?3276[78]|65535|-?214748364[78]")
_FAR = 10  # ranges of the other values, by which any other repeated one must lie outside them
_LEAST_DISTINCT = 5  # fewer other values are levels, and show no range
_FOLDED_ENTRIES = 1024  # a row of so many runs at full speed
_SAMPLED_ROWS = 256  # they rule out most columns


def with_codes(table: Table, codes: Sequence[float | str] | None) -> Table:
    """The table in which these are missing. Text has seen to the words among them already."""
    if not codes:
        return table
    numbers = [x for x in codes if not isinstance(x, str)]
    if table.reading.header is None:  # in text, inf also marks a cell that is no number
        numbers += [float(x) for x in codes if x in ("inf", "-inf")]
    keys = set(map(label_key, codes))

    def batches() -> Generator[Batch, None, None]:
        with contextlib.closing(table.batches()) as own:
            yield from (_Coded(batch, np.array(numbers), keys) for batch in own)

    return attrs.evolve(table, batches=batches)


class _Coded(Wrapped):
    def __init__(self, batch: Batch, codes: Array, keys: set[Any]) -> None:
        super().__init__(batch)
        self.codes, self.keys = codes, keys

    def numbers(self, places: Sequence[int]) -> Array:
        values = super().numbers(places)
        with np.errstate(over="ignore"):  # a column of singles has them rounded
            singles = self.codes.astype(np.float32)
        gaps = np.isin(values, [*self.codes, *singles[np.isfinite(singles)]])
        return np.where(gaps, np.nan, values) if gaps.any() else values

    def texts(self, place: int) -> Any:
        texts = self.batch.texts(place)
        found = [x for x in texts.unique().drop_null().to_pylist() if label_key(x) in self.keys]
        return pc.if_else(pc.is_in(texts, value_set=pa.array(found, texts.type)), None, texts)


def suspects(values: Array) -> Iterator[tuple[int, float, int]]:
    """Each column's extremes that repeat and lie far from the rest: column, value and count.

    Two reductions and a sample find the few columns that need a closer look.
    """
    if values.dtype.kind not in "fiu" or len(values) < 3:
        return
    sample = values[:: len(values) // _SAMPLED_ROWS + 1].astype(float)
    for extremes in (_extremes(np.fmin, values), _extremes(np.fmax, values)):
        others = np.where(sample == extremes, np.nan, sample)
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.maximum(low - extremes, extremes - high)
            is_far = (high > low) & (gaps > _FAR * (high - low))
        if len(sample) == len(values):
            is_repeated = np.count_nonzero(values == extremes, axis=0) > 1
            extremes = np.where(is_repeated, extremes, 0)
        usual = [x for x in np.unique(extremes[np.abs(extremes) >= 9]) if _is_usual(x)]
        for col in np.flatnonzero((is_far | np.isin(extremes, usual)) & (np.abs(extremes) > 0)):
            if count := _count_if_far(values[:, col], extremes[col]):
                yield int(col), _shortest(extremes[col]), count


def _extremes(pick: np.ufunc, values: Array) -> Array:
    """Of each column. Short rows are laid end to end first, since each costs a call."""
    (m, n), fold = values.shape, _FOLDED_ENTRIES // values.shape[1]
    if values.flags.c_contiguous and m > fold > 1:
        folded = pick.reduce(values[: m - m % fold].reshape(-1, fold * n))
        values = np.vstack([folded.reshape(fold, n), values[m - m % fold :]])
    return np.asarray(pick.reduce(values))


def _shortest(value: Any) -> float:
    """As it was written, also if it went through single precision."""
    is_single = value % 1 and np.float32(value) == value
    return float(str(np.float32(value) if is_single else value))


def _is_usual(value: Any) -> bool:
    return bool(_USUAL.fullmatch(repr(_shortest(value)).removesuffix(".0")))


def _count_if_far(column: Array, value: Any) -> int:
    count = int(np.count_nonzero(column == value))
    rest = np.unique(column[(column != value) & ~np.isnan(column)]) if count > 1 else column[:0]
    is_usual = _is_usual(value)
    for _ in range(2):  # a column may have a code for each reason, at either end
        if is_usual and len(rest) > 2:
            rest = rest[int(_is_usual(rest[0])) : len(rest) - int(_is_usual(rest[-1]))]
    if len(rest) < (2 if is_usual else _LEAST_DISTINCT):
        return 0
    low, high, code = float(rest[0]), float(rest[-1]), float(value)
    gap, spread = max(low - code, code - high), high - low
    if is_usual:
        return count if gap > spread or (code <= -99 and low >= 0) else 0
    return count if gap > _FAR * spread else 0
