"""Leaving out columns, and rows with missing entries; and keeping several matrices in step."""

import functools

import attrs
import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.labels import first_difference, is_reordering, label_text, names
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.reading import ReadOptions
from sublinalg.sources._coded import CodedSource


def selected(matrix: Matrix, options: ReadOptions) -> Matrix:
    """The options, applied to anything but a table, which its reader has seen to."""
    if options.categorical or (
        True in (options.header, options.row_labels) and not options.is_further
    ):
        raise InputError(
            "header, row_labels and categorical are for tables that are yet to be read, and this "
            "is a matrix of numbers. Leave them out, or pass a data frame."
        )
    options.require_no_text_options()
    if codes := [one for one in options.missing_values or () if one != "nan"]:
        matrix = Matrix(CodedSource(matrix._source, codes), matrix)
    if options.columns is not None or options.drop:
        matrix = _with_columns(
            matrix,
            np.array(options.choose(names(matrix.col_labels) or (), matrix.shape[1])[0]),
            "not chosen",
        )
    return _complete_rows(matrix) if options.missing == "drop" else matrix


def column_labels(matrix: Matrix) -> Array | None:
    """Without labels, columns that have moved are known by their places in the source."""
    kept = matrix.reading.kept_columns
    if matrix.col_labels is None and kept is not None and len(kept) == matrix.shape[1]:
        return None if np.array_equal(kept, np.arange(len(kept))) else kept
    return matrix.col_labels


def _with_columns(matrix: Matrix, cols: Array, why: str) -> Matrix:
    before, count = matrix.reading, matrix.shape[1] - len(cols)
    kept = cols if before.kept_columns is None else before.kept_columns[cols]
    note = f"{count:,} {'column' if count == 1 else 'columns'} {why}"
    skipped = (*before.skipped, note) if count else before.skipped
    reading = attrs.evolve(before, kept_columns=kept, skipped=skipped)
    return matrix.part(cols=cols).with_metadata(reading=reading)


def _with_rows(matrix: Matrix, rows: Array) -> Matrix:
    before, count = matrix.reading, matrix.shape[0] - len(rows)
    if len(rows) == 0:
        raise InputError("Every row has a missing entry. Drop the columns that have the most.")
    kept = _positions(matrix)[rows] if count else before.kept_rows
    reading = attrs.evolve(before, kept_rows=kept, dropped_rows=(before.dropped_rows or 0) + count)
    return (matrix.part(rows) if count else matrix).with_metadata(reading=reading)


def _complete_rows(matrix: Matrix) -> Matrix:
    """A column with nothing in it goes first, since it would take every row with it."""
    in_rows, in_cols = matrix.missing_counts()
    empty = in_cols == matrix.shape[0]
    if empty.any() and not empty.all():
        matrix = _with_columns(matrix, np.flatnonzero(~empty), "wholly missing")
        in_rows = in_rows - np.count_nonzero(empty)
    return _with_rows(matrix, np.flatnonzero(in_rows == 0))


def _positions(matrix: Matrix) -> Array:
    kept = matrix.reading.kept_rows
    return np.arange(matrix.shape[0]) if kept is None else kept


def rows_at_first(matrix: Matrix) -> int:
    """Their number before any was dropped."""
    kept, dropped = matrix.reading.kept_rows, matrix.reading.dropped_rows or 0
    return matrix.shape[0] + (0 if kept is None else dropped)


def aligned(A: Matrix, **others: Matrix) -> list[Matrix]:
    """A and these others, such as `b` and `weights`, with the same rows in each.

    A row that `missing="drop"` took from one is taken from all. If A was read with that option, it
    holds for the others too. Rows are matched by position, and their labels must agree.

    Raises:
        InputError: The numbers of rows differ, or their labels do.
    """
    matrices = [A]
    for name, other in others.items():
        as_given = other.reading.dropped_rows is None
        if as_given and A.reading.dropped_rows is not None:
            if other.shape[0] == A.shape[0]:  # it goes with the rows that are left
                other = other.with_metadata(
                    reading=attrs.evolve(
                        other.reading,
                        kept_rows=A.reading.kept_rows,
                        dropped_rows=A.reading.dropped_rows,
                    )
                )
            other = _with_rows(other, np.flatnonzero(other.missing_counts()[0] == 0))
        _require_same_gaps(A, other, name)
        _require_same_length(A, other, name)
        matrices.append(other)
    if any(matrix.reading.kept_rows is not None for matrix in matrices):
        places = list(map(_positions, matrices))
        common = functools.reduce(np.intersect1d, places)
        matrices = [
            _with_rows(one, np.searchsorted(own, common))
            for one, own in zip(matrices, places, strict=True)
        ]
    for name, other in zip(others, matrices[1:], strict=True):
        require_same_labels(matrices[0], other, name)
    return matrices


def _require_same_gaps(A: Matrix, other: Matrix, name: str) -> None:
    """Empty rows that were skipped in different places would put the rest out of step."""
    ours, theirs = (() if (x := one.reading.empty_rows) is None else x for one in (A, other))
    if (len(ours) and len(theirs)) or A.shape[0] != other.shape[0]:
        for row in np.setxor1d(ours, theirs)[:1].astype(int):
            if row - np.searchsorted(ours, row) < max(A.shape[0], other.shape[0]):
                empty, full = ("A", name) if row in ours else (name, "A")
                raise InputError(
                    f"Row {row + 1} of the numbers is empty in {empty}, and not in {full}. Fill it "
                    'in, or leave it out of both with missing="drop".'
                )


def _require_same_length(A: Matrix, other: Matrix, name: str) -> None:
    ours, theirs = map(rows_at_first, (A, other))
    if ours == theirs:
        return
    # Empty rows at the end, as a spreadsheet leaves them, need have no counterpart.
    longer = A if ours > theirs else other
    if longer.reading.kept_rows is None or longer.reading.kept_rows[-1] >= min(ours, theirs):
        raise InputError(f"A has {ours} rows and {name} has {theirs}. Give one for each row.")


def _labels(matrix: Matrix) -> Array | None:
    is_numbered = matrix.row_labels is None and matrix.reading.is_numbered
    return _positions(matrix) if is_numbered else matrix.row_labels


def require_same_labels(A: Matrix, other: Matrix, name: str) -> None:
    ours, theirs = _labels(A), _labels(other)
    if ours is None or theirs is None or (row := first_difference(ours, theirs)) is None:
        return
    fault, remedy = "different row labels", "Give both the same rows and labels."
    if is_reordering(ours, theirs):
        fault, remedy = "row labels in different orders", "Sort them alike."
    if None in (A.bytes_read, other.bytes_read):
        remedy += " To match rows by position, pass one as a plain array."
    raise InputError(
        f"A and {name} have {fault}: row {row} is {label_text(ours[row])[:60]!r} in A and "
        f"{label_text(theirs[row])[:60]!r} in {name}. {remedy}"
    )


def require_one_order(matrix: Matrix) -> None:
    """Where row i and column i stand for one thing, they may not have its label in two places."""
    rows, cols = matrix.row_labels, matrix.col_labels
    if rows is None or cols is None or len(rows) != len(cols):
        return
    if first_difference(rows, cols) is not None and is_reordering(rows, cols):
        raise InputError(
            "The rows and the columns have labels in different orders. Sort them alike."
        )
