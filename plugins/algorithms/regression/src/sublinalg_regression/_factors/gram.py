"""The Cholesky factor of the Gram matrix, where that can precondition."""

import functools
import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg, threads
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.cholesky import Cholesky, cholesky, is_in_range, upper_factor
from sublinalg_regression._factors.factor import Factor, cutoff_for
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    Reduced,
    offsets_of,
    ratio,
    require_memory,
    wide_dtype,
)
from sublinalg_regression._problem.normal import normal_of
from sublinalg_regression._problem.rows import over_rows, sample_rows

# Single precision halves the m d^2 flops, and costs two more passes for each right-hand side.
_SINGLE_FROM_COLUMNS = 40
_CACHED_ENTRIES = 2**18  # so that a band stays in cache while it is rounded and multiplied
_SCREEN_FROM_ASPECT = 32  # below it, a Gram matrix in vain costs little more than a sample's
_SCREEN_SLACK = 100  # by how much a sample may understate the least eigenvalue
_COMMON = 16  # nonzeros in a sample, from which it says something of a column
_VARIANCE_MARGIN = 1e6  # which leaves standard errors eight digits


class GramFactor(Factor):
    """A factor that is known to have full rank, and so needs no SVD."""

    gains_digits = True

    def __init__(
        self, problem: Problem, sums: "_Sums", gram: Array, lengths: Array, factored: Cholesky
    ) -> None:
        d = len(gram)
        self._problem, self._plain, self._triangular = problem, None, True
        self._gram, self._r, self._norm = gram, factored.upper, math.sqrt(factored.largest)
        self._soundness, self._damped = math.sqrt(factored.smallest), {}
        self.lengths, self.empty, self.rhs_norms = lengths, np.zeros(d, bool), sums.rhs_norms
        self.rank = self.kept = d
        self.cutoff, self.rows = cutoff_for(problem, 1), None
        self.is_exact = factored.margin(sums.eps) >= _VARIANCE_MARGIN
        self._projected = self.whiten(sums.cross)

    _damped: dict[int, Array]

    @property
    def norm(self) -> float:
        return self._norm

    def backward_errors(self, gradient: Array, size: Array, residual: Array) -> Array:
        """A bound, unless that is both near rounding level and loose."""
        size, scaled = np.where(size > 0, size, 1), gradient / self.lengths
        errors = linalg.column_norms(self.whiten(gradient)) / size
        by_residual = ratio(linalg.column_norms(scaled), residual)
        errors = np.where(residual > 0, np.minimum(errors, by_residual), errors)
        damping, eps = residual / size, float(np.finfo(self._problem.dtype).eps)
        loose = (damping > 2 * self._soundness) & (2 * damping < self._norm)
        for j in np.flatnonzero(loose & (errors > eps / 2) & (errors < 100 * eps)):
            upper = self._damped_factor(math.frexp(damping[j])[1] - 1)
            parts = scipy.linalg.solve_triangular(upper, scaled[:, [j]], trans="C")
            errors[j] = min(errors[j], linalg.norm(parts) / size[j])
        return errors

    def _damped_factor(self, exponent: int) -> Array:
        if exponent not in self._damped:
            upper = upper_factor(self._gram + 4.0**exponent * np.eye(len(self._gram)))
            self._damped[exponent] = self._r if upper is None else upper
        return self._damped[exponent]


@attrs.frozen(eq=False)
class _Sums:
    gram: Array
    cross: Array
    """A^H B."""
    rhs_norms: Array
    eps: float


def gram_factor(problem: Problem, rng: np.random.Generator) -> GramFactor | None:
    """None if the Gram matrix cannot precondition, which a sample mostly shows beforehand."""
    if problem.rcond is not None:
        return None
    (m, d), wide = problem.matrix.shape, wide_dtype(problem)
    require_memory(problem, min(m, 2 * d), "A dense factorization")
    needs_variances = isinstance(problem, Reduced) and problem.needs_variances
    least = _VARIANCE_MARGIN if needs_variances else 1
    pays = d >= _SINGLE_FROM_COLUMNS * problem.rhs.shape[1]
    single: np.dtype = np.dtype(np.complex64 if wide.kind == "c" else np.float32)
    hoped = _SCREEN_SLACK * _sampled_margin(problem, rng) / least
    for dtype in [single] * pays + [wide]:
        if hoped * DOUBLE_EPS < float(np.finfo(dtype).eps) or (needs_variances and dtype == single):
            continue
        if (factor := _factored(problem, _summed(problem, dtype), dtype, least)) is not None:
            return factor
    return None


