"""The default solver's repair of a fit whose factor cut a direction that matters."""

from typing import cast

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem
from sublinalg_regression._checks.by_factor import ByFactor
from sublinalg_regression._checks.cut import Loss, loss_of
from sublinalg_regression._checks.evidence import EvidencedFit, InverseRoot, NullSpace, evidence_of
from sublinalg_regression._checks.large_rows import lost_to_large_rows, sorted_factor
from sublinalg_regression._factors.conjugate_gradients import Point
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._factors.shortest import without
from sublinalg_regression._problem.basics import rounded


def recovered(problem: Problem, fit: Fit) -> Fit:
    """The same fit, unless a better one holds after rounding. Takes no pass at a sound rank."""
    if (known := evidence_of(fit)) is None or known.factor is None or known.sampled_rows:
        return fit
    evidence, factor, d = cast(ByFactor, known), known.factor, len(fit.x)
    if (lost := lost_to_large_rows(problem, factor, fit.x)) is None:
        loss = loss_of(problem, factor)
        better = _with_gain(problem, fit, factor, loss) if loss and loss.is_recoverable else None
        return better or _changed(fit, attrs.evolve(evidence, sound=fit.x.copy()))
    if lost[1] < d:
        return fit
    found = sorted_factor(problem)
    evidence = _with_directions(evidence, found.solve(np.eye(d)), np.zeros((d, 0)))
    x = rounded(problem, found.solve(found.projected))
    return _changed(fit, evidence, x=x, rank=d, method="direct")


def _changed(fit: Fit, evidence: ByFactor, **fields: object) -> Fit:
    return attrs.evolve(cast(EvidencedFit, fit), evidence=evidence, **fields)  # type: ignore[arg-type]


def _with_directions(evidence: ByFactor, root: Array, null: Array) -> ByFactor:
    """`null` has those that stay cut."""
    factor = evidence.factor
    space = NullSpace(null, factor.lengths, factor.empty, 100 * factor.cutoff)
    return attrs.evolve(evidence, recovered=InverseRoot(root, space))


def _with_gain(problem: Problem, fit: Fit, factor: Factor, loss: Loss) -> Fit | None:
    shortest = without(loss.null, factor.lengths, 100 * factor.cutoff, loss.x)
    for x in (shortest, loss.x) if loss.null.size else (loss.x,):
        with np.errstate(over="ignore"):
            x = np.where(loss.gain > 0, x, fit.x).astype(problem.dtype)
        if not np.isfinite(x).all():
            return None
        point = Point(problem, factor, x)
        if not loss.befalls(point.residual / point.scales, None).any():
            evidence = _with_directions(ByFactor(factor, point=point), loss.root, loss.null)
            return _changed(fit, evidence, x=x, rank=min(fit.rank + loss.real.shape[1], len(x)))
    return None
