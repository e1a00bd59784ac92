"""Whether b has a real part along the directions that a factor cut, and the x that fits it.

Dependent columns differ by their rounding errors, along which any b has some part by chance. A
part is real if it is far more than that, and its direction is stronger than rounding makes one.
"""

import functools
import math
import weakref

import attrs
import numpy as np
import scipy.linalg
import scipy.special

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Problem
from sublinalg_regression._factors.factor import Factor
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    columns_along,
    data_eps,
    inverse_powers,
    ratio,
)
from sublinalg_regression._problem.rows import merged, over_rows, squared, triangle

RARELY, ALL_BUT_NEVER = 1e-3, 1e-6  # chances of a false alarm: for a closer look, for a warning
_MOST = 3 / 4  # of the squared residual
# In eps. Rounding a dependent column leaves about 1 / 6, and an exact dependence nothing.
_ROUNDED, _RESOLVED = 1 / 2, 1e-4
_MOST_PASSES = 5  # each at least halves the length, and as a rule gains many digits
_CACHED_ENTRIES = 2**17  # so that a band and its split stay in cache


def chance(along: Array, beyond: Array, count: int, others: int) -> Array:
    """That noise has so much in `count` directions, beside `beyond` in the `others`: an F test."""
    if others <= 0:
        return np.ones_like(along)
    rest = np.where(along > 0, ratio(beyond, np.hypot(along, beyond)) ** 2, 1)
    return np.asarray(scipy.special.betainc(others / 2, count / 2, rest))


def stands_out(along: Array, beyond: Array, count: int, others: int) -> Array:
    """Whether a part is rare by chance, or is most of the residual."""
    is_most = ratio(along, np.hypot(along, beyond)) ** 2 > _MOST
    return np.asarray(is_most | (chance(along, beyond, count, others) < RARELY))


def has_gap(problem: Problem, gap: float) -> bool:
    """Whether the cut falls between dependent and independent columns, or in a steady decay."""
    return bool(gap > data_eps(problem) ** -0.25)


@attrs.frozen(kw_only=True, eq=False)
class Loss:
    """What the cut costs each right-hand side. Norms include the ridge."""

    gain: Array
    """Its real part along the cut directions, or 0."""
    least: Array
    x: Array
    """The solution with that part."""
    root: Array
    """P, for which A P is orthonormal, with the real directions."""
    real: Array
    null: Array
    """The cut directions that are real and the rest, orthonormal once scaled."""
    is_recoverable: bool
    """Not in a steady decay of doubles, where x would be made of rounding errors."""
    is_ill_posed: bool
    """Whether the singular values fall steadily to the cut."""

    def befalls(self, residual: Array, tol: float | None) -> Array:
        """Whether a fit with these residuals lacks much of the gain."""
        lacking = np.maximum(np.hypot(self.least, self.gain / 2), (1 + (tol or 0)) * self.least)
        return np.asarray((self.gain > 0) & (residual > lacking))

    def doubt(self, problem: Problem) -> str:
        wider = (
            "Give the data in double precision, centre"
            if data_eps(problem) > DOUBLE_EPS
            else "Centre"
        )
        remedy = f"{wider} those columns, or use a better conditioned basis."
        if self.is_ill_posed:
            remedy = (
                "The singular values fall steadily, as in an ill-posed problem, so x is mostly "
                'noise. Give a `ridge`, such as ridge="cv", or use a better conditioned basis.'
            )
        count = self.real.shape[1]
        return (
            f"{count} direction{'s were' if count > 1 else ' was'} cut, in which "
            f"{columns_along(problem, self.real)} cancel nearly to rounding, but the right-hand "
            f"side has a real part there, so the fit is not the best. {remedy} `rcond` accepts "
            "the cut."
        )


_LOSSES: "weakref.WeakKeyDictionary[Factor, Loss | None]" = weakref.WeakKeyDictionary()


def loss_of(problem: Problem, factor: Factor) -> Loss | None:
    """A few passes if the factor itself shows a suspect part, and none otherwise."""
    if problem.rcond is not None or factor.kept + factor.empty.sum() >= len(factor.empty):
        return None
    if factor not in _LOSSES:
        _LOSSES[factor] = _measured(problem, factor) if _is_suspect(problem, factor) else None
    return _LOSSES[factor]


def _rounding(problem: Problem, factor: Factor) -> Array:
    eps, size = data_eps(problem), linalg.column_norms(factor.solve() * factor.lengths)
    return np.asarray(
        np.minimum(8 * eps * size, math.sqrt(eps) * factor.rhs_norms)
        + eps ** (2 / 3) * factor.rhs_norms / 8
    )


def _is_suspect(problem: Problem, factor: Factor) -> bool:
    (m, d), (along, beyond, gap) = problem.matrix.shape, factor.cut()
    suspect = stands_out(along, beyond, d - factor.kept, (factor.rows or m) - d)
    if not (suspect & (along > _rounding(problem, factor))).any():
        return False
    return not (has_gap(problem, gap) and _is_plainly_dependent(problem, factor))


