"""The full check of a fit to a wide matrix."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._cut import has_gap
from sublinalg_regression._problem import columns_along, data_eps, excess, ratio
from sublinalg_regression._wide import WideFit, WideProblem, held
from sublinalg_regression._wide_gram import DualFit, row_factor


def assess_dual(problem: Problem, fit: DualFit) -> ResidualEstimate:
    misfit = fit.b - linalg.multiply(fit.a, fit.x.astype(fit.a.dtype))
    distance, norms = fit.distance(problem.ridge, misfit), linalg.column_norms(misfit)
    residual = np.hypot(norms, math.sqrt(problem.ridge) * linalg.column_norms(fit.x))
    lengths = np.hypot(linalg.column_norms(fit.a), math.sqrt(problem.ridge))[:, None]
    size = np.hypot(linalg.column_norms(fit.x * lengths), linalg.column_norms(fit.b))
    least = residual * np.sqrt(np.maximum(1 - ratio(distance, residual) ** 2, 0))
    return ResidualEstimate(
        residual_norm=linalg.norm(norms),
        error=excess(problem, residual, least, size),
        backward_error=float(ratio(distance, size).max()),
    )


def _wide_doubt(problem: Problem, wide: WideProblem) -> str | None:
    """With independent rows any b can be met, so what is left of it was cut."""
    if problem.rcond is not None or wide.rank == len(wide.a) or problem.ridge:
        return None
    is_left = wide.misfit > data_eps(problem) ** (2 / 3) * linalg.column_norms(wide.b)
    if not is_left.any() or (has_gap(problem, wide.gap) and not row_factor(problem, wide.a)):
        return None
    return (
        f"Directions were cut in which {columns_along(problem, wide.cut)} cancel nearly to "
        "rounding, but the right-hand side has a part there, so the fit is not the best. Scale the "
        "rows alike, use a better conditioned basis, or give a `ridge`. `rcond` accepts the cut."
    )


def assess_wide(problem: Problem, fit: Fit) -> ResidualEstimate:
    wide = fit.wide if isinstance(fit, WideFit) else WideProblem(problem, *held(problem))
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
        residual_norm=linalg.norm(
            wide.b - wide.whole @ fit.x if wide.a is not wide.whole else misfit[None]
        ),
        error=excess(problem, residual, least, size),
        backward_error=float(ratio(distance, size).max()),
        doubt=_wide_doubt(problem, wide),
    )
