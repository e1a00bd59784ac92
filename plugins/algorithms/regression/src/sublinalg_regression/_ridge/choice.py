"""The figures along a path of ridges, and the rules that choose one of them."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import attrs
import numpy as np
import scipy.optimize
import scipy.special

from sublinalg import AccuracyWarning, linalg, passes
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.spectrum import Spectrum
from sublinalg_regression._problem.basics import DOUBLE_EPS, Observations, Reduced, data_eps
from sublinalg_regression._problem.rows import BAND_ENTRIES, SHARES

_PER_DECADE = 10  # ridges; between neighbours a filter factor changes by 0.06 at most
_BEYOND = 100  # of the squared singular values, where all filters are within 1% of their limits
_BY_CHANCE, _ALIKE = 16, 4  # variances: what noise gives one direction at 4 and 2 deviations
_SAFETY = 2  # deviations of the noise's squared norm, which exceeds that in one case in 40
_ALL_BUT_NEVER = 1e-6  # the chance that noise of the stated level is called too low


class Family(Protocol):
    """The solutions for all ridges."""

    def figures(self, ridge: float) -> tuple[float, float, float]: ...

    def solution(self, ridge: float) -> Array: ...


@attrs.frozen(kw_only=True)
class Rule:
    ridge: float | str | list[float]
    noise: float | None
    rows: float
    """Those that have a weight, less the effects that were absorbed."""

    def target(self, problem: Problem) -> float:
        """A norm that the noise hardly exceeds."""
        count = self.rows * problem.rhs.shape[1]
        return (self.noise or 0.0) * math.sqrt(count + _SAFETY * math.sqrt(2 * count))

    def generalized_score(self, residual: float, trace: float) -> float:
        """The square root of Golub, Heath and Wahba's function (1979), which stays in range."""
        freedom = self.rows - trace
        is_known = freedom > math.sqrt(DOUBLE_EPS) * self.rows
        return residual * math.sqrt(self.rows) / freedom if is_known else math.inf


def grid(problem: Problem, spectrum: Spectrum) -> list[float]:
    """Ridges from those that filter nothing but rounding to those that leave nothing."""
    level, values, weights = data_eps(problem), spectrum.values, spectrum.weights
    is_filtered = (weights > math.sqrt(DOUBLE_EPS) * weights.max(initial=0)) & (values > 0)
    if not is_filtered.any():
        return [1.0]
    ends = 2 * np.log10(values[is_filtered] / weights[is_filtered])
    rounding = 2 * math.log10(linalg.Rounding.STALLED * level * values.max() / weights.max())
    low = max(ends.min() - math.log10(_BEYOND), rounding)
    low, high = np.clip([low, max(ends.max() + math.log10(_BEYOND), low)], -300, 300)
    steps = np.arange(math.floor(low * _PER_DECADE), math.ceil(high * _PER_DECADE) + 1)
    return list((10.0 ** (steps / _PER_DECADE)).tolist())


def choose(
    problem: Problem, rule: Rule, family: Family, ridges: Sequence[float]
) -> tuple[float, dict[str, Array]]:
    """The ridge, and the path as `Solution.path` has it. A search's `ridges` are in order."""
    residuals, sizes, traces = np.array([family.figures(ridge) for ridge in ridges]).T
    rows = problem.observations if isinstance(problem, Reduced) else None
    if rows is not None and rows.leverages is not None and isinstance(family, Spectrum):
        roots = _left_out(rows, family, ridges)
    else:
        roots = np.array(list(map(rule.generalized_score, residuals, traces)))
    with np.errstate(over="ignore", under="ignore"):
        path = {"ridge": np.array(ridges), "score": roots**2 / problem.rhs.shape[1]}
    path |= {"residual_norm": residuals, "solution_norm": sizes, "degrees_of_freedom": traces}
    if isinstance(rule.ridge, list):
        path["x"] = np.array(list(map(family.solution, ridges)))
        return ridges[int(roots.argmin())], path
    best = int(roots.argmin()) if rows else _smoothest(roots, rule.rows * problem.rhs.shape[1])
    if rule.ridge == "cv":
        return ridges[best], path
    return _discrepancy(problem, rule, family, ridges[best:], residuals[best:]), path


