"""What a fit says beyond its coefficients: sums of squares, dependent columns and variances."""

import functools
import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._bands import merged, over_bands, squared, triangle
from sublinalg_regression._factor import Factor
from sublinalg_regression._iterate import FactoredFit
from sublinalg_regression._krylov import KrylovFit, Search
from sublinalg_regression._passes import exact_factor, sample_rows
from sublinalg_regression._problem import DOUBLE_EPS, require_memory, scaling_lengths
from sublinalg_regression._recover import ExaminedFit
from sublinalg_regression._regress.design import Design
from sublinalg_regression._shortest import without
from sublinalg_regression._wide import held


def norms_of(
    problem: Problem, design: Design, x: Array, sample: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Of the residuals, and of y about its mean if there is an intercept. From one pass, or from a
    `sample` of so many rows."""
    d, p = x.shape
    vectors = np.hstack([x, np.eye(d, 1, 1 - d) / design.constant]) if design.constant else x
    band = functools.partial(_sum_band, vectors, p)
    if sample is None:
        residual, upper = over_bands(problem, band, _add, by_products=True)
    else:
        residual, upper = band(*np.hsplit(sample_rows(problem, sample, rng), [d]))
    start = int(bool(design.constant))
    return residual, linalg.column_norms(squared(upper)[start:, start:])


def _sum_band(vectors: Array, count: int, a: Array, b: Array) -> tuple[Array, Array]:
    images = a @ vectors
    return linalg.column_norms(b - images[:, :count]), triangle(images[:, count:], b)


def _add(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    norms, uppers = zip(*parts, strict=True)
    return functools.reduce(np.hypot, norms), merged(*uppers)


@attrs.frozen(eq=False)
class NullSpace:
    basis: Array
    """Orthonormal, for the columns that are not `empty`, divided by their `lengths`."""
    lengths: Array
    empty: Array
    noise: float
    """The size of the entries that may be errors."""

    @staticmethod
    def of(fit: Fit) -> "NullSpace | None":
        if isinstance(fit, KrylovFit) and fit.null is not None:
            norms = fit.normal.norms
            return NullSpace(
                fit.null, scaling_lengths(norms), norms == 0, Search.noise(fit.problem)
            )
        if isinstance(fit, ExaminedFit) and fit.null is not None:
            return NullSpace(
                fit.null, fit.factor.lengths, fit.factor.empty, 100 * fit.factor.cutoff
            )
        return NullSpace.of_factor(fit.factor) if isinstance(fit, FactoredFit) else None

    @staticmethod
    def of_factor(factor: Factor) -> "NullSpace":
        return NullSpace(*factor.dependencies, 100 * factor.cutoff)

    @property
    def involved(self) -> Array:
        shares = linalg.column_norms(self.basis.T)
        return np.asarray(self.empty | (shares > min(max(self.noise, 1e-9), 1e-3)))


def unit_errors(problem: Problem, design: Design, fit: Fit) -> tuple[Array, float]:
    """The standard errors for noise of variance 1, the intercept's last; and trace(hat matrix).

    With P P^H the pseudo-inverse of N = A^H A + ridge I, x has the covariance
    P P^H A^H A P P^H = P (I - ridge P^H P) P^H.
    """
    root, null, inflation = _root(problem, fit)
    used = root.shape[1] - problem.ridge * linalg.norm(root) ** 2
    if null is not None:
        root = without(null.basis, null.lengths, null.noise, root) * ~null.empty[:, None]
    rows = design.unshifted(root)
    if problem.ridge:
        values, vectors = scipy.linalg.eigh(linalg.adjoint_multiply(root, root))
        rows = linalg.multiply(rows, vectors * np.sqrt(np.maximum(1 - problem.ridge * values, 0)))
    errors = linalg.column_norms(rows.T) * math.sqrt(inflation)
    errors[-1] = math.hypot(errors[-1], design.eliminated / math.sqrt(design.total_weight))
    return errors, used + design.eliminated


def _root(problem: Problem, fit: Fit) -> tuple[Array, NullSpace | None, float]:
    """P, the null space, and the factor by which the variances exceed P's."""
    m, d = problem.matrix.shape
    null = NullSpace.of(fit)
    if isinstance(fit, KrylovFit):
        return *_root_of_gram(problem, fit, null), 1.0
    if m < d:
        _, values, vh = linalg.svd(held(problem)[0])
        lengths = np.hypot(values[: fit.rank], math.sqrt(problem.ridge))
        return vh[: fit.rank].conj().T / lengths, None, 1.0
    if isinstance(fit, ExaminedFit) and fit.root is not None:
        return fit.root, null, 1.0
    if isinstance(fit, FactoredFit) and (fit.factor.is_exact or problem.tol is not None):
        factor, inflation = fit.factor, 1.0
        if fit.sampled_rows is not None:  # x is the regression on those rows alone
            inflation = m / fit.sampled_rows
        elif factor.rows is not None:  # the inverse of a sketch is too large by this much
            inflation = 1 - factor.kept / factor.rows
        return factor.unwhiten(np.eye(factor.kept)), null, inflation
    factor = exact_factor(problem)
    return factor.unwhiten(np.eye(factor.kept)), NullSpace.of_factor(factor), 1.0


def _root_of_gram(
    problem: Problem, fit: KrylovFit, null: NullSpace | None
) -> tuple[Array, NullSpace | None]:
    """The iteration has converged, so the condition number bears being squared."""
    d, norms = problem.matrix.shape[1], fit.normal.norms
    require_memory(
        problem, d, "For standard errors, a Gram matrix", copies=5, remedy="fit fewer columns"
    )
    lengths = scaling_lengths(np.hypot(norms, math.sqrt(problem.ridge)))
    gram = fit.normal.gram(lengths)
    gram[np.diag_indices(d)] += (math.sqrt(problem.ridge) / lengths[:, 0]) ** 2
    values, vectors = scipy.linalg.eigh(gram, driver="evd", overwrite_a=True)
    level = max(d * DOUBLE_EPS, 8 * fit.normal.eps) * values[-1]
    cut = d - fit.rank if null is not None and not problem.ridge else int(np.sum(values <= level))
    if null is None and cut and fit.is_settled:
        null = NullSpace(vectors[:, :cut], lengths, norms == 0, Search.noise(problem))
    return vectors[:, cut:] / np.sqrt(np.maximum(values[cut:], level)) / lengths, null
