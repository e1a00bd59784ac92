"""Octave's text format. One pass lists the arrays, and a second parses the chosen one by NumPy."""

import contextlib
import io
import math
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_files._arrays._choice import chosen
from sublinalg_files._arrays._octave_text import Text, Value, values
from sublinalg_files._common import (
    matrix_shape,
    quoted,
    require_dense_fits,
    require_memory,
    require_sparse_fits,
)

_NUMBERS = r"(?:(?:float )?(?:complex )?|u?int(?:8|16|32|64) )"
_FORMS = {
    "scalar": re.compile(rf"{_NUMBERS}scalar|bool"),
    "dense": re.compile(rf"{_NUMBERS}matrix|bool matrix|null_matrix"),
    "diagonal": re.compile(r"(?:float )?(?:complex )?diagonal matrix"),
    "sparse": re.compile(r"sparse (?:complex |bool )?matrix"),
    "range": re.compile(r"(?:double_)?range"),
}
_WITHOUT_NUMBERS = ("string", "function handle", "inline function")
_CONTAINERS = ("cell", "struct", "class", "list", "object")
_COMMENT = re.compile(r"^[ \t]*+[#%].*", re.MULTILINE)
_PAIRS = re.compile(r"(?:[^(),]++|\([^\s(),]++,[^\s(),]++\))*+")
_BRACKETS = str.maketrans("(),", "   ")
_BYTES_PER_NAME = 512  # in the list of arrays


def read(path: Path, variable: str | None) -> Matrix:
    shapes: dict[str, tuple[int, ...]] = {}
    lines, closed = {}, []
    with contextlib.closing(values(path)) as listed:
        for count, (value, text) in enumerate(listed, 1):
            require_memory(count * _BYTES_PER_NAME, f"over {count} variables")
            if value.kind in _CONTAINERS:
                closed.append(value.name)
            elif not value.kind.endswith(_WITHOUT_NUMBERS):
                if value.name in shapes and variable in (None, value.name):
                    raise InputError(
                        f"It holds {quoted(value.name)} twice, as `save -append` leaves it. Keep "
                        "one, or give each its own name."
                    )
                shapes[value.name], lines[value.name] = _shape(value, text), value.line
    name, reading = chosen(shapes, variable, closed=closed, has_structs=True)
    shape = matrix_shape(shapes[name], np.dtype(float))
    with contextlib.closing(values(path)) as listed:
        value, text = next(found for found in listed if found[0].line == lines[name])
        loaded = _loaded(value, text, shapes[name])
    if value.kind.startswith("float "):
        with np.errstate(over="ignore"):  # inf is refused when it is read
            loaded = loaded.astype(np.complex64 if "complex" in value.kind else np.float32)
    matrix = as_matrix(loaded.reshape(shape))
    return matrix.with_metadata(bytes_read=path.stat().st_size, reading=reading)


def _form(value: Value) -> str | None:
    return next((form for form, kinds in _FORMS.items() if kinds.fullmatch(value.kind)), None)


def _shape(value: Value, text: Text) -> tuple[int, ...]:
    form = _form(value)
    if form is None:  # it competes as a matrix does, so that no other is taken in its place
        return (value.size("size"),) * 2 if "size" in value.keywords else (2,)
    if form == "range":
        return 1, _range(value, text)[2]
    return (1, 1) if form == "scalar" else value.shape()


def _loaded(value: Value, text: Text, shape: tuple[int, ...]) -> Any:
    form, parts = _form(value), 1 + ("complex" in value.kind)
    if form is None:
        raise InputError(
            f"The variable {quoted(value.name)} has the type {quoted(value.kind)}, which is not "
            "read. Convert it with full or sparse, and save it again."
        )
    if form in ("sparse", "diagonal"):
        if len(shape) != 2:
            raise value.fault(f"is {form}, and has more than two dimensions")
        return (_sparse if form == "sparse" else _diagonal)(value, text, shape, parts)
    require_dense_fits(shape, 8 * parts * (1 + (len(shape) > 2)))
    if form == "range":
        base, step, count, limit = _range(value, text)
        entries = base + step * np.arange(count, dtype=float)
        return np.clip(entries, min(base, limit), max(base, limit)) if step else entries
    width = parts * (1 if value.dimensions else shape[1])
    entries = _entries(_numbers(value, text, parts * math.prod(shape), width), parts)
    return entries.reshape(shape, order="F" if value.dimensions else "C")


