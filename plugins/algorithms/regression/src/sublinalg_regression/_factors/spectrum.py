"""A basis in which A and the penalty are both diagonal, so that any ridge is a filter on b.

Without a penalty that is the SVD, and with one the generalized SVD. See Hansen (1998).
"""

import math
from typing import Any

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from sublinalg import LowRank, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.gram import gram_sums
from sublinalg_regression._factors.qr import exact_triangle
from sublinalg_regression._problem.basics import DOUBLE_EPS, data_eps, ratio, wide_dtype

_GRAM_MARGIN = 1e6  # over rounding, of an eigenvalue with its ridge; it leaves a path six digits
_SOLVED = 1e-6  # the error in energy up to which the penalty's equations count as solved


@attrs.frozen(kw_only=True, eq=False)
class Spectrum:
    """A X = U diag(values), and the columns of P X are orthogonal, with the lengths `weights`."""

    basis: Array
    """X, whose span has the solution for every ridge."""
    values: Array
    weights: Array
    parts: Array
    """U^H B."""
    outside: Array
    """The norm of what U leaves of each right-hand side."""
    left: Array | None = None
    """U, if it was formed."""

    def lengths(self, ridge: float) -> Array:
        """Of the basis, under A with the penalty's rows below it."""
        return np.asarray(np.hypot(self.values, math.sqrt(ridge) * self.weights)[:, None])

    def coordinates(self, ridge: float) -> Array:
        lengths = self.lengths(ridge)
        return ratio(ratio(self.values[:, None], lengths) * self.parts, lengths)

    def solution(self, ridge: float) -> Array:
        return linalg.multiply(self.basis, self.coordinates(ridge))

    def figures(self, ridge: float) -> tuple[float, float, float]:
        """The norms of B - A x and of P x, and the trace of the hat matrix."""
        kept = ratio(self.values[:, None], self.lengths(ridge)) ** 2
        lost = ratio(math.sqrt(ridge) * self.weights[:, None], self.lengths(ridge)) ** 2
        residual = math.hypot(linalg.norm(lost * self.parts), linalg.norm(self.outside[None]))
        size = linalg.norm(self.weights[:, None] * self.coordinates(ridge))
        return residual, size, float(kept.sum())


def of_factors(problem: Problem, factors: LowRank) -> Spectrum | None:
    """In O((m + d) rank^2) flops. None if the penalty's equations could not be solved."""
    u, values, vh = factors.svd(copy=False)
    rank = linalg.significant(values, data_eps(problem))
    u, vh = (one.astype(wide_dtype(problem), copy=False) for one in (u[:, :rank], vh[:rank]))
    b = problem.rhs.to_dense().astype(u.dtype)
    parts = linalg.adjoint_multiply(u, b)
    outside = linalg.column_norms(b - linalg.multiply(u, parts))
    return _penalized(problem, _plain(vh.conj().T, values[:rank], parts, outside, u))


def of_rows(problem: Problem, least: float) -> Spectrum | None:
    """Of a tall matrix, for ridges from `least`: by its Gram matrix if that will do, else by QR."""
    if problem.penalty is None and (found := _by_gram(problem, least)):
        return found
    d, upper = problem.matrix.shape[1], exact_triangle(problem)[0]
    u, values, vh = linalg.svd(upper[:d, :d])
    rank, parts = linalg.significant(values), linalg.adjoint_multiply(u, upper[:d, d:])
    outside = linalg.column_norms(np.vstack([parts[rank:], upper[d:, d:]]))
    return _penalized(problem, _plain(vh[:rank].conj().T, values[:rank], parts[:rank], outside))


def _plain(
    basis: Array, values: Array, parts: Array, outside: Array, left: Array | None = None
) -> Spectrum:
    values, ones = values.astype(float), np.ones(len(values))
    return Spectrum(
        basis=basis, values=values, weights=ones, parts=parts, outside=outside, left=left
    )


