"""How far the singular values of an approximation may be from its matrix's."""

import math

import numpy as np

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg.protocols import ErrorEstimate
from sublinalg.results._low_rank import LowRank

# In units of eps: what rounding does to a value as a rule, relative to the largest; and the most
# that is put down to it, relative to their norm. Each is twice what methods work to.
_USUAL_ROUNDING, _MOST_ROUNDING = 2 * linalg.Rounding.NOISE, 2 * linalg.Rounding.LEAST
_LEAST_KNOWN = _MOST_ROUNDING * float(np.finfo(float).eps)  # LAPACK's own values are no surer
_LEAST_SHARE = 0.1  # of a value that the true one is taken to be, so that a ratio stays finite
_STEP = 100  # from one norm to the next; columns that fade gradually are a usual decay
_SAMPLED_SIDE = 64  # of the block that shows whether anything lies beside the dominant columns


def limits(result: LowRank, estimate: ErrorEstimate) -> tuple[Array, Array] | None:
    """How far below and above each value the true one may be; a last pair is for the next value.

    A true value is between s - f and `linalg.value_ceilings`, where f is the length of E v. On a
    flat spectrum that says little, and the method's own estimate is taken, once the check has seen
    that f is small.
    """
    claimed, shifts = result._value_errors, estimate.shifts
    if shifts is None or estimate.norm is None or estimate.unexplained in (None, math.inf):
        return None if claimed is None else (np.zeros(len(claimed)), claimed)
    values, missed = result._spectrum(), (estimate.unexplained or 0) * estimate.norm
    cut = result.discarded._spectrum()[:1].sum() if result.discarded else 0.0
    shifts = np.append(shifts, 0.0)
    above = linalg.value_ceilings(np.append(values, cut), shifts, missed) - np.append(values, 0.0)
    if claimed is None:
        return shifts, above
    # The check's own sums over the longer side have rounding errors too.
    rounding = max(_MOST_ROUNDING, math.sqrt(max(result.shape))) * float(np.finfo(result.dtype).eps)
    shifts = np.maximum(shifts - rounding * estimate.norm, 0)
    return shifts, np.minimum(above, claimed + shifts)


def rounding_scales(
    matrix: Matrix, result: LowRank, count: int, rng: np.random.Generator
) -> tuple[int, float]:
    """If fewer than `count` rows or columns dwarf the rest: their number, and the rest's norm.

    Entries are rounded one by one. So a column of timestamps leaves the values that the other
    columns give well defined, though they are below the rounding level of the largest.
    """
    values = result._spectrum()
    eps = float(np.finfo(result.dtype).eps)
    dwarfed = math.sqrt(eps) * values[:1].sum()
    if not dwarfed or (len(values) >= count and values[count - 1] > dwarfed):
        return count, 0.0
    u, _, vh = result._thin_svd()
    for axis, vectors in enumerate((u, vh.T)):
        if not isinstance(vectors, np.ndarray):  # they are on a cluster
            continue
        if np.count_nonzero(np.abs(vectors[:, 0]) * values[0] > dwarfed) >= count:
            continue
        norms = linalg.column_norms((vectors * values).T)
        leading = np.append(np.sort(norms)[::-1], 0)[:count]
        following = np.maximum(leading[1:], eps * values[0])  # smaller ones are not known
        steps = (leading[:-1] > _STEP * following) & (following <= dwarfed)
        if steps.any():
            dominating = int(steps.argmax()) + 1
            rest = _norm_of_chosen(matrix, axis, norms < leading[dominating - 1], rng)
            if 0 < rest < dwarfed:
                return dominating, rest
    return count, 0.0


def _norm_of_chosen(matrix: Matrix, axis: int, chosen: Array, rng: np.random.Generator) -> float:
    """Roughly, the norm of the rows (axis 0) or columns that the mask has."""
    if not chosen.any():
        return 0.0
    if matrix.traits.cheap_products:
        probe = (rng.standard_normal(len(chosen)) * chosen).astype(matrix.dtype)
        return linalg.norm((matrix.matmat if axis else matrix.rmatmat)(probe))
    indices, others = np.flatnonzero(chosen), matrix.shape[1 - axis]
    pair = rng.choice(indices, _SAMPLED_SIDE), rng.integers(others, size=_SAMPLED_SIDE)
    block = matrix.block(*pair[:: -1 if axis else 1])
    return linalg.norm(block) * math.sqrt(len(indices) * others / block.size)


def judge(
    values: Array,
    below: Array,
    above: Array,
    *,
    count: int,
    tol: float | None,
    matrix: Matrix,
    dominant: tuple[int, float],
) -> tuple[float, bool, float]:
    """The largest relative error of `count` values, whether all meet `tol`, and the rounding level.

    A value that is missing counts as 0. `dominant` is from `rounding_scales`.
    """
    eps = float(np.finfo(matrix.dtype).eps)
    # Methods can work in double precision, unless an operator does the arithmetic.
    widest_eps = float(np.finfo(float).eps) if matrix.traits.cheap_entries else eps
    found, values = len(values), np.append(values, 0.0)[:count]
    below, above = below[: len(values)], above[: len(values)]
    dominating, rest = dominant
    largest, norm = (np.full(len(values), size) for size in (values[:1].sum(), linalg.norm(values)))
    norm[dominating:] = rest
    floors = _MOST_ROUNDING * eps * norm
    met = tol is None or bool((np.maximum(below, above) <= np.maximum(tol * values, floors)).all())
    if met and dominating < len(values):
        largest[dominating:] = max(rest, largest[0] * widest_eps / eps)
    if len(values) > found and above[-1] <= floors[-1]:
        values, below, above, largest = (part[:-1] for part in (values, below, above, largest))
    rounding = max(_USUAL_ROUNDING * eps, _LEAST_KNOWN) * largest
    with np.errstate(invalid="ignore", divide="ignore"):
        too_large = (below + rounding) / np.maximum(values - below, _LEAST_SHARE * values)
        too_small = (above + rounding) / (values + above)
    errors = np.where(values > 0, np.maximum(too_large, too_small), 1.0)
    return float(errors.max(initial=0)), met, float(floors.min(initial=math.inf))
