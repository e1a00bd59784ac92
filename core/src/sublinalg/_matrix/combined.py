"""Sums and products of matrices, which are never formed.

Each operand is a `Matrix`, so it checks and counts its own entries. The whole counts what they do.
"""

import threading
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import linalg
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, expand, length, part, pieces
from sublinalg._base.sizes import BLOCK_ENTRIES, THINNEST_BLOCK
from sublinalg._base.types import Array
from sublinalg.drawn._kinds import DrawnMultiplier
from sublinalg.sources._source import Blocks, Meter, Source, Traits
from sublinalg.sources._transposed import Unplanned
from sublinalg.sources._views import points_of

_DEEPEST = 32  # sums and products within each other; well within Python's recursion limit
_LOCK = threading.Lock()


class _Tally:
    """By how much a count of the operands has grown since it was last taken."""

    def __init__(self, operands: Sequence[Any], count: str) -> None:
        self._operands, self._count, self._taken = operands, count, 0
        self.take()

    def take(self) -> int:
        with _LOCK:
            before = self._taken
            self._taken = sum(getattr(one, self._count) or 0 for one in self._operands)
            return self._taken - before


class _JointMeter(Meter):
    def __init__(self, tally: _Tally) -> None:
        self._tally = tally

    def _take(self) -> int:
        return self._tally.take()

    def __reduce__(self) -> tuple[Any, ...]:
        return _JointMeter, (self._tally,)


class _Combined(Source):
    def __init__(self, operands: Sequence[Any], sparse: Any) -> None:
        dtypes = [one.dtype for one in (*operands, sparse) if one is not None]
        self.dtype = np.result_type(*dtypes)
        self._operands = [one._for_run(record=False) for one in operands]
        self._sparse, self._entries = sparse, _Tally(self._operands, "entries_read")
        sources, traits = [one._source for one in operands], [one.traits for one in operands]
        self._depth = 1 + max(one._depth for one in sources)
        if self._depth > _DEEPEST:
            raise InputError(
                f"Sums and products nest at most {_DEEPEST} deep. Combine the arrays first."
            )
        if any(one.meter is not None for one in sources):
            self.meter = _JointMeter(_Tally(self._operands, "bytes_read"))
        ledgers = [one.ledger for one in sources if one.ledger]
        self.ledger = Unplanned(ledgers[0]) if ledgers else None
        computed = [one for one in traits if one.computed]
        self.traits = Traits(
            resident=all(one.resident for one in traits),
            cheap_entries=all(one.cheap_entries for one in traits),
            cheap_products=all(one.cheap_products for one in traits)
            or not all(one.cheap_entries for one in traits),
            compiled=bool(computed) and all(one.compiled for one in computed),
            stored=any(one.stored or one.remote for one in traits),
        )

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        if not self.traits.cheap_products:
            return super().sketch(multiplier, lines, adjoint)
        rows = multiplier.to_dense()
        x = np.zeros((self.shape[not adjoint], rows.shape[1]), np.result_type(rows, self.dtype))
        x[lines] = rows
        return self.product(x, adjoint), self.product_cost()

    def product_cost(self) -> int:
        return sum(one._source.product_cost() for one in self._operands)

    def diagnose(self, error: float) -> str | None:
        return next(filter(None, (one._source.diagnose(error) for one in self._operands)), None)

    def _spent(self, entries: int) -> int:
        return self._entries.take()


def _times(operand: Any, x: Array, adjoint: bool) -> Array:
    if hasattr(operand, "rmatmat"):
        return np.asarray(operand.rmatmat(x) if adjoint else operand.matmat(x))
    return np.asarray((operand.T @ x.conj()).conj() if adjoint else operand @ x)


def held_sparse(matrix: Any) -> Any:
    """A CSR copy of a sparse matrix in memory, or of a view of one; otherwise None."""
    blocks = matrix.nonzeros() if matrix.traits.resident else None
    if blocks is None:
        return None
    total = scipy.sparse.csr_array(matrix.shape, dtype=matrix.dtype)
    for rows, cols, block in blocks:
        own = block.tocoo()
        places = expand(rows)[own.row], expand(cols)[own.col]
        total = total + scipy.sparse.csr_array((own.data, places), matrix.shape)
    return total


