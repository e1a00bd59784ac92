"""The check that reads every row."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.by_factor import ByFactor
from sublinalg_regression._checks.by_products import ByProducts
from sublinalg_regression._checks.evidence import Evidence, evidence_of
from sublinalg_regression._checks.wide import BySVD
from sublinalg_regression._factors.qr import dense_fits, exact_factor, sketched_factor
from sublinalg_regression._factors.wide import WideProblem, held
from sublinalg_regression._problem.normal import normal_of

_EXACT_WORK = 2**27  # flops; below this a sketch saves nothing


@attrs.frozen(kw_only=True)
class FullCheck:
    """The exact residual, and its distance from the least, from every row.

    One pass gives g = A^H r. With R from a sketch of all rows, R^-H g measures the distance to
    the optimum, even along a column that a single row carries. While that is over a tenth of the
    least residual, conjugate gradients sharpen it. Also gives the backward error. Where no R
    fits in memory, and after `krylov`, conjugate residuals prove a bound on that. It objects if b
    has a real part along a direction that R cut, or that only rows lost in rounding settle.

    Reads every entry at most once if the solver made such a sketch, and 3 times or so if not; and
    once or twice more if the rank is not full. See Karlson and Walden (1997).
    """

    sublinear: ClassVar[bool] = False

    def assess(self, problem: Problem, fit: Fit, rng: np.random.Generator) -> ResidualEstimate:
        evidence = evidence_of(fit)
        if evidence is None or evidence.sampled_rows is not None:
            evidence = _gathered(problem, fit, rng)
        return evidence.assess(problem, fit)


def _gathered(problem: Problem, fit: Fit, rng: np.random.Generator) -> Evidence:
    m, d = problem.matrix.shape
    if problem.matrix.traits.cheap_products and not dense_fits(problem):
        return ByProducts.gathered(problem, fit.x, normal_of(problem, rng))
    if m <= 16 * d or m * d * d <= _EXACT_WORK or problem.rcond is not None:
        return exact_evidence(problem)
    return ByFactor(sketched_factor(problem, max(6 * d, 512), 8, rng))


def exact_evidence(problem: Problem) -> Evidence:
    m, d = problem.matrix.shape
    return BySVD(WideProblem(problem, *held(problem))) if m < d else ByFactor(exact_factor(problem))
