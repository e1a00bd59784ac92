"""The entries and products of a compiled kernel, on threads."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg import hooks
from sublinalg.protocols import Array
from sublinalg.sources import Blocks
from sublinalg.threads import available, run_all
from sublinalg_kernels._formula import Along, Combination, Formula, Multiple, nature_of
from sublinalg_kernels._kernels import coincident
from sublinalg_kernels._lanes import LANES
from sublinalg_kernels._loops import Loop, compiled

_THREAD_ENTRIES = 2**18  # fewer would not repay waking a thread
_ROUND_ENTRIES = 2**28  # for each thread; then Ctrl-C and progress get their turn
_SPAN, _FINE_SPAN = 2048, 128  # points that stay in cache; the least that repays a thread
_OPERANDS = 1, 2, 4, 8  # a loop is compiled for each; more would not fit in registers
_MOST_FUSED = 16  # real operands of a whole product; BLAS on tiles is quicker for more


@attrs.frozen(kw_only=True, eq=False)
class Compiled:
    formula: Formula
    numbers: Array
    rows: Array
    """The coordinates that the formula takes, with a column for each point."""
    cols: Array
    diagonal: Array | None
    """What replaces the formula where a point meets itself."""
    is_singular: bool
    threads: int | None

    def times(self, factor: float) -> "Compiled":
        return attrs.evolve(
            self,
            formula=Multiple(self.formula),
            numbers=np.append(factor, self.numbers),
            diagonal=None if self.diagonal is None else factor * self.diagonal,
        )

    def combined(
        self, operation: np.ufunc, other: "Compiled", diagonal: Array | None
    ) -> "Compiled":
        rows = np.vstack([self.rows, other.rows])
        return attrs.evolve(
            self,
            formula=Combination(operation, self.formula, other.formula),
            numbers=np.append(self.numbers, other.numbers),
            rows=rows,
            cols=rows if self.cols is self.rows else np.vstack([self.cols, other.cols]),
            diagonal=diagonal,
            is_singular=self.is_singular or other.is_singular,
        )

    def along(self, velocities: Array, side: int) -> "Compiled":
        """The derivative as the first coordinates of the rows (`side` 0) or columns move."""
        sides = [
            np.vstack(
                [points, velocities if moves else np.zeros((len(velocities), points.shape[1]))]
            )
            for points, moves in (
                (self.rows, not side or self.rows is self.cols),
                (self.cols, side),
            )
        ]
        return attrs.evolve(
            self,
            formula=Along(self.formula, len(velocities), side),
            rows=sides[0],
            cols=sides[0] if self.rows is self.cols else sides[1],
        )

    @property
    def dtype(self) -> type:
        return complex if nature_of(self.formula)[0] else float

    def block(self, rows: Array, cols: Array) -> Array:
        if len(rows) > len(cols):
            return np.asarray(self._stack(cols[None], rows[None], wide_is_rows=True)[0].T)
        return np.asarray(self._stack(rows[None], cols[None], wide_is_rows=False)[0])

    def blocks(self, rows: Array, cols: Array) -> Array:
        return self._stack(rows, cols, wide_is_rows=False)

    def _stack(self, narrow: Array, wide: Array, *, wide_is_rows: bool) -> Array:
        (count, height), width = narrow.shape, wide.shape[1]
        out: Array = np.empty((count, height, width), self.dtype)
        if out.size == 0:
            return out
        sides = self._side(wide.ravel(), wide_is_rows), self._side(narrow.ravel(), not wide_is_rows)
        run = self._runner(self._loop(wide_is_rows), *sides)
        workers = self._workers(out.size)
        cuts = np.arange(count + 1) * height
        if workers > 1:
            cuts = np.union1d(cuts, np.arange(workers) * cuts[-1] // workers)
        starts = cuts[:-1] // height * width
        spans = np.column_stack([starts, starts + width, cuts[:-1], cuts[1:]])
        indices = out.reshape(-1, width)
        shares = _shared(spans, workers) if workers > 1 else [spans]
        run_all(lambda share: run(share, indices[share[0, 2] :]), shares, workers)
        if self.is_singular and not np.isfinite(out.sum()):
            self._refuse(out, narrow, wide, wide_is_rows)
        return out

    def _refuse(self, out: Array, narrow: Array, wide: Array, wide_is_rows: bool) -> None:
        for k, i, j in np.argwhere(~np.isfinite(out))[:1]:
            row, col = (wide[k, j], narrow[k, i]) if wide_is_rows else (narrow[k, i], wide[k, j])
            raise coincident(row, col)

    def product(self, x: Array, adjoint: bool, blocks: Blocks | None) -> Array | None:
        """None for a whole product with many vectors."""
        operands = np.asarray(x.T if x.dtype.kind != "c" else np.vstack([x.real.T, x.imag.T]))
        is_symmetric = self.rows is self.cols and nature_of(self.formula)[1]
        if blocks is None:
            if len(operands) > _MOST_FUSED:
                return None
            blocks = _whole(self.rows.shape[1], self.cols.shape[1], is_symmetric)
        elif blocks.mirrored and (self.dtype is complex or not is_symmetric):
            return None
        sums = np.concatenate(list(self._sums(operands, adjoint, blocks)), axis=1)
        result = sums[0] if len(sums) == 1 else sums[0] + (-1j if adjoint else 1j) * sums[1]
        if x.dtype.kind == "c":
            result = result[: x.shape[1]] + 1j * result[x.shape[1] :]
        return np.asarray(result.T)

    def _sums(self, operands: Array, adjoint: bool, blocks: Blocks) -> Iterator[Array]:
        """For a few operands at a time: real and imaginary part of the kernel x operand x index."""
        outer, inner = (blocks.cols, blocks.rows) if adjoint else (blocks.rows, blocks.cols)
        spans = blocks.spans[:, [2, 3, 0, 1]] if adjoint else blocks.spans
        groups = [(spans, False)]
        if blocks.mirrored:  # the longer side is the wide one
            is_own, is_short = spans[:, 0] == spans[:, 2], _sizes(spans)[0] < _sizes(spans)[1]
            spans = np.where(is_short[:, None], spans[:, [2, 3, 0, 1]], spans)
            groups = [(spans[is_own], False), (spans[~is_own], True)]
        workers, parts = self._workers(int(_costs(spans).sum())), 1 + (self.dtype is complex)
        most = _OPERANDS[-1] // parts
        for start in range(0, len(operands), most):
            some = operands[start : start + most]
            count = next(count for count in _OPERANDS if count >= len(some))
            narrow = self._side(inner, adjoint, count)
            narrow[-count:][: len(some), :-LANES] = some
            wide = narrow if blocks.mirrored else self._side(outer, not adjoint)
            outs = np.zeros((workers, parts, count, wide.shape[1]))
            for group, mirrored in groups:
                loop = attrs.evolve(self._loop(not adjoint), operands=count, mirrored=mirrored)
                if len(group):
                    _in_rounds(self._runner(loop, wide, narrow), group, outs)
            with np.errstate(invalid="ignore", over="ignore"):
                yield outs.sum(axis=0)[:, : len(some), :-LANES]

    def _workers(self, entries: int) -> int:
        most = entries // _THREAD_ENTRIES
        return min(self.threads or available(), most) if most > 1 else 1

    def _loop(self, wide_is_rows: bool) -> Loop:
        is_rows = wide_is_rows or nature_of(self.formula)[1]  # one loop serves a symmetric formula
        has_diagonal = self.diagonal is not None
        return Loop(self.formula, len(self.rows), len(self.numbers), has_diagonal, is_rows)

    def _side(self, indices: Array, is_rows: bool, operands: int = 0) -> Array:
        coordinates, count = self.rows if is_rows else self.cols, len(indices)
        height = len(coordinates)
        for_diagonal = 0 if self.diagonal is None else 2
        side = np.zeros((height + for_diagonal + operands, count + LANES))
        side[:height, :count] = coordinates.take(indices, axis=1)
        if self.diagonal is not None:
            side[height, :count], side[height + 1, :count] = indices, self.diagonal.take(indices)
        return side

    def _runner(self, loop: Loop, wide: Array, narrow: Array) -> Callable[[Array, Array], None]:
        function = compiled(loop)

        def run(spans: Array, out: Array) -> None:
            spans = np.ascontiguousarray(spans, np.int64)
            sides = wide.ctypes.data, wide.shape[1], narrow.ctypes.data, narrow.shape[1]
            function(
                spans.ctypes.data, len(spans), self.numbers.ctypes.data, *sides, out.ctypes.data
            )

        return run


def _sizes(spans: Array) -> tuple[Array, Array]:
    return spans[:, 1] - spans[:, 0], spans[:, 3] - spans[:, 2]


def _costs(spans: Array) -> Array:
    return np.asarray(np.multiply(*_sizes(spans)))


def _shared(spans: Array, count: int) -> list[Array]:
    """In at most `count` runs of about equal cost."""
    ends = np.cumsum(_costs(spans))
    cuts = np.searchsorted(ends - _costs(spans) / 2, np.arange(1, count) * (ends[-1] / count))
    return [share for share in np.split(spans, cuts) if len(share)]


def _in_rounds(run: Callable[[Array, Array], None], spans: Array, outs: Array) -> None:
    """Each thread adds to an array of its own."""
    rounds = _shared(spans, math.ceil(_costs(spans).sum() / _ROUND_ENTRIES / len(outs)))
    for done, some in enumerate(rounds):
        if done:
            hooks.notify(hooks.Progress(stage="summing", fraction=done / len(rounds)))
        shares: list[Any] = list(zip(_shared(some, len(outs)), outs, strict=False))
        run_all(lambda share: run(*share), shares, len(outs))


def _whole(m: int, n: int, is_symmetric: bool) -> Blocks:
    """Of a symmetric matrix, the upper triangle alone."""
    step = min(max(m // 32 // LANES * LANES, _FINE_SPAN), max(_SPAN, m // 512))
    across = step if is_symmetric else max(_SPAN**2 // min(step, m) // 8, n // 512)
    down, over = (
        np.array(list(itertools.pairwise([*range(0, size, one), size])))
        for size, one in ((m, step), (n, across))
    )
    i, j = (
        np.triu_indices(len(down))
        if is_symmetric
        else np.indices((len(down), len(over))).reshape(2, -1)
    )
    rows = np.arange(m)
    cols = rows if is_symmetric else np.arange(n)
    return Blocks(rows, cols, np.hstack([down[i], over[j]]), mirrored=is_symmetric)
