"""The default policy for the leading singular values: skip entries if it pays, or take passes."""

import contextlib
import itertools
import math
from typing import Any

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, as_matrix, linalg, passes
from sublinalg.protocols import Array, Goal
from sublinalg_adaptive._aim import LEAST_PROGRESS, Aim
from sublinalg_adaptive._cross import AdaptiveCross, Cross
from sublinalg_adaptive._gram import GRAM_NOISE, GramSolver, gram_fits
from sublinalg_adaptive._lanczos import LanczosSolver
from sublinalg_adaptive._leading import Solver, leading_vectors, projection
from sublinalg_adaptive._repair import CROSS_REPAIRS_BEFORE_PASSES, MOST_REPAIRS, worth_repairing
from sublinalg_adaptive._sampled_spectrum import SampledSpectrum
from sublinalg_adaptive._storage import (
    by_products,
    dense_svd,
    fits,
    is_streamed,
    is_tiny,
    most_cross_reads,
)
from sublinalg_adaptive._stream import Stream

# A Gram matrix of side n takes n flops an entry. Lanczos on an array was measured at about as long
# as these many, and these many more for each value, on real spectra.
_LANCZOS_FLOPS, _LANCZOS_FLOPS_PER_VALUE = 400, 24
# Where passes are dear, the ten or so that it saves pay for this side. A cluster has to send one
# Gram matrix for each band.
_LARGEST_STREAMED_GRAM, _LARGEST_SENT_GRAM = 4096, 2048
_SINGLE_FROM = 2**30  # flops; for less, converting and testing cost what single precision saves
_USUAL_GAP = 0.2  # on real spectra, from the last wanted square to the first that is not kept
_FLOOR_MARGIN = 8  # below the check's rounding level, so that the next check agrees


