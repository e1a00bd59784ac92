"""Whether a table's first column names its rows."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sublinalg.protocols import Array, ReadOptions
from sublinalg_files._common import quoted
from sublinalg_files._tables._numbers import is_text, looks_numeric

MARKS = ("", "Unnamed: 0", "Unnamed: 0.1", "rownames", "row.names", "...1")
"""What pandas and R call a column of row labels, also once they have read it as data."""
_KEY = re.compile(r"#|(?i:(?:.*[ _.])?(?:id|index|idx|row|no|nr|obs|case)\.?)|.*[a-z]I[Dd]")
_AXIS = re.compile(
    r"x|(?i:[tnk]|x[01]|time|step|epoch|iter.*|dose|age|lag|hour|day|week|month|year)"
)
_DATE = re.compile(r"(?i:.*(?:date|datum|timestamp|yyyy).*|day|month|period)")
_SERIALS = range(20_000, 60_000)  # a spreadsheet's days from 1954 to 2064
_CALENDAR_STEPS = {1, 2, 3, 4, 7, 28, 29, 30, 31}  # days, working days, weeks and months
LEAST_COUNT = 5  # fewer integers are too often in order by chance
_MOST_NUMBERS = 0.2  # of the labels: some titles and codes are numbers
_QUANTITY = re.compile(r"[-+]?[0-9.,]+ ?([^0-9]+)")


class Verdict(NamedTuple):
    is_labels: bool
    is_guessed: bool = False
    """From its text alone, so that the rest of the column may still speak against it."""
    doubt: str | None = None


def judge(names: Sequence[str] | None, cells: list[str], options: ReadOptions) -> Verdict:
    """From the header, if any, and the column's first cells."""
    name = names[0] if names else None
    if isinstance(told := options.row_labels, bool):
        if not options.is_further:
            return Verdict(told)
        # The option was given for A, so here it only settles a doubt.
        own = judge(names, cells, ReadOptions())
        return Verdict(told) if own.doubt or _KEY.fullmatch(name or "") else own
    if name is not None and name.casefold() in options.mentioned(names or ()):
        return Verdict(False)
    if name in MARKS:
        return Verdict(True)
    if are_words(cells):
        return Verdict(is_labels := not why_not_labels(cells), is_labels)
    verdict = _of_numbers(name, cells)
    return verdict if options.columns is None else Verdict(False)


def _of_numbers(name: str | None, cells: list[str]) -> Verdict:
    values = integers(cells)
    gaps, is_long = steps(values), len(values) >= LEAST_COUNT
    if gaps == {1} and values[0] in (0, 1):
        sign, is_labels = "counts the rows", bool(name and _KEY.fullmatch(name))
        if not is_labels and (not is_long or _AXIS.fullmatch(name or "")):
            return Verdict(False)
    elif gaps and min(gaps) > 0 and (_are_serials(values) or _are_dates(cells)):
        sign = "may hold dates"
        is_labels = bool(name and _DATE.fullmatch(name)) and min(gaps) <= max(_CALENDAR_STEPS) * 12
        if not is_labels and not (
            (is_long and gaps <= _CALENDAR_STEPS) or (len(cells) > 2 and _are_dates(cells))
        ):
            return Verdict(False)
    else:
        return Verdict(False)
    return Verdict(is_labels, doubt=doubt(name, sign, is_labels))


def doubt(name: str | None, sign: str, is_labels: bool) -> str:
    return (
        f"Its first column{f', {quoted(name)},' if name else ''} {sign}, and was taken for "
        f"{'row labels' if is_labels else 'data'}. Settle it with row_labels=True or "
        "row_labels=False."
    )


def _are_serials(values: list[int]) -> bool:
    return values[0] in _SERIALS and values[-1] in _SERIALS


def _are_dates(cells: list[str]) -> bool:
    """Such as 202401, 20240131 and 2024013118."""
    pattern = "(18|19|20)[0-9]{2}(0[1-9]|1[012])([0-3][0-9]([0-2][0-9]([0-5][0-9]){0,2})?)?"
    return all(re.fullmatch(pattern, cell) for cell in cells)


def why_not_labels(labels: Sequence[object] | Array) -> str | None:
    """Categories repeat, measurements share a unit, and some have words for odd values."""
    if len(set(labels)) < len(labels):
        return "repeats"
    if len(labels) < 2 or not isinstance(first := labels[0], str):
        return None
    texts = pa.array(labels, pa.string())
    numbers = pc.sum(pc.match_substring_regex(texts, "^[-+]?[0-9]*[.,]?[0-9]+$")).as_py()
    if numbers > _MOST_NUMBERS * len(labels):
        return "numbers too"
    if unit := _QUANTITY.fullmatch(first):
        units = pc.replace_substring_regex(texts, "^[-+]?[0-9.,]+ ?", "#")
        if pc.all(pc.equal(units, f"#{unit[1]}")).as_py():
            return "has one unit throughout"
    return None


def are_words(cells: list[str]) -> bool:
    """A label may be NA, but among numbers a word is a bad cell."""
    return sum(map(is_text, cells)) > sum(map(looks_numeric, cells))


def is_index(cells: list[str]) -> bool:
    values = integers(cells)
    return steps(values) == {1} and values[0] in (0, 1)


def integers(cells: list[str]) -> list[int]:
    """Empty unless all are."""
    whole = all(re.fullmatch("-?[0-9]{1,18}", cell) for cell in cells)
    return list(map(int, cells)) if whole else []


def steps(values: list[int]) -> set[int]:
    return {b - a for a, b in itertools.pairwise(values)}