def _range(value: Value, text: Text) -> tuple[float, float, int, float]:
    """Its first entry, step, length and limit. With a step of 0, the length is in the file."""
    base, limit, step = _numbers(value, text, 3, 3).tolist()
    steps = (limit - base) / step if step else limit - 1
    if not all(map(math.isfinite, (base, limit, step, steps))):
        raise value.fault("is a range without an end")
    # Octave keeps a last entry that passes the limit by rounding alone, as in 0:0.1:0.3.
    nearest, rounding = round(steps), 3 * sys.float_info.epsilon * max(abs(base), abs(limit))
    is_reached = step and nearest >= 0 and abs(base + nearest * step - limit) <= rounding
    return base, step, max((nearest if is_reached else math.floor(steps)) + 1, 0), limit


def _diagonal(value: Value, text: Text, shape: tuple[int, ...], parts: int) -> Any:
    require_sparse_fits(shape, min(shape))
    entries = _entries(_numbers(value, text, parts * min(shape), parts), parts)
    places = np.arange(len(entries))
    return scipy.sparse.csr_array((entries, (places, places)), (shape[0], shape[1]))


def _sparse(value: Value, text: Text, shape: tuple[int, ...], parts: int) -> Any:
    require_sparse_fits(shape, count := value.size("nnz"))
    table = _numbers(value, text, count * (2 + parts), 2 + parts).reshape(count, 2 + parts)
    places = table[:, :2]
    if not ((places >= 1) & (places <= shape) & (places == np.floor(places))).all():
        raise value.fault(f"has an index that is not one of a {shape[0]} x {shape[1]} matrix")
    rows, cols = places.T.astype(np.int32 if max(shape) < 2**31 else np.int64) - 1
    entries = _entries(table[:, 2:].ravel(), parts)
    matrix = scipy.sparse.csr_array((entries, (rows, cols)), (shape[0], shape[1]))
    matrix.sum_duplicates()  # SciPy 1.13 leaves them
    if matrix.nnz < count:
        raise value.fault("has an entry twice")
    return matrix


def _entries(numbers: Array, parts: int) -> Array:
    return numbers.view(complex) if parts == 2 else numbers


def _numbers(value: Value, text: Text, count: int, width: int) -> Array:
    """`count` numbers. A line has a multiple of `width`, or else one entry of a dense matrix."""
    numbers, filled, parts = np.empty(count), 0, 1 + ("complex" in value.kind)
    for first, run in text.data():
        if (table := _table(value, run)) is None:
            raise _bad_line(value, first, run)
        if (
            table.size
            and table.shape[1] % width
            and (_form(value), table.shape[1]) != ("dense", parts)
        ):
            raise value.fault(f"has lines of {table.shape[1]} numbers, where {width} are due")
        if filled + table.size > count:
            raise value.fault(f"has more than the {count} numbers that it declares")
        numbers[filled : filled + table.size] = table.ravel()
        filled += table.size
    if filled < count:
        raise value.fault(f"is cut short: it declares {count} numbers, and {filled} are there")
    return numbers


def _table(value: Value, run: str) -> Array | None:
    """The numbers in these lines, if each has as many and nothing else."""
    if "#" in run or "%" in run:
        run = _COMMENT.sub("", run)
    if not run.strip():
        return np.empty((0, 0))
    if is_complex := "complex" in value.kind:
        if not _PAIRS.fullmatch(run):
            return None
        pairs, run = run.count("("), run.translate(_BRACKETS)
    try:
        table = np.loadtxt(io.StringIO(re.sub(r"NA\b", "NaN", run)), comments=None, ndmin=2)
    except ValueError:
        return None
    indices = 2 * len(table) * (_form(value) == "sparse")
    return None if is_complex and table.size != indices + 2 * pairs else table


def _bad_line(value: Value, first: int, run: str) -> InputError:
    """The first line with which the run stops being a table, by bisection."""
    lines = run.split("\n")
    good, bad = 0, len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        is_table = _table(value, "\n".join(lines[:middle])) is not None
        good, bad = (middle, bad) if is_table else (good, middle)
    return InputError(
        f"Line {first + good} is {quoted(lines[good].strip())}, where a row of "
        f"{quoted(value.name)} is due. Give each row as many numbers, with decimal points and "
        "spaces between them, and complex ones as (1,2)."
    )