def _is_plainly_dependent(problem: Problem, factor: Factor) -> bool:
    """Whether A shortens the cut directions to `_ROUNDED`, once their own errors are taken out.

    The factor's rounding errors follow the categories in a table, as b does, and so look real.
    This tells them apart in a pass or a few, of m d flops for each direction.
    """
    units, level = inverse_powers(factor.lengths), _ROUNDED * data_eps(problem)
    null = factor.weak_directions(0) / factor.lengths
    head = _leading(null / units, 0, _head_bits(len(null))) * units
    tail, before = null - head, math.inf
    for _ in range(_MOST_PASSES):
        band = functools.partial(_image_band, units.T, head, tail)
        gram, cross = over_rows(problem, band, _summed, entries=_CACHED_ENTRIES, min_rows=64)
        within = factor.whiten(cross)
        if factor.is_exact:
            gram = gram - linalg.adjoint_multiply(within, within)
        longest = math.sqrt(linalg.svd(gram)[1][0])
        if longest <= level or longest > before / 2 or factor.is_exact:
            break
        tail, before = tail - factor.unwhiten(within), longest
    return longest <= level


def _image_band(units: Array, head: Array, tail: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Z^H Z and A^H Z for Z = A (head + tail). A is split on a grid for each column."""
    lift = 1.5 * 2.0 ** (53 - _head_bits(len(head))) / units * (1 + 1j if np.iscomplexobj(a) else 1)
    part = a + lift
    part -= lift
    image = part @ head
    part -= a
    image += a @ tail - part @ head
    return image.conj().T @ image, (image.conj().T @ a).conj().T


def _summed(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    grams, crosses = zip(*parts, strict=True)
    return functools.reduce(np.add, grams), functools.reduce(np.add, crosses)


def _measured(problem: Problem, factor: Factor) -> Loss | None:
    (m, d), kept, eps = problem.matrix.shape, factor.kept, data_eps(problem)
    cut = factor.weak_directions(0)
    basis = np.hstack([factor.unwhiten(np.eye(kept)), cut / factor.lengths])
    units, width = inverse_powers(factor.lengths), basis.shape[1]
    band = functools.partial(_factor_band, units.T, basis / units)
    upper = over_rows(problem, band, merged, min_rows=4 * d)
    if problem.ridge:
        penalty = np.pad(math.sqrt(problem.ridge) * basis, ((0, 0), (0, problem.rhs.shape[1])))
        upper = merged(upper, penalty)
    upper, is_clear = squared(upper), has_gap(problem, factor.cut()[2])
    u, values, vh = linalg.svd(upper[kept:width, kept:width])
    count = int(np.sum(values > eps * (_ROUNDED if is_clear else _RESOLVED)))
    if count == 0:
        return None
    parts = linalg.adjoint_multiply(u, upper[kept:width, width:])
    gain = linalg.column_norms(parts[:count])
    least = linalg.column_norms(np.vstack([parts[count:], upper[width:, width:]]))
    evidence = gain, least, count, m - kept - count
    is_real = chance(*evidence) < ALL_BUT_NEVER if is_clear else stands_out(*evidence)
    if not (is_real := is_real & (gain > _rounding(problem, factor))).any():
        return None
    head = upper[:kept, :kept]
    first = scipy.linalg.solve_triangular(head, basis[:, :kept].T, trans="T").T
    second = basis[:, kept:] - first @ upper[:kept, kept:width]
    root = np.hstack([first, second @ vh[:count].conj().T / values[:count]])
    return Loss(
        gain=gain * is_real,
        least=least,
        x=root @ np.vstack([upper[:kept, width:], parts[:count]]),
        root=root,
        real=cut @ vh[:count].conj().T,
        null=cut @ vh[count:].conj().T,
        is_recoverable=is_clear or eps > DOUBLE_EPS,
        is_ill_posed=not is_clear,
    )


def _factor_band(units: Array, basis: Array, a: Array, b: Array) -> Array:
    return triangle(_accurate_product(a * units, basis), b)


def _accurate_product(left: Array, right: Array) -> Array:
    """With some 20 further bits: the product of the leading halves is exact (Ozaki's splitting)."""
    bits = _head_bits(len(right))
    left_head, right_head = _leading(left, 1, bits), _leading(right, 0, bits)
    tail = linalg.multiply(left_head, right - right_head) + linalg.multiply(left - left_head, right)
    return np.asarray(linalg.multiply(left_head, right_head) + tail)


def _head_bits(terms: int) -> int:
    return (52 - terms.bit_length()) // 2 - 1


def _leading(values: Array, axis: int, bits: int) -> Array:
    grid = 2.0**bits * inverse_powers(np.abs(values).max(axis, keepdims=True, initial=0) + 1e-200)
    return np.asarray(np.rint(values * grid) / grid)
