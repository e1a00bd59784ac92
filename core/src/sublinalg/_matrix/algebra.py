"""The operators of a `Matrix`, which give views and read nothing."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from sublinalg._base.errors import InputError
from sublinalg._base.labels import first_difference, label_text
from sublinalg._base.types import Array
from sublinalg._matrix.combined import Product, Sum, held_sparse, is_diagonal
from sublinalg._matrix.counting import Counted
from sublinalg._matrix.reading import Reading
from sublinalg.sources._plain import is_operator, source_of
from sublinalg.sources._source import Source
from sublinalg.sources._transposed import Transposed

Labels = tuple[Array | None, Array | None]


class Algebra(Counted):
    __array_ufunc__ = None  # so that NumPy leaves `2 * A` and `R @ A` to us

    if TYPE_CHECKING:
        _labels: Labels

        def _of(self, source: Source, parent: Any = None) -> Any: ...

    @property
    def T(self: Any) -> Any:
        """A view of the transpose."""
        return self._transposed(conjugates=False)

    @property
    def H(self: Any) -> Any:
        """A view of the conjugate transpose."""
        return self._transposed(conjugates=True)

    def split_sparse(self) -> tuple[Any, Any]:
        """The matrix without the sparse corrections in its sums, and those as CSR; or None."""
        parts = self._source.split_sparse()
        return (self, None) if parts is None else (self._of(parts[0], self), parts[1])

    def fields(self, targets: Any = None, *, gradient: bool = False) -> list[Any]:
        """The kernel from the same columns to `targets`; then any derivative by each coordinate.

        The targets are by default the rows' points. A nugget and sparse corrections belong to
        those: new targets have none, and they have no gradient.
        """
        return [self._of(source) for source in self._source.fields(targets, gradient)]

    def __mul__(self: Any, factor: Any) -> Any:
        is_number = isinstance(factor, numbers.Number) or getattr(factor, "shape", None) == ()
        if not is_number:
            raise InputError(
                "`*` takes a number. Use `@` for a product, or `affine` to scale rows or columns."
            )
        if not np.isfinite(factor):
            raise InputError(f"A matrix cannot be multiplied by {factor}. Give a finite number.")
        return self.affine(row_scales=np.full(self.shape[0], factor))

    def __rmul__(self, factor: Any) -> Any:
        return self * factor

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self: Any, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        if (term := self._operand(other)).shape != self.shape:
            raise InputError(f"Shapes {self.shape} and {term.shape} cannot be added. Give one.")
        labels = tuple(map(_agreed, self._labels, term._labels))
        return self._labelled(Sum.of(self, term), labels)

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __sub__(self, other: Any) -> Any:
        return self + -self._operand(other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __matmul__(self: Any, x: Any) -> Any:
        """An array for a vector or a dense array; for any other matrix, a view."""
        if is_operator(x) or scipy.sparse.issparse(x):
            return self._product_of(self, self._operand(x))
        return self.matmat(x)

    def __rmatmul__(self: Any, x: Any) -> Any:
        """An array for a vector; for any matrix, a view."""
        if not (is_operator(x) or scipy.sparse.issparse(x)) and np.ndim(x) == 1:
            return self.T.matmat(x)
        return self._product_of(self._operand(x), self)

    def _operand(self, other: Any) -> Any:
        if isinstance(other, Algebra):
            return other
        if isinstance(other, numbers.Number):
            raise InputError(
                "A number is no matrix. For the diagonal, give it times scipy.sparse.eye_array(n)."
            )
        if hasattr(other, "iloc") or hasattr(other, "coords"):
            raise InputError("The operand has labels, which must be matched. Give as_matrix of it.")
        return self._of(source_of(other))

    def _product_of(self, left: Any, right: Any) -> Any:
        if left.shape[1] != right.shape[0]:
            raise InputError(
                f"Shapes {left.shape} and {right.shape} cannot be multiplied. Transpose one."
            )
        _agreed(left._labels[1], right._labels[0])
        labels = left._labels[0], right._labels[1]
        for key, factor, other in (("row_scales", left, right), ("col_scales", right, left)):
            if (sparse := held_sparse(factor)) is not None and is_diagonal(sparse):
                view = other.affine(**{key: sparse.diagonal()})  # which keeps fused products
                view._labels = labels
                return view
        return self._labelled(Product(left, right), labels)

    def _labelled(self, source: Source, labels: Any, parent: Any = None) -> Any:
        view = self._of(source, parent)
        view._labels, view._reading = labels, Reading()
        return view

    def _transposed(self: Any, *, conjugates: bool) -> Any:
        is_real, labels = self.dtype.kind != "c", self._labels[::-1]
        if self.traits.hermitian and (conjugates or is_real):
            return self._labelled(self._source, labels, self)
        view = self._labelled(Transposed(self._source, conjugates=conjugates), labels, self)
        view._is_transposed = True
        return view


def _agreed(ours: Array | None, theirs: Array | None) -> Array | None:
    if (
        ours is not None
        and theirs is not None
        and (at := first_difference(ours, theirs)) is not None
    ):
        raise InputError(
            f"Index {at} is labelled {label_text(ours[at])[:60]!r} in one matrix and "
            f"{label_text(theirs[at])[:60]!r} in the other. Give both the same labels."
        )
    return theirs if ours is None else ours
