"""Approximate eigenpairs of B^H B, and how far their values may be from the true ones.

The eigenvalues are the squares of B's singular values, and all errors here are of those squares.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_adaptive._aim import Aim

SPARE = 16  # vectors beyond the wanted ones that may be kept: one block
_MARGIN = 0.5  # of the allowed error for the iteration, and as much for rounding
# A random block inside a cluster leaves residuals of about a tenth of the cluster's width. Values
# that lie this many residuals apart have been told from each other.
_RESOLVED = 20
_SHARED = 2  # close values share their errors; up to this factor was measured on clusters
_APART = 10  # in a smooth spectrum, twice as many values take 2 to 4 times the width


@attrs.frozen(kw_only=True)
class Tolerance:
    """The leading `count` singular values, each to `value_tol` or to rounding."""

    count: int
    value_tol: float
    eps: float
    """Rounding, relative to the largest of them."""
    floor: float = 0.0
    """Rounding in absolute terms, where larger values have been taken out."""

    def least_error(self, squares: Array) -> float:
        return max(self.floor, Rounding.NOISE * self.eps * math.sqrt(squares[0]))

    def allowed(self, squares: Array) -> Array:
        values = np.sqrt(squares[: self.count])
        room = np.maximum(self.value_tol * values, self.least_error(squares))
        allowed: Array = _MARGIN * room * (2 * values + room)
        return allowed

    def harmless(self, squares: Array, noise: float) -> float:
        """The sum of errors that leaves the Frobenius error near optimal.

        That asks for more than `value_tol` where the values drop after the last one wanted.
        """
        return Aim.SHARE_OF_TAIL**2 * float(np.maximum(squares[self.count :] - noise, 0).sum())


def padded(values: Array, size: int) -> Array:
    return np.concatenate([values, np.zeros(max(size - len(values), 0))])


def second_order(disturbance: Array | float, gaps: Array) -> Array:
    """How far a residual or a perturbation moves a value, given its distance from others."""
    sizes = np.maximum(gaps + disturbance, np.finfo(float).tiny)
    moved: Array = disturbance * (disturbance / sizes)
    return moved


@attrs.frozen(kw_only=True, eq=False)
class Ritz:
    """What a solver found, the largest first."""

    squares: Array
    """All that it knows, and then zeros, to at least `SPARE` + 1 beyond the wanted ones."""
    vectors: Callable[[int], Array]
    """Makes so many leading ones, or all that are `available`."""
    available: int
    """It is less than is wanted only if the other values are zero."""
    errors: Array
    """How far each wanted value is below that of the operator as it was computed."""
    noise: float
    """The norm of the rounding errors in that operator."""
    crowded: bool = False
    """Whether a wanted value lies in a cluster as large as the solver's block."""
    stalled: bool = False

    def gaps(self, width: int) -> Array:
        """From each wanted value to the first that is not among `width` vectors.

        Mixing within those does no harm, since the projection of B itself undoes it.
        """
        gaps: Array = self.squares[: len(self.errors)] - self.squares[width]
        return gaps

    def rounding(self, width: int) -> Array:
        return second_order(self.noise, self.gaps(width))


@attrs.frozen(kw_only=True, eq=False)
class Convergence:
    """The errors of the wanted values of a block Krylov method.

    A block of b vectors tells apart up to b close values. So a value's error is its squared
    residual over the width of the tightest b values around it, not over the gap to its neighbour.

    Where b values have not been told apart, more may hide among them. A larger one there would
    still show in the residuals, with a weight of about sqrt(b / n) from the random start. Equal
    ones never show, and would push all later values down the list.
    """

    errors: Array
    displaced: Array
    """What copies that this block cannot find would add to each error."""
    crowded: bool

    @staticmethod
    def of(
        squares: Array,
        residuals: Array,
        count: int,
        *,
        block: int,
        size: int,
        depth: float,
        noise: float,
    ) -> "Convergence":
        """Of the first `count` Ritz values, after `depth` steps in a space of this `size`."""
        span = window(block)
        reach = count + span - 1  # the end of the last window that has a wanted value
        squares, residuals = padded(squares, reach + 2 * block), padded(residuals, reach)[:reach]
        widths = squares[:reach] - squares[span - 1 : reach + span - 1]
        # A later value can overtake an earlier one, so it is the upper bounds that are ranked.
        own = _SHARED * second_order(residuals, _around(widths, span, math.inf).min(axis=1))
        errors = -np.sort(-(squares[:reach] + own))[:count] - squares[:count]

        # The steps so far have spent little on the inside of a window that stands apart.
        widths = widths[:count]
        apart = _APART * widths < squares[:count] - squares[2 * block :][:count]
        of_all, of_wanted = (
            _over_windows(padded(part, reach), span).max(axis=1)
            for part in (residuals, residuals[:count])
        )
        worst = np.where(apart, of_all, of_wanted)
        crowded = (widths <= _RESOLVED * worst + 2 * noise) & (squares[:count] > noise)
        # Kuczynski and Wozniakowski's bound holds for any spectrum, with probability 0.95.
        at_most = squares[0] * (math.log(33 * math.sqrt(size)) / (2 * depth - 1)) ** 2
        hidden = np.where(crowded, np.minimum(worst * math.sqrt(size / block), at_most), 0)
        errors = np.maximum(errors, _around(hidden, span, 0).max(axis=1))
        displaced = np.zeros(count)
        if crowded.any():
            first = int(crowded.argmax())
            displaced[first + span :] = squares[first] - squares[first + span : count]
        return Convergence(errors=errors, displaced=displaced, crowded=bool(crowded.any()))


def window(block: int) -> int:
    """A few less than a block, since one or two members of a cluster may have left it already."""
    return block - block // 8


def _over_windows(values: Array, span: int) -> Array:
    return values[np.add.outer(np.arange(len(values) - span + 1), np.arange(span))]


def _around(windows: Array, span: int, outside: float) -> Array:
    """For each value, a row with the figures of the windows that it lies in."""
    return _over_windows(np.concatenate([np.full(span - 1, outside), windows]), span)
