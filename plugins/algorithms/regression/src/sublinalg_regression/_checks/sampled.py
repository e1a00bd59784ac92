"""The check that reads a sample of rows."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.by_spectrum import BySpectrum
from sublinalg_regression._checks.evidence import evidence_of
from sublinalg_regression._checks.full import FullCheck
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import allowance, columns_along, excess, inverse_powers
from sublinalg_regression._problem.rows import sample_rows

_AFFORDABLE = 2**28  # entries, which are all read if a sample has lost rank
# Each look has four times the rows. At 2.5 standard errors, a quarter of sound fits took a second.
_LOOKS, _DEVIATIONS = 3, 1.5
_GROUPS = 32  # leaving out each one's product with itself then costs 3% of the information


@attrs.frozen(kw_only=True)
class SampledCheck:
    """The residual, and its distance from the least, from a fresh sample of rows.

    Groups of rows each estimate R^-H A^H r, with R from the solver's sample or from one more;
    the products of different groups estimate its squared norm, the distance, without the bias of
    their noise. Fresh rows that reach outside R's row space show a column that the fit missed.

    Reads about (100 + 6 sqrt(d)) / tol rows; where that is a quarter of all, it is the full
    check. It cannot see rows that it does not draw: a rare category, or a gross outlier. A sample
    that has lost rank hints at such rows. The full check then runs if there are at most 2^28
    entries, and otherwise there is a warning. A pass by less than the sample's own error is
    confirmed on 4 and then 16 times as many rows. A fit from low-rank factors is judged by 12 rows
    and 12 columns instead.
    """

    sublinear: ClassVar[bool] = True

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        if isinstance(evidence := evidence_of(fit), BySpectrum):
            return evidence.estimate(problem, fit, rng)
        if problem.penalty is not None:  # no sample of rows stands for it
            return FullCheck().assess(problem, fit, rng)
        if ledger := problem.matrix.ledger:  # it judges by the rows that are paid for
            return ledger.assess(problem, fit) or FullCheck().assess(problem, fit, rng)
        rows = (200 + 12 * math.sqrt(problem.matrix.shape[1])) / allowance(problem.tol)
        return self._from_rows(problem, fit, _GROUPS * math.ceil(rows / _GROUPS), _LOOKS, rng)

    def _from_rows(
        self, problem: Problem, fit: Fit, count: int, looks: int, rng: np.random.Generator
    ) -> ResidualEstimate:
        m, d = problem.matrix.shape
        evidence = evidence_of(fit)
        is_known = evidence is not None and evidence.has_verdict
        if 4 * max(count, 2 * d) >= m or is_known or problem.rcond is not None:
            return FullCheck().assess(problem, fit, rng)
        # A factor from k rows overstates distances by k / (k - d), and the distance of the
        # solution from those same rows by the square of that.
        if evidence is not None and (factor := evidence.factor) is not None:
            bias = (1 - fit.rank / (evidence.sampled_rows or math.inf)) ** -2
        else:
            taken = min(8 * d + 200, m)
            factor = Factor(problem, triangle_of(sample_rows(problem, taken, rng)), rows=taken)
            bias = taken / (taken - factor.rank)
        doubt = None
        if min(fit.rank, factor.rank) < d and (factor.rows is not None or factor.rank > fit.rank):
            if m * d <= _AFFORDABLE or problem.matrix.traits.sparse:
                return FullCheck().assess(problem, fit, rng)
            doubt = _lost_rank(problem, fit, factor)
        scales = inverse_powers(factor.rhs_norms)
        x, sample = fit.x * scales, sample_rows(problem, count, rng)
        a, b = sample[:, :d], sample[:, d:] * scales
        misfit = b - linalg.multiply(a, x)
        # The rows are sorted, so interleaved groups each cover the whole range.
        groups = (slice(start, None, _GROUPS) for start in range(_GROUPS))
        gradients = [linalg.adjoint_multiply(a[rows], misfit[rows]) for rows in groups]
        whitened = factor.whiten(
            np.hstack(gradients) - np.tile(problem.ridge / _GROUPS * x, _GROUPS)
        )
        parts = whitened.reshape(len(whitened), _GROUPS, x.shape[1])
        # Each group's product with all the others. Their scatter gives the sum's own error.
        shares = (parts.conj() * (parts.sum(axis=1, keepdims=True) - parts)).real.sum(axis=0)
        shares *= _GROUPS / (_GROUPS - 1) / (1 if problem.ridge else bias)
        distance = np.maximum(shares.sum(axis=0), 0)
        margin = _DEVIATIONS * 2 * math.sqrt(_GROUPS) * shares.std(axis=0, ddof=1)
        distance += _unseen_part(problem, factor, a, misfit) ** 2

        norms = linalg.column_norms(misfit)
        residual = np.hypot(norms, math.sqrt(problem.ridge) * linalg.column_norms(x))
        size = np.hypot(linalg.column_norms(x * factor.lengths), linalg.column_norms(b))
        # A sample cannot resolve an optimum far below the residual.
        error, high = (
            excess(
                problem, residual, np.sqrt(np.maximum(residual**2 - one, residual**2 / 100)), size
            )
            for one in (distance, distance + margin)
        )
        if problem.tol and error <= problem.tol < high:
            if looks > 1:
                return self._from_rows(problem, fit, 4 * count, looks - 1, rng)
            error = high  # so that luck cannot pass for convergence
        return ResidualEstimate(residual_norm=linalg.norm(norms / scales), error=error, doubt=doubt)


def _lost_rank(problem: Problem, fit: Fit, factor: Factor) -> str:
    null, lengths, empty = factor.dependencies
    directions = np.column_stack([null, empty])
    which = f" It cannot settle {columns_along(problem, directions)}." if directions.any() else ""
    return (
        f"A sample of rows has rank {min(fit.rank, factor.rank)} in {len(lengths)} columns.{which} "
        'Rare rows may do so: check="full" reads them all. If the columns are dependent, drop some.'
    )


def _unseen_part(problem: Problem, factor: Factor, a: Array, misfit: Array) -> Array:
    """How much of the fresh residual lies along directions that the factor took for null."""
    null = factor.null_space
    # Measured by the fresh columns, since the factor knows no length for one that it saw empty.
    sizes = linalg.column_norms(null * linalg.column_norms(a)[:, None])
    floor = linalg.column_norms(null * factor.lengths * ~factor.empty[:, None])
    sizes = np.maximum(sizes, floor)
    u, values, _ = linalg.svd(linalg.multiply(a, null / np.where(sizes > 0, sizes, 1)))
    present = values > math.sqrt(np.finfo(problem.matrix.dtype).eps)
    return linalg.column_norms(linalg.adjoint_multiply(u[:, present], misfit))