def _by_gram(problem: Problem, least: float) -> Spectrum | None:
    if (sums := gram_sums(problem)) is None:
        return None
    squares, basis = scipy.linalg.eigh(sums.gram, driver="evd", check_finite=False)
    rounding = sums.eps * squares[-1]
    if squares[0] + least < _GRAM_MARGIN * rounding:
        return None
    values = np.sqrt(np.maximum(squares, rounding))
    parts = linalg.adjoint_multiply(basis, sums.cross) / values[:, None]
    left = 1 - ratio(linalg.column_norms(parts), sums.rhs_norms) ** 2
    if left.min() < _GRAM_MARGIN * sums.eps:  # the residual has cancelled
        return None
    return _plain(basis, values, parts, sums.rhs_norms * np.sqrt(left))


def _penalized(problem: Problem, svd: Spectrum) -> Spectrum | None:
    """From the SVD of the rows that A has in an orthonormal basis for the pair (Van Loan, 1976)."""
    penalty, (d, rank) = problem.penalty, svd.basis.shape
    if penalty is None or rank == 0:
        return svd
    span = np.eye(d, dtype=svd.basis.dtype) if 2 * rank >= d else _reachable(penalty, svd.basis)
    if span is None:
        return None
    top = svd.values[:, None] * linalg.adjoint_multiply(svd.basis, span)
    bottom = linalg.triangle_of(np.asfortranarray(penalty @ span))
    sizes = linalg.singular_values(bottom)
    # Rounding is relative to both together, so they are weighed as the solution will weigh them.
    balance = math.sqrt(problem.ridge) or svd.values[0] / (np.median(sizes) or sizes[0] or 1)
    q, scales, rotation = linalg.svd(np.vstack([top, balance * bottom]))
    count = linalg.significant(scales)
    u, values, vh = linalg.svd(q[:rank, :count])
    mixing = linalg.adjoint_multiply(rotation[:count], vh.conj().T / scales[:count, None])
    parts = linalg.adjoint_multiply(u, svd.parts)
    return Spectrum(
        basis=linalg.multiply(span, mixing),
        values=values,
        weights=linalg.column_norms(linalg.multiply(q[rank:, :count], vh.conj().T)) / balance,
        parts=parts,
        outside=np.hypot(svd.outside, linalg.column_norms(svd.parts - linalg.multiply(u, parts))),
        left=None if svd.left is None else linalg.multiply(svd.left, u),
    )


def _reachable(penalty: Any, rows: Array) -> Array | None:
    """An orthonormal basis for every x whose P^H P x is a combination of these `rows` of A.

    P^H P is singular as a rule. With a few entries of x pinned by unit rows E it is not, and then x
    is in the span of (P^H P + E^H E)^-1 [rows, E^H]. The augmented system squares no condition.
    """
    (d, rank), pins = rows.shape, linalg.pivot_rows(rows)
    units = scipy.sparse.csr_array((np.ones(rank), (np.arange(rank), pins)), (rank, d))
    pinned = scipy.sparse.vstack([penalty / abs(penalty).max(), units], dtype=rows.dtype)
    height = pinned.shape[0]
    small = math.sqrt(DOUBLE_EPS) * scipy.sparse.eye_array(height)
    sides = np.zeros((height + d, 2 * rank), rows.dtype, order="F")
    sides[height:, :rank], sides[height + pins, rank + np.arange(rank)] = rows, 1
    try:
        blocks: Any = [[small, pinned], [pinned.conj().T, None]]
        span = splu(scipy.sparse.block_array(blocks, format="csc")).solve(sides)[height:]
    except RuntimeError:  # it is singular: A and P share a null vector
        return None
    span /= -math.sqrt(DOUBLE_EPS)
    energy = np.einsum("ij,ij->j", sides[height:].conj(), span).real
    if not (np.abs(linalg.column_norms(pinned @ span) ** 2 - energy) <= _SOLVED * energy).all():
        return None
    return linalg.tall_qr(span)[0]
