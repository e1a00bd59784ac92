"""Vecchia's likelihood with its gradient and information, and draws from its distribution."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import Matrix, threads
from sublinalg.protocols import Array
from sublinalg_vecchia._factors import cholesky_among, last_unit_vectors, workers_for
from sublinalg_vecchia._groups import Group

_AT_ONCE = 8  # groups, whose blocks are made by one call and still stay in cache


def likelihood(
    matrix: Matrix,
    derivatives: Callable[[Array], Sequence[Array | None]],
    groups: Sequence[Group],
    y: Array,
    trend: Array,
) -> tuple[float, Array, Array]:
    """The log density of each group of y ~ N(trend beta, matrix) given its predecessors, summed.

    It is taken at the best beta, and comes with its gradient and Fisher's information.
    For rows of indices, `derivatives` gives the derivative by each parameter: as the stack of those
    principal blocks, as that of their diagonals if it has no more, or None if it is the matrix. See
    Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation".

    Reads the square of its number of `indices` for each group, of the matrix and of each
    derivative. Raises `numpy.linalg.LinAlgError` if a block is not positive definite.
    """
    sides, targets = np.hstack([y, trend]), y.shape[1]
    ranked = sorted(groups, key=lambda group: len(group.indices))
    terms: list[Any] = [None] * len(ranked)

    def work(start: int) -> None:
        some = ranked[start : start + _AT_ONCE]
        longest = len(some[-1].indices)
        padded = np.array([np.resize(group.indices, longest) for group in some])
        blocks, slopes = matrix.blocks(padded, padded), derivatives(padded)
        for k, group in enumerate(some):
            own = k, slice(len(group.indices)), slice(len(group.indices))
            parts = [one if one is None else one[own[: one.ndim]] for one in slopes]
            terms[start + k] = _conditional(blocks[own], parts, group, sides)

    with threads.serial_blas():
        threads.run_all(work, range(0, len(ranked), _AT_ONCE), workers_for(matrix))
    logdet, traces, information = (sum(one[k] for one in terms) for k in range(3))
    whitened, changes = (np.concatenate([one[k] for one in terms], axis=-2) for k in (3, 4))
    coef = np.linalg.lstsq(whitened[:, targets:], whitened[:, :targets])[0]
    combination = np.vstack([np.eye(targets), -coef])
    residuals = whitened @ combination
    value = targets * logdet + np.vdot(residuals, residuals) + residuals.size * math.log(math.tau)
    gradient = np.einsum("kij,ij->k", changes @ combination, residuals) - targets * traces
    return -float(value) / 2, gradient, targets * information


def _conditional(
    block: Array, slopes: list[Array | None], group: Group, sides: Array
) -> tuple[float, Array, Array, Array, Array]:
    """With the block as L L^T, all comes from the group's own columns of L^-1 dB L^-T."""
    upper, own, last = np.linalg.cholesky(block).T, group.size, last_unit_vectors(group)

    def solve(rows: Array, trans: int) -> Any:
        return scipy.linalg.lapack.dtrtrs(upper, rows.T, trans=trans)[0].T

    columns = solve(last.T, 0)
    images = [
        columns * one if one.ndim == 1 else columns @ one for one in slopes if one is not None
    ]
    solved = solve(np.concatenate([sides[group.indices].T, *images]), 1)
    whitened, rest = solved[: sides.shape[1]].T, solved[sides.shape[1] :]
    each = iter(rest.reshape(-1, own, len(block)))
    changes = np.array([last.T if one is None else next(each) for one in slopes])
    halved = changes.copy()  # of the group's own square, which the triangle of L has once
    halved[:, :, -own:] /= 2
    traces = halved[:, :, -own:].trace(axis1=1, axis2=2)
    information = halved.reshape(len(slopes), -1) @ changes.reshape(len(slopes), -1).T
    logdet = 2 * np.log(upper.diagonal()[-own:]).sum()
    return logdet, traces, information, whitened[-own:], halved @ whitened


def draws(matrix: Matrix, groups: Sequence[Group], normals: Array) -> Array:
    """Columns from about N(0, matrix), each group given its predecessors. It stores no factor."""
    out = np.empty(normals.shape)
    with threads.serial_blas():
        for group in groups:
            lower, count = cholesky_among(matrix, group.indices), len(group.indices) - group.size
            before, own = group.indices[:count], group.indices[count:]
            out[own] = np.tril(lower[count:, count:]) @ normals[own]
            if count:
                whitened = scipy.linalg.lapack.dtrtrs(lower[:count, :count], out[before], lower=1)
                out[own] += lower[count:, :count] @ whitened[0]
    return out
