"""Vecchia's likelihood with its gradient and information, and draws from its distribution."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import Matrix, threads
from sublinalg.protocols import Array
from sublinalg_vecchia._factors import cholesky_among, last_unit_vectors, workers_for
from sublinalg_vecchia._groups import Group


def likelihood(
    matrix: Matrix,
    derivatives: Callable[[Array], Iterable[Array]],
    groups: Sequence[Group],
    y: Array,
    trend: Array,
) -> tuple[float, Array, Array]:
    """The log density of each group of y ~ N(trend beta, matrix) given its predecessors, summed.

    It is taken at the best beta, and comes with its gradient and Fisher's information.
    `derivatives(indices)` gives that principal block of the derivative by each parameter. See
    Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation".

    Reads the square of its number of `indices` for each group, of the matrix and of each
    derivative. Raises `numpy.linalg.LinAlgError` if a block is not positive definite.
    """
    sides, targets = np.hstack([y, trend]), y.shape[1]
    terms: list[Any] = [None] * len(groups)

    def work(k: int) -> None:
        terms[k] = _conditional(matrix, derivatives, groups[k], sides)

    with threads.serial_blas():
        threads.run_all(work, range(len(groups)), workers_for(matrix))
    logdet, traces, information = (sum(one[k] for one in terms) for k in range(3))
    whitened, changes = (np.concatenate([one[k] for one in terms], axis=-2) for k in (3, 4))
    coef = np.linalg.lstsq(whitened[:, targets:], whitened[:, :targets])[0]
    combination = np.vstack([np.eye(targets), -coef])
    residuals = whitened @ combination
    value = targets * logdet + np.vdot(residuals, residuals) + residuals.size * math.log(math.tau)
    gradient = np.einsum("kij,ij->k", changes @ combination, residuals) - targets * traces
    return -float(value) / 2, gradient, targets * information


def _conditional(
    matrix: Matrix, derivatives: Callable[[Array], Iterable[Array]], group: Group, sides: Array
) -> tuple[float, Array, Array, Array, Array]:
    """With the block as L L^T, all comes from the group's own columns of L^-1 dB L^-T."""
    solve: Any = scipy.linalg.lapack.dtrtrs
    lower, own = cholesky_among(matrix, group.indices), group.size
    columns = solve(lower, last_unit_vectors(group), lower=1, trans=1, overwrite_b=1)[0].T
    rows = [sides[group.indices].T, *(columns @ one for one in derivatives(group.indices))]
    solved = solve(lower, np.concatenate(rows).T, lower=1, overwrite_b=1)[0].T
    whitened = solved[: sides.shape[1]].T
    slopes = solved[sides.shape[1] :].reshape(-1, own, len(lower))
    halved = slopes.copy()  # of the group's own square, which the triangle of L has once
    halved[:, :, -own:] /= 2
    traces = np.einsum("kii->k", halved[:, :, -own:])
    information = np.tensordot(halved, slopes, ((1, 2), (1, 2)))
    logdet = 2 * np.log(lower.diagonal()[-own:]).sum()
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
