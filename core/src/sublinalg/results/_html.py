"""A result's summary, for notebooks. All that comes from the result is escaped."""

import html
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from sublinalg.results._summary import brief, facts_of

_MOST_ROWS, _MOST_LETTERS = 20, 200  # about a screen; and two lines in a cell


def as_html(result: Any) -> str:
    report, table = result.report, ""
    if hasattr(result, "printed"):
        headings, *rows = itertools.islice(result.printed(), _MOST_ROWS + 2)
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS:] = [["..."]]
        table = _table([_row([one.removeprefix(">") for one in headings], "th"), *map(_row, rows)])
    facts = facts_of(result) | {
        "error": "not checked" if report.error is None else f"{report.error:.1e} ({report.check})",
        "goal": {True: "met", False: "MISSED", None: None}[report.converged],
        "method": report.method,
        "entries_read": f"{report.entries_read:,}",
    }
    pairs = ((key.replace("_", " "), brief(one)) for key, one in facts.items() if one is not None)
    title = f"<strong>{html.escape(type(result).__name__)}</strong>"
    # Those classes keep notebooks from reading a label between dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{_table(map(_row, pairs))}</div>'
    )


def _row(cells: Sequence[str], tag: str = "td") -> str:
    texts = (cell if len(cell) <= _MOST_LETTERS else f"{cell[:_MOST_LETTERS]}..." for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"


def _table(rows: Iterable[str]) -> str:
    return f"<table>{''.join(rows)}</table>"