def gram_sums(problem: Problem) -> _Sums | None:
    """In double precision, from one pass or by a sparse product; None if they left its range."""
    matrix, dtype = problem.matrix, wide_dtype(problem)
    if matrix.traits.cheap_products:
        normal = normal_of(problem, np.random.default_rng(0))
        gram, b = normal.gram(np.ones((matrix.shape[1], 1))), problem.rhs.to_dense().astype(dtype)
        sums = _Sums(gram, matrix.rmatmat(b), normal.rhs_norms, normal.eps)
    else:
        sums = _summed(problem, dtype)
    is_sound = is_in_range(sums.gram.diagonal().real.max(keepdims=True), dtype)
    return sums if is_sound and np.isfinite(sums.cross).all() else None


def _summed(problem: Problem, dtype: np.dtype) -> _Sums:
    band, d = functools.partial(_multiply_band, dtype), problem.matrix.shape[1]
    return over_rows(problem, band, _add, entries=_CACHED_ENTRIES, min_rows=4 * d)


def _sampled_margin(problem: Problem, rng: np.random.Generator) -> float:
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    if m < _SCREEN_FROM_ASPECT * (d + 8) or not traits.resident:
        return math.inf
    sample = sample_rows(problem, d + max(d // 2, 200), rng)[:, :d]
    common = np.count_nonzero(sample, axis=0) >= _COMMON
    if not common.any():
        return math.inf
    sample = sample if common.all() else sample[:, common]
    sample /= linalg.column_norms(sample)
    with threads.serial_blas():  # or its threads would spin through the pass that follows
        factored = cholesky(sample.conj().T @ sample)
    return 0.0 if factored is None else factored.margin()


def _multiply_band(dtype: np.dtype, a: Array, b: Array) -> _Sums:
    with np.errstate(over="ignore", invalid="ignore"):
        a, rounded = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        gram, cross = a.conj().T @ a, (rounded.conj().T @ a).conj().T
        return _Sums(gram, cross, linalg.column_norms(b).astype(float), float(np.finfo(dtype).eps))


def _add(first: _Sums, *others: _Sums) -> _Sums:
    wide = np.result_type(first.gram, float)
    gram, cross, norms = first.gram.astype(wide), first.cross.astype(wide), first.rhs_norms
    with np.errstate(over="ignore", invalid="ignore"):
        for other in others:
            gram += other.gram
            cross, norms = cross + other.cross, np.hypot(norms, other.rhs_norms)
    return _Sums(gram, cross, norms, first.eps)


def _factored(problem: Problem, sums: _Sums, dtype: np.dtype, least: float) -> GramFactor | None:
    squares = sums.gram.diagonal().real.astype(float)
    if not (is_in_range(squares, dtype) and np.isfinite(sums.cross).all()):
        return None
    gram, lengths = _scaled(sums.gram, squares)
    factored = cholesky(gram)
    if factored is None or factored.margin(sums.eps) < least:
        return None
    # Whether the rank is full depends on the data's own rounding too, and not on the ridge.
    offsets = offsets_of(problem)
    magnified = 1 if offsets is None else max(float((offsets / lengths[:, 0]).max()), 1)
    if math.sqrt(factored.smallest) <= 10 * cutoff_for(problem, 1) * magnified:
        return None
    if problem.ridge:
        gram, lengths = _scaled(sums.gram, squares + problem.ridge)
        factored = cholesky(gram)
    return None if factored is None else GramFactor(problem, sums, gram, lengths, factored)


def _scaled(gram: Array, diagonal: Array) -> tuple[Array, Array]:
    """With this diagonal, and then scaled to have ones there; in the order that LAPACK takes."""
    lengths = np.sqrt(diagonal)[:, None]
    scaled = gram / lengths
    scaled /= lengths.T
    np.fill_diagonal(scaled, 1)
    return (scaled if scaled.flags.f_contiguous else scaled.conj().T), lengths
