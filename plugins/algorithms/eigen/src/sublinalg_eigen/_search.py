"""The search for the wanted eigenpairs, by SVDs of the matrix or of a shift of it."""

import itertools
import math
from typing import Any

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, linalg, remote
from sublinalg.protocols import default_value_tol
from sublinalg.tasks import Check, Solved, solve_low_rank
from sublinalg_eigen._pairs import Pairs
from sublinalg_eigen._symmetry import not_hermitian, shifted

_SHIFT_MARGIN = 1.01  # so that a rough least value leaves none negative
_FALLS_FAST = 1e-2  # the last value over the first, below which more terms are cheaper than a shift
_MOST_DOUBLINGS = 2  # four times the terms cost about what the shifted iteration does
_MOST_TIGHTENINGS = 3  # each learns how much the shift magnifies errors; a third seldom moves it


@attrs.frozen(eq=False)
class Attempt:
    """An SVD of A plus `shift` times the identity, and as many of A's pairs."""

    solved: Solved
    pairs: Pairs
    shift: float

    @property
    def by_pass(self) -> bool:
        """Whether the pairs come from a product with all of A."""
        return self.pairs.image is not None

    @property
    def eps(self) -> float:
        return float(np.finfo(self.pairs.basis.dtype).eps)

    def magnification(self) -> float:
        """Of a relative error, in taking the shift off. A value that is rounding counts as that."""
        values = self.pairs.values
        moved = values + self.shift
        return float((moved / np.maximum(np.abs(values), self.eps * moved.max())).max())

    def disagreement(self) -> float:
        """How far a modulus is from the nearest singular value, beyond rounding and relatively."""
        moduli = np.abs(self.pairs.values)
        values = self.solved.approximation.svd(copy=False)[1].astype(float)
        if not (len(values) and moduli.any()):
            return 0.0
        rounding, moduli = linalg.Rounding.USUAL * self.eps * values[0], moduli[moduli > 0]
        return float(((np.abs(moduli[:, None] - values).min(axis=1) - rounding) / moduli).max())

    def value_error(self, of_singular_values: float) -> float:
        if self.shift:
            return min(of_singular_values * self.magnification(), 1.0)
        return of_singular_values + (0 if self.by_pass else max(self.disagreement(), 0))


@attrs.frozen(kw_only=True, eq=False)
class Search:
    matrix: Matrix
    algorithm: Any
    check: Check | None
    rng: np.random.Generator
    tol: float | None
    value_tol: float | None
    memory: int | None
    affords_pass: bool

    def attempt(self, rank: int | None, value_tol: float | None, shift: float = 0.0) -> Attempt:
        matrix, check = self.matrix, self.check
        goal: dict[str, Any] = {"rank": rank, "tol": self.tol, "value_tol": value_tol}
        view = shifted(matrix, shift)
        solved = solve_low_rank(view, self.algorithm, check, self.rng, memory=self.memory, **goal)
        estimate, found = solved.estimate, solved.approximation
        found = found.gather() if isinstance(found, remote.RemoteLowRank) else found
        by_pass = self.affords_pass or shift or (check is not None and not check.samples)
        pairs = Pairs.by_pass(matrix, found) if by_pass else Pairs.of_factors(found)
        norm = linalg.norm(found.svd(copy=False)[1])
        # The approximation of a Hermitian matrix is as near its own adjoint as it is to the matrix.
        allowed = math.inf if estimate is None else 10 * estimate.error * (estimate.norm or norm)
        if pairs.skew > max(allowed, np.finfo(matrix.dtype).eps ** 0.4 * norm):
            raise not_hermitian("it and its adjoint", pairs.skew / norm)
        return Attempt(solved, self._leading(pairs, found.rank, by_value=bool(shift)), shift)

    def to_rank(self, found: Attempt, rank: int, *, by_value: bool) -> Attempt:
        """From a first attempt to the `rank` pairs that were asked for."""
        n, width = self.matrix.shape[0], rank
        for doubling in itertools.count():
            values = found.pairs.values
            if len(values) < width or width == n:  # all others are 0, to rounding
                pairs = found.pairs.with_null_vectors(rank, self.matrix, self.rng)
                return attrs.evolve(found, pairs=self._leading(pairs, rank, by_value=by_value))
            if not by_value:
                return found
            if np.count_nonzero(values > 0) >= rank:
                return attrs.evolve(found, pairs=found.pairs.largest(rank))
            falls = abs(values[-1]) < _FALLS_FAST * abs(values[0]) or not found.by_pass
            is_costly = self.matrix.ledger and not found.by_pass  # a shift would take every entry
            if (doubling >= _MOST_DOUBLINGS and not is_costly) or not falls:
                break
            width = min(2 * width + 8, n)
            found = self.attempt(width, self.value_tol)
        return self._by_shift(rank, -_SHIFT_MARGIN * float(found.pairs.values.min()))

    def error_of(self, found: Attempt, vectors: Any) -> float:
        """The Frobenius error of these pairs, by the check."""
        check, values, estimate = self.check, found.pairs.values, found.solved.estimate
        assert check is not None
        assert estimate is not None
        if found.by_pass and not found.shift and len(values) >= found.solved.approximation.rank:
            return estimate.error  # they hold at least as much of A as the SVD does
        order = np.argsort(-np.abs(values))
        signs = np.where(values < 0, -1, 1).astype(vectors.dtype)
        product = LowRank.from_svd(
            (vectors * signs)[:, order], np.abs(values)[order], vectors[:, order].conj().T
        )
        return float(check.estimate(shifted(self.matrix, 0.0), product, self.tol).error)

    def _leading(self, pairs: Pairs, count: int, *, by_value: bool) -> Pairs:
        return pairs.largest(count) if by_value else pairs.strongest(count, self.value_tol)

    def _by_shift(self, rank: int, shift: float) -> Attempt:
        """With no value negative, the largest lead. Errors are relative to the shifted values."""
        aim = self.value_tol or default_value_tol(self.matrix.dtype)
        is_led = self.value_tol or getattr(self.algorithm, "leading_values", False)
        tol = aim / 4 if is_led else None
        for _ in range(_MOST_TIGHTENINGS):
            found = self.attempt(rank, tol, shift)
            needed = max(aim / found.magnification(), found.eps)
            if tol is None or tol <= needed:
                break
            tol = needed / 2
        return found
