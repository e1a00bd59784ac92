"""A SciPy operator, which can only be multiplied."""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sublinalg import linalg
from sublinalg._base.errors import InputError
from sublinalg._base.indexing import Selection, expand, length
from sublinalg._base.sizes import THINNEST_BLOCK, TILE_ENTRIES
from sublinalg._base.types import Array, numeric_array, working_dtype
from sublinalg.linalg._norms import all_finite
from sublinalg.sources._source import Source, Traits

_WRONG_ADJOINT = (
    "The operator's rmatvec is not the adjoint of its matvec. "
    "It must multiply by the conjugate transpose."
)
_MOST_MISMATCH = 1e-3  # loose enough for operators that are iterative or single precision
_MISMATCH_GROWTH = 100  # the dot test sees one random direction, and an error can sit in others


class OperatorSource(Source):
    traits = Traits(cheap_entries=False, cheap_products=True)
    _finite = True

    def __init__(self, operator: "LinearOperator[Any]") -> None:
        self.operator = operator
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        # A subclass of LinearOperator may leave its dtype unset.
        dtype = operator.dtype or operator.matvec(np.zeros(self.shape[1])).dtype
        self.dtype = working_dtype(np.dtype(dtype))

    def read(self, rows: Selection, cols: Selection, block: Array) -> None:
        by_rows = length(rows) < length(cols)
        wanted, kept = (expand(rows), cols) if by_rows else (expand(cols), rows)
        vectors = block.T if by_rows else block
        step = max(TILE_ENTRIES // max(self.shape), THINNEST_BLOCK)
        for start in range(0, len(wanted), step):
            indices = wanted[start : start + step]
            units = np.zeros((self.shape[not by_rows], len(indices)), self.dtype)
            units[indices, np.arange(len(indices))] = 1
            product = self.product(units, by_rows)[kept]
            vectors[:, start : start + step] = product.conj() if by_rows else product

    def product(self, x: Array, adjoint: bool) -> Array:
        if adjoint and self.adjoint_mismatch > _MOST_MISMATCH:
            raise InputError(_WRONG_ADJOINT)
        try:
            # The operator may write to its argument, or return it.
            result = (self.operator.rmatmat if adjoint else self.operator.matmat)(x.copy())
        except ValueError as error:
            raise InputError(
                f"The operator failed on a block of vectors ({error}). SciPy calls matvec and "
                "rmatvec with vectors of shape (n, 1) as well as (n,); make them take both."
            ) from error
        result = numeric_array(result, "The operator's product")
        expected = self.shape[adjoint], x.shape[1]
        if result.shape != expected or not np.can_cast(result.dtype, x.dtype, "same_kind"):
            raise InputError(
                f"The operator returned {result.dtype} of shape {result.shape} where {x.dtype} "
                f"of shape {expected} was due. Correct its declared shape and dtype."
            )
        if not all_finite(result):
            index = np.argwhere(~np.isfinite(result))[0, 0]
            raise InputError(
                f"The operator's product is not finite in {'column' if adjoint else 'row'} "
                f"{index}. Replace its non-finite entries, or scale it down."
            )
        return np.array(result, x.dtype, order="F")

    def diagnose(self, error: float) -> str | None:
        return _WRONG_ADJOINT if self.adjoint_mismatch > error / _MISMATCH_GROWTH else None

    @functools.cached_property
    def adjoint_mismatch(self) -> float:
        """The dot test: roughly the relative distance of rmatvec from the adjoint of matvec."""
        rng = np.random.default_rng(0)
        x, y = (rng.standard_normal(size).astype(self.dtype) for size in self.shape[::-1])
        forward = self.product(x[:, None], False)[:, 0]
        try:
            backward = np.ravel(self.operator.rmatvec(y.copy()))
        except NotImplementedError:
            raise InputError("The operator has no adjoint. Give it an rmatvec.") from None
        mismatch = abs(np.sum(y * forward) - np.sum(backward.conj() * x))
        return float(
            mismatch
            and mismatch / (linalg.norm(forward) + linalg.norm(backward.astype(forward.dtype)))
        )
