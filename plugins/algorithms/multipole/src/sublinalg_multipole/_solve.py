"""Iterative solves, preconditioned by a sparse factorization of the inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial
from scipy.sparse.linalg import LinearOperator, cg, gmres

from sublinalg import Matrix, hooks, linalg, threads
from sublinalg.protocols import Array

_NEIGHBOURS, _GROWTH = 40, 1.25
_ANCHORS = 10  # among them, from all over; or a kernel that grows would get factors that do too
_AT_ONCE = 1024
_RESTART = 100
_Operator = Callable[[Array], Array]


class InverseFactors:
    """A^-1 is near the sum over the points of u l^H / (l^H A u).

    Take the points in a random order, which goes from coarse to fine. For each, u and l solve the
    system among its nearest predecessors and itself, with the last unit vector on the right. For a
    positive definite A this is Vecchia's approximation (Schaefer, Katzfuss and Owhadi).

    Reads 1700 entries for each point.
    """

    def __init__(self, matrix: Matrix, points: Array) -> None:
        n, hermitian = len(points), matrix.traits.hermitian
        order = np.random.default_rng(0).permutation(n)
        coarse = matrix.block(order[:_NEIGHBOURS], order[:_NEIGHBOURS])
        values = np.linalg.eigvalsh(coarse + coarse.conj().T)
        falls_off = values[0] > -1e-6 * values[-1]
        places = _predecessors(points[order], 0 if falls_off else _ANCHORS)
        values = np.empty((2 - hermitian, *places.shape), np.result_type(matrix.dtype, float))
        with threads.serial_blas():
            for start in range(0, n, _AT_ONCE):
                some = slice(start, start + _AT_ONCE)
                values[:, some] = _last_columns(
                    matrix, order[places[some]], places[some] < 0, hermitian
                )
                hooks.notify(hooks.Progress(stage="preconditioning", fraction=start / n))
        layout = order[places].ravel(), np.arange(0, places.size + 1, places.shape[1])
        right, left = (
            scipy.sparse.csc_array((values[k].ravel(), *layout), (n, n)) for k in (0, -1)
        )
        self._right, self._left, self._pivots = right, left.T.conj(copy=False), values[0, :, -1]
        self.is_usable = bool(np.isfinite(values).all() and self._pivots.all())
        self.is_definite = hermitian and bool((self._pivots.real > 0).all())

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._right @ (self._left @ x / self._pivots))

    def adjoint(self, x: Array) -> Array:
        return np.asarray((self._left.T @ (self._right.T @ x.conj() / self._pivots)).conj())


def _predecessors(points: Array, anchors: int) -> Array:
    """For each point, its nearest ones before it or -1, and itself. All have the `anchors`."""
    places = np.full((len(points), _NEIGHBOURS + 1), -1)
    places[:, -1], start = np.arange(len(points)), 0
    while start < len(points):
        stop = min(max(int(start * _GROWTH), 2 * _NEIGHBOURS), len(points))
        count = min(2 * _NEIGHBOURS if start == 0 else _NEIGHBOURS * 3 // 2, stop)
        tree = scipy.spatial.KDTree(points[:stop], balanced_tree=False)
        near = tree.query(
            points[start:stop], list(range(1, count + 1)), workers=threads.available()
        )[1]
        shared = np.tile(np.arange(min(anchors, stop)), (stop - start, 1))
        near = np.hstack([shared, np.where(near < anchors, stop, near)])
        near = np.where(near < np.arange(start, stop)[:, None], near, -1)
        first = np.argsort(near < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
        places[start:stop, : first.shape[1]], start = np.take_along_axis(near, first, axis=1), stop
    return places


def _last_columns(matrix: Matrix, lines: Array, absent: Array, hermitian: bool) -> list[Array]:
    """Those of each block's inverse, and of its adjoint's."""
    lines = np.where(absent, lines[:, -1:], lines)
    blocks = matrix.blocks(lines, lines).astype(np.result_type(matrix.dtype, float), copy=False)
    sizes, each = np.abs(blocks[:, -1]).max(axis=1, keepdims=True), np.arange(lines.shape[1])
    sizes[sizes == 0] = sizes.max() or 1
    if absent.any():
        blocks[absent[:, :, None] | absent[:, None, :]] = 0
    # Points that coincide would make a block singular.
    blocks[:, each, each] += sizes * np.where(absent, 1, 100 * np.finfo(matrix.dtype).eps)
    last = np.eye(lines.shape[1])[-1]
    try:
        sides = [blocks] if hermitian else [blocks, blocks.conj().mT]
        return [np.linalg.solve(side, last) for side in sides]
    except np.linalg.LinAlgError:
        return [np.full(lines.shape, np.nan)]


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
