"""What the command prints: summaries, JSON, messages and the progress bar."""

import contextlib
import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import rich.console
import rich.progress
from rich.cells import cell_len

import sublinalg as sla
from sublinalg.results import brief, facts_of, label_text

_NAMED = 40  # rows of a table, or names in a list: about a screen
_Lines: TypeAlias = dict[str, str | list[str]]
_Determinant: TypeAlias = tuple[complex, float] | None


def plain(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def show(text: str) -> None:
    """Print, spelling out the letters of a label that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def complain(label: str, message: object) -> None:
    print(f"{label}: {plain(message)}", file=sys.stderr)


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(sys.float_info.max, value)
    return value


def as_json(result: sla.results.Result, seconds: float, determinant: _Determinant = None) -> str:
    fields = result.summary() | result.report.to_dict() | {"seconds": seconds}
    if determinant is not None:
        sign, fields["logdet"] = determinant
        fields["sign"] = [sign.real, sign.imag] if isinstance(sign, complex) else sign
    return json.dumps(_finite(fields), allow_nan=False)


def _chosen(indices: Sequence[int], labels: tuple[str, ...] | None) -> str:
    if labels is None:
        return brief(indices)
    return ", ".join([*labels[:_NAMED], *_more(len(labels))]) or "none"


def _more(count: int) -> list[str]:
    return [f"and {count - _NAMED} more; --json gives all"] if count > _NAMED else []


def _coefficients(result: sla.Solution) -> list[str]:
    """A line for each named row of x."""
    names = [plain(label_text(name)) for name in (result.labels or ())[:_NAMED]]
    width = min(max(map(len, names), default=0), _NAMED)
    rows = result.x.reshape(len(result.x), -1)
    lines = [
        f"{name:<{width}}  {brief(row.tolist(), ' .6g')}"
        for name, row in zip(names, rows, strict=False)
    ]
    return lines + _more(len(result.labels or ()))


def _verdict(error: float | None, check: str | None, tol: float | None) -> str:
    if error is None:
        return "not checked"
    text = f"{error:.2e} by the {check} check"
    return text if tol is None else f"{text}, {'within' if error <= tol else 'ABOVE'} tol {tol:.3g}"


def _value_verdict(report: sla.Report) -> str:
    text = f"up to about {report.value_error:.1e}"
    if report.value_tol is None:
        return text
    if (report.value_error or 0) <= report.value_tol:
        return f"{text}, within value_tol {report.value_tol:.3g}"
    return f"{text}, " + (
        "from rounding" if report.converged else f"ABOVE value_tol {report.value_tol:.3g}"
    )


def _fit_lines(report: sla.results.SolutionReport, verdict: str) -> _Lines:
    rank = f"at most {report.rank}" if report.rank_is_bound else str(report.rank)
    lines: _Lines = {"rank": rank, "above optimum": verdict}
    if report.ridge:
        lines["ridge"] = f"{report.ridge:.6g}"
    if report.residual_norm is not None:
        lines["residual norm"] = f"{report.residual_norm:.10g}"
    if report.tol is None and report.backward_error is not None:
        lines["backward error"] = f"{report.backward_error:.1e}"
    return lines


def _target(report: sla.results.SolutionReport) -> str:
    return f"column {(report.reading or {}).get('target', report.target)} of the source"


def _solution_lines(result: sla.Solution, verdict: str) -> _Lines:
    report = result.report
    lines: _Lines = {"matrix": f"{result.shape[0]:,} x {result.shape[1]:,}, {result.x.dtype}"}
    if report.target is not None:
        lines["b"] = _target(report)
    lines |= _fit_lines(report, verdict)
    lines["x"] = _coefficients(result) or brief(result.x.ravel("F").tolist())
    if result.labels is not None or report.target is not None:
        lines["intercept"] = "lstsq fits no intercept; `sublinalg regress` does"
    return lines


def _counted(counts: dict[str, int], things: str) -> str:
    return ", ".join(f"{name} ({count:,} {things})" for name, count in counts.items())


def _model_lines(found: dict[str, Any], report: sla.results.SolutionReport, verdict: str) -> _Lines:
    """Under a regression's table of coefficients."""
    lines: _Lines = {"matrix": "{:,} x {:,}".format(*found["shape"])}
    if report.target is not None:
        lines["y"] = _target(report)
    lines["R squared"] = brief(found["r_squared"])
    for key in ("adjusted", "within"):
        if found.get(f"{key}_r_squared") is not None:
            lines[f"  {key}"] = brief(found[f"{key}_r_squared"])
    if found.get("absorbed"):
        lines["absorbed"] = _counted(found["absorbed"], "levels")
        lines["singletons"] = f"{found['singletons']:,} rows were alone in a level, and left out"
    if (freedom := found.get("degrees_of_freedom")) is None:
        lines["standard errors"] = "not computed; give --standard-errors"
    else:
        by = f" by {_counted(found['clusters'], 'clusters')}" if found.get("clusters") else ""
        lines["standard errors"] = f"{found.get('errors', 'classical')}{by}"
        lines["residual df"] = f"{round(freedom, 1):,.12g}"
    if found.get("dependent"):
        lines["dependent"] = (
            f"{len(found['dependent']):,} of the columns; of the coefficients that fit equally "
            "well, these are the shortest"
        )
    return lines | _fit_lines(report, verdict)


def _found_lines(found: dict[str, Any], report: sla.Report, verdict: str) -> _Lines:
    """From any result's summary. Its keys that are known here get a form of their own."""
    lines: _Lines = {}
    if len(found.get("shape") or ()) == 2 and "dtype" in found:
        lines["matrix"] = "{:,} x {:,}, {}".format(*found.pop("shape"), found.pop("dtype"))
    if "rank" in found:
        lines["rank"] = str(found.pop("rank"))
    lines["relative error"] = verdict
    if "singular_values" in found:
        lines["singular values"] = brief(found.pop("singular_values"), ".4g")
        if report.value_error is not None and "cols" not in found:
            lines["their error"] = _value_verdict(report)
    if "level_ranks" in found:
        lines["ranks by level"] = ", ".join(map(str, found.pop("level_ranks"))) or "none"
    for label, key, names in (("rows", "rows", "row_labels"), ("columns", "cols", "col_labels")):
        if key in found and names in found:
            lines[label] = _chosen(found.pop(key), found.pop(names))
    return lines | {
        key.replace("_", " "): brief(found[key]) for key in found if found[key] is not None
    }


def summary(
    result: sla.results.Result, seconds: float, output: object, determinant: _Determinant = None
) -> str:
    report = result.report
    verdict = _verdict(report.error, report.check, report.tol)
    if isinstance(result, sla.Solution):
        lines = _solution_lines(result, verdict)
    elif isinstance(report, sla.results.SolutionReport) and "r_squared" in (
        found := result.summary()
    ):
        lines = _model_lines(found, report, verdict)
    else:
        usual = sla.Report().to_dict()
        own = {key: value for key, value in report.to_dict().items() if key not in usual}
        if hasattr(result, "printed"):
            own = {key: value for key, value in own.items() if value}
        lines = _found_lines(facts_of(result) | own, report, verdict)
    if determinant is not None:
        lines |= {"sign": f"{determinant[0]:.10g}", "log determinant": f"{determinant[1]:.12g}"}
    lines |= _reading_lines(report.reading or {})
    lines["method"] = str(report.method)
    lines["entries read"] = f"{report.entries_read:,}{_share_read(report)}"
    if report.bytes_read is not None:
        lines["bytes read"] = f"{report.bytes_read:,}"
    lines |= {"time": f"{seconds:.2f} s", "seed": str(report.seed)}
    if output is not None:
        lines["saved to"] = str(output)
    if report.check == "sampled":
        lines["note"] = "a sampled check can miss isolated entries; --check full reads them all"
    figures = (
        f"{'' if index else label:<16} {plain(line)}"
        for label, text in lines.items()
        for index, line in enumerate([text] if isinstance(text, str) else text)
    )
    return "\n".join([*(_table(result.printed()) if hasattr(result, "printed") else ()), *figures])


def _table(rows: Iterable[Sequence[str]]) -> list[str]:
    """Aligned lines, and an empty one. A heading that starts with ">" is set right."""
    headings, *body = itertools.islice(rows := iter(rows), _NAMED + 1)
    padded = []
    for heading, *cells in zip(headings, *body, strict=True):
        texts = [heading.removeprefix(">"), *map(plain, cells)]
        pad = str.rjust if heading.startswith(">") else str.ljust
        width = min(max(map(cell_len, texts)), _NAMED)
        padded.append([pad(text, width + len(text) - cell_len(text)) for text in texts])
    lines = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
    return [*lines, *_more(len(body) + sum(1 for _ in rows)), ""]


def _reading_lines(reading: dict[str, Any]) -> _Lines:
    lines: _Lines = {}
    if "variable" in reading:
        lines["array"] = reading["variable"]
    if "shape" in reading:
        lines["its shape"] = (
            " x ".join(map(str, reading["shape"])) + ", as the first axis by the rest"
        )
    if "time_axis" in reading:
        lines["time"] = f"axis {reading['time_axis']}, moved to the front to give the rows"
    if "header" in reading:
        lines["header"] = f"line {reading['header_line']}" if reading["header"] else "none"
    if "header" in reading or "label_column" in reading:
        name = reading.get("label_column")
        lines["row labels"] = (
            "none" if name is None else f"column {name!r}" if name else "the first column"
        )
    if "skipped" in reading:
        lines["skipped"] = reading["skipped"]
    if "dropped_rows" in reading:
        lines["rows dropped"] = f"{reading['dropped_rows']:,}, for a missing entry"
    return lines


def _share_read(report: sla.Report) -> str:
    if report.reads is None:
        return ""
    share = report.entries_read / int(report.reads.row_edges[-1]) / int(report.reads.col_edges[-1])
    amount = f"{100 * share:.2g}% of" if share < 0.99 else f"{share:.1f} times"
    return f" ({amount} the matrix)"


class _Bar:
    """Shows the digits gained towards `tol`, or a stage's own fraction, or else a pulse."""

    def __init__(self, display: rich.progress.Progress, tol: float | None) -> None:
        self._display, self._tol = display, tol
        self._task = display.add_task("starting", total=None, detail="")

    @sla.hooks.hookimpl
    def sublinalg_progress(self, event: sla.hooks.Progress) -> None:
        fraction = event.fraction
        if fraction is None and event.error and self._tol and 0 < self._tol < 1:
            fraction = min(max(math.log(event.error) / math.log(self._tol), 0), 0.99)
        self._display.update(
            self._task,
            description=plain(event.stage),
            total=None if fraction is None else 1.001,  # a full bar would stop the clock
            completed=fraction,
            detail=event.details,
        )


@contextlib.contextmanager
def progress_bar(tol: float | None) -> Iterator[None]:
    """A bar on standard error while the block runs, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    display = rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(bar_width=20),
        rich.progress.TextColumn("{task.fields[detail]}", markup=False),
        rich.progress.TimeElapsedColumn(),
        console=rich.console.Console(stderr=True),
        transient=True,
    )
    with display, sla.hooks.using(_Bar(display, tol)):
        yield
