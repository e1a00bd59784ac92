"""The options with which a refused table would be read, the likeliest first.

They are spelled as in Python. The command line turns them into its flags.
"""

from collections.abc import Sequence

from sublinalg.protocols import ReadOptions
from sublinalg_files._tables._table import Table

DROP_MISSING = 'missing="drop"'


def for_text(
    table: Table, places: Sequence[int], options: ReadOptions, has_gaps: bool = False
) -> str:
    """What to do about these columns, which do not hold numbers throughout."""
    if options.is_further:
        return "Columns are chosen of the main input alone: keep only numbers in this one."
    names = [_name(table, place) for place in places]
    if needed := [x for x in names if str(x).casefold() in map(str.casefold, options.needed)]:
        return f"The task asks for {needed[0]!r}, so it must hold numbers. Name another column."
    them = "it" if len(names) == 1 else "them"
    also = f", {DROP_MISSING}" if has_gaps else ""
    remedy = f"ake indicators of {them} with categorical={[*(options.categorical or ()), *names]!r}"
    if len(places) == len(options.choose(table.names or (), table.width)[0]):
        return f"M{remedy}{also}."
    remedy = f"Leave {them} out with {dropping(table, places, options)}{also}, or m{remedy}{also}."
    if list(places) == [0] and table.may_have_labels and not _counts_columns(table, options):
        remedy += f" If the first column names the rows, give row_labels=True{also}."
    return remedy


def dropping(table: Table, places: Sequence[int], options: ReadOptions) -> str:
    """With those that are dropped already, since the option is given once."""
    return f"drop={[*(options.drop or ()), *(_name(table, place) for place in places)]!r}"


def for_codes(codes: Sequence[float | str], options: ReadOptions) -> str:
    every = [*(options.missing_values or ()), *codes]
    shown = [
        int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 1e15 else x for x in every
    ]
    return f"missing_values={shown!r}, {DROP_MISSING}"


def _counts_columns(table: Table, options: ReadOptions) -> bool:
    """Whether the options name the first column, or indices, which row labels would shift."""
    names = [name.casefold() for name in table.names or ()]
    return any(one not in names[1:] for one in options.mentioned(table.names or ()))


def _name(table: Table, place: int) -> int | str:
    """Its name, if that can be typed and is its own."""
    name = table.names[place] if table.names else ""
    is_plain = name.isprintable() and 0 < len(name) <= 60 and name[0] not in "- "
    return name if is_plain and table.names and table.names.count(name) == 1 else place
