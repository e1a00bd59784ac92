"""The solution of a sketched problem, with any multiplier."""

import math

import attrs
import numpy as np

from sublinalg import InputError, linalg, options, registry
from sublinalg.linalg import triangle_of
from sublinalg.protocols import Multiplier
from sublinalg.regression import Fit, Problem, ResidualCheck
from sublinalg_regression._checks.by_factor import fit_of
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import allowance, require_memory, wide_dtype
from sublinalg_regression._solvers.direct import Direct

_SCALE_PROBES = 4  # each averages over all rows of the sketch, so a few give its scale to 1% or so


def rows_for(tol: float, d: int) -> int:
    """Enough rows for `tol`: the squared residual's excess is about chi-squared(d) / (k - d)."""
    return d + math.ceil((d + 3 * math.sqrt(2 * d) + 6) / (0.8 * allowance(tol)))


@attrs.frozen(kw_only=True)
class SketchAndSolve:
    """Solve F A x = F b in place of A x = b, for any multiplier F^H.

    F has `rows` rows, more than d: by default as many as `tol` needs, or 6 d without one. The
    residual is then about sqrt(1 + d / (rows - d)) times the least. Of several `draws`, the one
    that `judge` finds best is returned; with `until_accepted`, the first that it finds within
    `tol`, which is the dual pre-processing of Pan et al.

    Reads the rows of A and b in F's support, for each draw, and what `judge` reads. A sparse F
    misses rows of high leverage: its sketch then loses rank, and the residual has no bound.
    """

    multiplier: Multiplier = registry.multipliers.field("hadamard")
    rows: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(options.integer(2))
    )
    draws: int = attrs.field(default=1, validator=options.integer(1))
    until_accepted: bool = attrs.field(default=False, validator=options.boolean())
    judge: ResidualCheck = registry.residual_checks.field("sampled")

    def __attrs_post_init__(self) -> None:
        if self.until_accepted and self.draws == 1:
            raise InputError("until_accepted needs room to try again. Raise `draws`.")

    @property
    def sublinear(self) -> bool:
        parts = (self.multiplier, self.judge) if self.draws > 1 else (self.multiplier,)
        return all(getattr(part, "sublinear", False) for part in parts)

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        m, d = problem.matrix.shape
        if self.rows is not None and self.rows <= d:
            raise InputError(f"rows={self.rows} cannot determine {d} unknowns. Take more than {d}.")
        if self.until_accepted and problem.tol is None:
            raise InputError("until_accepted needs a `tol` to accept by. Give one.")
        size = self.rows or (6 * d if problem.tol is None else rows_for(problem.tol, d))
        if size >= m:
            return Direct().solve(problem, rng)
        if self.draws == 1:
            return self._draw(problem, size, rng)
        judged = []
        for _ in range(self.draws):
            fit = self._draw(problem, size, rng)
            judged.append((self.judge.assess(problem, fit, rng).error, fit))
            if self.until_accepted and judged[-1][0] <= (problem.tol or 0):
                break
        # A sampled judge may see nothing wrong with a sketch that lost rank.
        return min(judged, key=lambda pair: (-pair[1].rank, pair[0]))[1]

    def _draw(self, problem: Problem, size: int, rng: np.random.Generator) -> Fit:
        m = problem.matrix.shape[0]
        require_memory(problem, size, "A sketch", remedy="raise `tol`, or take fewer `rows`")
        # Sums in single precision would pass for rank.
        multiplier = self.multiplier.draw((m, size), wide_dtype(problem), rng)
        sketch = np.hstack([part.sketch_rows(multiplier) for part in (problem.matrix, problem.rhs)])
        if sketch.dtype.kind != problem.dtype.kind:
            sketch = sketch.real + sketch.imag  # the Hartley form, of the same height and scale
        # Families differ in scale, and a ridge term needs a sketch that keeps norms.
        probes = rng.standard_normal((_SCALE_PROBES, len(multiplier.support)))
        scale = linalg.norm(multiplier.apply(probes)) / math.sqrt(_SCALE_PROBES * m)
        sketch = np.asfortranarray(sketch / (scale or 1), wide_dtype(problem))
        factor = Factor(problem, triangle_of(sketch), terms=len(multiplier.support), rows=size)
        fit = fit_of(problem, factor, "sketch-and-solve")
        # An ill-conditioned multiplier's factor would mislead a check.
        return Fit(x=fit.x, rank=fit.rank)
