"""The default low-rank approximation of a costly matrix."""

import math

import numpy as np

from sublinalg import CUR, LowRank, Matrix, linalg
from sublinalg.protocols import Array, Goal
from sublinalg_pairwise._held_out import Residual
from sublinalg_pairwise.models import Model, Stage, stages

_SIGNIFICANT = 3  # standard errors, beyond which a shift that the sample shows is no chance


def approximate(
    matrix: Matrix, goal: Goal, rng: np.random.Generator, *, as_cur: bool
) -> LowRank | None:
    """The first model that meets the goal, or the last; None if every entry is to be read."""
    ledger, result = matrix.ledger, None
    if goal.most_sampled == 0:  # the check is to read them anyway
        return None
    has_budget = ledger.account.budget < math.inf
    value_tol = goal.value_tol if has_budget else goal.sampled_value_tol
    for stage in stages(matrix, goal.rank or 1, goal.max_lines, rng):
        if stage is None:
            return None
        result, is_met = _truncated(stage, goal, value_tol)
        if as_cur:
            if goal.check is not None and value_tol:
                goal.check(result)  # its values are the ones that are held to the tolerance
            result, suffices = _skeleton(matrix, stage, result, goal)
            is_met &= suffices
        if is_met:
            break
    return result


def _truncated(stage: Stage, goal: Goal, value_tol: float | None) -> tuple[LowRank, bool]:
    held_out, (basis, coefficients, _) = stage.held_out, stage.model
    wide = LowRank(basis, coefficients)
    seen = held_out.residual(*wide.svd(copy=False))
    norm, eps = held_out.norm_of_matrix(seen), float(np.finfo(wide.dtype).eps)
    is_exact = max(seen.size, stage.least_error * norm) <= linalg.Rounding.STALLED * eps * norm
    count, is_met = min(linalg.significant(seen.values, eps), goal.rank or wide.rank), True
    if goal.tol is not None:
        allowed = linalg.Aim.MARGIN * goal.tol
        errors = np.hypot(seen.errors(held_out.margin), held_out.margin * stage.least_error * norm)
        enough = np.flatnonzero(errors[: count + 1] <= allowed * norm)
        # At a cap, more entries help only while they could bring the error within `tol`.
        is_hopeless = count == goal.rank and errors[-1] <= errors[count] / 2
        is_hopeless &= seen.errors()[count] ** 2 - errors[-1] ** 2 > (goal.tol * norm) ** 2
        count, is_met = enough.min(initial=count), bool(len(enough) or is_hopeless)
    result, method = wide.truncate(rank=int(count) or None), "sampled-columns"
    if stage.refit is None:
        method = "interpolated-runs"
    if value_tol is None:
        return result.found_by(method), is_met or is_exact
    count = result.rank
    errors = np.zeros(count) if is_exact else _value_errors(stage, seen, count, norm)
    is_met &= bool((errors <= linalg.Aim.MARGIN * value_tol * seen.values[:count]).all())
    is_met &= goal.tol is not None or count == goal.rank
    following = 0.0 if is_exact else float(seen.errors()[count])
    return result.found_by(method, value_errors=np.append(errors, following)), is_met or is_exact


def _value_errors(stage: Stage, seen: Residual, count: int, norm: float) -> Array:
    """By the jackknife, with any bias that the held-out entries show; or by Weyl's bound."""
    if stage.refit is None:
        return np.full(count, stage.held_out.margin * max(seen.size, stage.least_error * norm))

    def distance(model: Model) -> Array:
        values = linalg.singular_values(model.coefficients)[:count]
        return np.asarray(np.pad(values, (0, count - len(values))) - seen.values[:count])

    bias = np.maximum(np.abs(seen.shifts) - _SIGNIFICANT * seen.deviations, 0)[:count]
    return np.asarray(stage.jackknife(distance, signed=True) + bias)


def _skeleton(matrix: Matrix, stage: Stage, svd: LowRank, goal: Goal) -> tuple[CUR, bool]:
    """Through rows and columns that are known, so that it costs nothing more.

    A sweep has no known row, and takes the model's.
    """
    wide, held_out = LowRank(*stage.model[:2]), stage.held_out
    u, values, vh = wide.svd(copy=False)
    most = min(linalg.significant(values), goal.rank or wide.rank)
    known = stage.rows if stage.refit else np.arange(len(u))
    count, method = svd.rank, svd.report.method
    while True:
        rows, cols = (
            lines[linalg.pivot_rows(side[lines, :count])] if count else lines[:0]
            for lines, side in ((known, u), (stage.cols, vh.T))
        )
        c = matrix.block(slice(None), cols)
        r = (matrix if stage.refit else wide).block(rows, slice(None))
        (qc, c_triangle), (qr, r_triangle) = linalg.tall_qr(c), linalg.tall_qr(r.T)
        core = linalg.adjoint_multiply(qc, u * values) @ linalg.adjoint_multiply(qr, vh.T).T
        nucleus = linalg.nucleus(core, c_triangle, r_triangle, count)
        result = CUR(rows=rows, cols=cols, C=c, nucleus=nucleus, R=r)
        is_met = goal.tol is None or held_out.margin * held_out.estimate(result).error <= goal.tol
        if is_met or count >= most:
            method = method if stage.refit else f"{method}, rows too"
            return result.found_by(method), is_met or count == goal.rank
        count = min(math.ceil(linalg.Aim.EXTRA_RANK * count) or 1, most)