def to_values(matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
    """The `goal.rank` leading singular triplets."""
    aim = attrs.evolve(Aim.of(goal, matrix), tol=None, value_tol=goal.value_tol)
    policy = _Policy(matrix, goal, aim, rng)
    result = policy.shortcut()
    return policy.by_passes() if result is None else result


def solver_for(
    matrix: Matrix, goal: Goal, rng: np.random.Generator, spectrum: SampledSpectrum | None = None
) -> Solver:
    if not _gram_suits(matrix, goal):
        return LanczosSolver(matrix, goal, rng)
    assert goal.rank is not None
    assert goal.value_tol is not None
    large = matrix.traits.held and math.prod(matrix.shape) * min(matrix.shape) > _SINGLE_FROM
    spread = spectrum.spread(goal.rank) if large and spectrum else 0.0
    noise = GRAM_NOISE * float(np.finfo(np.float32).eps)
    single = noise**2 <= goal.value_tol * _USUAL_GAP * spread**4
    return GramSolver(matrix, goal, rng, single)


def _gram_suits(matrix: Matrix, goal: Goal) -> bool:
    short, long = sorted(matrix.shape)
    # It is iterated on in turn, which for a square matrix takes half as long as Lanczos does.
    saved = 1 - short / (2 * long)
    largest = saved * (_LANCZOS_FLOPS + _LANCZOS_FLOPS_PER_VALUE * (goal.rank or 0))
    if matrix.traits.remote:
        largest = _LARGEST_SENT_GRAM
    elif not matrix.traits.resident:
        largest = max(largest, _LARGEST_STREAMED_GRAM)
    return short <= largest and passes.has_bands(matrix) and gram_fits(matrix, goal)


class _Policy:
    def __init__(self, matrix: Matrix, goal: Goal, aim: Aim, rng: np.random.Generator) -> None:
        assert goal.rank is not None
        assert goal.value_tol is not None
        self.matrix, self.goal, self.aim, self.rng = matrix, goal, aim, rng
        self.rank, self.value_tol = goal.rank, goal.value_tol
        self.spectrum: SampledSpectrum | None = None
        self.begun: itertools.chain[tuple[slice, Array]] | None = None

    @property
    def skipping(self) -> bool:
        return self.matrix.entries_read < self.goal.most_sampled

    def shortcut(self) -> LowRank | None:
        """The result of a method that needs a fast decay, if there is one and the check agrees."""
        matrix = self.matrix
        if by_products(matrix):
            return None
        gram = matrix.traits.stored and not self.skipping and _gram_suits(matrix, self.goal)
        if gram or is_streamed(matrix, self.aim):
            return self._by_stream()
        if is_tiny(matrix, self.aim):
            return self._accepted(dense_svd(matrix, self.aim))
        if not self.skipping:
            self.spectrum = SampledSpectrum.at(matrix, self.rank, self.rng)
            if not (self.spectrum and self.spectrum.falls_fast(self.rank, self.value_tol)):
                return None
        return self._by_cross()

    def by_passes(self) -> LowRank:
        matrix, goal = self.matrix, self.goal
        streams = matrix.traits.stored and _gram_suits(matrix, goal)
        dear = not (matrix.traits.resident or by_products(matrix))
        if dear and not streams and fits(matrix, goal):
            matrix = as_matrix(matrix.to_dense())
        solver = solver_for(matrix, goal, self.rng, self.spectrum)
        if isinstance(solver, GramSolver) and self.begun is not None:
            solver.begun = (band for _, band in self.begun)
        leading = leading_vectors(matrix, goal, solver, self.rng)
        # For an array, the two passes that remain far outweigh the work for BLAS between them.
        with passes.iterating(matrix) if matrix.traits.held else contextlib.nullcontext():
            result = leading.triplets(matrix)
            if goal.check is None or leading.stalled or (estimate := goal.check(result)).values_met:
                return result
        # Single precision was too rough after all, or values lie below what passed for rounding.
        floor = estimate.value_floor / _FLOOR_MARGIN
        return leading_vectors(matrix, goal, solver, self.rng, floor=floor).triplets(matrix)

    def _by_stream(self) -> LowRank | None:
        """The first part of a pass decides what the pass is for."""
        matrix, banded = self.matrix, passes.has_bands(self.matrix)
        pieces = passes.bands(matrix) if banded else matrix.tiles()
        first: Any = next(pieces)
        spectrum = SampledSpectrum.into(first[-1], self.rank, self.rng)
        whole: itertools.chain[Any] = itertools.chain([first], pieces)
        fast = spectrum.falls_fast(self.rank, self.value_tol) if spectrum else None
        if not fast and (fast is not None or _gram_suits(matrix, self.goal)):
            self.begun = whole if banded else None
            return None
        tiles = (_as_tile(matrix, *band) for band in whole) if banded else whole
        stream = Stream(matrix, tiles, self.aim, self.rng)
        result = None
        if self._is_close(stream):
            result = self._accepted(stream.result(self.aim).found_by(stream.name))
        return self._projected(stream) if result is None else result

    def _by_cross(self) -> LowRank | None:
        matrix, goal = self.matrix, self.goal
        aim = self.aim
        most_reads = most_cross_reads(matrix) if matrix.traits.stored else math.inf
        asked = self.skipping and goal.sampled_value_tol == self.value_tol
        if self.skipping:
            # The default of a sampled check is met as a rule, and is left to repair where not.
            aim = attrs.evolve(aim, value_tol=self.value_tol if asked else None)
            most_reads = min(most_reads, goal.most_sampled)
        cross = Cross(matrix, aim, AdaptiveCross().block_size, self.rng)
        while True:
            cross.advance(aim, stop_if_slow=not self.skipping, most_reads=most_reads)
            gaining = asked and self._lengthen(cross, aim, most_reads)
            if not (self.skipping or self._is_close(cross)):
                return self._projected(cross)
            result = cross.result(aim).found_by(cross.name)
            if goal.check is None:
                return result
            estimate = goal.check(result)
            surprised = worth_repairing(result, estimate, cross, aim)
            most = MOST_REPAIRS if self.skipping else CROSS_REPAIRS_BEFORE_PASSES
            short = self.skipping and (cross.reached or gaining) and not estimate.values_met
            if aim.misses >= most or not (surprised or short):
                if self.skipping or (estimate.values_met and not surprised):
                    return result
                return None if surprised else self._projected(cross)
            aim = aim.tightened()
            cross.repair(aim, estimate)

    def _lengthen(self, cross: Cross, aim: Aim, most_reads: float) -> bool:
        """Double a cross's terms while that halves its error. Returns whether that still falls."""
        before = math.inf
        while self.skipping and not cross.reached and cross.error < before / 2:
            before, cross.limit = cross.error, min(2 * cross.limit, aim.max_rank)
            cross.advance(aim, most_reads=most_reads)
        return cross.error < LEAST_PROGRESS * before

    def _is_close(self, method: Cross | Stream, share: float | None = None) -> bool:
        """Whether its error is within this `share` of the last value, by default `value_tol`."""
        values = method.wide().svd(copy=False)[1]
        enough = (share or self.value_tol) * self.aim.last_value(values)
        return method.error <= Aim.SAMPLE_MARGIN * enough or self.aim.is_rounding(
            method.error, linalg.norm(values)
        )

    def _projected(self, method: Cross | Stream) -> LowRank | None:
        """One pass squares the effect of the method's error on the values."""
        if method.rank == 0 or not self._is_close(method, math.sqrt(self.value_tol)):
            return None
        u, _, vh = method.wide().svd(copy=False)
        vectors = (u if len(u) < vh.shape[1] else vh.T).conj()
        result = self.aim.truncate(projection(self.matrix, vectors), method.error)
        return self._accepted(result.found_by(method.name))

    def _accepted(self, result: LowRank) -> LowRank | None:
        return result if self.goal.check is None or self.goal.check(result).values_met else None


def _as_tile(matrix: Matrix, span: slice, band: Array) -> tuple[slice, slice, Array]:
    whole = slice(0, band.shape[1])
    return (whole, span, band.T) if passes.is_wide(matrix) else (span, whole, band)
