"""The two checks of a least-squares fit."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import linalg
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._direct import exact_factor
from sublinalg_regression._factor import Factor, FactoredFit
from sublinalg_regression._iterate import Descent, Point, rhs_scales
from sublinalg_regression._passes import sample_rows, sketched_factor
from sublinalg_regression._wide import WideFit, WideProblem

_MOST_STEPS = 40
_EXACT_WORK = 2**27  # flops; below this a sketch saves nothing
_GROUPS = 32
_DEFAULT_TOL = 0.05
_DOUBLE_EPS = float(np.finfo(float).eps)


def allowance(tol: float | None) -> float:
    """What `tol` lets the squared residual exceed the least by, relatively."""
    return (1 + min(max(tol or _DEFAULT_TOL, _DOUBLE_EPS), 1.0)) ** 2 - 1


def _excess(problem: Problem, residual: Array, least: Array, size: Array) -> float:
    """The worst `residual / least - 1`, forgiving what rounding at this `size` explains."""
    eps = max(float(np.finfo(dtype).eps) for dtype in (problem.dtype, problem.matrix.dtype))
    # The data and x are rounded once; the sums are in double precision.
    rounding = 2 * eps + 16 * math.sqrt(min(problem.matrix.shape)) * _DOUBLE_EPS
    reachable = np.hypot(least, rounding * size)
    ratios = np.divide(residual, reachable, out=np.ones_like(residual), where=reachable > 0)
    excess = float(ratios.max()) - 1
    return 0.0 if excess < 8 * _DOUBLE_EPS else excess


@attrs.frozen(kw_only=True, eq=False)
class FactoredEstimate(ResidualEstimate):
    """An estimate with the check's factor, from which a repair can start."""

    factor: Factor


@attrs.frozen(kw_only=True)
class FullCheck:
    """The exact residual, and its distance from the least, from every row.

    One pass gives g = A^H r. With R from a sketch of all rows, R^-H g measures the distance to
    the optimum, even along a column that a single row carries. While that is over a tenth of the
    least residual, conjugate gradients sharpen it. Also gives the backward error.

    Reads every entry once if the solver made such a sketch, and 3 times or so if not.
    """

    sublinear: ClassVar[bool] = False

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        m, d = problem.matrix.shape
        if m < d:
            return _assess_wide(problem, fit)
        if isinstance(fit, FactoredFit) and fit.sampled_rows is None:
            factor = fit.factor
        elif m <= 16 * d or m * d * d <= _EXACT_WORK:
            factor = exact_factor(problem)
        else:
            factor = sketched_factor(problem, max(6 * d, 512), 8, rng)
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
        return FactoredEstimate(
            residual_norm=linalg.norm(point.misfit / point.scales),
            error=_excess(problem, point.residual, least, point.size),
            backward_error=float(backward.max()),
            factor=factor,
        )


def _assess_wide(problem: Problem, fit: Fit) -> ResidualEstimate:
    wide = fit.wide if isinstance(fit, WideFit) else WideProblem(problem)
    root = math.sqrt(problem.ridge)
    image = linalg.multiply(wide.a, fit.x.astype(wide.a.dtype))
    misfit, size = linalg.column_norms(wide.b - image), wide.size(fit.x)
    length, best_length, change = (
        root * linalg.column_norms(x) for x in (fit.x, wide.best, fit.x - wide.best)
    )
    distance = np.hypot(
        linalg.column_norms(linalg.adjoint_multiply(wide.range, image) - wide.fitted), change
    )
    residual, least = np.hypot(misfit, length), np.hypot(wide.misfit, best_length)
    return ResidualEstimate(
        residual_norm=linalg.norm(misfit),
        error=_excess(problem, residual, least, size),
        backward_error=float((distance / np.where(size > 0, size, 1)).max()),
    )


@attrs.frozen(kw_only=True)
class SampledCheck:
    """The residual, and its distance from the least, from a fresh sample of rows.

    Groups of rows each estimate R^-H A^H r, with R from the solver's sample or from one more;
    the products of different groups estimate its squared norm, the distance, without the bias of
    their noise. Fresh rows that reach outside R's row space show a column that the fit missed.

    Reads about (100 + 6 sqrt(d)) / tol rows; where that is a quarter of all, it is the full
    check. It cannot see rows that it does not draw: a rare category, or a gross outlier.
    """

    sublinear: ClassVar[bool] = True

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        m, d = problem.matrix.shape
        count = _GROUPS * math.ceil((200 + 12 * math.sqrt(d)) / allowance(problem.tol) / _GROUPS)
        if 4 * max(count, 2 * d) >= m:
            return FullCheck().assess(problem, fit, rng)
        # A factor from k rows overstates distances by k / (k - d), and the distance of the
        # solution from those same rows by the square of that.
        if isinstance(fit, FactoredFit):
            factor, bias = fit.factor, (1 - fit.rank / (fit.sampled_rows or math.inf)) ** -2
        else:
            taken = min(8 * d + 200, m)
            factor = Factor(problem, triangle_of(sample_rows(problem, taken, rng)))
            bias = taken / (taken - factor.rank)
        scales = rhs_scales(factor)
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
            residual_norm=linalg.norm(norms / scales), error=_excess(problem, residual, least, size)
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
