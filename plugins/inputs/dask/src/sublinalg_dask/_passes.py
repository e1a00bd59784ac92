"""Products and blocks of a grid, made a chunk at a time and summed on the workers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

import sublinalg as sla
from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_dask._grid import Chunk, Grid
from sublinalg_dask._plan import Plan, inline


def total(*parts: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return sum(parts[1:], parts[0])


def _require_finite(result: Array, chunk: Chunk, cols: Any = slice(None)) -> None:
    if not np.isfinite(result).all():  # inf and NaN spread to a product, so no scan is needed
        chunk.require_finite(cols=cols)
        raise sla.InputError(f"A product with the matrix overflows {result.dtype}. Scale it down.")


def _multiply(x: Any, inside: Any, places: Any, chunk: Chunk) -> Array:
    values = chunk.values[:, inside]
    with np.errstate(over="ignore", invalid="ignore"):
        sparse = scipy.sparse.issparse(x)
        part: Array = values @ x[places] if sparse else linalg.multiply(values, x[places])
    _require_finite(part, chunk, inside)
    return part


def band_products(plan: Plan, grid: Grid, x: Any, cols: Array | slice) -> list[Any]:
    """References to the bands of `A[:, cols] @ x`."""
    located = list(grid.locate(1, cols))
    groups = grid.groups(located, grid.count(0), at_once=False)
    # A long operand is cut up, so that no worker needs all of it.
    whole = plan.share(x) if x.shape[0] <= grid.shape[0] else None
    operands: list[tuple[Any, list[tuple[Any, Any]]]] = []
    for group in groups:
        if whole is not None:
            operands.append((whole, [(inside, places) for _, inside, places in group]))
            continue
        places = [np.r_[places] for _, _, places in group]
        ends = np.cumsum([0, *map(len, places)]).tolist()
        spans = [(item[1], slice(*ends[k : k + 2])) for k, item in enumerate(group)]
        operands.append((plan.share(x[np.concatenate(places)]), spans))

    def task(band: int, group: Sequence[Any], operand: Any, spans: list[tuple[Any, Any]]) -> Any:
        # Each chunk is made, used and dropped before the next, while it is in cache.
        products = (
            inline(_multiply, operand, *span, grid.chunk(plan, band, item[0]))
            for span, item in zip(spans, group, strict=True)
        )
        return plan.add(total, *products)

    return [
        plan.tree(total, [task(band, g, *own) for g, own in zip(groups, operands, strict=True)])
        for band in range(grid.count(0))
    ]


def _multiply_adjoint(weights: Array, *chunks: Chunk) -> Array:
    parts = [linalg.adjoint_multiply(chunk.values, weights) for chunk in chunks]
    for part, chunk in zip(parts, chunks, strict=True):
        _require_finite(part, chunk)
    return np.vstack(parts)


def adjoint_product(plan: Plan, grid: Grid, weights: Mapping[int, Any]) -> Array:
    """The sum of `A_i^H W_i` over the bands i that `weights` has a task's argument W_i for."""
    sums = [
        plan.tree(
            total,
            [
                plan.add(_multiply_adjoint, w, *(grid.chunk(plan, band, j) for j in group))
                for band, w in weights.items()
            ],
        )
        for group in grid.groups(range(grid.count(1)), len(weights), at_once=True)
    ]
    return np.vstack(plan.run(sums)[0])


def _take(chunk: Chunk, rows: Any, cols: Any) -> Array:
    chunk.require_finite(rows, cols)
    return np.array(chunk.values[rows, cols])


def _outer(rows: Any, cols: Any) -> tuple[Any, Any]:
    return (rows, cols) if slice in (type(rows), type(cols)) else (rows[:, None], cols)


def _length(indices: Array | slice) -> int:
    return int(indices.stop - indices.start) if isinstance(indices, slice) else len(indices)


