"""Rank-adaptive randomized subspace iteration."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, hooks, linalg, options
from sublinalg.protocols import Array, Goal
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive.stopping import Schedule

_GROWTH = 3  # a pass costs far more than its width does, so few wide ones are best


@attrs.frozen(kw_only=True)
class SubspaceIteration:
    """Randomized subspace iteration that finds the rank and the number of power steps itself.

    Each pass multiplies A, or in turn A^H, by an orthonormal basis V and by Gaussian probes
    orthogonal to it. The first product gives the approximation (A V) V^H and the next basis; the
    second gives its error and, while that is too large, further directions. It stops when the
    error is well below the goal, or else when the basis exceeds the rank by `oversampling` and
    another pass gains less than 0.25% in error.

    Needs products only, and reads every entry once a pass: 2 to 10 passes as a rule. Its result is
    near optimal for any spectrum. See Halko et al. (2011).
    """

    sublinear: ClassVar[bool] = False

    oversampling: int = attrs.field(default=16, validator=options.integer(2))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        aim = Aim.of(goal, matrix)
        iteration = Subspace(matrix, self.oversampling, rng)
        iteration.advance(aim)
        return iteration.result(aim)


class Subspace:
    """A subspace iteration under way, which can be resumed after a check."""

    name = "subspace-iteration"

    def __init__(self, matrix: Matrix, oversampling: int, rng: np.random.Generator) -> None:
        self.matrix, self.oversampling, self.rng = matrix, oversampling, rng
        self.error = math.inf
        """An upper estimate of the factors' absolute error."""
        # With B = A^H or A as `_adjoint` says, B basis = image triangle. The image has further
        # columns, from the probes.
        self._basis: Array = np.zeros((matrix.shape[0], 0), matrix.dtype)
        self._image: Array = np.zeros((matrix.shape[1], 0), matrix.dtype)
        self._triangle: Array = np.zeros((0, 0), matrix.dtype)
        self._adjoint = True

    @property
    def rank(self) -> int:
        return int(self._basis.shape[1])

    def start_from(self, guess: LowRank, aim: Aim) -> None:
        width = self._schedule(aim).padded(aim.rank) if aim.rank else guess.rank
        self._image = np.array(guess.svd(copy=False)[2][:width].conj().T, order="F")

    def advance(self, aim: Aim) -> None:
        """Take passes until the aim is reached, or cannot be."""
        schedule = self._schedule(aim)
        wanted: int | None = self._image.shape[1] or schedule.grown(0)
        errors: list[float] = []
        while wanted is not None:
            width = min(wanted, self._image.shape[1], aim.max_rank)
            # Draw enough probes now to widen the basis in the next pass, if that is likely.
            values = self._pass(width, max(wanted - width, Aim.PROBES), aim.max_rank)
            norm = math.hypot(linalg.norm(values), self.error)
            errors.append(self.error)
            relative = self.error / norm if norm else None
            hooks.notify(hooks.Progress(stage="subspace iteration", rank=width, error=relative))
            if self.error <= aim.needed(norm, values) or aim.stalled_by_rounding(errors, norm):
                return
            wanted = schedule.next_width(width, values, self.error)

    def result(self, aim: Aim) -> LowRank:
        u, values, vh = linalg.svd(self._triangle)
        image = linalg.multiply(self._image[:, : self.rank], u)
        basis = linalg.multiply(self._basis, vh.conj().T)
        left, right = (basis, image) if self._adjoint else (image, basis)
        return aim.truncate(LowRank.from_svd(left, values, right.conj().T), self.error)

    def _schedule(self, aim: Aim) -> Schedule:
        return Schedule(aim, self.oversampling, _GROWTH)

    def _pass(self, width: int, probes: int, max_rank: int) -> Array:
        """One product with the leading `width` columns of the image. Returns singular values."""
        size, dtype = len(self._image), self._image.dtype
        vectors = np.empty((size, width + probes), dtype, order="F")
        vectors[:, :width] = self._image[:, :width]
        self._basis, self._adjoint = vectors[:, :width], not self._adjoint
        del self._image
        gaussian = vectors[:, width:]
        gaussian[...] = self.rng.standard_normal((probes, size), np.finfo(dtype).dtype).T
        linalg.subtract_product(
            gaussian, self._basis, linalg.adjoint_multiply(self._basis, gaussian)
        )
        product = (self.matrix.rmatmat if self._adjoint else self.matrix.matmat)(vectors)

        linalg.require_representable(linalg.norm(product), product)
        self.error = linalg.upper_estimate(linalg.column_norms(product[:, width:]))
        self._image, triangle = linalg.tall_qr(product[:, :max_rank], overwrite=True)
        self._triangle = triangle[:width, :width]
        return linalg.singular_values(self._triangle) if width else np.zeros(0)
