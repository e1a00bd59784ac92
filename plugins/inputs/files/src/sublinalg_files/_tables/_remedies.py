"""The options with which a refused table would be read."""

import shlex
from collections.abc import Sequence

from sublinalg.protocols import ReadOptions
from sublinalg_files._tables._table import Table

DROP_MISSING = '--missing drop (in Python, missing="drop")'


def for_text(
    table: Table, places: Sequence[int], options: ReadOptions, has_gaps: bool = False
) -> str:
    """What to do about these columns, which do not hold numbers throughout."""
    if options.is_further:
        return "Columns are chosen of the main input alone: keep only numbers in this one."
    names = [_name(table, place) for place in places]
    them = "it" if len(names) == 1 else "them"
    remedy = (
        f"Leave the column{'s' * (len(names) > 1)} out with {_flag('drop', names)}, or make "
        f"indicators of {them} with {_flag('categorical', names)} (in Python, drop={names!r} or "
        f"categorical={names!r})."
    )
    if places[0] == 0 and table.may_have_labels:
        remedy += " If the first column names the rows, give --row-labels (row_labels=True)."
    if has_gaps:
        remedy += f" Cells are missing too: leave their rows out with {DROP_MISSING}."
    return remedy


def _name(table: Table, place: int) -> int | str:
    """Its name, if that can be typed and is its own."""
    name = table.names[place] if table.names else ""
    is_plain = name.isprintable() and 0 < len(name) <= 60 and name[0] not in "- "
    return name if is_plain and table.names and table.names.count(name) == 1 else place


def _flag(option: str, names: Sequence[int | str]) -> str:
    words = list(map(str, names))
    groups = words if any("," in word for word in words) else [",".join(words)]
    return " ".join(f"--{option} {shlex.quote(group)}" for group in groups)
