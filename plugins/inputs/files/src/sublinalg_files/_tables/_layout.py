"""Where the numbers stand in a text table, as its first lines show it.

Of two readings the likelier is taken, with a doubt to warn of. What no option settles is refused.
"""

import collections
import re
from collections.abc import Mapping
from typing import NamedTuple

from sublinalg import InputError
from sublinalg.protocols import ReadOptions
from sublinalg_files._common import quoted
from sublinalg_files._tables import _first_column, _numeric_names
from sublinalg_files._tables._delimiter import (
    JUDGED_CELLS,
    Row,
    are_numbers,
    find_delimiter,
    is_comment,
    rows_of,
)
from sublinalg_files._tables._first_column import MARKS, Verdict, are_words, is_index
from sublinalg_files._tables._numbers import is_missing, is_text, looks_numeric

_SETTLE_HEADER = "Settle it with header=True or header=False."
_NOTE_MARKS = (";", "!", "*", "//", "--")  # with which other programs start a comment


class Layout(NamedTuple):
    first_line: int
    """Of the numbers."""
    columns: slice
    """The cells of a row that hold data. The one before holds its label, if it has one."""
    names: list[str] | None
    header_line: int | None
    first_column: Verdict
    label_name: str | None
    starts_with_text: bool
    titles: int
    """The other lines above the numbers."""
    doubts: list[str]


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _extent(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)


def _numbers_in(cells: list[str]) -> int:
    return sum(map(looks_numeric, _filled(cells)[:JUDGED_CELLS]))


def find_layout(
    sample: list[Row], delimiter: str, options: ReadOptions, lines: Mapping[int, str]
) -> Layout:
    """`lines` has the text of the `sample`, by the numbers of its lines."""
    gaps = dict.fromkeys((x for x in options.missing_values or () if isinstance(x, str)), "NA")
    rows = [Row(row.line, [gaps.get(x := cell.strip(), x) for cell in row.cells]) for row in sample]
    rows = [row for row in rows if any(row.cells)]
    start, width = _start(rows, delimiter)
    above, body = rows[:start], [row for row in rows[start:] if not is_comment(row.cells)]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in body)
    doubts: list[str] = []
    header = _header(above, body, slice(margin, width), delimiter, options, lines, doubts)
    _weigh_lines_above(above, header, body, slice(margin, width), delimiter, lines, doubts)
    if header is not None:  # a named column is part of the table, even if it is empty
        margin = min(margin, next(place for place, cell in enumerate(header.cells) if cell))
    _require_only_titles(above, header is not None, width - margin)
    if delimiter == "," and options.header is not False and header in (None, rows[start]):
        _require_no_decimal_commas(above, [header, *body] if header else body)
    if not body:
        raise InputError("It has a header, and no numbers below. Give it a row.")

    firsts = [cell for row in body for cell in row.cells[margin : margin + 1]]
    names = header and _names(header, firsts, slice(margin, width), delimiter, options, doubts)
    width = margin + len(names) if names else width
    first = Verdict(False)
    if width > margin + 1:
        first = _first_column.judge(names, firsts, options)
        if not names and first.doubt and _is_regular(body, margin + 1):
            first = Verdict(False)
    elif options.row_labels is True and not options.is_further:
        raise InputError("It has one column, which cannot be row labels. Leave out `row_labels`.")
    if not names and options.row_labels == "auto" and delimiter == " " and not first.doubt:
        doubts += _doubt_of_title(above, body[0], firsts)
    if first.doubt:
        doubts.append(first.doubt)
    # Empty rows below a header are rows of the table. Without one, they may be a margin.
    top = max((row.line for row in (*above, header) if row and row.line < body[0].line), default=0)
    begins = top + 1 if header or options.missing == "drop" else body[0].line
    return Layout(
        first_line=begins
        if width == 1 and header and "\n" not in header.cells[0]
        else next(row.line for row in sample if row.line >= begins),
        columns=slice(margin + first.is_labels, width),
        names=names[first.is_labels :] if names else None,
        header_line=header.line if header else None,
        first_column=first,
        label_name=(names[0] if names else "") if first.is_labels else None,
        starts_with_text=first.is_labels or are_words(firsts),
        titles=sum(not header or row.line != header.line for row in above),
        doubts=doubts,
    )


