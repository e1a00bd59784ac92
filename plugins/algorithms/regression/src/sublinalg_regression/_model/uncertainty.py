"""What a fit says beyond its coefficients: sums of squares and standard errors."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sublinalg import AccuracyWarning, InputError, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_columns import data_frame
from sublinalg_regression._checks.evidence import evidence_of
from sublinalg_regression._checks.full import exact_evidence
from sublinalg_regression._factors.shortest import without
from sublinalg_regression._model.design import Design
from sublinalg_regression._model.errors import Errors
from sublinalg_regression._model.estimable import Estimability
from sublinalg_regression._model.prediction import row_labels
from sublinalg_regression._model.sandwich import Sandwich
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    Reduced,
    data_eps,
    ratio,
    scaling_lengths,
)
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


def residuals_of(
    problem: Reduced,
    x: Array,
    norms: Array | None,
    roots: Array | None,
    is_split: bool,
    *,
    is_vector: bool,
    frame: Matrix | None,
) -> Any:
    """Without their weights. `norms` are what the fit left, and `frame` has the labels."""
    assert problem.observations is not None
    b = problem.observations.rhs.to_dense()
    values = b - problem.observations.matrix.matmat(x)
    allowed = math.sqrt(data_eps(problem)) * linalg.column_norms(b)
    if norms is not None and (np.abs(linalg.column_norms(values) - norms) > allowed).any():
        raise InputError(
            "X has changed since it was fitted, so the residuals are lost. Fit it again."
        )
    kept = slice(None) if roots is None else roots > 0
    values = values if roots is None else values[kept] / roots[kept, None]
    half = values.shape[1] // 2
    values = values[:, :half] + 1j * values[:, half:] if is_split else values
    if frame is None:
        return values[:, 0] if is_vector else values
    columns: dict[Any, Array] = {"row": row_labels(frame)[kept]}
    columns.update(enumerate(values.T))
    found = data_frame(columns)
    return found[0].rename("residual") if is_vector else found


def _joined(first: Norms, second: Norms) -> Norms:
    return Norms(*map(np.hypot, first, second))


def standard_errors(
    problem: Reduced,
    design: Design,
    fit: Fit,
    residual: Array,
    excess: float,
    sandwich: Sandwich,
    estimability: Estimability,
) -> Errors:
    """`excess` is by how much the `residual` is above the least, relatively.

    With P P^H the pseudo-inverse of N = A^H A + ridge I, x is P P^H A^H b. For independent noise
    its covariance is then P (I - ridge P^H P) P^H, whose middle has the hat matrix's trace.
    """
    assert problem.observations is not None
    rows, count = problem.observations.count, len(residual)
    if rows <= fit.rank + design.absorbed and not problem.ridge and not fit.rank_is_bound:
        return Errors(np.full((len(fit.x) + 1, count), np.nan), 0.0)
    evidence = evidence_of(fit) or exact_evidence(problem)
    root, null, inflation = evidence.inverse_root(problem, fit)
    scaled = root * math.sqrt(problem.ridge)  # of norm at most 1, so no square overflows
    used = root.shape[1] - linalg.norm(scaled) ** 2 + design.absorbed
    is_free = estimability.from_root(root) if null is None else estimability.from_null_space(null)
    if null is not None:
        root = without(null.basis, null.lengths, null.noise, root) * ~null.empty[:, None]
    units = linalg.column_norms(root.T)
    freedom, least = max(rows - used, 0.0), 1 / (1 + excess) ** 2
    variance = least / freedom if freedom > 1e-6 else math.nan
    if not evidence.sampled_rows:  # whose share is in the inflation
        variance += (1 - least) / max(used, 1)
    noise = residual * math.sqrt(variance)
    if sandwich.kind != "classical" and freedom > 1e-6:
        scales = scaling_lengths(residual)[:, 0]
        inverses = np.tile(1 / scales, fit.x.shape[1] // count)
        middles = sandwich.middles(problem.observations, root, fit.x, inverses, used)
        halves = middles.reshape(-1, count, *middles.shape[1:])  # of a complex target
        roots, signs, values = _robust(design.with_intercept(root), halves.sum(axis=0))
    else:
        if problem.ridge:
            scaled = root * math.sqrt(problem.ridge)
            shares, vectors = scipy.linalg.eigh(linalg.adjoint_multiply(scaled, scaled))
            root = linalg.multiply(root, vectors * np.sqrt(np.maximum(1 - shares, 0)))
        roots, scales = design.with_intercept(root * math.sqrt(inflation))[None], noise
        signs, values = np.ones((1, roots.shape[2])), linalg.column_norms(roots[0].T)[:, None]
    values = values * scales
    values[is_free & (not problem.ridge)] = np.nan
    tested = min(sandwich.counts) - 1.0 if sandwich.counts else None
    return Errors(values, freedom, tested, roots, signs, scales, noise, is_free, units)


def _robust(outer: Array, middles: Array) -> tuple[Array, Array, Array]:
    """The roots and signs of the covariances, as `Errors` has them, and the standard errors.

    Two-way clustering subtracts, so a middle can have negative eigenvalues. They are kept, unless
    a variance would be negative.
    """
    shares, vectors = np.linalg.eigh(middles)
    shares[np.abs(shares) < len(outer) * DOUBLE_EPS * shares[:, -1:]] = 0
    roots = outer @ (vectors * np.sqrt(np.abs(shares))[:, None])
    lengths = np.array([linalg.column_norms(one.T) for one in roots])
    signs = np.where(shares < 0, -1.0, 1.0)
    left = (np.abs(ratio(roots, lengths[:, :, None])) ** 2 * signs[:, None]).sum(axis=2)
    if (left < 0).any():
        warnings.warn(
            "Clustering two ways gave a negative variance, so the covariance's negative part was "
            "left out. Its errors are rough: cluster one way, or by factors with more levels.",
            AccuracyWarning,
            stacklevel=2,
        )
        return _robust(outer, (vectors * np.maximum(shares, 0)[:, None]) @ vectors.conj().mT)
    return roots, signs, (lengths * np.sqrt(left)).T
