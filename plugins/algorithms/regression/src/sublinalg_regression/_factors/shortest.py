"""Choosing the shortest among solutions that fit equally well, when columns differ in scale."""

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._problem.basics import data_eps

_ALIKE = 100  # lengths within this ratio magnify no rounding that matters


def without(null: Array, lengths: Array, noise: float, x: Array) -> Array:
    """`x`, made orthogonal to `null / lengths`.

    `null` has orthonormal columns, whose entries below `noise` may be rounding errors.
    """
    involved = linalg.column_norms(null.T) > noise
    null, lengths, x = null[involved], lengths[involved], x.copy()
    if null.size == 0:
        return x
    if lengths.max() > _ALIKE * lengths.min():
        null = _graded(null, lengths, noise)
    basis = null / lengths
    basis /= linalg.column_norms(basis)
    # Unlike reflections, the normal equations keep a huge entry of x out of unrelated small ones.
    gram = scipy.linalg.cho_factor(linalg.adjoint_multiply(basis, basis))
    for _ in range(2):
        parts = linalg.adjoint_multiply(basis, x[involved])
        x[involved] -= linalg.multiply(basis, scipy.linalg.cho_solve(gram, parts))
    return x


def _graded(null: Array, lengths: Array, noise: float) -> Array:
    """A basis of the same span that stays well conditioned when divided by `lengths`.

    It is Gaussian elimination with complete pivoting on the divided entries. Rounding is cleared
    at each step, since in a short column it would outweigh the true entries of a long one.
    """
    vectors = null.T.copy()
    for step in range(len(vectors)):
        rest = vectors[step:]
        rest[np.abs(rest) < noise] = 0
        if not rest.any():
            return vectors[:step].T
        row, col = np.unravel_index(np.argmax(np.abs(rest) / lengths.T), rest.shape)
        rest[[0, int(row)]] = rest[[int(row), 0]]
        rest[1:] -= rest[1:, col, None] / rest[0, col] * rest[0]
    return vectors.T


def is_harmless(problem: Problem, damage: Array, size: Array, rhs: Array, residual: Array) -> Array:
    """Whether shortening may change A x by `damage`, given the norms of x scaled, b and b - A x.

    The shortest solution can lean on long columns that cancel, and then rounding ruins its fit.
    """
    eps = data_eps(problem)
    share = min(eps ** (1 / 3), (problem.tol or 1) / 10)
    harmless: Array = damage <= 8 * eps * size + eps ** (2 / 3) * rhs + share * residual
    return harmless