def preamble(lines: list[str], delimiter: str) -> int | None:
    """How many of these lines stand above a table of even rows, if they hold numbers too."""
    lower = [line for line in lines[len(lines) // 2 :] if line.strip()]
    delimiter = delimiter or find_delimiter(lower[len(lower) // 2 :])
    rows = [row for row in rows_of(lines, delimiter, strict=False) if not is_comment(row.cells)]
    kinds = [(len(row.cells), *map(is_text, row.cells[:JUDGED_CELLS])) for row in rows]
    if len(rows) < 3 or kinds[-1] != kinds[-2] or not _numbers_in(rows[-1].cells):
        return None
    start = len(kinds) - 1
    while start and kinds[start - 1] == kinds[-1]:
        start -= 1
    above = rows[max(start - 1, 0)]
    is_named = not _numbers_in(above.cells) and len(above.cells) - kinds[-1][0] in (0, 1)
    if start and is_named:
        start -= 1
    elif len(above.cells) == kinds[-1][0] or kinds[-1] in kinds[:start]:  # it is a faulty row
        return None
    has_prose = any(any(kind[1:]) and kind[0] != kinds[-1][0] for kind in kinds[:start])
    has_numbers = any(_numbers_in(row.cells) for row in rows[:start])
    return rows[start].line - 1 if has_prose and has_numbers else None


def _weigh_lines_above(
    above: list[Row],
    header: Row | None,
    body: list[Row],
    span: slice,
    delimiter: str,
    lines: Mapping[int, str],
    doubts: list[str],
) -> None:
    """Doubt a line that is passed over as a title, though it may belong to the table."""
    margin, width = span.start, span.stop
    plain = [row for row in above if not is_comment(row.cells)]
    if header and (upper := lines.get(header.line - 1, "")).startswith("#"):
        rival = _commented_header([x for x in above if x.line == header.line - 1], width, delimiter)
        if rival and lines[header.line].startswith("#") and not upper.startswith("# "):
            doubts.append(
                f"Lines {rival.line} and {header.line} could both be the header, and the lower was "
                f"taken. {_two_headers(header.line, lines)}"
            )
    if not (plain and body) or (row := plain[-1]).line + 1 != (header or body[0]).line:
        return
    count, shown = len(_filled(row.cells)), f"Line {row.line} ({quoted(lines[row.line].strip())})"
    skip = f"skip_lines={row.line}"
    if header and count == width and delimiter == " " and not _numbers_in(row.cells):
        doubts.append(
            f"{shown} was skipped as a title, and line {header.line} taken for the header. "
            + _two_headers(header.line, lines)
        )
    elif header:
        return
    elif delimiter != " " and 1 < count < width - margin and not _numbers_in(row.cells):
        commas = " If the commas mark decimals, save it with semicolons between the cells."
        doubts.append(
            f"{shown} was skipped as a title, since it has {count} cells and the rows have "
            f"{width - margin}. If it is a header, name every column; if a title, give {skip}."
            + (commas if delimiter == "," else "")
        )
    elif count == width - margin > 1 and _numbers_in(row.cells):
        doubts.append(
            f"{shown} has as many cells as a row, and was skipped as a title. If it is one, give "
            f"{skip}."
        )


def _two_headers(lower: int, lines: Mapping[int, str]) -> str:
    return (
        f"If line {lower} holds units, pass over it with comment={lines[lower].strip()[:60]!r}. If "
        f"it is the header, give skip_lines={lower - 1}."
    )


def _doubt_of_title(above: list[Row], below: Row, firsts: list[str]) -> list[str]:
    """R leaves out the name of the row numbers, which in a subset do not count."""
    if not above or is_comment(above[-1].cells) or above[-1].line + 1 != below.line:
        return []
    is_short = len(above[-1].cells) + 1 == len(below.cells)
    are_keys = len(set(_first_column.integers(firsts))) == len(firsts) > 1
    sign = f"may name the rows, under a header on line {above[-1].line}"
    return [_first_column.doubt(None, sign, is_labels=False)] if is_short and are_keys else []


def _is_regular(body: list[Row], place: int) -> bool:
    """Whether a column goes in even steps, as all do in a matrix such as i + j."""
    cells = [cell for row in body for cell in row.cells[place : place + 1]]
    return len(set(map(abs, _first_column.steps(_first_column.integers(cells))))) == 1


def _start(rows: list[Row], delimiter: str) -> tuple[int, int]:
    """The first row that is no title or line of words, and the number of cells in a row."""
    numeric = [row for row in rows if any(map(looks_numeric, _filled(row.cells)[:JUDGED_CELLS]))]
    numeric = [row for row in numeric if not is_comment(row.cells)]
    extents = collections.Counter(_extent(row.cells) for row in numeric)
    width = max(extents, key=lambda extent: (extents[extent], extent), default=2)
    # A line of words over rows as long as itself settles it, whatever text and gaps they hold.
    last = rows.index(numeric[0]) if numeric else len(rows) - 1
    for place in range(last if delimiter != " " else 0):
        row, below = rows[place : place + 2]
        is_full = _extent(row.cells) >= width and all(map(is_text, row.cells[1:][:JUDGED_CELLS]))
        is_over = row.line + 1 == below.line and len(row.cells) == len(below.cells) > 1
        if is_full and is_over and not (is_comment(row.cells) or is_comment(below.cells)):
            return place + 1, len(row.cells)
    if not numeric:
        raise InputError(
            "Its first lines hold no numbers. Save a table of them, separated by commas, "
            "semicolons, tabs or spaces; or if it starts further down, give `skip_lines`."
        )
    start = rows.index(next(row for row in numeric if _extent(row.cells) >= width))
    # A title or a note may hold a number, and by chance be as wide as the table.
    texts = (row for row in rows[start:] if not _is_prose(row.cells, numeric[-1].cells))
    start = rows.index(next(texts, rows[start]))
    while start and _has_gaps(rows[start - 1].cells, numeric[-1].cells):
        start -= 1
    return start, width


def _header(
    above: list[Row],
    body: list[Row],
    span: slice,
    delimiter: str,
    options: ReadOptions,
    lines: Mapping[int, str],
    doubts: list[str],
) -> Row | None:
    """Take the line that names the columns out of `above` or `body`, if there is one."""
    margin, width = span.start, span.stop
    first, *rest = (row.cells[margin : _extent(row.cells)] or [""] for row in body)
    verdict = _numeric_names.judge(first, rest) if options.header is not False else "data"
    if above and _is_full_header(above[-1], body[0], margin, width):
        is_rival = verdict == "names" and not is_comment(above[-1].cells)
        if is_rival and not first[0] and options.header == "auto":
            raise InputError(
                f"Lines {above[-1].line} and {body[0].line} could both be the header. Take the "
                f"upper one with header=True, or the lower with skip_lines={above[-1].line}."
            )
        verdict = "data" if is_rival or verdict != "names" else verdict
    firsts = [cell for row in body for cell in row.cells[margin : margin + 1]]
    labelled = are_words(firsts) or is_index(firsts) or options.row_labels is True
    is_named = verdict in ("names", "likely names")
    header = None if is_named else _take_header(above, margin, width, delimiter, labelled, lines)
    if header and options.header is False and not options.is_further:
        if all(row.line != header.line for row in above):  # or else it is a comment
            body.insert(0, header)
        return None
    if header is None:
        is_weak = verdict.startswith("likely")
    else:  # names are seldom fractions, and a row with a few words in it is no header
        is_weak = _has_fractions(header.cells, body[0].cells) or header.cells[0] in _NOTE_MARKS
        is_weak = is_weak and lines[header.line][0] != "#"
        first, is_named = header.cells[margin:], True
    if is_weak and options.header == "auto":
        line, remedy = (header or body[0]).line, _SETTLE_HEADER
        if rest and any(
            is_text(x) and looks_numeric(y) for x, y in zip(first, rest[-1], strict=False)
        ):
            remedy = f"Settle it with header=True, or for a title with skip_lines={line}."
        doubts.append(
            f"Line {line} ({quoted(', '.join(first[:12]))}) "
            f"could be a header or a row of numbers, and was taken for "
            f"{'the header' if is_named else 'numbers'}. {remedy}"
        )
    return body.pop(0) if header is None and (is_named or options.header is True) else header


def _has_fractions(cells: list[str], below: list[str]) -> bool:
    """Whether half of the cells over numbers are numbers too, and not all whole."""
    own = [x for x, y in zip(cells[:JUDGED_CELLS], below, strict=False) if looks_numeric(y)]
    numbers = list(filter(looks_numeric, own))
    return 2 * len(numbers) >= len(own) and any("." in x or "," in x for x in numbers)


def _is_prose(cells: list[str], model: list[str]) -> bool:
    """Whether a row with numbers has no less text, in cells where the `model` row has numbers."""
    pairs = list(zip(cells, model, strict=False))[:JUDGED_CELLS]
    words = sum(is_text(cell) and looks_numeric(other) for cell, other in pairs)
    return words > _numbers_in(cells) or is_comment(cells)


def _has_gaps(cells: list[str], model: list[str]) -> bool:
    """Whether a row has values, if only missing ones, and no words where `model` has numbers."""
    values = [cell for cell, other in zip(cells, model, strict=False) if looks_numeric(other)]
    return any(values) and not any(map(is_text, values)) and not is_comment(cells)


def _is_full_header(row: Row, below: Row, margin: int, width: int) -> bool:
    """Whether `row` has a word of its own directly above each cell but the first."""
    names = row.cells[row.cells[0] == "#" and len(row.cells) > width :][margin + 1 :]
    words = set(filter(is_text, names))
    return row.line + 1 == below.line and len(words) == _extent(names) == width - margin - 1 > 0


def _take_header(
    above: list[Row],
    margin: int,
    width: int,
    delimiter: str,
    labelled: bool,
    lines: Mapping[int, str],
) -> Row | None:
    """Remove from `above` the line that names the columns, if it has one."""
    plain = [row for row in above if not is_comment(row.cells)]
    if plain and delimiter == " " and _is_captioned(plain[-1].cells, width):
        plain[-1].cells.pop(0)
    if plain and _could_name(plain[-1].cells, margin, width, delimiter, labelled):
        above.remove(plain[-1])
        header: Row | None = plain.pop()
    else:
        header = _commented_header([row for row in above if row.cells != ["#"]], width, delimiter)
        above[:] = [Row(x.line, ["#"]) if header and x.line == header.line else x for x in above]
    # What stands between a full line of names and the numbers may be units, or a row without any.
    full = [row for row in plain if len(_filled(row.cells[margin + 1 :])) == width - margin - 1 > 0]
    for row in () if delimiter == " " else full:
        followed = row.line + 1 == header.line if header else row != plain[-1]
        if followed and not _numbers_in(row.cells):
            raise InputError(
                f"Line {row.line} could be the header, but the next line holds no numbers. "
                + _two_headers(row.line + 1, lines)
            )
    return header


def _is_captioned(cells: list[str], width: int) -> bool:
    """As in "Data: y x"."""
    return len(cells) == width + 1 and cells[0].endswith(":") and not _numbers_in(cells)


def _could_name(cells: list[str], margin: int, width: int, delimiter: str, labelled: bool) -> bool:
    names, extent = _filled(cells), _extent(cells)
    if cells[0].lower().startswith("sep=") or not any(map(is_text, names[len(names) > 1 :])):
        return False
    if extent < width and _numbers_in(cells):  # more likely a short row
        return False
    if delimiter == " ":  # any title has a few words
        return extent == width or (extent == width - 1 and labelled)
    return extent >= width - 1 and len(names) >= min(width - margin, 2) - (
        cells[margin:][:1] == [""]
    )


def _commented_header(above: list[Row], width: int, delimiter: str) -> Row | None:
    """A header as numpy.savetxt writes one. A lone # is the name of a column of row numbers."""
    if not above or not is_comment(above[-1].cells):
        return None
    line, (head, *others) = above[-1]
    cells = others if (head, delimiter) == ("#", " ") else [head.lstrip("# "), *others]
    named = _extent(cells) == width > 1 and all(cells[1:width]) and not cells[0].endswith(":")
    return Row(line, [cell.rstrip(",;") for cell in cells]) if named else None


def _require_only_titles(above: list[Row], has_header: bool, width: int) -> None:
    for line, cells in above:
        filled = _filled(cells)
        words = sum(map(is_text, filled))
        holes = any(map(is_missing, filled[1:]))
        is_title = words > (0 if has_header and not holes else len(filled) / 2)
        if not is_title and not is_comment(cells):
            raise InputError(
                f"Line {line} ({quoted(', '.join(filled))}) is no title, nor a full row of {width} "
                f"numbers. Complete it, or pass over it with skip_lines={line}."
            )


def _require_no_decimal_commas(above: list[Row], body: list[Row]) -> None:
    named = bool(above) and len(above[-1].cells) == 1 and above[-1].line + 1 == body[0].line
    padded = any(re.fullmatch("0[0-9]+", row.cells[-1]) for row in body if len(row.cells) == 2)
    grouped = any(re.search(r"\s", row.cells[0]) for row in body)
    split = any(len(row.cells) > 1 for row in body)
    if (
        (named or padded or grouped)
        and split
        and are_numbers([",".join(row.cells) for row in body])
    ):
        raise InputError(
            f"Line {body[0].line} ({quoted(','.join(body[0].cells))}) could be two columns, or one "
            "with a decimal comma or grouped digits. Write plain numbers, or for two columns give "
            "header=False."
        )


def _names(
    header: Row,
    firsts: list[str],
    span: slice,
    delimiter: str,
    options: ReadOptions,
    doubts: list[str],
) -> list[str]:
    """One for each column, from the margin on."""
    margin, width = span.start, span.stop
    names, is_open = header.cells[: _extent(header.cells)], options.row_labels == "auto"
    if len(names) == width - 1 and len(header.cells) < width and names[margin : margin + 1] != [""]:
        if is_open and not (are_words(firsts) or is_index(firsts)):
            raise InputError(
                f"The header on line {header.line} has {len(names)} names for {width} columns. "
                "Name each, or if the first holds row labels, give row_labels=True."
            )
        if is_open and delimiter == " " and not are_words(firsts):  # the line may be a title
            doubts.append(_first_column.doubt(None, "counts the rows", is_labels=True))
        names = ["", *names]  # as R writes row names
    names = (names + [""] * (width - len(names)))[margin:]
    if is_open and len(names) > 1 and names[0] in MARKS and names[1] in MARKS:
        raise InputError(
            f"Line {header.line} names neither column {margin + 1} nor {margin + 2}, so both could "
            "be row labels. Take the first and leave out the other, with row_labels=True, drop=[0]."
        )
    return names