def _smoothest(roots: Array, count: float) -> int:
    """The largest ridge whose score is as low as any, but for chance.

    An ill-posed problem's score is flat below the right ridge, with dips where noise happens to
    fit. They predict b as well, and one time in ten their x is wrong by orders of magnitude. So
    this takes the last dip that is not clearly worse than the lowest, and goes up its side.
    """
    is_near = roots <= roots.min() * math.sqrt(1 + _BY_CHANCE / count)
    padded = np.pad(roots, 1, constant_values=np.inf)
    dip = roots[is_near & (roots <= padded[:-2]) & (roots <= padded[2:])][-1]
    return int(np.flatnonzero(roots <= dip * math.sqrt(1 + _ALIKE / count))[-1])


def _discrepancy(
    problem: Problem, rule: Rule, family: Family, ridges: Sequence[float], residuals: Array
) -> float:
    """Morozov's (1966): the residual is as large as the noise. The first ridge is that of "cv".

    If the noise is larger than was said, a smaller ridge than that would fit the excess.
    """
    target, count = rule.target(problem), rule.rows * problem.rhs.shape[1]
    if residuals[0] >= target:
        if residuals[0] > (rule.noise or 0) * math.sqrt(
            scipy.special.chdtri(count, _ALL_BUT_NEVER)
        ):
            _warn(rule, residuals[0] / math.sqrt(count), "less", 'It took that of ridge="cv".')
        return ridges[0]
    if residuals[-1] <= target:
        _warn(rule, residuals[-1] / math.sqrt(count), "more", "It took the largest ridge.")
        return ridges[-1]
    above = int(np.argmax(residuals > target))
    low, high = ridges[above - 1 : above + 1]
    return scipy.optimize.brentq(
        lambda ridge: family.figures(ridge)[0] / target - 1, low, high, xtol=low / 1000
    )


def _warn(rule: Rule, seen: float, side: str, outcome: str) -> None:
    warnings.warn(
        f"noise={rule.noise:g} is {side} than the {seen:.3g} an entry that a fit leaves of b. "
        f"{outcome} Give the standard deviation of the noise in one entry.",
        AccuracyWarning,
        stacklevel=2,
    )


def _left_out(rows: Observations, spectrum: Spectrum, ridges: Sequence[float]) -> Array:
    """The root mean square of the residuals that each row has in a fit to the others.

    That is r_i / (1 - h_i) for the leverage h_i, from one pass (Rifkin and Lippert, 2007).
    """
    assert rows.leverages is not None
    coordinates = np.hstack(list(map(spectrum.coordinates, ridges)))
    lengths = np.hstack(list(map(spectrum.lengths, ridges)))
    scales = lengths.min(axis=1, keepdims=True)  # so that no square leaves the range
    band = functools.partial(
        _left_out_band, spectrum.basis / scales.T, coordinates * scales, (scales / lengths) ** 2
    )
    d, beside = rows.matrix.shape[1], (rows.rhs, rows.leverages, rows.counts)
    entries = BAND_ENTRIES * d // (d + coordinates.shape[1])
    join: Any = np.hypot
    norms = passes.reduce_rows(rows.matrix, band, join, *beside, entries=entries, shares=SHARES)
    return np.asarray(norms / math.sqrt(rows.count))


def _left_out_band(
    basis: Array, fits: Array, shares: Array, a: Array, b: Array, absorbed: Array, counts: Array
) -> Array:
    u = a @ basis
    residuals = b[:, None] - (u @ fits).reshape(len(b), -1, b.shape[1])
    rest = 1 - (absorbed[:, None] + (u * u.conj()).real @ shares) / counts[:, None]
    # A row that nothing else predicts has no such residual.
    errors = residuals / np.maximum(rest, math.sqrt(DOUBLE_EPS))[:, :, None]
    errors[rest < math.sqrt(DOUBLE_EPS)] = linalg.norm(b)
    return linalg.column_norms(errors.transpose(0, 2, 1).reshape(-1, rest.shape[1]))
