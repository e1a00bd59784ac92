"""A SciPy sparse matrix."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg._base.budget import require_room
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, length
from sublinalg._base.types import Array, read_only, working_dtype
from sublinalg._plugins import hooks
from sublinalg.drawn._kinds import DrawnMultiplier, apply_to_sparse
from sublinalg.linalg._norms import all_finite
from sublinalg.sources._products import offered_product
from sublinalg.sources._source import LARGE_PART, Source, Traits


def _require_in_range(indices: Array, starts: Array, size: int) -> None:
    """SciPy does not test this, and compiled products would write out of bounds."""
    unsigned = indices.view(f"u{indices.itemsize}")  # so that a negative one counts as large
    if unsigned.max(initial=0) >= size or (np.diff(starts) < 0).any():
        raise InputError("The sparse matrix has indices outside its shape. Build it again.")


class SparseSource(Source):
    """CSR and CSC storage is read in place. Its entries may be unsorted or repeated."""

    traits = Traits(resident=True, cheap_products=True)
    _finite = True

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.dtype = working_dtype(matrix.dtype)
        require_room(
            f"One vector for a sparse {self.shape[0]:,} x {self.shape[1]:,} matrix",
            int(max(self.shape)) * self.dtype.itemsize,
            "Leave out its empty rows and columns.",
        )
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.astype(self.dtype, copy=True).tocsr()
        by_rows, count = matrix.format == "csr", matrix.indptr[-1]
        data, indices = matrix.data[:count].astype(self.dtype, copy=False), matrix.indices[:count]
        _require_in_range(indices, matrix.indptr, self.shape[by_rows])
        # Read-only, because SciPy sorts and merges a matrix's entries in place.
        parts = (read_only(np.ascontiguousarray(part)) for part in (data, indices, matrix.indptr))
        form: Any = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
        self.matrix: Any = form(tuple(parts), self.shape)
        if not all_finite(data[:, None]):
            bad = np.flatnonzero(~np.isfinite(data))[0]
            major = int(np.searchsorted(matrix.indptr, bad, "right")) - 1
            row, col = (major, indices[bad]) if by_rows else (indices[bad], major)
            raise InputError(
                f"Entry ({row}, {col}) of the matrix is {data[bad]}, and no row of a sparse matrix "
                "is dropped for that. Replace non-finite entries, or delete their rows."
            )

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        order = "F" if block.flags.f_contiguous else "C"
        block[...] = self._entries(rows, cols).toarray(order=order)

    def _entries(self, rows: Selection, cols: Selection) -> Any:
        matrix = self.matrix
        if matrix.format == "csc" and isinstance(rows, slice) and length(rows) < self.shape[0]:
            matrix = self._by_rows  # further blocks will follow, and each would scan every column
        return matrix[rows][:, cols] if matrix.format == "csr" else matrix[:, cols][rows]

    @functools.cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    def product(self, x: Array, adjoint: bool) -> Array:
        result = offered_product(self.matrix, x, adjoint, self.matrix.nnz)
        if result is None:
            result = (self.matrix.T @ x.conj()).conj() if adjoint else self.matrix @ x
        return result

    def nonzeros(self) -> Any:
        return iter([(slice(0, self.shape[0]), slice(0, self.shape[1]), self.matrix)])

    def _cost(self, block: Array) -> int:
        return int(np.count_nonzero(block))

    def diagonal(self) -> Array | None:
        return np.asarray(self.matrix.diagonal())

    def product_cost(self) -> int:
        return int(self.matrix.nnz)

    def sketch(
        self, multiplier: DrawnMultiplier, lines: Selection, adjoint: bool
    ) -> tuple[Array, int]:
        block = self.matrix[lines].conj().T if adjoint else self.matrix[:, lines]
        return apply_to_sparse(multiplier, block), int(block.nnz)

    def _part(self, rows: Selection, cols: Selection) -> Source | None:
        """A small part is copied, since a view's every product would go over all nonzeros."""
        large = length(rows) * length(cols) > LARGE_PART * self.shape[0] * self.shape[1]
        return None if large else SparseSource(self._entries(rows, cols))

    def gram_product(self, x: Array, wide: bool) -> tuple[Array, int] | None:
        tall = self.matrix.T if wide else self.matrix
        result = hooks.call("sublinalg_multiply_gram", a=tall, x=x)
        return None if result is None else (result, 1 + (tall.format == "csc"))

    def multiplied(self) -> Any:
        return self.matrix
