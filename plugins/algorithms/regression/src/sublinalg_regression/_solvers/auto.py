"""The default solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg.linalg import triangle_of
from sublinalg.regression import Fit, LeastSquaresSolver, Problem
from sublinalg_regression._checks.by_factor import FactoredEstimate, fit_of
from sublinalg_regression._checks.by_products import MOST_STEPS
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._factors.gram import gram_factor
from sublinalg_regression._factors.qr import dense_fits
from sublinalg_regression._problem.basics import bytes_for, offsets_of
from sublinalg_regression._problem.normal import normal_of
from sublinalg_regression._problem.rows import sample_rows
from sublinalg_regression._ridge.choice import Rule
from sublinalg_regression._ridge.solve import Path, by_factors, by_solver
from sublinalg_regression._solvers.direct import Direct
from sublinalg_regression._solvers.eliminate import are_hard, eliminated
from sublinalg_regression._solvers.krylov import FEW_COLUMNS, Search
from sublinalg_regression._solvers.precondition import (
    LEAST_SKETCH,
    METHOD,
    SketchAndPrecondition,
    refine,
)
from sublinalg_regression._solvers.recover import recovered
from sublinalg_regression._solvers.sketch_and_solve import rows_for
from sublinalg_regression._solvers.wide import solve_wide

_SMALL_WORK = 2**24  # m d^2, which QR does in a few milliseconds
_SAMPLE_WORK = 2**28  # likewise; some hundred sweeps over a sparse matrix take as long
WIDE_WORK = 2**33  # flops, up to which a dense factor is cheap
# QR takes 2 d flops an entry, and iterating a few dozen passes over memory.
_ITERATE_FROM_COLUMNS, _ITERATE_FROM_ASPECT = 160, 60
_FLOPS_A_NONZERO = 100  # that BLAS does while a sweep takes one nonzero
_FEWEST_STEPS = 300  # enough for a scaled condition number of 10 at worst
_GROWTH, _MOST_SAMPLES = 4, 4  # so that the failed samples add a third to the last one
_SAMPLE_SHARE = 1 / 8  # of the rows; gathering more takes as long as a pass over all
_CHUNK_SHARE = 1 / 2  # of the chunks; with its check, such a sample reads more than a pass


@attrs.frozen(kw_only=True)
class Auto:
    """The default: a sample where `tol` allows one, and otherwise full precision; with repair.

    With a `tol`, it solves a uniform sample of about d / tol rows, whatever m is. If the full
    check objects, it iterates with that check's sketch, which has seen every row. If another
    does, it takes a sample 4 times larger, up to 3 times, and then solves a matrix that is in
    memory from all its rows. Rare rows that neither the sample nor the check draws are missed.

    From all rows, a large sparse matrix or operator goes to `krylov`, and a dense one in memory to
    `gram`. Where those do not suit, it turns to `sketch-and-precondition` if passes are cheap, and
    otherwise to `direct`, which reads a function or a file only once. So does a distributed matrix,
    wherever a sample would touch most of its chunks. If a direction was cut that b needs, it is
    recovered where precision allows. A few full columns that nearly cancel are taken out of a
    sparse matrix, and solved for by QR.

    With a ridge, a small random submatrix first shows whether A has low numerical rank. Then x
    comes from a cross approximation to rounding level, of O((m + d) rank) entries, if the check
    against A agrees. A `LowRank` is solved from its own factors.
    """

    sublinear: ClassVar[bool] = True

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        m, d = problem.matrix.shape
        can_sample = problem.tol is not None and rows_for(problem.tol, d) <= _SAMPLE_SHARE * m
        if (problem.ridge and not can_sample) or problem.factors is not None:
            rule = Rule(ridge=float(problem.ridge), noise=None, rows=m)
            if found := by_factors(lambda _: problem, problem, rule, rng):
                return found[0]
        return _Plain().solve(problem, rng)

    def regularize(
        self,
        pose: Callable[[float], Problem],
        solver: LeastSquaresSolver,
        rng: np.random.Generator,
        **rule: Any,
    ) -> tuple[Fit, Path]:
        """For `lstsq`: the fit and its path, where the ridge is to be chosen or has a penalty.

        `pose(ridge)` gives the problem, and the last call is for the ridge that was chosen.
        """
        wanted, is_ours = Rule(**rule), type(solver) is Auto
        problem = pose(wanted.ridge if isinstance(wanted.ridge, float) else 0.0)
        found = by_factors(pose, problem, wanted, rng) if is_ours else None
        return found or by_solver(pose, problem, wanted, _Plain() if is_ours else solver, rng)

    def remedy(self, problem: Problem) -> str:
        return "Repair did not get there. Raise or give `tol`, or use solver='direct'."


class _Plain:
    """The default, for a matrix that has no low rank."""

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if ledger := problem.matrix.ledger:  # it plans in entries, and declines if all are needed
            return ledger.solve(problem) or recovered(problem, _from_all_rows(problem, rng))
        return recovered(problem, _from_sample(problem, rng) or _from_all_rows(problem, rng))


def _from_sample(problem: Problem, rng: np.random.Generator) -> Fit | None:
    """None if all rows are to be read."""
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    if problem.tol is None or problem.rcond is not None:
        return None
    if m * d * d <= _SMALL_WORK or not traits.cheap_entries:
        return None
    count = rows_for(problem.tol, d)
    for _ in range(_MOST_SAMPLES):
        touches_most = traits.remote and problem.matrix.share_read(count, d) > _CHUNK_SHARE
        is_dearer = traits.sparse and count * d * d > _SAMPLE_WORK
        if count > _SAMPLE_SHARE * m or touches_most or is_dearer:
            return None
        upper = triangle_of(sample_rows(problem, count, rng))
        factor = Factor(problem, upper, terms=count / 16, rows=count)
        fit = fit_of(problem, factor, "sketch-and-solve", sampled_rows=count)
        if problem.check is None:
            return fit
        estimate = problem.check(fit)
        if isinstance(estimate, FactoredEstimate):
            # A missed column is restored even if it matters little to the residual.
            missed = estimate.error > 0.9 * problem.tol or estimate.factor.rank > fit.rank
            return refine(problem, estimate.factor, METHOD) if missed or estimate.doubt else fit
        if estimate.error <= problem.tol and not estimate.doubt:
            return fit
        count *= _GROWTH
    return None if traits.resident else fit


def _from_all_rows(problem: Problem, rng: np.random.Generator) -> Fit:
    (m, d), traits = problem.matrix.shape, problem.matrix.traits
    is_large = m * d * min(m, d) > _SMALL_WORK and problem.rcond is None
    by_products = traits.cheap_products and problem.rcond is None
    if (
        by_products
        and (is_large or not _has_dense_way(problem))
        and (fit := _by_products(problem, rng))
    ):
        return fit
    if m < d:
        return solve_wide(problem)
    is_at_hand = traits.resident and not traits.cheap_products
    if is_large and is_at_hand and (factor := gram_factor(problem, rng)):
        return refine(problem, factor, "gram")
    cheap_passes = traits.cheap_products or (
        traits.in_place and d >= _ITERATE_FROM_COLUMNS and problem.rhs.shape[1] <= d // 16
    )
    if is_large and cheap_passes and m >= _ITERATE_FROM_ASPECT * d:
        sketching = SketchAndPrecondition()
        if bytes_for(problem, max(sketching.oversampling * d, LEAST_SKETCH) + 4) <= problem.memory:
            return sketching.solve(problem, rng)
    return Direct().solve(problem, rng)


def _has_dense_way(problem: Problem) -> bool:
    """Where `regress` leaves a wide problem with offsets, it has found it too large to hold."""
    m, d = problem.matrix.shape
    return dense_fits(problem) and (m >= d or offsets_of(problem) is None)


def _by_products(problem: Problem, rng: np.random.Generator) -> Fit | None:
    """None if a dense factor fits and does better. Iterating first takes about as long at most."""
    (m, d), normal = problem.matrix.shape, normal_of(problem, rng)
    full, has_dense_way = normal.full_columns(), _has_dense_way(problem)
    flops = 2 * min(m, 32 * d) * d * min(m, d)
    steps = min(max(flops // (_FLOPS_A_NONZERO * max(normal.cost, 1)), _FEWEST_STEPS), MOST_STEPS)
    is_hard = m > d and len(full) > 0 and are_hard(problem, full)
    is_cheap = d <= FEW_COLUMNS or flops <= WIDE_WORK
    if is_hard and (fit := eliminated(problem, normal, full, steps, rng)):
        return None if fit.rank_is_bound and is_cheap and has_dense_way else fit
    if not has_dense_way:
        return Search(problem, normal, MOST_STEPS).fit(rng)
    fit = Search(problem, normal, steps, only_settled=True).fit(rng, needs_rank=is_cheap)
    if fit or is_hard or is_cheap or m <= d or not len(full):
        return fit
    return eliminated(problem, normal, full, steps, rng)
