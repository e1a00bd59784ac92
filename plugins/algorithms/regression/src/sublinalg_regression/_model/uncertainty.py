"""What a fit says beyond its coefficients: sums of squares and standard errors."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.evidence import InverseRoot, evidence_of
from sublinalg_regression._checks.full import exact_evidence
from sublinalg_regression._factors.shortest import without
from sublinalg_regression._model.design import Design
from sublinalg_regression._model.linear_model import Errors
from sublinalg_regression._problem.rows import over_rows


class Norms(NamedTuple):
    """For each target."""

    residual: Array
    total: Array


def norms_of(problem: Problem, x: Array) -> Norms:
    """From one pass."""
    return over_rows(problem, functools.partial(norms_in, x), _joined, by_products=True)


def norms_in(x: Array, a: Array, b: Array) -> Norms:
    return Norms(linalg.column_norms(b - a @ x), linalg.column_norms(b))


def _joined(first: Norms, second: Norms) -> Norms:
    return Norms(*map(np.hypot, first, second))


def standard_errors(
    problem: Problem, design: Design, fit: Fit, rows: int, residual: Array, excess: float
) -> Errors:
    """`excess` is by how much the `residual` is above the least, relatively."""
    if rows <= fit.rank + design.absorbed and not problem.ridge and not fit.rank_is_bound:
        return Errors(np.full((len(fit.x) + 1, len(residual)), np.nan), 0.0)
    evidence = evidence_of(fit) or exact_evidence(problem)
    units, used = _unit_errors(problem, design, evidence.inverse_root(problem, fit))
    freedom, least = max(rows - used, 0.0), 1 / (1 + excess) ** 2
    variance = least / freedom if freedom > 1e-6 else math.nan
    if not evidence.sampled_rows:  # whose share is in `units`
        variance += (1 - least) / max(used, 1)
    return Errors(np.outer(units, residual * math.sqrt(variance)), freedom)


def _unit_errors(problem: Problem, design: Design, inverse: InverseRoot) -> tuple[Array, float]:
    """The standard errors for noise of variance 1, the intercept's last; and trace(hat matrix).

    With P P^H the pseudo-inverse of N = A^H A + ridge I, x has the covariance
    P P^H A^H A P P^H = P (I - ridge P^H P) P^H.
    """
    root, null, inflation = inverse
    used = root.shape[1] - (math.sqrt(problem.ridge) * linalg.norm(root)) ** 2
    if null is not None:
        root = without(null.basis, null.lengths, null.noise, root) * ~null.empty[:, None]
    if problem.ridge:
        scaled = root * math.sqrt(problem.ridge)  # of norm at most 1, so no square overflows
        values, vectors = scipy.linalg.eigh(linalg.adjoint_multiply(scaled, scaled))
        root = linalg.multiply(root, vectors * np.sqrt(np.maximum(1 - values, 0)))
    root = root * math.sqrt(inflation)
    errors = np.append(linalg.column_norms(root.T), design.intercept_error(root))
    return errors, used + design.absorbed
