"""A sparse factorization of a matrix's inverse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import Matrix, hooks, threads
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_vecchia._groups import Group

_AT_ONCE = 256  # groups between two reports of progress


class InverseFactors:
    """U and L such that U L^H is near A^-1: Vecchia's approximation, with groups for points.

    Each group has its own columns in both, from the block of A among it and its predecessors. If A
    is `definite`, L is U, U^H A U has ones on its diagonal, and no U of that pattern comes closer
    in the Kullback-Leibler divergence (Schaefer, Katzfuss and Owhadi, "Sparse Cholesky
    factorization by Kullback-Leibler minimization").

    Reads the square of its number of `indices` for each group. Raises `numpy.linalg.LinAlgError` if
    a block is singular, or is not definite as claimed. It is poor where distant points matter even
    once the near ones are known, as for an oscillating kernel.
    """

    _left: list[Array] | None = None  # the columns of L, unless they are those of U

    def __init__(self, matrix: Matrix, groups: Sequence[Group], *, definite: bool = True) -> None:
        found: dict[int, Any] = {}

        def factor(k: int) -> None:
            found[k] = (_by_cholesky if definite else _by_lu)(matrix, groups[k])

        with threads.serial_blas():
            for start in range(0, len(groups), _AT_ONCE):
                hooks.notify(hooks.Progress(stage="preconditioning", fraction=start / len(groups)))
                some = range(start, min(start + _AT_ONCE, len(groups)))
                threads.run_all(factor, some, workers_for(matrix))
        self._groups, self._columns = groups, [found[k][0] for k in range(len(groups))]
        self._left = None if definite else [found[k][1] for k in range(len(groups))]

    def conditional_variances(self) -> Array:
        """For a definite A, each point's given its neighbours. Their product is 1 / det(U U^H)."""
        pivots = [one.diagonal(one.shape[1] - len(one)).real for one in self._columns]
        return np.asarray(np.concatenate(pivots) ** -2.0)

    def times(self, x: Array) -> Array:
        """U x."""
        return self._scattered(self._columns, x)

    def adjoint_times(self, x: Array) -> Array:
        """L^H x."""
        return self._gathered(self._left or self._columns, x)

    def solve(self, b: Array, *, adjoint: bool = False) -> Array:
        """Near A^-1 b, or A^-H b."""
        if adjoint and self._left:
            return self._scattered(self._left, self._gathered(self._columns, b))
        return self.times(self.adjoint_times(b))

    def trace(self, other: Matrix | Array) -> float:
        """That of U^H other U, for a real matrix, or for a diagonal as a vector."""
        if not isinstance(other, Matrix):
            pairs = zip(self._groups, self._columns, strict=True)
            return float(sum(np.einsum("i,ij,ij->", other[g.indices], u, u) for g, u in pairs))
        terms = np.zeros(len(self._groups))

        def add(k: int) -> None:
            indices, columns = self._groups[k].indices, self._columns[k]
            terms[k] = np.einsum("ij,ij->", columns, other.block(indices, indices) @ columns)

        with threads.serial_blas():
            threads.run_all(add, range(len(terms)), workers_for(other))
        return float(terms.sum())

    def _scattered(self, factor: list[Array], x: Array) -> Array:
        out = np.zeros(x.shape, np.result_type(x, factor[0]))
        for group, columns in zip(self._groups, factor, strict=True):
            out[group.indices] += columns @ x[group.indices[-group.size :]]
        return out

    def _gathered(self, factor: list[Array], x: Array) -> Array:
        out = np.empty(x.shape, np.result_type(x, factor[0]))
        x = np.ascontiguousarray(x.conj())
        for group, columns in zip(self._groups, factor, strict=True):
            out[group.indices[-group.size :]] = columns.T @ x.take(group.indices, axis=0)
        return out.conj()


def workers_for(matrix: Matrix) -> int:
    """A function is called from one thread only, unless it is compiled."""
    return threads.available() if matrix.traits.compiled or not matrix.traits.computed else 1


def cholesky_among(matrix: Matrix, indices: Array) -> Array:
    """The Cholesky factor of a principal submatrix, in the lower triangle."""
    block = _block(matrix, indices)
    potrf: Any = scipy.linalg.get_lapack_funcs("potrf", (block,))
    lower, failed = potrf(block, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("A block is not positive definite.")
    return np.asarray(lower)


def _block(matrix: Matrix, indices: Array) -> Array:
    return matrix.block(indices, indices).astype(np.result_type(matrix.dtype, float), copy=False)


def last_unit_vectors(group: Group) -> Array:
    return np.eye(len(group.indices), group.size, group.size - len(group.indices), order="F")


def _by_cholesky(matrix: Matrix, group: Group) -> tuple[Array]:
    lower, last = cholesky_among(matrix, group.indices), last_unit_vectors(group)
    return (scipy.linalg.solve_triangular(lower, last, trans="C", lower=True, check_finite=False),)


def _by_lu(matrix: Matrix, group: Group) -> tuple[Array, Array]:
    """With E the last unit vectors: B^-1 E, and B^-H E scaled so that L^H B U is the identity."""
    block, last = _block(matrix, group.indices), last_unit_vectors(group)
    # Points that coincide would make it singular.
    nugget = Rounding.USUAL * np.finfo(matrix.dtype).eps * np.abs(block).max()
    block[np.diag_indices_from(block)] += nugget
    right, left = (np.linalg.solve(side, last) for side in (block, block.conj().T))
    scaled = np.linalg.solve(right[-group.size :], left.conj().T).conj().T
    if not np.isfinite(scaled).all():
        raise np.linalg.LinAlgError("A block is singular.")
    return right, scaled
