"""The two checks of a least-squares fit."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._cut import loss_of
from sublinalg_regression._factor import Factor
from sublinalg_regression._heavy import heavy_doubt, lost_to_heavy_rows
from sublinalg_regression._iterate import Descent, FactoredFit, Point
from sublinalg_regression._krylov import KrylovFit, verdict_on
from sublinalg_regression._normal import normal_of
from sublinalg_regression._passes import (
    dense_fits,
    descend,
    exact_factor,
    sample_rows,
    sketched_factor,
)
from sublinalg_regression._problem import (
    allowance,
    columns_along,
    data_eps,
    excess,
    inverse_powers,
    is_same,
)
from sublinalg_regression._recover import ExaminedFit
from sublinalg_regression._wide import WideFit
from sublinalg_regression._wide_checks import assess_dual, assess_wide
from sublinalg_regression._wide_gram import DualFit

_MOST_STEPS = 40
_EXACT_WORK = 2**27  # flops; below this a sketch saves nothing
_AFFORDABLE = 2**28  # entries, which are all read if a sample has lost rank
_GROUPS = 32


@attrs.frozen(kw_only=True, eq=False)
class FactoredEstimate(ResidualEstimate):
    """An estimate with the check's factor, from which a repair can start."""

    factor: Factor


@attrs.frozen(kw_only=True)
class FullCheck:
    """The exact residual, and its distance from the least, from every row.

    One pass gives g = A^H r. With R from a sketch of all rows, R^-H g measures the distance to
    the optimum, even along a column that a single row carries. While that is over a tenth of the
    least residual, conjugate gradients sharpen it. Also gives the backward error. Where no R
    fits in memory, and after `krylov`, conjugate residuals prove a bound on that. It objects if b
    has a real part along a direction that R cut, or that only rows lost in rounding settle.

    Reads every entry at most once if the solver made such a sketch, and 3 times or so if not; and
    once or twice more if the rank is not full.
    """

    sublinear: ClassVar[bool] = False

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        m, d = problem.matrix.shape
        if isinstance(fit, DualFit):
            return assess_dual(problem, fit)
        has_factor = isinstance(fit, FactoredFit) and fit.sampled_rows is None
        lacks_room = not (has_factor or isinstance(fit, WideFit) or dense_fits(problem))
        if isinstance(fit, KrylovFit) or (lacks_room and problem.matrix.traits.cheap_products):
            return _assess_by_products(problem, fit, rng)
        if m < d:
            return assess_wide(problem, fit)
        if isinstance(fit, FactoredFit) and has_factor:
            factor, point = fit.factor, fit.point_for(problem)
        else:
            is_exact = m <= 16 * d or m * d * d <= _EXACT_WORK or problem.rcond is not None
            size = max(6 * d, 512)
            factor = exact_factor(problem) if is_exact else sketched_factor(problem, size, 8, rng)
            point = Point(problem, factor, fit.x)
        descent = Descent(problem, factor, point)
        noise = float(np.finfo(problem.dtype).eps) * point.size
        for _ in range(_MOST_STEPS):
            left = point.residual**2 - descent.gained - descent.remaining**2
            least = np.sqrt(np.maximum(left, 0))
            unsure = descent.remaining > np.maximum(least / 10, 4 * noise)
            if not unsure.any():
                break
            descent.step(unsure)
        backward = factor.backward_errors(point.gradient, point.size, point.residual)
        misfit = point.misfit
        if factor.truncation is not None:  # the point is that of the truncated matrix
            misfit = descend(problem, point.x, point.scales, factor.lengths)[1]
        estimate = FactoredEstimate(
            residual_norm=linalg.norm(misfit / point.scales),
            error=excess(problem, point.residual, least, point.size),
            backward_error=float(backward.max()),
            factor=factor,
        )
        return _with_doubt(problem, fit, point.residual / point.scales, estimate)


