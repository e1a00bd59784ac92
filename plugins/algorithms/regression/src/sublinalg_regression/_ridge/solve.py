"""From a rule for the ridge to a fit: by factors of A where it has them, else by any solver."""

from collections.abc import Callable, Iterator

import numpy as np

from sublinalg import LowRank, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, LeastSquaresSolver, Problem
from sublinalg_regression._checks.by_spectrum import BySpectrum
from sublinalg_regression._checks.evidence import EvidencedFit
from sublinalg_regression._factors.low_rank import approximations
from sublinalg_regression._factors.qr import dense_fits
from sublinalg_regression._factors.spectrum import Spectrum, of_factors, of_rows
from sublinalg_regression._problem.basics import bytes_for, data_eps, rounded, wide_dtype
from sublinalg_regression._ridge.choice import Rule, choose, grid
from sublinalg_regression._ridge.iterated import Iterated
from sublinalg_regression._ridge.stacked import solve_stacked

Path = dict[str, Array] | None
_FACTORED_SIDE = 2000  # of a sparse matrix; its SVD then takes seconds, as iterating would
_TALL = 4  # rows for each column, from which U is not worth keeping
_NEGLIGIBLE = 1e-3  # a residual's excess, which only a ridge near rounding level leaves


def by_factors(
    pose: Callable[[float], Problem], problem: Problem, rule: Rule, rng: np.random.Generator
) -> tuple[Fit, Path] | None:
    """None if A has no factors that the check accepts, and a dense solver has room."""
    if problem.rcond is not None:
        return None
    found = None
    for method, factors in _factorizations(problem, rule, rng):
        if not factors.rank or (spectrum := of_factors(problem, factors)) is None:
            continue
        ridge, path = _chosen(problem, rule, spectrum)
        posed = pose(ridge)
        fit = EvidencedFit(
            x=rounded(posed, spectrum.solution(ridge)),
            rank=linalg.significant(factors.svd(copy=False)[1], data_eps(posed)),
            method=method,
            evidence=BySpectrum(factors, spectrum),
        )
        found = fit, path
        if posed.check is None:
            return found
        estimate = posed.check(fit)
        if not estimate.doubt and estimate.error <= (posed.tol or _NEGLIGIBLE):
            return found
    return None if dense_fits(problem) else found


def by_solver(
    pose: Callable[[float], Problem],
    problem: Problem,
    rule: Rule,
    solver: LeastSquaresSolver,
    rng: np.random.Generator,
) -> tuple[Fit, Path]:
    """The ridge comes from one pass or by iteration, and the solver then works as for any."""
    path, spectrum = None, None
    if isinstance(ridge := rule.ridge, float):
        return solve_stacked(pose(ridge), solver, rng), path
    if _is_factored(problem):
        least = min(ridge) if isinstance(ridge, list) else 0.0
        whole = _svd(problem) if _is_squarish(problem) else None
        spectrum = of_rows(problem, least) if whole is None else of_factors(problem, whole)
    if spectrum is None:
        family = Iterated(problem, rng)
        ridges = ridge if isinstance(ridge, list) else family.search(rule)
        ridge, path = choose(problem, rule, family, ridges)
    else:
        ridge, path = _chosen(problem, rule, spectrum)
    return solve_stacked(pose(ridge), solver, rng), path


def _chosen(problem: Problem, rule: Rule, spectrum: Spectrum) -> tuple[float, Path]:
    if isinstance(rule.ridge, float):
        return rule.ridge, None
    ridges = rule.ridge if isinstance(rule.ridge, list) else grid(problem, spectrum)
    return choose(problem, rule, spectrum, ridges)


def _factorizations(
    problem: Problem, rule: Rule, rng: np.random.Generator
) -> Iterator[tuple[str, LowRank]]:
    estimator = "sampled" if getattr(problem.check, "samples", False) else "full"
    check = None if problem.check is None else estimator
    yield from (("low-rank", factors) for factors in approximations(problem, check, rng))
    if not isinstance(rule.ridge, float) and _is_factored(problem) and _is_squarish(problem):
        yield "svd", _svd(problem)


def _is_factored(problem: Problem) -> bool:
    matrix = problem.matrix
    is_sparse = matrix.traits.cheap_products and min(matrix.shape) > _FACTORED_SIDE
    has_room = bytes_for(problem, matrix.shape[0], 6) <= problem.memory
    return not is_sparse and (has_room if _is_squarish(problem) else dense_fits(problem))


def _is_squarish(problem: Problem) -> bool:
    m, d = problem.matrix.shape
    return m < _TALL * d


def _svd(problem: Problem) -> LowRank:
    return LowRank.from_svd(*linalg.svd(problem.matrix.to_dense().astype(wide_dtype(problem))))
