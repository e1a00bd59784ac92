"""Passes over a distributed problem, made by its workers a band of rows at a time."""

import functools

import numpy as np

from sublinalg import linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factor import Factor, require_memory, wide_dtype
from sublinalg_regression._sums import dense_gradient

_PANEL_ENTRIES = 2**20


def folded_factor(problem: Problem) -> Factor:
    """The exact factor, by a tree of QR factorizations that sends only triangles."""
    assert problem.fold is not None
    m, d = problem.matrix.shape
    require_memory(problem, min(m, d + problem.rhs.shape[1]), "A dense factorization")
    triangle, terms = problem.fold(functools.partial(_factor_band, wide_dtype(problem)), _merge)
    return Factor(problem, triangle, terms=terms)


def _factor_band(dtype: np.dtype, a: Array, b: Array) -> tuple[Array, float]:
    """The band's triangle, and how many rounded terms went into an entry of it."""
    d, width = a.shape[1], a.shape[1] + b.shape[1]
    step = max(_PANEL_ENTRIES // width, 8 * d)
    triangle = np.zeros((0, width), dtype)
    for start in range(0, len(a), step):
        rows, top = slice(start, start + step), len(triangle)
        stacked = np.empty((top + len(a[rows]), width), dtype, order="F")
        stacked[:top], stacked[top:, :d], stacked[top:, d:] = triangle, a[rows], b[rows]
        triangle = triangle_of(stacked)
    return triangle, len(a) / step + min(len(a), step) / 16


def _merge(*parts: tuple[Array, float]) -> tuple[Array, float]:
    triangles, terms = zip(*parts, strict=True)
    return triangle_of(np.asfortranarray(np.vstack(triangles))), max(terms) + len(parts)


def folded_descent(problem: Problem, x: Array, rhs_scales: Array | None) -> tuple[Array, Array]:
    """A^H r and the norms of r's columns, for r = B rhs_scales - A x."""
    assert problem.fold is not None
    gradient, norms = problem.fold(functools.partial(_descend_band, x, rhs_scales), _add)
    return gradient, norms


def _descend_band(x: Array, rhs_scales: Array | None, a: Array, b: Array) -> tuple[Array, Array]:
    a = a.astype(x.dtype, copy=False)
    residual = np.asfortranarray(b * (0.0 if rhs_scales is None else rhs_scales), x.dtype)
    linalg.subtract_product(residual, a, x)
    return dense_gradient(a, residual), linalg.column_norms(residual)


def _add(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    gradients, norms = zip(*parts, strict=True)
    return np.sum(gradients, axis=0), np.hypot.reduce(norms)