class Sum(_Combined):
    """Of some matrices and a sparse correction, kept apart since no sample would show it."""

    def __init__(self, terms: Sequence[Any], correction: Any) -> None:
        super().__init__(terms, correction)
        self.shape, traits = terms[0].shape, [one.traits for one in terms]
        for located in [one._source for one in terms if points_of(one._source) is not None][:1]:
            self.points, self.separate_points = located.points, located.separate_points
        is_hermitian = all(one.hermitian for one in traits) and (
            correction is None or (correction != correction.conj().T).nnz == 0
        )
        ledgers = [one.ledger for one in terms if one.ledger]
        if len(ledgers) == 1 and (correction is None or is_diagonal(correction)):
            self.ledger = ledgers[0]  # whose check reads the diagonal
        is_held = self.traits.resident or (any(one.held for one in traits) and not ledgers)
        self.traits = attrs.evolve(self.traits, resident=is_held, hermitian=is_hermitian)

    @staticmethod
    def of(first: Any, second: Any) -> "Sum":
        terms, corrections = [], []
        for one, other in ((first, second), (second, first)):
            sparse = None if other.traits.cheap_products else held_sparse(one)
            rest, sparse = one.split_sparse() if sparse is None else (None, sparse)
            terms += [] if rest is None else [rest]
            corrections += [] if sparse is None else [sparse]
        return Sum(terms, sum(corrections[1:], corrections[0]) if corrections else None)

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        block[...] = self._operands[0].block(rows, cols)
        for term in self._operands[1:]:
            block += term.block(rows, cols)
        if self._sparse is not None:
            self._correct(expand(rows)[None], expand(cols)[None], block[None])

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        blocks[...] = sum(term.blocks(rows, cols) for term in self._operands)
        if self._sparse is not None:
            self._correct(rows, cols, blocks)

    def _correct(self, rows: Array, cols: Array, blocks: Array) -> None:
        """All blocks at once, since SciPy takes longer to cut out one than a kernel to fill it."""
        own, n = self._sparse[rows.ravel()].tocoo(), self.shape[1]
        block, down = np.divmod(own.row.astype(np.intp), rows.shape[1])
        keys = (np.arange(len(cols))[:, None] * n + cols).ravel()
        order = np.argsort(keys, kind="stable")
        first, last = (
            np.searchsorted(keys[order], block * n + own.col, side) for side in ("left", "right")
        )
        each = np.repeat(np.arange(own.nnz), last - first)  # a column may be asked for twice
        across = order[np.arange(len(each)) + (last - np.cumsum(last - first))[each]]
        blocks[block[each], down[each], across % cols.shape[1]] += own.data[each]

    def product(self, x: Array, adjoint: bool) -> Array:
        parts = [
            _times(one, x, adjoint) for one in (*self._operands, self._sparse) if one is not None
        ]
        return np.asarray(sum(parts[1:], parts[0]))

    def block_product(self, x: Array, adjoint: bool, blocks: Blocks) -> Array | None:
        if self._sparse is not None or not self.traits.compiled:
            return None
        parts = [one.block_product(blocks, x, adjoint=adjoint) for one in self._operands]
        return None if any(one is None for one in parts) else np.asarray(sum(parts))

    def diagonal(self) -> Array | None:
        parts = [one.diagonal() for one in (*self._operands, self._sparse) if one is not None]
        return None if any(one is None for one in parts) else np.asarray(sum(parts))

    def split_sparse(self) -> tuple[Source, Any] | None:
        if self._sparse is None:
            return None
        rest = Sum([one._parent for one in self._operands], None)
        rest.dtype, rest._depth = self.dtype, self._depth - 1
        return rest, self._sparse

    def fields(self, targets: Any, gradient: bool) -> list[Source]:
        each = (term.fields(targets, gradient=gradient) for term in self._operands)
        own, *slopes = zip(*each, strict=True)
        return [
            Sum(own, self._sparse if targets is None else None),
            *(Sum(one, None) for one in slopes),
        ]


def is_diagonal(sparse: Any) -> bool:
    is_square = sparse.shape[0] == sparse.shape[1]
    return bool(is_square and sparse.count_nonzero() == np.count_nonzero(sparse.diagonal()))


class Product(_Combined):
    """`left @ right`. An entry reads a row and a column, less what a sparse factor passes over."""

    def __init__(self, left: Any, right: Any) -> None:
        self._factors, self.shape = (left, right), (left.shape[0], right.shape[1])
        sparse = held_sparse(left)
        self._is_turned = sparse is None and (sparse := held_sparse(right.T)) is not None
        others = [left, right] if sparse is None else [left.T if self._is_turned else right]
        super().__init__(others, sparse)
        has_left = sparse is None and points_of(right._source) is None
        if self._is_turned or has_left:  # A R is read as (R^T A^T)^T
            self._locate(left.T._source, self.shape[::-1])
            self.separate_points = self.separate_points and self.separate_points[::-1]
        else:
            self._locate(right._source, self.shape)

    def _locate(self, source: Source, shape: tuple[int, int]) -> None:
        """A combination of rows lies at their centre; or where it was, if it has its own row."""
        if (both := points_of(source)) is None:
            return
        factor = self._sparse
        if shape == source.shape and (factor is None or factor.diagonal().all()):
            self.points, self.separate_points = source.points, source.separate_points
        elif factor is not None:
            sizes = abs(factor)
            totals = np.maximum(sizes.sum(axis=1), np.finfo(float).tiny)
            self.separate_points = sizes @ both[0] / totals[:, None], both[1]

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        if self._is_turned:
            rows, cols, block = cols, rows, block.T
        other, block[...] = self._operands[-1], 0
        if self._sparse is None:
            step = max(BLOCK_ENTRIES // max(block.shape), THINNEST_BLOCK)
            for some in pieces(other.shape[0], step):
                factors = self._operands[0].block(rows, some), other.block(some, cols)
                block += linalg.multiply(*(one.astype(self.dtype, copy=False) for one in factors))
            return
        own = self._sparse[rows]
        used, places = np.unique(own.indices, return_inverse=True)
        own = scipy.sparse.csr_array((own.data, places, own.indptr), (length(rows), len(used)))
        for some in pieces(length(cols), max(BLOCK_ENTRIES // (len(used) + 1), THINNEST_BLOCK)):
            block[:, some] = own @ other.block(used, part(cols, some))

    def product(self, x: Array, adjoint: bool) -> Array:
        factors = self._operands if self._sparse is None else [self._sparse, *self._operands]
        if self._is_turned:
            x, adjoint = x.conj(), not adjoint
        for factor in factors if adjoint else factors[::-1]:
            x = _times(factor, x, adjoint)
        return x.conj() if self._is_turned else x

    def fields(self, targets: Any, gradient: bool) -> list[Source]:
        left, right = self._factors
        return [Product(one, right) for one in left.fields(targets, gradient=gradient)]
