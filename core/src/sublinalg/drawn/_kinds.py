"""The forms in which `sublinalg.drawn` holds a multiplier B.

Besides the protocol, each has `times(x)`, which is `B[support] @ x`.
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from sublinalg import linalg
from sublinalg._base.sizes import CACHED_ENTRIES, THINNEST_BLOCK
from sublinalg._base.types import Array, DType

# Up to this ratio of places to nonzeros, BLAS on the support's rows beats a sparse product.
_DENSE_FILL = 8
_DENSE_ENTRIES = 2**20  # of a multiplier, the most that are formed at a time: 8 MiB of doubles


class DrawnMultiplier(Protocol):
    """One n x l matrix B, held in whatever form applies it fastest."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def support(self) -> Array:
        """The sorted indices of B's nonzero rows: the only columns of A that A B depends on."""

    def apply(self, block: Array) -> Array:
        """`block @ B[support]` in a new array, for a block with a column per index of the support.

        The block may be real or complex, and of any layout.
        """

    def to_dense(self) -> Array:
        """`B[support]`, for the matrices that can only be multiplied."""

    def columns(self, indices: Array) -> "DrawnMultiplier":
        """`B[:, indices]`, with the support of just those columns. Indices may repeat."""


def _dense_parts(multiplier: DrawnMultiplier, least: int) -> Iterator[tuple[slice, Array, Array]]:
    """A few columns at a time: which they are, their places in the support, and their entries."""
    count, support = multiplier.shape[1], multiplier.support
    step = max(_DENSE_ENTRIES // max(len(support), 1), least)
    for start in range(0, max(count, 1), step):
        stop = min(start + step, count)
        part = multiplier if step >= count else multiplier.columns(np.arange(start, stop))
        yield slice(start, stop), np.searchsorted(support, part.support), part.to_dense()


def _times(multiplier: DrawnMultiplier, x: Array) -> Array:
    result: Any = None
    if hasattr(multiplier, "times"):
        result = multiplier.times(x)
    else:
        for cols, places, dense in _dense_parts(multiplier, max(x.shape[1], 1)):
            if result is None:
                result = np.zeros((len(multiplier.support), x.shape[1]), np.result_type(dense, x))
            result[places] += linalg.multiply(dense, x[cols])
    return np.asarray(result)


def apply_to_sparse(multiplier: DrawnMultiplier, block: Any) -> Array:
    """`multiplier.apply` for a SciPy sparse block, which stays sparse."""
    if isinstance(multiplier, Sparse):
        return np.asarray((block @ multiplier.compact).toarray())
    parts = [
        (block if len(places) == block.shape[1] else block[:, places]) @ dense
        for _, places, dense in _dense_parts(multiplier, THINNEST_BLOCK)
    ]
    return np.hstack(parts)


def weights_of(multiplier: DrawnMultiplier) -> Any:
    """The rows of the support, in a form from which some of them can be taken."""
    return multiplier.compact.tocsr() if isinstance(multiplier, Sparse) else multiplier.to_dense()


class Dense:
    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = array.shape[0], array.shape[1]
        self.support = np.arange(len(array))

    def apply(self, block: Array) -> Array:
        return linalg.multiply(block, self.array)

    def times(self, x: Array) -> Array:
        return linalg.multiply(self.array, x)

    def to_dense(self) -> Array:
        return self.array.copy(order="K")

    def columns(self, indices: Array) -> DrawnMultiplier:
        return Dense(self.array[:, indices])


class Sparse:
    """`compact` is `B[support]`, by compressed columns."""

    def __init__(self, size: int, support: Array, compact: Any) -> None:
        self.shape = size, int(compact.shape[1])
        self.support, self.compact = support, compact
        self._transposed = compact.T

    @staticmethod
    def of(matrix: Any) -> "Sparse":
        """From all the rows of a matrix held by compressed columns."""
        size, count = matrix.shape
        if size <= 8 * matrix.nnz:  # Marking rows is then cheaper than sorting them.
            met = np.zeros(size, bool)
            met[matrix.indices] = True
            support, places = np.flatnonzero(met), (np.cumsum(met) - 1)[matrix.indices]
        else:
            support, places = np.unique(matrix.indices, return_inverse=True)
        index = np.int32 if matrix.nnz < 2**31 else np.int64
        parts = matrix.data, places.astype(index), matrix.indptr.astype(index)
        compact = scipy.sparse.csc_array(parts, (len(support), count))
        return Sparse(size, support.astype(np.intp, copy=False), compact)

    def apply(self, block: Array) -> Array:
        width = block.shape[1]
        if width * self.shape[1] <= min(_DENSE_FILL * self.compact.nnz, _DENSE_ENTRIES):
            return linalg.multiply(block, self.to_dense())
        # SciPy transposes a block in C order, which is fast only while it stays in cache.
        step = max(CACHED_ENTRIES // max(width, 1), 8) if 2 * width <= CACHED_ENTRIES else 1
        if block.flags.f_contiguous or len(block) <= step:
            return np.asarray(self._transposed @ block.T).T
        result = np.empty((len(block), self.shape[1]), np.result_type(block, self.compact.dtype))
        for start in range(0, len(block), step):
            result[start : start + step] = (self._transposed @ block[start : start + step].T).T
        return result

    def times(self, x: Array) -> Array:
        return np.asarray(self.compact @ x)

    def to_dense(self) -> Array:
        return np.asarray(self.compact.toarray())

    def columns(self, indices: Array) -> DrawnMultiplier:
        part = Sparse.of(self.compact[:, indices])
        return Sparse(self.shape[0], self.support[part.support], part.compact)


class Transform:
    def __init__(
        self,
        size: int,
        dtype: DType,
        from_right: Callable[[Array], Array],
        from_left: Callable[[Array], Array],
        cols: Array | None,
    ) -> None:
        self._dtype, self._from_right, self._from_left = dtype, from_right, from_left
        self.support = np.arange(size)
        self._cols = self.support if cols is None else np.asarray(cols)
        self._whole = np.array_equal(self._cols, self.support)
        self.shape = size, len(self._cols)

    def apply(self, block: Array) -> Array:
        result = self._from_right(block)
        if self._whole and not np.may_share_memory(result, block):
            return result
        return result[:, self._cols]

    def times(self, x: Array) -> Array:
        spread = np.zeros((self.shape[0], x.shape[1]), np.result_type(x, self._dtype))
        np.add.at(spread, self._cols, x)
        return self._from_left(spread)

    def to_dense(self) -> Array:
        units = np.zeros(self.shape, self._dtype)
        units[self._cols, np.arange(self.shape[1])] = 1
        return self._from_left(units)

    def columns(self, indices: Array) -> DrawnMultiplier:
        cols = self._cols[indices]
        return Transform(self.shape[0], self._dtype, self._from_right, self._from_left, cols)


class Product:
    """`first[:, met] @ second[second.support]`, for sorted and distinct `met`."""

    def __init__(self, first: DrawnMultiplier, second: DrawnMultiplier, met: Array) -> None:
        self._first = first if len(met) == first.shape[1] else first.columns(met)
        self._second = second
        self.shape = first.shape[0], second.shape[1]
        self.support = self._first.support

    def apply(self, block: Array) -> Array:
        return self._second.apply(self._first.apply(block))

    def times(self, x: Array) -> Array:
        return _times(self._first, _times(self._second, x))

    def to_dense(self) -> Array:
        return _times(self._first, self._second.to_dense())

    def columns(self, indices: Array) -> DrawnMultiplier:
        part = self._second.columns(indices)
        return Product(self._first, part, np.searchsorted(self._second.support, part.support))


class Sum:
    def __init__(self, terms: tuple[DrawnMultiplier, ...], signs: tuple[float, ...]) -> None:
        self._terms, self._signs = terms, signs
        self.shape = terms[0].shape
        self.support = max((term.support for term in terms), key=len)
        if len(self.support) < self.shape[0]:
            self.support = np.unique(np.concatenate([term.support for term in terms]))
        self._places = [
            slice(None)
            if len(term.support) == len(self.support)
            else np.searchsorted(self.support, term.support)
            for term in terms
        ]

    def apply(self, block: Array) -> Array:
        parts = (
            sign * term.apply(block[:, places])
            for term, sign, places in zip(self._terms, self._signs, self._places, strict=True)
        )
        total: Array = sum(parts, next(parts))
        return total

    def times(self, x: Array) -> Array:
        return self._stack([_times(term, x) for term in self._terms])

    def to_dense(self) -> Array:
        return self._stack([term.to_dense() for term in self._terms])

    def columns(self, indices: Array) -> DrawnMultiplier:
        return Sum(tuple(term.columns(indices) for term in self._terms), self._signs)

    def _stack(self, parts: list[Array]) -> Array:
        """The signed sum of arrays that each have a row per index of their term's support."""
        total = np.zeros((len(self.support), parts[0].shape[1]), np.result_type(*parts))
        for part, sign, places in zip(parts, self._signs, self._places, strict=True):
            total[places] += sign * part
        return total
