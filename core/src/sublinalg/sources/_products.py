"""Products with arrays and sparse matrices, which a plugin may make faster."""

import contextlib
from typing import Any

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg._plugins import hooks

_OFFERED_FROM = 2**18  # entries; a smaller product is over before a plugin could help


@hooks.declare
class _Specifications:
    @hooks.hookspec(firstresult=True)
    def sublinalg_multiply(self, a: Any, x: Array, entries: int) -> Array | None:
        """`a @ x` in a new array of the dtype of `x`, or None to leave it to SciPy.

        `a` is a CSR or CSC array, or a block of a dense one; all of it holds `entries` numbers.
        Any inf or NaN must spread to the product.
        """

    @hooks.hookspec(firstresult=True)
    def sublinalg_multiply_gram(self, a: Any, x: Array) -> Array | None:
        """Likewise `a^H (a x)`, for a CSR or CSC array. It may be more precise than `x`."""

    @hooks.hookspec(firstresult=True)
    def sublinalg_iterating(self, a: Any) -> contextlib.AbstractContextManager[object] | None:
        """Before many products with `a`: a context that holds BLAS to one thread, or None."""


def dense_product(a: Array, x: Array, adjoint: bool, entries: int) -> Array:
    product = offered_product(a, x, adjoint, entries) if entries >= _OFFERED_FROM else None
    if product is None:
        product = linalg.adjoint_multiply(a, x) if adjoint else linalg.multiply(a, x)
    return product


def offered_product(a: Any, x: Array, adjoint: bool, entries: int) -> Array | None:
    """`a @ x` or `a^H @ x` from a plugin that has a faster way."""
    product: Array | None = hooks.call(
        "sublinalg_multiply", a=a.T if adjoint else a, x=x.conj() if adjoint else x, entries=entries
    )
    return product.conj() if adjoint and product is not None else product
