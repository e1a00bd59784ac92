"""The mean and the spread of each column, in parts that merge."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import Matrix, linalg, passes, threads
from sublinalg.protocols import Array

_CACHED_ENTRIES = 2**16  # doubles that stay in a core's own cache
_BAND_ENTRIES = 2**22  # 32 MiB of doubles: little memory, yet merging costs nothing beside it
_RUN_NONZEROS = 2**20  # about a millisecond of work, which repays waking a thread
_FEWEST_ROWS = 16  # in a band; with fewer, a call or a merge is most of its cost
_SHARES = 16  # fixed, so that the sums do not depend on the number of threads
# Subtracting a mean of so many spreads after a product loses under one digit. A sparse column with
# such a mean is over 94% full.
_LARGE_MEAN = 4
_SAFE_SQUARES = 1e-280, 1e280  # sums of squares in this range lost nothing to that of doubles


@attrs.frozen(eq=False)
class Moments:
    """Of each column of some rows, in double precision."""

    weight: float
    """The number of rows, or the sum of their weights."""
    mean: Array
    norms: Array
    """The length of each column once it is centred, and its rows are weighted."""
    remainder: Array
    """What rounding took from `mean`, which matters if that is huge beside the spread."""

    @staticmethod
    def of(rows: Array, weights: Array | None = None) -> "Moments":
        """From the differences from one row, in which a large mean has cancelled already."""
        first = rows[0 if weights is None else weights.argmax()]
        origin = first.astype(np.result_type(first, float))
        weight = len(rows) if weights is None else float(weights.sum())
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            sums, squares = _sums(rows, origin, weights)
            offset = sums / (weight or 1)
            norms = np.sqrt(np.maximum(squares - weight * np.abs(offset) ** 2, 0))
            if (is_unsafe := _are_unsafe(sums, squares)).any():
                centred = rows[:, is_unsafe] - origin[is_unsafe] - offset[is_unsafe]
                centred *= 1 if weights is None else np.sqrt(weights)[:, None]
                norms[is_unsafe] = linalg.column_norms(centred)
            return _about(origin, offset, weight, norms)

    def merged(self, other: "Moments") -> "Moments":
        """Those of both sets of rows, by the update of Chan, Golub and LeVeque."""
        if other.weight > self.weight:
            return other.merged(self)
        weight = self.weight + other.weight
        share = other.weight / (weight or 1)
        with np.errstate(over="ignore", invalid="ignore"):
            step = (other.mean - self.mean) + (other.remainder - self.remainder)
            between = np.abs(step) * math.sqrt(self.weight * share)
            norms = np.hypot(np.hypot(self.norms, other.norms), between)
            return _about(self.mean, self.remainder + share * step, weight, norms)

    def large_means(self) -> Array:
        """The columns whose mean is so large against their spread that it would swamp a product."""
        return np.flatnonzero(math.sqrt(self.weight) * np.abs(self.mean) > _LARGE_MEAN * self.norms)

    def with_exact(self, matrix: Matrix, cols: Array) -> "Moments":
        """With these columns of the matrix read whole."""
        parts = [self.mean.copy(), self.norms.copy(), self.remainder.copy()]
        if len(cols):
            exact = _dense_moments(matrix.part(cols=cols))
            for part, values in zip(parts, attrs.astuple(exact, recurse=False)[1:], strict=True):
                part[cols] = values
        return Moments(self.weight, *parts)


def _are_unsafe(sums: Array, squares: Array) -> Array:
    return np.asarray((squares > _SAFE_SQUARES[1]) | ((squares < _SAFE_SQUARES[0]) & (sums != 0)))


def _about(origin: Array, offset: Array, weight: float, norms: Array) -> Moments:
    mean = origin + offset
    return Moments(weight, mean, norms, (origin - mean) + offset)


def _sums(rows: Array, origin: Array, weights: Array | None) -> tuple[Array, Array]:
    """Of the differences from `origin`, and of their squares; a cached block at a time."""
    (m, n), by_rows = rows.shape, abs(rows.strides[1]) <= abs(rows.strides[0])
    sums, squares = np.zeros(n, origin.dtype), np.zeros(n)
    width = min(n, _CACHED_ENTRIES // _FEWEST_ROWS) if by_rows else max(_CACHED_ENTRIES // m, 1)
    height = _CACHED_ENTRIES // width
    for across in (slice(left, left + width) for left in range(0, n, width)):
        for down in (slice(top, top + height) for top in range(0, m, height)):
            moved = rows[down, across] - origin[across]
            weighted = moved if weights is None else moved * weights[down, None]
            sums[across] += np.einsum("ij->j", weighted)
            squares[across] += np.einsum("ij,ij->j", weighted, moved.conj()).real
    return sums, squares


def moments_of(matrix: Matrix) -> Moments:
    """From one pass, in the way that suits the storage. An operator takes many products."""
    if (blocks := matrix.nonzeros()) is None:
        return _dense_moments(matrix)
    (m, n), dtype = matrix.shape, np.result_type(matrix.dtype, float)
    sums = np.zeros((2, n), dtype)
    for _, cols, block in blocks:
        if block.nnz:
            sums[:, cols] += _sparse_sums(block, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.sqrt(np.maximum(sums[1].real - np.abs(sums[0]) ** 2 / m, 0))
    rough = _about(np.zeros(n, dtype), sums[0] / m, m, norms)
    # These sums have left the range of doubles, or have cancelled.
    unsafe = np.flatnonzero(_are_unsafe(sums[0], sums[1].real))
    return rough.with_exact(matrix, np.union1d(unsafe, rough.large_means()))


def _dense_moments(matrix: Matrix) -> Moments:
    if passes.is_wide(matrix) and passes.has_bands(matrix):
        parts = passes.reduce_rows(
            matrix, _of_columns, operator.add, shares=_SHARES, transposed=True
        )
    else:
        by_rows = functools.partial(passes.reduce_rows, min_rows=_FEWEST_ROWS, shares=_SHARES)
        parts = [by_rows(some, Moments.of, Moments.merged) for some in _narrow_parts(matrix)]
    moments = _side_by_side(parts)
    if not np.isfinite(moments.mean).all():
        matrix.matmat(np.ones(matrix.shape[1], matrix.dtype))  # names an entry that is to blame
    return moments


def _of_columns(transposed: Array) -> list[Moments]:
    return [Moments.of(transposed.T)]


def _narrow_parts(matrix: Matrix) -> Iterator[Matrix]:
    """Runs of columns whose bands are small, if those of the whole matrix would not be."""
    (m, n), traits = matrix.shape, matrix.traits
    if passes.has_bands(matrix) or (m < n and not traits.cheap_entries):
        return iter([matrix])
    height = round(matrix.share_read(1, n) * m) if traits.cheap_entries else m
    unit = max(round(matrix.share_read(m, 1) * n), 1)
    width = max(_BAND_ENTRIES // max(height, _FEWEST_ROWS) // unit, 1) * unit
    return (matrix.part(cols=slice(left, left + width)) for left in range(0, n, width))


def _side_by_side(parts: Sequence[Moments]) -> Moments:
    _, *arrays = zip(*(attrs.astuple(one, recurse=False) for one in parts), strict=True)
    return Moments(parts[0].weight, *map(np.concatenate, arrays))


def _sparse_sums(block: Any, dtype: np.dtype[Any]) -> Array:
    by_rows, starts = block.format == "csr", block.indptr
    # The runs are fixed, so that the sums do not depend on the number of threads.
    cuts = np.flatnonzero(np.diff(starts[:-1] // _RUN_NONZEROS)) + 1
    edges = [0, *cuts.tolist(), len(starts) - 1]
    parts: dict[int, Array] = {}

    def add(run: int) -> None:
        own = starts[edges[run] : edges[run + 1] + 1]
        entries = block.data[own[0] : own[-1]].astype(dtype), block.indices[own[0] : own[-1]].copy()
        shape = (len(own) - 1, block.shape[1]) if by_rows else (block.shape[0], len(own) - 1)
        part = type(block)((*entries, own - own[0]), shape)
        part.sum_duplicates()
        ones = np.ones(shape[0], dtype)
        first = ones @ part
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            part.data *= part.data.conj()
        parts[run] = np.array([first, ones @ part])

    threads.run_all(add, range(len(edges) - 1), threads.available())
    ordered = [parts[run] for run in sorted(parts)]
    return np.asarray(sum(ordered[1:], ordered[0]) if by_rows else np.hstack(ordered))
