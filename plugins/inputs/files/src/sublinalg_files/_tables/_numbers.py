"""Numbers as people spell them: with a decimal point or comma, and perhaps grouped digits."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sublinalg.protocols import Array

_SPACES = " \xa0\u2009\u202f'\u2019"
_SIGN = "[-+\u2212]"
_UNSIGNED = (
    rf"(?:[0-9]+(?:[.,{_SPACES}][0-9]+)*\.?|[.,][0-9]+)(?:(?:[eE]{_SIGN}?|[dD]{_SIGN})[0-9]+)?"
)
_LOOKS_NUMERIC = re.compile(rf"{_SIGN}?{_UNSIGNED}(?: ?{_SIGN} ?{_SIGN}?{_UNSIGNED})?[ij]?")
_DOTTED_DATE = re.compile(r"[0-9]{1,4}\.[0-9]{1,2}\.[0-9]{1,4}")
_DECORATION = "=<>~$\u20ac\xa3\xa5%()\"'\u2013-+ \xa0"
_REAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_COMPLEX = rf"^\(?(?:(?P<real>[-+]?{_REAL}) ?(?P<sign>[-+]) ?)?(?P<imag>[-+]?{_REAL})[ij]\)?$"

ABSENT = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>")
"""The spellings of a missing cell that are no category's name."""
_MISSING = {
    *map(str.lower, ABSENT),
    *("-", "--", "?", ".", "none", "-nan", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
}
_INFINITE = {"inf", "-inf", "infinity", "-infinity"}
TRUTH = {"true": 1.0, "false": 0.0}
_WORDS = {
    spelling: value
    for word, value in (dict.fromkeys((*_MISSING, *ABSENT), np.nan) | TRUTH).items()
    for spelling in (word, word.upper(), word.title())
    if spelling != "Na"  # sodium
}


def looks_numeric(cell: str) -> bool:
    """Whether `cell` is a number in some convention, if only with a currency sign or the like."""
    bare = cell.strip().strip(_DECORATION)
    if bare.lower() in TRUTH:
        return True
    is_span = bare[-1:].isdigit() and re.search(f"[0-9.] ?{_SIGN}", bare)  # such as 20-29
    return bool(_LOOKS_NUMERIC.fullmatch(bare)) and not (is_span or _DOTTED_DATE.fullmatch(bare))


def is_text(cell: str) -> bool:
    return not (looks_numeric(cell) or is_missing(cell))


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or is a usual word for that or a spreadsheet's error."""
    word = cell.strip().lower()
    return (word in _MISSING or word in _INFINITE) and cell.strip() != "Na"


def values_of(cells: Sequence[str]) -> Array:
    """As `parse`, under whichever decimal mark suits each cell."""
    array = pa.array(cells, pa.string())
    values = parse(array, ".")
    return np.where(np.isinf(values), parse(array, ","), values)


def parse(cells: Any, mark: str) -> Array:
    """The values of Arrow's strings under this decimal mark.

    A missing cell is NaN, and any other that is no finite number is infinite.
    """
    if (values := cast(cells, mark)) is not None:
        return values
    cells = pc.utf8_trim_whitespace(cells)
    places = pc.index_in(cells, value_set=pa.array(list(_WORDS)))
    if places.null_count == len(cells):
        return _spelled(cells, mark)
    others = as_numpy(places.is_null())
    spelled = _spelled(cells.filter(others), mark)
    values = np.empty(len(cells), spelled.dtype)
    values[others] = spelled
    values[~others] = np.array(list(_WORDS.values()))[as_numpy(places.drop_null())]
    return values


def as_numpy(array: Any) -> Array:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _buffers(cells: Any) -> tuple[Array, Array]:
    """Where each string starts and the last ends, and the bytes that these count."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    return starts, np.frombuffer(data, np.uint8)[: starts[-1]]


def holds(cells: Any, character: str) -> bool:
    if not len(cells):
        return False
    starts, data = _buffers(cells)
    return bool((data[starts[0] :] == ord(character)).any())


def cast(cells: Any, mark: str, wanted: Array | None = None) -> Array | None:
    """The quick way, for plain numbers with gaps that are empty or NA. None if there are others.

    Cells that are not `wanted` are passed over, and their values mean nothing.
    """
    if not len(cells) or (mark == "," and holds(cells, ".")):
        return None
    starts, data = _buffers(cells)
    lengths = starts[1:] - starts[:-1]
    gaps, pairs = lengths == 0, np.flatnonzero(lengths == 2) if ord("A") in data else slice(0)
    gaps[pairs] = (data[starts[pairs]] == ord("N")) & (data[starts[pairs] + 1] == ord("A"))
    if mark == ",":
        data = data + (data == ord(",")) * np.uint8(ord(".") - ord(","))
    valid = np.packbits(~gaps if wanted is None else wanted & ~gaps, bitorder="little")
    cells = pa.StringArray.from_buffers(len(cells), *map(pa.py_buffer, (starts, data, valid)))
    try:
        pc.cast(cells[:256], pa.float64())  # Arrow would go on to the end, at a cost for each fault
        found = pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None
    values = np.frombuffer(found.buffers()[1], np.float64, len(found), 8 * found.offset)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _spelled(cells: Any, mark: str) -> Array:
    if (values := cast(cells, mark)) is not None:
        return values
    cells = _plain(cells, mark)
    real = as_numpy(pc.match_substring_regex(cells, f"^[-+]?{_REAL}$"))
    values = np.full(len(cells), np.inf)
    values[real] = _floats(cells.filter(real))
    parts = pc.extract_regex(cells.filter(~real), _COMPLEX)
    if parts.null_count == len(parts):
        return values
    places, parts = np.flatnonzero(~real)[as_numpy(parts.is_valid())], parts.drop_null()
    values = values.astype(complex)
    values.real[places] = _floats(pc.replace_substring_regex(parts.field("real"), "^$", "0"))
    signs = np.where(as_numpy(pc.equal(parts.field("sign"), "-")), -1, 1)
    values.imag[places] = signs * _floats(parts.field("imag"))
    return values


def _floats(cells: Any) -> Array:
    return as_numpy(pc.cast(pc.ascii_ltrim(cells, "+"), pa.float64()))


def _plain(cells: Any, mark: str) -> Any:
    """With ASCII signs, a decimal point, the exponent e, and no grouping of digits."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    cells = pc.replace_substring_regex(cells, "[dD]([-+])", r"e\1")
    groupers = ("," if mark == "." else ".") + _SPACES
    groups = "|".join(f"(?:[{grouper}][0-9]{{3}})+" for grouper in groupers)
    pattern = f"^[-+]?[1-9][0-9]{{0,2}}(?:{groups})(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?$"
    if pc.any(grouped := pc.match_substring_regex(cells, pattern)).as_py():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, f"[{groupers}]", ""), cells)
    if mark == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    return cells
