"""Restarted conjugate residuals on the normal equations, with a bound on the backward error.

In exact arithmetic one cycle is Fong and Saunders' LSMR. With N = A^H A + ridge I and
g = A^H r - ridge x, any correction c bounds Karlson and Walden's backward error of x by

    sqrt(c^H N c) / size + norm(g - N c) / norm(r),

for columns of length 1. So a cycle that finds nothing to correct has proved x, and needs no
estimate of the least singular value.
"""

import math

import attrs
import numpy as np

from sublinalg import hooks, linalg
from sublinalg.protocols import Array
from sublinalg_regression._problem.basics import ratio, scaling_lengths
from sublinalg_regression._problem.normal import Normal

ACCEPTED = 3
"""A backward error of so many times a cycle's target needs no further cycle."""


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", left.conj(), right).real)


@attrs.frozen(eq=False)
class Iterate:
    """Columns of x, with their gradients and residuals from one pass."""

    x: Array
    ridges: Array
    gradient: Array
    misfit: Array
    rhs_norms: Array

    @property
    def residual(self) -> Array:
        return np.asarray(np.hypot(self.misfit, np.sqrt(self.ridges) * linalg.column_norms(self.x)))

    def beside(self, other: "Iterate") -> "Iterate":
        pairs = zip(*(attrs.astuple(one, recurse=False) for one in (self, other)), strict=True)
        return Iterate(*(np.concatenate(pair, axis=-1) for pair in pairs))


@attrs.frozen(eq=False)
class Verdict:
    """What a cycle found, for each column of `iterate.x`."""

    iterate: Iterate
    change: Array
    backward_error: Array
    least: Array
    """The residual after the change."""
    size: Array
    is_complete: bool
    """Whether it ended before the steps did."""


class Iteration:
    """Cycles for one matrix, which share a number of steps.

    It iterates on columns of length 1. If not `scaled`, x stays orthogonal to the null space.
    """

    def __init__(self, normal: Normal, ridge: float, steps: int, *, scaled: bool = True) -> None:
        self.normal, self.ridge, self.steps_left = normal, ridge, steps
        self.lengths = scaling_lengths(np.hypot(normal.norms, math.sqrt(ridge)))
        self._weakest = 1.0  # the least Rayleigh quotient so far
        self._units = self.lengths if scaled else np.full_like(self.lengths, self.lengths.max())

    def at(self, x: Array) -> Iterate:
        """Of a solution, multiplied by `normal.scales`."""
        gradient, misfit = self.normal.descend(x)
        ridges, norms = np.full(x.shape[1], self.ridge), self.normal.rhs_norms * self.normal.scales
        return Iterate(x, ridges, gradient - self.ridge * x, misfit, norms)

    def probing(self, x: Array) -> Iterate:
        """Of solutions of A x = 0, with no ridge."""
        product, norms = self.normal.product(x)
        return Iterate(x, 0 * norms, -product, norms, 0 * norms)

    def size(self, x: Array, rhs_norms: Array) -> Array:
        return np.asarray(np.hypot(linalg.column_norms(x * self.lengths), rhs_norms))

    def cycle(self, iterate: Iterate, target: float) -> Verdict:
        """Iterate until the backward error after the change should be below `target`."""
        residual, size = iterate.residual, self.size(iterate.x, iterate.rhs_norms)
        gradient = iterate.gradient / self._units
        norms = scaling_lengths(linalg.column_norms(gradient))[:, 0]  # they keep squares in range
        gradient = gradient / norms
        change, left = self._correct(
            gradient, iterate.ridges, residual / norms, size / norms, target
        )
        image = norms * np.sqrt(np.maximum(_dot(change, gradient - left), 0))
        gained = norms * np.sqrt(np.maximum(_dot(change, gradient + left), 0))
        bound = ratio(image, size) + ratio(norms * self._measured(left), residual)
        least = residual * np.sqrt(np.maximum(1 - ratio(gained, residual) ** 2, 0))
        unchanged = ratio(norms * self._measured(gradient), residual)  # for c = 0
        backward = np.minimum(np.minimum(bound, unchanged), ratio(residual, size))
        return Verdict(
            iterate, change * norms / self._units, backward, least, size, self.steps_left > 0
        )

    def _measured(self, remainder: Array) -> Array:
        is_scaled = self._units is self.lengths
        return linalg.column_norms(
            remainder if is_scaled else remainder * self._units / self.lengths
        )

    def _apply(self, v: Array, ridges: Array) -> Array:
        x = (v / self._units).astype(self.normal.dtype, copy=False)
        image = self.normal.product(x)[0]
        if ridges.any():
            image += ridges * x
        image /= self._units
        return image

    def _correct(
        self, gradient: Array, ridges: Array, residual: Array, size: Array, target: float
    ) -> tuple[Array, Array]:
        """c and g - N c."""
        change, left = np.zeros_like(gradient), gradient.copy()
        # Going deeper would follow rounding errors into the null space.
        depth = np.where(ridges > 0, 1, 7 / 8) if self._units is self.lengths else 5 / 8
        floor = self.normal.eps**depth * self._measured(gradient)
        # c, r, p and N p of the columns that still move.
        is_proved = self._measured(gradient) <= ACCEPTED * target * residual
        active = np.flatnonzero((residual > target * size) & ~is_proved)
        c, r, p, moved, g = (part[:, active] for part in (change, left, change, change, gradient))
        before = np.ones(len(active))
        while len(active):
            remaining, image = self._measured(r), _dot(c, g) - _dot(c, r)
            after = np.sqrt(np.maximum(1 - ratio(np.sqrt(np.abs(image)), residual[active]) ** 2, 0))
            enough = np.maximum(floor[active], ACCEPTED / 2 * target * after * residual[active])
            # An x that has to change is not being proved, so less will do.
            reach = target * size[active]
            rough = np.where(image > 16 * reach**2, reach * math.sqrt(self._weakest) / 8, 0)
            going = (remaining > np.maximum(enough, rough)) & (before > 0) & (self.steps_left > 0)
            if not going.all():
                change[:, active], left[:, active] = c, r
                active, before = active[going], before[going]
                c, r, p, moved, g = (part[:, going] for part in (c, r, p, moved, g))
                continue
            product = self._apply(r, ridges[active])
            curvature, squares = _dot(r, product), _dot(r, r)
            # What is left may be rounding that lies in the null space.
            curvature[curvature <= 50 * self.normal.eps * squares] = 0
            self._weakest = float(
                (curvature / squares).min(initial=self._weakest, where=curvature > 0)
            )
            for old, new in ((p, r), (moved, product)):
                old *= curvature / before
                old += new
            distance = ratio(curvature, _dot(moved, moved))
            c += distance * p
            r -= distance * moved
            before, self.steps_left = curvature, self.steps_left - 1
            hooks.notify(hooks.Progress(stage="iterating", error=float(remaining.max())))
        return change, left