def _with_doubt(
    problem: Problem, fit: Fit, residual: Array, estimate: FactoredEstimate
) -> FactoredEstimate:
    """The figures so far take the factor's rank on trust."""
    factor = estimate.factor
    if problem.rcond is not None and fit.rank > factor.rank:
        return attrs.evolve(estimate, doubt="The solver has ignored `rcond`. Use the default one.")
    if (loss := loss_of(problem, factor)) and (lost := loss.befalls(residual, problem.tol)).any():
        reachable = np.maximum(loss.least, data_eps(problem) * factor.rhs_norms)
        error = max(float((residual[lost] / reachable[lost]).max()) - 1, estimate.error)
        return attrs.evolve(estimate, error=error, doubt=loss.doubt(problem))
    is_sound = isinstance(fit, ExaminedFit) and np.array_equal(fit.sound, fit.x)  # type: ignore[arg-type]
    if not is_sound and (heavy := lost_to_heavy_rows(problem, factor, fit.x)):
        return attrs.evolve(estimate, doubt=heavy_doubt(problem, heavy[0]))
    return estimate


def _assess_by_products(problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
    if isinstance(fit, KrylovFit) and is_same(fit.problem, problem):
        normal, verdict, doubt = fit.normal, fit.verdict, fit.doubt
        if not np.array_equal(verdict.standing.x, fit.x * normal.scales):
            verdict = verdict_on(problem, normal, fit.x)
    else:
        normal, doubt = normal_of(problem, rng), None
        verdict = verdict_on(problem, normal, fit.x)
        if not verdict.is_complete:
            doubt = "The check ran out of steps, so x may be further from the best. Give a `ridge`."
    return ResidualEstimate(
        residual_norm=linalg.norm(verdict.standing.misfit / normal.scales),
        error=excess(problem, verdict.standing.residual, verdict.least, verdict.size),
        backward_error=float(verdict.backward_error.max()),
        doubt=doubt,
    )


@attrs.frozen(kw_only=True)
class SampledCheck:
    """The residual, and its distance from the least, from a fresh sample of rows.

    Groups of rows each estimate R^-H A^H r, with R from the solver's sample or from one more;
    the products of different groups estimate its squared norm, the distance, without the bias of
    their noise. Fresh rows that reach outside R's row space show a column that the fit missed.

    Reads about (100 + 6 sqrt(d)) / tol rows; where that is a quarter of all, it is the full
    check. It cannot see rows that it does not draw: a rare category, or a gross outlier. A sample
    that has lost rank hints at such rows. The full check then runs if there are at most 2^28
    entries, and otherwise there is a warning.
    """

    sublinear: ClassVar[bool] = True

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        m, d = problem.matrix.shape
        count = _GROUPS * math.ceil((200 + 12 * math.sqrt(d)) / allowance(problem.tol) / _GROUPS)
        if 4 * max(count, 2 * d) >= m or isinstance(fit, KrylovFit) or problem.rcond is not None:
            return FullCheck().assess(problem, fit, rng)
        # A factor from k rows overstates distances by k / (k - d), and the distance of the
        # solution from those same rows by the square of that.
        if isinstance(fit, FactoredFit):
            factor, bias = fit.factor, (1 - fit.rank / (fit.sampled_rows or math.inf)) ** -2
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
        crossed = np.sum(np.abs(parts.sum(axis=1)) ** 2, axis=0) - np.sum(
            np.abs(parts) ** 2, (0, 1)
        )
        distance = np.maximum(crossed * _GROUPS / (_GROUPS - 1), 0) / (1 if problem.ridge else bias)
        distance += _unseen_part(problem, factor, a, misfit) ** 2

        norms = linalg.column_norms(misfit)
        residual = np.hypot(norms, math.sqrt(problem.ridge) * linalg.column_norms(x))
        size = np.hypot(linalg.column_norms(x * factor.lengths), linalg.column_norms(b))
        # A sample cannot resolve an optimum far below the residual.
        least = np.sqrt(np.maximum(residual**2 - distance, residual**2 / 100))
        return ResidualEstimate(
            residual_norm=linalg.norm(norms / scales),
            error=excess(problem, residual, least, size),
            doubt=doubt,
        )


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
