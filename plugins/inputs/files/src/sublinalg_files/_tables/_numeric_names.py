"""Headers made of numbers: years, wavelengths, or the 0, 1, 2, ... that pandas writes."""

import re
from typing import Literal, TypeAlias

import numpy as np

from sublinalg.protocols import Array
from sublinalg_files._tables._delimiter import JUDGED_CELLS
from sublinalg_files._tables._first_column import LEAST_COUNT, integers, is_index, steps
from sublinalg_files._tables._numbers import TRUTH, is_text, looks_numeric, values_of

Verdict: TypeAlias = Literal["names", "likely names", "likely data", "data"]

_YEARS = range(1800, 2201)
_DATE = re.compile(
    r"[0-9]{1,4}([-/. ])\w{1,9}\1[0-9]{1,4}.*|[0-9]{4}-?[-QW][0-9]{1,2}|[0-9]+:[0-9].*"
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z.]*[- ][0-9].*"
)
_JUDGED_ROWS = 32  # enough to show the range of a column
_LEAST_SORTED = 6  # fewer numbers are too often in order by chance
_FAR = 10  # an order of magnitude
_MOST_UNEVEN = 4  # the steps of wavelengths vary so much if those of wavenumbers are even


def judge(first: list[str], rest: list[list[str]]) -> Verdict:
    """Whether the row `first`, which has numbers, names the columns of the `rest`."""
    places = [place for place, cell in enumerate(first) if looks_numeric(cell)][:JUDGED_CELLS]
    keys = [cells[0] for cells in rest]
    labelled = all(map(is_text, keys))
    if not rest or not places or (first[0].startswith("#") and not labelled):
        return "data"
    is_word = is_text(first[0]) and not re.search("[0-9]", first[0])
    if is_word and all(map(_DATE.fullmatch, keys)):
        return "names"
    whole = integers([first[place] for place in places])
    if (not first[0] and (labelled or _counts(whole) or is_index(keys))) or _names_truths(
        first, rest
    ):
        return "names"
    rows = [cells for cells in (first, *rest[:_JUDGED_ROWS]) if len(cells) > places[-1]]
    block = [[cells[place] for place in places] for cells in rows]
    values = values_of([cell for cells in block for cell in cells]).real.reshape(len(block), -1)
    values = np.where(np.isfinite(values), values, np.nan)
    gaps = np.diff(values[0] / 2)  # halved, so that no difference overflows
    has_corner = not first[0] and all(keys)  # the only gap in its column
    if len(block) < 2 or not (np.all(gaps > 0) or np.all(gaps < 0)):
        return "likely data" if has_corner else "data"
    # Words over columns of numbers, as in "age,1,2,3".
    leading = zip(first[: places[0]], rest[0], strict=False)
    is_named = any(is_text(cell) and looks_numeric(below) for cell, below in leading)
    is_series = len(whole) > 1 and (whole[0] in _YEARS or is_index(list(map(str, whole))))
    if is_named or (is_series and not first[0]):
        return "names" if is_series else "likely names"
    if has_corner:
        return "likely names" if len(places) > 2 else "likely data"
    has_gaps = len(places) + labelled < min(len(first), JUDGED_CELLS)
    return _of_ordered(whole, values, block, labelled, has_gaps)


def _counts(whole: list[int]) -> bool:
    return bool(whole) and whole == list(range(len(whole)))


def _names_truths(first: list[str], rest: list[list[str]]) -> bool:
    """Whether True and False stand over other numbers, as in a cross table."""
    places = [place for place, cell in enumerate(first) if cell.lower() in TRUTH]
    below = [cells[place] for cells in rest for place in places[:2] if place < len(cells)]
    return bool(below) and all(looks_numeric(x) and x.lower() not in TRUTH for x in below)


def _of_ordered(
    whole: list[int], values: Array, block: list[list[str]], labelled: bool, has_gaps: bool
) -> Verdict:
    """The first row of `values`, which `block` spells, is in order. `whole` has its integers."""
    if whole and whole[0] in _YEARS and whole[-1] in _YEARS:
        return _of_years(whole, values[1:], labelled)
    side = min(values.shape)
    if side > 2 and np.array_equal(values[:side, :side], values[:side, :side].T):
        return "data"  # as are distances and kernels
    over_fractions = bool(whole) and not any(map(integers, block[1:])) and values[1:].size > 3
    if has_gaps:
        return "data"
    if _counts(whole):
        return _of_count(values, over_fractions, labelled)
    is_even = (steps(whole) == {1} and whole[0] == 1) or (len(steps(whole)) == 1 and len(whole) > 2)
    if over_fractions and (is_even or len(whole) >= _LEAST_SORTED):
        return "likely names"
    return "likely data" if labelled and len(whole) > 2 and is_index(block[0]) else _of_axis(values)


def _of_years(years: list[int], below: Array, labelled: bool) -> Verdict:
    known = below[~np.isnan(below)]
    if np.isin(known, _YEARS).all():
        return "data"
    gaps, alike = steps(years), bool(np.any((known >= 1000) & (known < 4000)))
    if gaps in ({1}, {-1}) or (len(gaps) == 1 and len(years) > 2):
        return "names" if labelled or len(years) >= LEAST_COUNT else "likely names"
    if not gaps:
        return "likely names" if labelled and not alike else "data"
    is_near = np.all((abs(known) > years[0] / _FAR) & (abs(known) < years[0] * _FAR))
    return "likely data" if is_near and len(years) < LEAST_COUNT else "likely names"


def _of_count(values: Array, over_fractions: bool, labelled: bool) -> Verdict:
    width, column = values.shape[1], values[:, 0]
    if over_fractions and width > 1:
        return "likely names"
    # i + j and |i - j| start with a count too, but then their first column is regular.
    with np.errstate(over="ignore", invalid="ignore"):
        is_regular = column[1] != 0 and np.allclose(column, column[1] * np.arange(len(column)))
    if is_regular or (width == 1 and (labelled or 0 in column[1:])):
        return "data"
    return "likely names" if width >= LEAST_COUNT else "likely data"


def _of_axis(values: Array) -> Verdict:
    """An axis rises or falls smoothly, and is unlike the rows that follow."""
    if values.shape[1] < 3 or len(values) < 3:
        return "data"
    values = np.nan_to_num(values)
    values = values / abs(values).max()
    gaps, sizes = abs(np.diff(values[0])), abs(values).max(axis=1)
    if gaps.max() > _MOST_UNEVEN * gaps.min():
        return "data"
    is_graded = sizes[1] > np.sqrt(_FAR) * sizes[2] and np.all(np.diff(sizes) <= 0)
    if sizes[0] > _FAR * sizes[1:].max() and not is_graded:
        return "likely names"
    signs = np.sign(np.diff(values[1:]))
    if values.shape[1] < _LEAST_SORTED or np.mean(np.ptp(signs, axis=1) < 2) > 0.5:
        return "data"
    jumps = abs(np.diff(values, axis=0)).mean(axis=1)
    if jumps[0] > 2 * jumps[1:].max():
        return "likely names"
    is_rough = jumps[0] < abs(np.diff(values[:3], 2, axis=0)).mean()
    return "likely data" if is_rough else "data"
