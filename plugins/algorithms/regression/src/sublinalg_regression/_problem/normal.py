"""Products with A^H A, for the Krylov solver. They leave out the ridge."""

import itertools
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import linalg, threads
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_products import sparse_gram_product
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    Reduced,
    ShiftedRows,
    inverse_powers,
    offsets_of,
    scaling_lengths,
    wide_dtype,
)
from sublinalg_regression._problem.gradient import descend
from sublinalg_regression._problem.rows import SHARES, pieces

_PROBES = 32  # they give a column's length to about an eighth, which is enough to scale by
_AT_ONCE = 8  # vectors as long as A, which are held at a time
_SAMPLED_ROWS = 256  # they give the share of nonzeros in a column to 3%
_MOST_FULL = 64  # columns, each of which is iterated as a right-hand side
_BYTES_A_NONZERO = 64  # while pieces are joined


class Normal:
    """By the matrix's own products, or by passes over it."""

    norms: Array
    """Of A's columns. From more than 32 of them, these are estimates."""
    least: Array | None = None
    """Each column's least nonzero modulus, if known."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self.dtype = attrs.evolve(problem, ridge=0.0), wide_dtype(problem)
        b = problem.rhs.read_in_place()
        self._b = problem.rhs.to_dense() if b is None else b
        self.rhs_norms = linalg.column_norms(self._b)
        self.scales = inverse_powers(self.rhs_norms)
        is_opaque = not problem.matrix.traits.cheap_entries
        self.eps = float(np.finfo(problem.matrix.dtype).eps) if is_opaque else DOUBLE_EPS
        """That of the products."""
        self.cost = problem.matrix.shape[0] * (1 if is_opaque else problem.matrix.shape[1])
        self._measure(rng)
        if (offsets := offsets_of(problem)) is not None and is_opaque:  # its products had them
            self.norms = np.hypot(self.norms, offsets)

    def _measure(self, rng: np.random.Generator) -> None:
        matrix, (m, d) = self._problem.matrix, self._problem.matrix.shape
        if d <= _PROBES:
            blocks = (matrix.block(slice(None), cols) for cols in pieces(d, _AT_ONCE))
            self.norms = np.concatenate([linalg.column_norms(one) for one in blocks]).astype(float)
            return
        draws = (rng.standard_normal((m, _AT_ONCE)) for _ in range(_PROBES // _AT_ONCE))
        images = np.hstack([matrix.rmatmat(draw) for draw in draws])
        self.norms = linalg.column_norms(images.T) / np.sqrt(_PROBES)

    def product(self, v: Array) -> tuple[Array, Array]:
        """A^H A v, and the norms of A v."""
        parts = [
            descend(self._problem, v[:, cols], None, self.norms)
            for cols in pieces(v.shape[1], _AT_ONCE)
        ]
        return -np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def descend(self, x: Array) -> tuple[Array, Array]:
        """A^H r with care, and the norms of r = B scales - A x."""
        return descend(self._problem, x, self.scales, scaling_lengths(self.norms))

    def full_columns(self) -> Array:
        """Those of a sparse matrix that are mostly nonzero, if they are few."""
        return np.zeros(0, int)

    def gram(self, lengths: Array) -> Array:
        """A^H A in a dense array, with the columns of A divided by `lengths`."""
        return np.asarray(
            self.product(np.eye(len(lengths), dtype=self.dtype) / lengths)[0] / lengths
        )


class SparseNormal(Normal):
    """By compiled sweeps over CSR rows, on threads."""

    def __init__(self, problem: Problem, rng: np.random.Generator, rows: Any) -> None:
        if not all(one.flags.c_contiguous for one in (rows.data, rows.indices, rows.indptr)):
            rows = rows.copy()
        self._rows, (m, d) = rows, rows.shape
        starts, self._cols = (one.view(f"u{one.itemsize}") for one in (rows.indptr, rows.indices))
        # Each chunk has a result of length d to itself.
        count = 2 ** (min(max(rows.nnz // max(8 * d, 2**17), 1), SHARES).bit_length() - 1)
        ends = np.searchsorted(rows.indptr, np.linspace(0, rows.nnz, count + 1)[1:-1]).tolist()
        self._chunks = [
            (slice(low, high), starts[low : high + 1])
            for low, high in itertools.pairwise([0, *ends, m])
        ]
        super().__init__(problem, rng)
        self._b = np.multiply(self._b, self.scales, dtype=self.dtype, order="F")
        self.cost = rows.nnz

    def _measure(self, rng: np.random.Generator) -> None:
        from sublinalg_regression._problem import sparse_loops

        found = np.tile([0, 0, np.inf], (self._rows.shape[1], 1))
        sparse_loops.measure(self._cols, self._rows.data, found)
        self.norms, self.least = found[:, 0] * np.sqrt(found[:, 1]), found[:, 2]

    def product(self, v: Array) -> tuple[Array, Array]:
        runs = [rows for rows, _ in self._chunks]
        return sparse_gram_product(self._rows, v.astype(self.dtype, copy=False), runs)

    def descend(self, x: Array) -> tuple[Array, Array]:
        from sublinalg_regression._problem import sparse_loops

        gradient, squares = np.empty_like(x), np.zeros((x.shape[1], len(self._chunks)))
        out = np.empty((len(self._chunks), len(x), 2), self.dtype)
        for j, column in enumerate(np.ascontiguousarray(x.T)):

            def work(index: int, j: int = j, column: Array = column) -> None:
                (rows, starts), out[index] = self._chunks[index], 0
                squares[j, index] = sparse_loops.gradient(
                    starts, self._cols, self._rows.data, column, self._b[rows, j], out[index]
                )

            threads.run_all(work, range(len(out)), threads.available())
            gradient[:, j] = out.sum(axis=0).sum(axis=1)
        return gradient, np.sqrt(squares.sum(axis=1))

    def full_columns(self) -> Array:
        sample, d = self._rows[:: -(-self._rows.shape[0] // _SAMPLED_ROWS)], len(self.norms)
        full = np.flatnonzero(2 * np.bincount(sample.indices, minlength=d)[:d] > sample.shape[0])
        return full if len(full) <= min(_MOST_FULL, d // 2) else full[:0]

    def gram(self, lengths: Array) -> Array:
        rows = self._rows
        parts = rows.data / lengths[rows.indices, 0], rows.indices, rows.indptr
        scaled = scipy.sparse.csr_array(parts, rows.shape)
        return np.asarray((scaled.T.conj() @ scaled).toarray())


class ShiftedNormal(SparseNormal):
    """For `ShiftedRows`. The sweeps take the last column along, so that a row's terms cancel in
    its own sum. Taking the shift out of A^H A afterwards would leave half the digits."""

    def __init__(self, problem: Problem, rng: np.random.Generator, shifted: ShiftedRows) -> None:
        super().__init__(problem, rng, shifted.rows)
        assert self.least is not None
        self._shift, self.norms, self.least = shifted.shift, self.norms[:-1], self.least[:-1]

    def product(self, v: Array) -> tuple[Array, Array]:
        return self._narrowed(*super().product(self._widened(v)))

    def descend(self, x: Array) -> tuple[Array, Array]:
        return self._narrowed(*super().descend(self._widened(x)))

    def gram(self, lengths: Array) -> Array:
        whole = super().gram(np.vstack([lengths, [1.0]]))
        shift = self._shift / lengths[:, 0]
        whole[:, :-1] -= np.outer(whole[:, -1], shift)
        return np.asarray(whole[:-1, :-1] - np.outer(shift.conj(), whole[-1, :-1]))

    def _widened(self, v: Array) -> Array:
        return np.vstack([v, [-np.sum(self._shift * column) for column in v.T]])

    def _narrowed(self, product: Array, norms: Array) -> tuple[Array, Array]:
        return product[:-1] - np.outer(self._shift.conj(), product[-1]), norms


def normal_of(problem: Problem, rng: np.random.Generator) -> Normal:
    """A sparse matrix is read once, unless its nonzeros exceed the memory budget."""
    if isinstance(problem, Reduced) and problem.sparse is not None:
        return ShiftedNormal(problem, rng, problem.sparse)
    found = problem.matrix.nonzeros()
    rows = None if found is None else gathered(found, problem.matrix.shape, problem.memory)
    return Normal(problem, rng) if rows is None else SparseNormal(problem, rng, rows)


def gathered(found: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int], memory: float) -> Any:
    """The pieces of `Matrix.nonzeros` as one CSR array, which may be the caller's; or None."""
    parts, count = [], 0
    for part in found:
        parts.append(part)
        count += part[2].nnz
        if part[2].shape != shape and count * _BYTES_A_NONZERO > memory:
            return None
    if len(parts) == 1 and parts[0][2].shape == shape:
        return parts[0][2].tocsr()
    every = [np.arange(size) for size in shape]
    listed = ((rows, cols, piece.tocoo()) for rows, cols, piece in parts)
    triples = [
        (one.data, every[0][rows][one.row], every[1][cols][one.col]) for rows, cols, one in listed
    ]
    data, down, across = map(np.concatenate, zip(*triples, strict=True))
    return scipy.sparse.csr_array((data, (down, across)), shape)
