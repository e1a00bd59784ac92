"""What the command prints: summaries, JSON, messages and the progress bar."""

import contextlib
import json
import math
import sys
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import rich.console
import rich.progress

import sublinalg as sla
from sublinalg.protocols import Array

_SHOWN, _NAMED = 6, 40
_Result: TypeAlias = sla.LowRank | sla.Solution | sla.Hierarchical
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


def _solution_fields(result: sla.Solution, seconds: float) -> dict[str, Any]:
    x = result.x
    pairs = np.stack([x.real, x.imag], axis=-1) if np.iscomplexobj(x) else x
    described = {"shape": list(result.shape), "dtype": str(x.dtype), **result.report.to_dict()}
    return described | {"seconds": seconds, "x": pairs.tolist(), "labels": result.labels}


def as_json(result: _Result, seconds: float, determinant: _Determinant = None) -> str:
    if isinstance(result, sla.Solution):
        return json.dumps(_solution_fields(result, seconds), allow_nan=False)
    fields: dict[str, Any] = {
        "shape": list(result.shape),
        "dtype": str(result.dtype),
        "rank": result.rank,
        **result.report.to_dict(),
        "seconds": seconds,
    }
    if isinstance(result, sla.LowRank):
        fields["singular_values"] = result.svd(copy=False)[1].tolist()
    else:
        fields["level_ranks"] = [int(ranks.max()) for ranks in result.ranks]
    if determinant is not None:
        sign, fields["logdet"] = determinant
        fields["sign"] = [sign.real, sign.imag] if isinstance(sign, complex) else sign
    if fields["error"] == math.inf:  # JSON has no infinity
        fields["error"] = sys.float_info.max
    if isinstance(result, sla.CUR):
        fields |= {"rows": result.rows.tolist(), "cols": result.cols.tolist()}
        fields |= {"row_labels": result.row_labels, "col_labels": result.col_labels}
    return json.dumps(fields, allow_nan=False)


def _abridged(values: Array, style: str) -> str:
    shown = values if len(values) <= _SHOWN else [*values[: _SHOWN - 1], None, values[-1]]
    return ", ".join("..." if value is None else format(value, style) for value in shown) or "none"


def _chosen(indices: Array, labels: tuple[str, ...] | None) -> str:
    if labels is None:
        return _abridged(indices, "d")
    return ", ".join([*labels[:_NAMED], *_more(len(labels))]) or "none"


def _more(count: int) -> list[str]:
    return [f"and {count - _NAMED} more; --json gives all"] if count > _NAMED else []


def _coefficients(result: sla.Solution) -> list[str]:
    """A line for each named row of x."""
    names = [plain(name) for name in (result.labels or ())[:_NAMED]]
    width = min(max(map(len, names), default=0), _NAMED)
    rows = result.x.reshape(len(result.x), -1)
    lines = [
        f"{name:<{width}}  {_abridged(row, ' .6g')}" for name, row in zip(names, rows, strict=False)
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


def _solution_lines(result: sla.Solution, verdict: str) -> _Lines:
    report = result.report
    lines: _Lines = {"matrix": f"{result.shape[0]:,} x {result.shape[1]:,}, {result.x.dtype}"}
    if report.target is not None:
        lines["b"] = f"column {report.target} of the source"
    lines |= {"rank": str(report.rank), "above optimum": verdict}
    if report.residual_norm is not None:
        lines["residual norm"] = f"{report.residual_norm:.10g}"
    if report.tol is None and report.backward_error is not None:
        lines["backward error"] = f"{report.backward_error:.1e}"
    return lines | {"x": _coefficients(result) or _abridged(result.x.ravel("F"), ".6g")}


def _approximation_lines(result: sla.LowRank | sla.Hierarchical, verdict: str) -> _Lines:
    lines: _Lines = {
        "matrix": f"{result.shape[0]:,} x {result.shape[1]:,}, {result.dtype}",
        "rank": str(result.rank),
        "relative error": verdict,
    }
    if isinstance(result, sla.LowRank):
        lines["singular values"] = _abridged(result.svd(copy=False)[1], ".4g")
        if result.report.value_error is not None and not isinstance(result, sla.CUR):
            lines["their error"] = _value_verdict(result.report)
    else:
        lines["ranks by level"] = ", ".join(str(ranks.max()) for ranks in result.ranks) or "none"
    if isinstance(result, sla.CUR):
        lines["rows"] = _chosen(result.rows, result.row_labels)
        lines["columns"] = _chosen(result.cols, result.col_labels)
    return lines


def summary(
    result: _Result, seconds: float, output: object, determinant: _Determinant = None
) -> str:
    report = result.report
    verdict = _verdict(report.error, report.check, report.tol)
    if isinstance(result, sla.Solution):
        lines = _solution_lines(result, verdict)
    else:
        lines = _approximation_lines(result, verdict)
    if determinant is not None:
        lines |= {"sign": f"{determinant[0]:.10g}", "log determinant": f"{determinant[1]:.12g}"}
    lines["method"] = str(report.method)
    share = report.entries_read / math.prod(result.shape)
    amount = f"{100 * share:.2g}% of" if share < 0.99 else f"{share:.1f} times"
    lines["entries read"] = f"{report.entries_read:,} ({amount} the matrix)"
    if report.bytes_read is not None:
        lines["bytes read"] = f"{report.bytes_read:,}"
    lines |= {"time": f"{seconds:.2f} s", "seed": str(report.seed)}
    if output is not None:
        lines["saved to"] = str(output)
    if report.check == "sampled":
        lines["note"] = "a sampled check can miss isolated entries; --check full reads them all"
    return "\n".join(
        f"{'' if index else label:<16} {plain(line)}"
        for label, text in lines.items()
        for index, line in enumerate([text] if isinstance(text, str) else text)
    )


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
        details = [] if event.rank is None else [f"rank {event.rank}"]
        details += [] if event.error is None else [f"error {event.error:.0e}"]
        self._display.update(
            self._task,
            description=plain(event.stage),
            total=None if fraction is None else 1.001,  # a full bar would stop the clock
            completed=fraction,
            detail=", ".join(details),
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
