"""The normal equations of several factors' effects.

The largest factor's block is diagonal, and is eliminated exactly. Conjugate gradients solve the
Schur complement that is left, for all columns at once.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from sublinalg import hooks, threads
from sublinalg.protocols import Array
from sublinalg_products import sparse_gram_product
from sublinalg_regression._effects import loops
from sublinalg_regression._effects.laplacian import Laplacian
from sublinalg_regression._problem.basics import DOUBLE_EPS, ratio
from sublinalg_regression._problem.rows import SHARES

FLOOR = 500 * DOUBLE_EPS  # of a column's norm; below it, the rounding of long sums takes over
_TRIAL_STEPS, _TRIAL_GAIN = 8, 100  # a slower pace needs over 50 steps, which repays a Laplacian
_FEW_LEVELS = 32  # each adds a step at most, and as a rule none
_MOST_STEPS = 5000
_PROBE_GAIN = 1e-10  # it then shows any eigenvalue that is not far below that


class Schur:
    """`codes` numbers the levels in one run, largest factor first, and `ends` cuts that run."""

    def __init__(self, codes: Array, ends: Array, weights: Array, rng: np.random.Generator) -> None:
        self._rng, self._first, self._laplacians = rng, int(ends[1]), list[Any]()
        self._spans = [slice(a - ends[1], b - ends[1]) for a, b in itertools.pairwise(ends[1:])]
        each = [np.bincount(x, weights if len(weights) else None, ends[-1]) for x in codes]
        self.totals: Array = np.sum(each, axis=0)
        """The weight of each level."""
        self._inverse = ratio(np.sign(self.totals), self.totals)[:, None]
        self.least = 1.0
        """The least eigenvalue that the preconditioned equations have shown, other than 0."""
        self.steps, self._is_probed = 0, False
        if len(codes) == 1:
            return
        tables: dict[int, Any] = {}
        threads.run_all(
            lambda i: tables.update({i: _crossed(codes, ends, weights, i)}),
            range(len(codes) - 1),
            threads.available(),
        )
        self._scaled = tables.pop(0)
        self._scaled.data *= np.repeat(self._roots[:, 0], np.diff(self._scaled.indptr))
        self._tables = [tables[i] for i in sorted(tables)]
        size = len(self.totals) - self._first
        self._rest: Any = scipy.sparse.diags_array(self.totals[self._first :], dtype=float).tocsr()
        if self._tables:
            last = scipy.sparse.csr_array((self._spans[-1].stop - self._spans[-1].start, size))
            upper = scipy.sparse.vstack([*self._tables, last], format="csr")
            self._rest = self._rest + upper + upper.T
        count = min(max(self._scaled.nnz // max(8 * size, 2**17), 1), SHARES)
        cuts = np.searchsorted(
            self._scaled.indptr, np.linspace(0, self._scaled.nnz, count + 1)[1:-1]
        )
        self._runs = list(itertools.starmap(slice, itertools.pairwise([0, *cuts, self._first])))

    @property
    def _roots(self) -> Array:
        return np.sqrt(self._inverse[: self._first])

    def solve(self, sums: Array, norms: Array) -> Array:
        """The effects that have these `sums` in each level, for columns of these `norms`."""
        effects = sums * self._inverse
        if self._spans:
            rest = effects[self._first :] = self._iterate(self._reduced(sums), FLOOR * norms)
            effects[: self._first] -= self._roots * (self._scaled @ rest)
        return effects

    def distances(self, sums: Array) -> tuple[Array, Array]:
        """For columns with these sums: what the iteration sees of the effects that are left in
        them, and the most that those can be."""
        exact = np.einsum("ij,ij->j", *(sums[: self._first] * self._roots,) * 2)
        if not self._spans:
            return np.sqrt(exact), np.sqrt(exact)
        left = self._reduced(sums)
        seen = np.abs(np.einsum("ij,ij->j", left, self._preconditioned(left)))
        return np.sqrt(exact + seen), np.sqrt(exact + seen / self.least)

    def _reduced(self, sums: Array) -> Array:
        return np.asarray(
            sums[self._first :] - self._scaled.T @ (self._roots * sums[: self._first])
        )

    def _product(self, x: Array) -> Array:
        return np.asarray(self._rest @ x - sparse_gram_product(self._scaled, x, self._runs)[0])

    def _preconditioned(self, left: Array) -> Array:
        """By the sum of the solutions for pairs of large factors, and elsewhere by the diagonal."""
        x = left * self._inverse[self._first :]
        for down, across, _ in self._laplacians:
            if down is None:
                x[across] = 0
        for down, across, laplacian in self._laplacians:
            first, second = laplacian.solve(down and left[down], left[across])
            x[across] += second
            if down:
                x[down] += first
        return np.asarray(x)

    def _strengthen(self) -> None:
        """The largest of the other factors gets a Laplacian even if it has few levels."""
        large = [x for i, x in enumerate(self._spans) if not i or x.stop - x.start > _FEW_LEVELS]
        pairs: list[tuple[int | None, slice]] = [(None, span) for span in large]
        pairs += [(i, large[j]) for i, j in itertools.combinations(range(len(large)), 2)]
        streams, found = self._rng.spawn(len(pairs)), {}

        def factor(i: int) -> None:
            down, across = pairs[i]
            table = (self._scaled if down is None else self._tables[down])[:, across]
            if down is None:
                table.data *= np.repeat(np.sqrt(self.totals[: self._first]), np.diff(table.indptr))
            found[i] = None if down is None else large[down], across, Laplacian(table, streams[i])

        threads.run_all(factor, range(len(pairs)), threads.available())
        self._laplacians, self.least = [found[i] for i in sorted(found)], 1.0
        self._is_probed = False

    def _iterate(self, sides: Array, levels: Array) -> Array:
        """The first time, random effects go along, lest the data hide a slow direction."""
        count, totals = sides.shape[1], self.totals[self._first :, None]
        left = sides.copy()
        if not self._is_probed:
            draws = self._rng.standard_normal(totals.shape) * np.sqrt(self._inverse[self._first :])
            left = np.hstack([left, self._product(draws)])
        x, direction = np.zeros_like(left), self._preconditioned(left)
        start = sizes = np.einsum("ij,ij->j", left, direction)
        targets = np.append(
            levels**2, np.maximum(_PROBE_GAIN**2 * sizes[count:], FLOOR**2 * len(left))
        )
        history, is_active = list[tuple[Array, Array]](), sizes > targets
        while is_active.any() and self.steps < _MOST_STEPS:
            is_slow = (is_active & (sizes * _TRIAL_GAIN**2 > start)).any()
            if len(history) >= _TRIAL_STEPS * (1 if is_slow else 8) and not self._laplacians:
                self._strengthen()
                return np.asarray(x[:, :count] + self._iterate(left[:, :count], levels))
            image = self._product(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            # Effects that cancel each other in every row are no direction to follow.
            is_active &= curvature > FLOOR * np.einsum("ij,ij->j", direction, totals * direction)
            lengths = ratio(sizes * is_active, curvature)
            x += lengths * direction
            left -= lengths * image
            step, before = self._preconditioned(left), sizes
            sizes = np.einsum("ij,ij->j", left, step)
            turns = ratio(sizes * is_active, before)
            direction = step + turns * direction
            history.append((lengths, turns))
            is_active &= sizes > targets
            self.steps += 1
            error = math.sqrt(abs(ratio(sizes, start).max()))
            hooks.notify(hooks.Progress(stage="absorbing", error=error))
        self._is_probed = True
        for lengths, turns in np.transpose(history, (2, 1, 0)) if history else ():
            self.least = min(
                self.least, _least_ritz_value(lengths[lengths > 0], turns[lengths > 0])
            )
        return x[:, :count]


def _least_ritz_value(lengths: Array, turns: Array) -> float:
    """Of the Lanczos matrix that the steps of conjugate gradients define."""
    if len(lengths) < 2:
        return float(1 / lengths.max(initial=1))
    diagonal = 1 / lengths + np.append(0, turns[:-1] / lengths[:-1])
    beside = np.sqrt(np.abs(turns[:-1])) / lengths[:-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    return max(float(values[0]), DOUBLE_EPS)


def _crossed(codes: Array, ends: Array, weights: Array, factor: int) -> Any:
    """The weight that each level of this factor shares with each level of the later ones."""
    down = codes[factor] - np.int32(ends[factor]) if factor else codes[0]
    later = codes[factor + 1 :]
    height, kind = ends[factor + 1] - ends[factor], np.int32 if later.size < 2**31 else np.int64
    starts = np.append(0, np.cumsum(np.bincount(down, minlength=height))).astype(kind)
    room = min(later.size, int(height) * int(ends[-1] - ends[factor + 1]))
    cols, totals = np.empty(room, kind), np.empty(room)
    out = cols, totals, np.empty(len(down), kind), np.full(ends[-1], -1, kind)
    count = loops.crossed(down, later, weights, starts, out)
    np.subtract(cols[:count], ends[1], out=cols[:count], casting="same_kind")
    return scipy.sparse.csr_array(
        (totals[:count], cols[:count], starts), (height, ends[-1] - ends[1])
    )
