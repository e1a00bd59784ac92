"""Blocked, rank-adaptive cross approximation."""

import math
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, hooks, linalg, options
from sublinalg.protocols import Array, ErrorEstimate, Goal
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive._factor import Entries, Factor
from sublinalg_adaptive._probe import Probe
from sublinalg_adaptive._survey import Survey, solve_both_sides

# A probe goes blind where its own pivots fell, so it is replaced after this many steps.
_MOST_STEPS_PER_PROBE = 3
_FAST_DECAY = 3  # a step or a round that divides the error by less shows a slow decay
_CHEAP_SHARE = 1 / 16  # of the matrix's side: below this rank, a cross is far cheaper than a pass
_MOST_REFIT_GAIN = 5  # a refit divides the error by 2 to 3 as a rule, and hardly by more than this
_MOST_SKEW = 1e-9  # a bound on the singular vectors' loss of orthogonality, which is near 1e-13


@attrs.frozen(kw_only=True)
class AdaptiveCross:
    """Blocked cross approximation that finds the rank itself, from a few rows and columns.

    This is Gaussian elimination, stopped early. A probe of `block_size` random rows of the
    residual points to columns; those columns of the residual point to rows; the cross of both
    joins the factors. Probes alternate between rows and columns. Near the end the core between
    the factors is refitted to a random submatrix by least squares, and the elimination stops once
    a fresh probe and that submatrix put the error well below the goal. The factors are then
    recompressed to an SVD and truncated. Where `rank` is set, it takes at most
    3 rank + 2 `block_size` terms.

    Reads about (k + 2 `block_size`) (m + n) entries and takes O((m + n) k^2) flops, for k terms
    before truncation. It misses what no probe touches, such as isolated entries, and where the
    singular values decay slowly it needs k well above the final rank. See Bebendorf (2000) and Liu
    et al. (2020).
    """

    sublinear: ClassVar[bool] = True

    block_size: int = attrs.field(default=16, validator=options.integer(4))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        aim = Aim.of(goal, matrix)
        cross = Cross(matrix, aim, self.block_size, rng)
        cross.advance(aim)
        return cross.result(aim)


