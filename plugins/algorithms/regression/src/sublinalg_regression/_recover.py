"""The default solver's repair of a fit whose factor cut a direction that matters."""

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._cut import Loss, loss_of
from sublinalg_regression._heavy import lost_to_heavy_rows, sorted_factor
from sublinalg_regression._iterate import FactoredFit, Point
from sublinalg_regression._problem import rounded
from sublinalg_regression._shortest import without


@attrs.frozen(kw_only=True, eq=False)
class ExaminedFit(FactoredFit):
    """A fit that has been tried on its light rows."""

    sound: Array | None = None
    """Its x, if that passed."""
    root: Array | None = None
    """If directions were recovered, P for which A P is orthonormal; and those that stay cut."""
    null: Array | None = None


def recovered(problem: Problem, fit: FactoredFit) -> FactoredFit:
    """The same fit, unless a better one holds after rounding. Takes no pass at a sound rank."""
    factor, d = fit.factor, len(fit.x)
    fit = ExaminedFit(**attrs.asdict(fit, recurse=False))
    if (heavy := lost_to_heavy_rows(problem, factor, fit.x)) is None:
        loss = loss_of(problem, factor)
        better = _with_gain(problem, fit, loss) if loss and loss.is_recoverable else None
        return better or attrs.evolve(fit, sound=fit.x.copy())
    if heavy[1] < d:
        return fit
    found = sorted_factor(problem)
    x, root = rounded(problem, found.solve(found.projected)), found.solve(np.eye(d))
    return attrs.evolve(fit, x=x, rank=d, method="direct", root=root, null=np.zeros((d, 0)))


def _with_gain(problem: Problem, fit: ExaminedFit, loss: Loss) -> ExaminedFit | None:
    factor = fit.factor
    shortest = without(loss.null, factor.lengths, 100 * factor.cutoff, loss.x)
    for x in (shortest, loss.x) if loss.null.size else (loss.x,):
        with np.errstate(over="ignore"):
            x = np.where(loss.gain > 0, x, fit.x).astype(problem.dtype)
        if not np.isfinite(x).all():
            return None
        point = Point(problem, factor, x)
        if not loss.befalls(point.residual / point.scales, None).any():
            rank = min(fit.rank + loss.real.shape[1], len(x))
            return attrs.evolve(fit, x=x, rank=rank, point=point, root=loss.root, null=loss.null)
    return None
