"""Iterative solves, preconditioned by a sparse factorization of the inverse."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from sublinalg import Matrix, hooks, linalg
from sublinalg.protocols import Array
from sublinalg_vecchia import InverseFactors, groups_of

_NEIGHBOURS = 96  # of a group; 48 took nearly twice the steps, and 128 saved little more time
_ANCHORS = 10  # as many as a quadratic in space has terms
_RESTART = 100  # vectors that GMRES holds; a preconditioned solve seldom takes more steps
_Operator = Callable[[Array], Array]


def preconditioner(matrix: Matrix, points: Array) -> tuple[InverseFactors | None, bool]:
    """None if a block among neighbours is singular; and whether it is positive definite."""
    for definite in (True, False) if matrix.traits.hermitian else (False,):
        rng, anchors = np.random.default_rng(0), 0 if definite else _ANCHORS
        groups = groups_of(points, _NEIGHBOURS, rng, anchors=anchors)
        with contextlib.suppress(np.linalg.LinAlgError):
            return InverseFactors(matrix, groups, definite=definite), definite
    return None, False


def solved(
    product: _Operator,
    inverse: _Operator | None,
    b: Array,
    tol: float,
    steps: int,
    *,
    definite: bool,
) -> tuple[Array, float]:
    """The best x within so many products, and its relative residual."""
    size = linalg.norm(b)
    x, unit, best = np.zeros_like(b), b / (size or 1), float(size > 0)
    residual, left = unit, [steps]

    def counted(v: Array) -> Array:
        left[0] -= 1
        hooks.notify(hooks.Progress(stage="solving", fraction=1 - max(left[0], 0) / steps))
        return product(v) if np.isfinite(v).all() else v

    def operator(apply: _Operator) -> Any:
        return LinearOperator((len(b), len(b)), apply, dtype=b.dtype)

    while best > tol and left[0] > 0:
        aim = 0.9 * tol / best
        with np.errstate(all="ignore"):
            if definite and inverse is not None:
                change = cg(
                    operator(counted), residual, rtol=aim, maxiter=left[0], M=operator(inverse)
                )[0]
            else:  # on the right, so that it is the true residual that falls
                apply, restart = inverse or np.asarray, min(_RESTART, left[0])
                both = operator(lambda v, apply=apply: counted(apply(v)))  # type: ignore[misc]
                change = apply(gmres(both, residual, rtol=aim, restart=restart, maxiter=1)[0])
            after = unit - counted(x + change)
        error, before = linalg.norm(after), best
        if error < best:
            x, residual, best = x + change, after, error
        if not error < before / 2:  # a plainer way may yet do
            if inverse is None and not error < 0.9 * before:
                break
            inverse, definite = inverse if definite else None, False
    return x * size, best