def block(grid: Grid, rows: Array | slice, cols: Array | slice) -> Array:
    """Only the wanted entries of a chunk leave its worker."""
    plan, across = Plan("reading a block"), list(grid.locate(1, cols))
    parts, places = [], []
    for band, inside_rows, down in grid.locate(0, rows):
        for column, inside_cols, along in across:
            chunk = grid.chunk(plan, band, column)
            parts.append(plan.add(_take, chunk, *_outer(inside_rows, inside_cols)))
            places.append(_outer(down, along))
    result = np.empty((_length(rows), _length(cols)), grid.dtype)
    for place, part in zip(places, plan.run(parts)[0], strict=True):
        result[place] = part
    return result


def entries(grid: Grid, rows: Array, cols: Array) -> Array:
    plan = Plan("reading entries")
    parts, places = [], []
    for band, inside_rows, down in grid.locate(0, rows):
        for column, inside_cols, along in grid.locate(1, cols[down]):
            chunk = grid.chunk(plan, band, column)
            parts.append(plan.add(_take, chunk, inside_rows[along], inside_cols))
            places.append(down[along])
    result = np.empty(len(rows), grid.dtype)
    result[np.concatenate(places)] = np.concatenate(plan.run(parts)[0])
    return result


def _join(order: Array, *parts: Array) -> Array:
    joined: Array = np.hstack(parts)[:, order]
    return joined


def band_columns(plan: Plan, grid: Grid, cols: Array) -> list[Any]:
    """References to the bands of `A[:, cols]`."""
    located = list(grid.locate(1, cols))
    order = np.argsort(np.concatenate([places for _, _, places in located]))
    return [
        plan.add(
            _join,
            order,
            *(
                plan.add(_take, grid.chunk(plan, band, column), slice(None), inside)
                for column, inside, _ in located
            ),
        )
        for band in range(grid.count(0))
    ]


def _misfit(left: Array, right: Array, cols: slice, scale: float, chunk: Chunk) -> float:
    chunk.require_finite()
    residual = np.array(chunk.values)
    linalg.subtract_product(residual, left, right[:, cols])
    return scale * linalg.norm(residual)


def _hypot(*parts: float) -> float:
    return float(np.hypot.reduce(parts))


def misfit(
    grid: Grid, left: Sequence[Any], right: Array, chunks: Mapping[tuple[int, int], float]
) -> float:
    """The norm of `A - left @ right`, with each of these chunks' squares counted so many times."""
    plan = Plan("checking")
    shared = plan.share(right)
    parts = [
        plan.add(_misfit, left[i], shared, grid.span(1, j), weight**0.5, grid.chunk(plan, i, j))
        for (i, j), weight in chunks.items()
    ]
    return float(plan.run([plan.tree(_hypot, parts)])[0][0])


def altered(
    dtype: Any,
    chunk: Any,
    down: Array | None,
    across: Array | None,
    u: Array | None,
    v: Array | None,
) -> Any:
    """A chunk of `Matrix.affine`. A mask stays, for `Grid` to refuse."""
    values = chunk.todense() if hasattr(chunk, "todense") else chunk
    with np.errstate(over="ignore", invalid="ignore"):
        values = values if down is None else np.multiply(values, down[:, None])
        values = values if across is None else np.multiply(values, across)
        if u is not None and v is not None:
            are_shifts = (u == u[:1]).all()  # which are added in turn, so that the first cancels
            for term in (v.conj() * u[:1]).T if are_shifts else [linalg.multiply(u, v.conj().T)]:
                values = values + term
        return values.astype(dtype, copy=False)


def whole_rows(*chunks: Chunk) -> Array:
    for chunk in chunks:
        chunk.require_finite()
    return rows_with_gaps(*chunks)


def rows_with_gaps(*chunks: Chunk) -> Array:
    return chunks[0].values if len(chunks) == 1 else np.hstack([chunk.values for chunk in chunks])


def with_column_apart(function: Callable[..., Any], column: int, table: Array, *more: Array) -> Any:
    return function(np.delete(table, column, axis=1), table[:, [column]], *more)
