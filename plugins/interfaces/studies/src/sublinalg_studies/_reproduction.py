"""A table of the paper beside our figures, and the verdict on each."""

import textwrap
from collections import Counter
from typing import Any

import attrs

from sublinalg_studies._summary import Statistics
from sublinalg_studies._text import columns, counted, figure

# A few trials settle a heavy-tailed mean no better than this.
_AGREEING_ERRORS = 3.0
_AGREEING_EXCESSES = 1.25  # above the scatter of a mean of the default trials
_RULES = {
    "error": f"Means agree within a factor of {_AGREEING_ERRORS:g}.",
    "ratio": f"Means agree if their excesses over 1 are within a factor of {_AGREEING_EXCESSES}.",
    "share": "Shares agree if they are equal.",
}
_STYLES = {"error": ".2e", "ratio": ".3f", "share": ".3f"}
_WIDTH = 100  # letters of a printed note


@attrs.frozen(kw_only=True)
class Row:
    """One published mean, our statistics, and the best that any method could reach."""

    input: str
    stack: str
    rank: int | None = None
    kind: str
    """What the figures are: an "error", a residual's "ratio" to the least, or a "share"."""
    published: float | None = None
    published_std: float | None = None
    ours: Statistics
    best: float | None
    failures: int = 0

    @property
    def factor(self) -> float | None:
        """Our mean over the published one; for ratios, that of their excesses over 1."""
        if self.published is None or self.ours.mean is None:
            return None
        origin = 1 if self.kind == "ratio" else 0
        return (self.ours.mean - origin) / (self.published - origin)

    @property
    def verdict(self) -> str | None:
        """One of "agrees", "lower", "higher" and "failed"; None without a published figure."""
        if self.published is None:
            return None
        if self.factor is None:
            return "failed"
        limit = {"error": _AGREEING_ERRORS, "ratio": _AGREEING_EXCESSES, "share": 1}[self.kind]
        return "higher" if self.factor > limit else "lower" if self.factor * limit < 1 else "agrees"


@attrs.frozen(kw_only=True, repr=False)
class Reproduction:
    """What `reproduce` found. Printing it gives the table and the reading."""

    name: str
    label: str
    title: str
    trials: int
    reading: tuple[str, ...]
    """How the paper's description was taken, where it is unclear or cannot be right."""
    rows: tuple[Row, ...]
    faults: tuple[str, ...] = ()
    """Failures of trials, other than a sketch's loss of rank."""

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON data."""
        rows = [
            attrs.asdict(row) | {"factor": row.factor, "verdict": row.verdict} for row in self.rows
        ]
        return attrs.asdict(self) | {"rows": rows}

    def __str__(self) -> str:
        headings = ["input", ">rank", "method", ">published", ">std", ">ours", ">std", ">median"]
        headings += [">best", ">failed", "verdict"]
        verdicts = Counter(filter(None, (row.verdict for row in self.rows)))
        tally = ", ".join(f"{verdict} {count}" for verdict, count in sorted(verdicts.items()))
        notes = [f"Of {counted(verdicts.total(), 'figure')}: {tally}. {_RULES[self.rows[0].kind]}"]
        if any(row.failures for row in self.rows):
            notes.append("Failed trials, as where a sketch lost rank, are not in our figures.")
        return "\n".join(
            [
                f"{self.name} ({self.label}): {self.title}",
                f"Means of {counted(self.trials, 'trial')}.",
                "",
                *columns(headings, list(map(_line, self.rows))),
                "",
                *(textwrap.fill(note, _WIDTH) for note in notes),
                *self.faults,
                "Reading:",
                *(
                    textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ")
                    for note in self.reading
                ),
            ]
        )

    __repr__ = __str__


def _line(row: Row) -> list[str]:
    def shown(value: float | None) -> str:
        return figure(value, _STYLES[row.kind] if (value or 0) < 100 else ".2e")

    verdict = row.verdict or ""
    if verdict in ("lower", "higher") and row.kind == "error" and row.factor:
        times = max(row.factor, 1 / row.factor)
        verdict = f"{float(f'{times:.2g}'):,.8g} times {verdict}"
    return [
        row.input,
        figure(row.rank, "d"),
        row.stack,
        shown(row.published),
        figure(row.published_std, ".2e"),
        shown(row.ours.mean),
        figure(row.ours.std, ".2e"),
        shown(row.ours.median),
        shown(row.best),
        str(row.failures or ""),
        verdict,
    ]
