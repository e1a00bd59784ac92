"""Least squares by products alone, for sparse matrices and operators of any width."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import InputError, linalg, options
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.by_products import MOST_STEPS, ByProducts, null_noise
from sublinalg_regression._checks.cut import ALL_BUT_NEVER, chance
from sublinalg_regression._checks.evidence import EvidencedFit
from sublinalg_regression._checks.large_rows import large_rows_doubt, misses_small_rows
from sublinalg_regression._factors.conjugate_residuals import ACCEPTED, Iterate, Iteration, Verdict
from sublinalg_regression._factors.shortest import is_harmless, without
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    columns_along,
    data_eps,
    offsets_of,
    ratio,
    rounded,
    scaling_lengths,
)
from sublinalg_regression._problem.normal import Normal, normal_of

FEW_COLUMNS = 1000  # up to which the rank is always found, since a dense factor would be cheap
SCALED = "krylov, shortest once columns are scaled"
_MOST_CYCLES = 8  # restarts; each gains ten digits or so, unless it is stuck
_PROBES = 3, 8, 32  # in turn; the first three and x fill the four lanes of one sweep
_GONE = 1e-6  # of a probe with entries near 1, which has about 1 along any null direction
_STRONG_RIDGE = 1e-6  # of the squared column lengths; it bounds the condition number


@attrs.frozen(kw_only=True)
class Krylov:
    """Restarted conjugate residuals on columns scaled to length 1, with no dense factor.

    A step is one threaded sweep over the nonzeros, and memory follows them. It stops when it has
    proved a backward error at rounding level, whatever `tol` is. Random solutions of A x = 0 are
    iterated beside b: they find a null space of up to 31 dimensions, and with it the rank and the
    shortest x. With a larger one it iterates on unscaled columns, which gives the shortest x too.
    If that is too slow, x is the shortest once columns are scaled, and `report.method` says so.

    It takes some 30 steps for each unit of the scaled condition number at worst, and warns after
    `max_steps`. It fails on columns that are nearly but not quite dependent. See Hestenes and
    Stiefel (1952).
    """

    sublinear: ClassVar[bool] = False

    max_steps: int = attrs.field(default=MOST_STEPS, validator=options.integer(1))

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if problem.rcond is not None:
            raise InputError(
                "krylov finds no singular values to cut. Use `ridge`, or another solver."
            )
        fit = Search(problem, normal_of(problem, rng), self.max_steps).fit(rng)
        assert fit is not None
        return fit

    def remedy(self, problem: Problem) -> str:
        return "Raise `max_steps`, give a `ridge`, or use solver='direct'."


class Search:
    """The null space, and then the shortest solution.

    With `only_settled` it gives no fit unless x is proved, and is the shortest.
    """

    def __init__(
        self, problem: Problem, normal: Normal, steps: int, *, only_settled: bool = False
    ) -> None:
        self._only_settled = only_settled
        self._problem, self._normal, self._steps = problem, normal, steps
        self._eps, d = data_eps(problem), problem.matrix.shape[1]
        self._target = max(self._eps**1.5, normal.eps) / 2
        self._lengths, self._present = scaling_lengths(normal.norms), normal.norms > 0
        offsets = offsets_of(problem)
        self._rounded = (
            self._lengths if offsets is None else np.hypot(self._lengths, offsets[:, None])
        )
        self._x = np.zeros((d, problem.rhs.shape[1]), normal.dtype)
        longest = normal.norms.max()
        self._has_strong_ridge = math.sqrt(problem.ridge) > math.sqrt(_STRONG_RIDGE) * longest
        self._is_crowded = False

    def fit(self, rng: np.random.Generator, *, needs_rank: bool = False) -> Fit | None:
        """With `needs_rank`, None as soon as the null space is seen to be out of reach."""
        (m, d), null = self._problem.matrix.shape, None
        scaled = Iteration(self._normal, self._problem.ridge, self._steps)
        if np.count_nonzero(self._present) - m >= _PROBES[-1]:
            self._is_crowded = True
        elif d <= FEW_COLUMNS or not self._has_strong_ridge:
            null = self._null_space(scaled, rng)
        if null is None and needs_rank:
            return None
        is_unique = null is not None or self._has_strong_ridge
        if self._is_crowded and not is_unique:
            unscaled = Iteration(self._normal, self._problem.ridge, self._steps, scaled=False)
            if self._is_proved(verdict := self._converge(unscaled, 0 * self._x, None)):
                return self._result(verdict, None, is_shortest=True)
        if null is not None or self._is_crowded or scaled.steps_left > 0:
            scaled.steps_left = self._steps
        return self._result(self._converge(scaled, self._x, null), null, is_shortest=is_unique)

    def _null_space(self, iteration: Iteration, rng: np.random.Generator) -> Array | None:
        found = np.zeros((len(self._x), 0), self._normal.dtype)
        for count in _PROBES:
            draws = rng.standard_normal((len(self._x), count - found.shape[1]))
            start = (draws * self._present[:, None] / self._lengths).astype(found.dtype)
            # A ridge that is too weak to be iterated on needs the null space first.
            with_x = not found.size and (self._has_strong_ridge or not self._problem.ridge)
            iteration.steps_left = self._steps
            if (settled := self._settled(iteration, start, with_x)) is None:
                return None
            found = np.hstack([found, settled * self._lengths])
            vectors, values, _ = linalg.svd(found)
            if (nullity := int(np.sum(values > 100 * _GONE))) < count:
                return vectors[:, :nullity]
        self._is_crowded = True
        return None

    def _settled(self, iteration: Iteration, probes: Array, with_x: bool) -> Array | None:
        """The probes' parts in the null space. With `with_x`, x is improved in the same sweeps."""
        level = self._eps * min(2 * math.sqrt(len(probes)), 8) + 8 * DOUBLE_EPS
        before = np.full(probes.shape[1], np.inf)
        for _ in range(_MOST_CYCLES):
            probes = probes * (linalg.column_norms(probes * self._lengths) > _GONE)
            if not probes.any():
                return probes
            iterate = iteration.probing(probes)
            moving = iterate.misfit > level * linalg.column_norms(probes * self._rounded)
            if not moving.any():
                return probes
            if iteration.steps_left <= 0 or (iterate.misfit > before / 2)[moving].any():
                return None
            before, count = iterate.misfit, probes.shape[1]
            if with_x:
                iterate = iterate.beside(iteration.at(self._x))
            change = iteration.cycle(iterate, self._target).change
            probes = probes + change[:, :count]
            self._x = self._x + change[:, count:] if with_x else self._x
        return None

    def _converge(self, iteration: Iteration, x: Array, null: Array | None) -> Verdict:
        before, shortens = np.inf, null is not None and null.size > 0
        for cycle in range(_MOST_CYCLES):
            iterate = self._shortened(iteration, x, null) if shortens else iteration.at(x)
            verdict = iteration.cycle(iterate, self._target)
            error = float(verdict.backward_error.max())
            is_stuck = cycle > 1 and error > before / 2
            if error <= ACCEPTED * self._target or is_stuck:
                break
            x, before = iterate.x + verdict.change, error
            if iteration.steps_left <= 0:
                return iteration.cycle(iteration.at(x), self._target)
        return verdict

    def _shortened(self, iteration: Iteration, x: Array, null: Array | None) -> Iterate:
        assert null is not None
        short = without(null, self._lengths, null_noise(self._problem), x)
        iterate, none = iteration.at(short), np.zeros(x.shape[1])
        sizes = iteration.size(x, none), iterate.rhs_norms, iterate.residual
        harmless = is_harmless(self._problem, self._eps * iteration.size(short, none), *sizes)
        return iterate if harmless.all() else iteration.at(np.where(harmless, short, x))

    def _is_proved(self, verdict: Verdict) -> bool:
        return bool(verdict.backward_error.max() <= 16 * self._eps)

    def _result(self, verdict: Verdict, null: Array | None, *, is_shortest: bool) -> Fit | None:
        problem, x = self._problem, verdict.iterate.x / self._normal.scales
        doubt = None if null is None or not null.size else self._doubt(null, x)
        if not self._is_proved(verdict):
            doubt = (
                f"The iteration stopped at a backward error of up to "
                f"{verdict.backward_error.max():.1e}, so x may be far from the best: columns are "
                "nearly dependent. Give a `ridge`, centre them, or raise `memory` for "
                "solver='direct'."
            )
        rank = int(self._present.sum()) - (0 if null is None else null.shape[1])
        evidence = ByProducts(
            problem=problem,
            normal=self._normal,
            verdict=verdict,
            null=null,
            doubt=doubt,
            is_settled=is_shortest and doubt is None,
        )
        if self._only_settled and not evidence.is_settled:
            return None
        return EvidencedFit(
            x=rounded(problem, x),
            rank=min(rank, problem.matrix.shape[0]),
            rank_is_bound=null is None,
            method="krylov" if is_shortest or doubt else SCALED,
            evidence=evidence,
        )

    def _doubt(self, null: Array, x: Array) -> str | None:
        """Whether b has a real part along what passed for null."""
        problem, least = self._problem, self._normal.least
        involved = linalg.column_norms(null.T) > null_noise(problem)
        has_small = least is None or (least < 1e3 * self._eps * self._normal.norms)[involved].any()
        if has_small and misses_small_rows(problem, null, self._lengths, x, are_cut=True):
            return large_rows_doubt(problem, null)
        moves = null / self._lengths
        sizes = self._eps / 2 * linalg.column_norms(moves * self._rounded)
        if (self._normal.product(moves)[1] <= np.maximum(sizes, 32 * DOUBLE_EPS)).all():
            return None
        images = problem.matrix.matmat(moves)
        u, values, vh = linalg.svd(images / sizes)
        b = problem.rhs.to_dense()
        residual, u = b - problem.matrix.matmat(x), u[:, values > 1]
        parts = linalg.adjoint_multiply(u, residual)
        gain, rest = (linalg.column_norms(one) for one in (parts, residual - u @ parts))
        is_real = chance(gain, rest, u.shape[1], len(b) - len(x)) < ALL_BUT_NEVER
        if not (is_real & (ratio(gain, linalg.column_norms(b)) > 16 * self._eps)).any():
            return None
        return (
            f"The {columns_along(problem, null @ vh[values > 1].conj().T)} cancel nearly to "
            "rounding and were taken for dependent, but the right-hand side has a real part there. "
            "Centre them, or give the data in double precision."
        )