class Cross:
    """A cross approximation under way, which can be resumed after a check."""

    name = "adaptive-cross"

    def __init__(self, matrix: Matrix, aim: Aim, block_size: int, rng: np.random.Generator) -> None:
        self.matrix, self.block_size, self.rng = matrix, block_size, rng
        self._entries = Entries(matrix)
        self.left, self.right = (Factor(self._entries, axis, aim.max_rank) for axis in (0, 1))
        self.limit = min(aim.max_rank, 3 * aim.rank + 2 * block_size if aim.rank else aim.max_rank)
        self._error = math.inf
        self.reached = False
        """Whether the error is as small as the aim needs."""
        self._norm = 0.0
        self._survey: Survey | None = None
        self._values: Array = np.zeros(0)  # between calls, the factors hold singular vectors

    @property
    def rank(self) -> int:
        return len(self.left.pivots)

    @property
    def error(self) -> float:
        """The latest fresh estimate of the absolute error before truncation."""
        return self._error / self._entries.scale

    def advance(
        self, aim: Aim, *, stop_if_slow: bool = False, most_reads: float = math.inf
    ) -> None:
        """Add terms until the aim is reached, or cannot be, or the matrix counts `most_reads`."""
        while True:
            self._interpolate_again()
            self._recompress(self._eliminate(aim, stop_if_slow, most_reads))
            # Elimination went by a rough norm and spectrum; the exact ones may ask for more.
            self._norm = math.hypot(linalg.norm(self._values), self._error)
            if not self.reached or self._error <= 1.3 * aim.needed(self._norm, self._values):
                return
            aim = aim.tightened()

    def repair(self, aim: Aim, estimate: ErrorEstimate) -> None:
        """Take pivots where a check found a large residual. `advance` follows."""
        needed = aim.needed(self._norm, self._values)
        self._interpolate_again()
        rank_before = self.rank
        for along, across, suspects in (
            (self.right, self.left, estimate.rows),
            (self.left, self.right, estimate.cols),
        ):
            for start in range(0, len(suspects), self.block_size):
                indices = np.asarray(suspects[start : start + self.block_size])
                probe = Probe(along, across, indices, np.ones(len(indices)))
                if start and probe.error < needed:
                    break
                probe.step(needed, aim.max_rank - self.rank)
        self.limit = min(self.limit + self.rank - rank_before, aim.max_rank)

    def wide(self) -> LowRank:
        """The untruncated factors. They share their storage with this object."""
        return LowRank.from_svd(
            self.left.array, self._values / self._entries.scale, self.right.array.T
        )

    def result(self, aim: Aim) -> LowRank:
        return aim.truncate(self.wide(), Aim.SAMPLE_MARGIN * self.error)

    def _eliminate(self, aim: Aim, stop_if_slow: bool, most_reads: float) -> Array | None:
        """Add terms, a fresh probe to a round. Returns the refit's correction, if it helps."""
        along, across = self.right, self.left
        errors: list[float] = []
        other_side_passed, idle_rounds = False, 0
        while True:
            probe = self._fresh_probe(along, across)
            errors.append(probe.error)
            slow = self._is_slow(errors) and self.rank >= _CHEAP_SHARE * min(self.matrix.shape)
            stuck = (
                self.rank >= self.limit
                or idle_rounds >= 3
                or aim.stalled_by_rounding(errors, self._norm)
                or (stop_if_slow and slow)
                or self.matrix.entries_read >= most_reads
            )
            needed, correction = self._assess(probe, aim, final=stuck)
            self.reached = self._error <= needed
            if stuck or (self.reached and other_side_passed) or self._on_plateau(aim, errors):
                return correction

            rank_before = self.rank
            if not self.reached:
                if probe.error <= needed and self._survey:  # only the submatrix saw the error
                    worst = self._survey.worst_cols[: self.block_size]
                    probe = Probe(self.left, self.right, worst, np.ones(len(worst)))
                    self._survey = None
                self._follow(probe, min(needed, probe.error / _FAST_DECAY))
            other_side_passed = self.reached or probe.error <= _MOST_REFIT_GAIN * needed
            idle_rounds = 0 if self.rank > rank_before else idle_rounds + 1
            along, across = across, along
            del probe

    def _fresh_probe(self, along: Factor, across: Factor) -> Probe:
        # The newest terms show where the residual was last, and so where it is likely to be.
        guide = across.array[:, -4:]
        indices, weights = linalg.stratified_sample(
            across.size, self.block_size, self.rng, exclude=across.pivots, guide=guide
        )
        probe = Probe(along, across, indices, weights)
        if self._norm == 0 == self.rank and self._entries.magnify_if_tiny(probe.matrix_norm):
            probe = Probe(along, across, indices, weights)
        self._norm = max(self._norm, probe.matrix_norm)
        return probe

    def _assess(self, probe: Probe, aim: Aim, *, final: bool) -> tuple[float, Array | None]:
        """Estimate the error. Returns the error needed, and the refit's correction if it helps."""
        self._error, correction = probe.error, None
        survey = self._survey
        values = survey.values if survey else np.zeros(0)
        in_reach = probe.error <= _MOST_REFIT_GAIN * aim.needed(self._norm, values)
        # Short of that, a survey's spectrum may still show that less is needed. Its cost grows
        # as the cube of the rank, so such surveys are spaced geometrically.
        informative = self.rank > 1.2 * (survey.rank if survey else 0) and (
            self.rank > (aim.rank or math.inf)
            or probe.error <= _MOST_REFIT_GAIN * (aim.tol or 0) * self._norm
        )
        if final or in_reach or informative:
            if survey is None or survey.rank != self.rank:
                survey = self._survey = Survey(self.left, self.right, self.rng)
            values = survey.values
            self._error = max(probe.error, survey.unfitted_error)
            refitted = probe.error_after(
                survey.correction if probe.along is self.left else survey.correction.T
            )
            if max(refitted, survey.error) < self._error:
                self._error, correction = max(refitted, survey.error), survey.correction
        relative = self._error / self._norm if self._norm else None
        hooks.notify(hooks.Progress(stage="cross approximation", rank=self.rank, error=relative))
        return aim.needed(self._norm, values), correction

    def _follow(self, probe: Probe, target: float) -> None:
        for step in range(_MOST_STEPS_PER_PROBE):
            before = probe.error
            if before <= target or not probe.step(target, self.limit - self.rank):
                break
            if step and self._is_slow([before, probe.error]):
                break
        self._norm = max(self._norm, probe.matrix_norm)

    @staticmethod
    def _is_slow(errors: list[float]) -> bool:
        return len(errors) > 1 and errors[-1] * _FAST_DECAY > errors[-2]

    def _on_plateau(self, aim: Aim, errors: list[float]) -> bool:
        """Whether a few terms meet `tol`, above a floor of noise that more would only chase."""
        if not (self._survey and self._survey.rank == self.rank and self._is_slow(errors)):
            return False
        values, error = self._survey.values, Aim.SAMPLE_MARGIN * self._error
        met = aim.slack(values, error) is not None
        return met and self.rank >= 6 * aim.kept(values, error) + 2 * self.block_size

    def _recompress(self, correction: Array | None) -> None:
        left, right = self.left.array, self.right.array
        u, self._values, vh = linalg.product_svd(
            left,
            right.T,
            core=None if correction is None else correction + np.eye(self.rank, dtype=left.dtype),
            overwrite=True,
            accuracy=min(self._error / self._norm, _MOST_SKEW) if self._norm else 0.0,
        )
        for storage, vectors in ((left, u), (right, vh.T)):
            if not np.may_share_memory(storage, vectors):
                storage[...] = vectors
        self._survey = None

    def _interpolate_again(self) -> None:
        """Undo the refit: elimination needs a residual that vanishes at the pivots."""
        if self._values.size == 0:
            return
        left, right = self.left, self.right
        u, v = left.array[left.pivots], right.array[right.pivots]
        residual = self._entries.block(left.pivots, right.pivots)
        linalg.subtract_product(residual, u * self._values, v.T)
        core = solve_both_sides(u, residual, v) + np.diag(self._values)
        left.array[...] = linalg.multiply(left.array, core)
        self._values = np.zeros(0)
