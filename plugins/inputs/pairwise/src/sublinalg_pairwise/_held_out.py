"""The sampled check of a costly matrix: entries at places that no fit has chosen."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sublinalg import LowRank, Matrix, linalg
from sublinalg.protocols import Array, ErrorEstimate

_PER_LINE = 2  # entries for each row and each column, so that none of them is missed
_RUNS = 10  # of a sweep; they meet a fifth of the parameters 9 times in 10
_ENTRY_SHARE, _RUN_SHARE = 1 / 5, 1 / 3  # of a budget, at most; the fit needs the rest
_RUN_MARGIN = 2.0  # few columns, of uneven errors, more often show too little than too much
_STEEP = 5  # times the mean leverage, which noisy data seldom has
_RUNGS = 40  # of a ladder; for 10,000 rows, each is a quarter beyond the last
_AT_ONCE = 2**20  # numbers of a temporary


def fixed_stream() -> np.random.Generator:
    """Every check of a matrix draws the same places, so that only the first pays for them."""
    return np.random.default_rng(0x5EED)


class Residual(NamedTuple):
    """What the sample shows of E = A - U S V^H."""

    size: float
    """The Frobenius norm of E."""
    shifts: Array
    """The real part of each u^H E v, by which a true singular value is larger, to first order."""
    deviations: Array
    """Their standard errors."""
    values: Array

    def errors(self, margin: float = 1.0) -> Array:
        """The error with the first 0, 1, ... terms. What is cut is known, and only E estimated."""
        scale = max(self.values.max(initial=0), self.size) or 1.0
        values, size = self.values / scale, margin * self.size / scale
        cut, crossed = (
            np.append(np.cumsum(terms[::-1])[::-1], 0)
            for terms in (values**2, values * self.shifts / scale)
        )
        root = np.sqrt(np.maximum(cut + size**2 + 2 * crossed, 0))
        return np.asarray(scale * root.clip(abs(np.sqrt(cut) - size), np.sqrt(cut) + size))


class HeldOut:
    """2 (m + n) scattered entries and the diagonal, or 10 runs of a sweep; fewer on a low budget.

    Near a singularity the error lies in a few entries, where both singular vectors are large. So
    the rows and columns of high leverage are sampled apart, most densely there.

    It cannot see an error that is confined to a few other entries, or to a few other runs.
    """

    def __init__(self, matrix: Matrix) -> None:
        (m, n), ledger, rng = matrix.shape, matrix.ledger, fixed_stream()
        self.shape, budget = (m, n), ledger.account.budget
        self._matrix = matrix
        self.reserve = 0
        """The entries of high leverage in the latest residual. A budget should keep as many."""
        self.margin, self.runs, self.diagonal = linalg.Aim.SAMPLE_MARGIN, np.arange(0), np.arange(0)
        if ledger.source.by_columns:
            count = int(max(min(_RUNS, _RUN_SHARE * budget, _RUN_SHARE * n), 1))
            self.margin, self.runs = _RUN_MARGIN, rng.permutation(n)[:count]
            self.rows, self.cols = np.tile(np.arange(m), count), np.repeat(self.runs, m)
            self.weights = np.full(m * count, n / count)
            self.entries = matrix.block(slice(None), self.runs).ravel("F")
            return
        count = int(max(min(_PER_LINE * (m + n), _ENTRY_SHARE * budget), 1))
        rows, cols = (
            np.concatenate([rng.permutation(size) for _ in range(count // size + 1)])[:count]
            for size in (m, n)
        )
        if m == n and n <= _ENTRY_SHARE * budget:  # a kernel's residual is largest there
            self.diagonal, rows, cols = np.arange(n), rows[rows != cols], cols[rows != cols]
        weights = np.full(len(rows), (m * n - len(self.diagonal)) / max(len(rows), 1))
        self.rows, self.cols = np.append(self.diagonal, rows), np.append(self.diagonal, cols)
        self.weights = np.append(np.ones(len(self.diagonal)), weights)
        self.entries = matrix.blocks(self.rows[:, None], self.cols[:, None]).ravel()

    def missed(self, left: Array, right: Array) -> Array:
        """The entries of `A - left @ right`, those of the diagonal first."""
        missed, step = self.entries.copy(), _AT_ONCE // max(len(right), 1) + 1
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right.T)
        for some in (slice(start, start + step) for start in range(0, len(missed), step)):
            missed[some] -= np.einsum("ij,ij->i", left[self.rows[some]], right[self.cols[some]])
        return missed

    def norm(self, entries: Array) -> float:
        return linalg.norm(np.sqrt(self.weights) * entries)

    def residual(self, u: Array, values: Array, vh: Array) -> Residual:
        missed = self.missed(u * values, vh)
        size = self.norm(missed)
        terms = self.weights * missed / (size or 1)
        drawn = np.abs(terms) ** 2 * (np.arange(len(terms)) >= len(self.diagonal))
        shifts = self._between(u.conj(), terms, vh.conj().T).real
        deviations = np.sqrt(self._between(np.abs(u) ** 2, drawn, np.abs(vh.T) ** 2))
        whole = float(np.hypot(size, self._where_steep(u, values, vh)))
        return Residual(whole, size * shifts, size * deviations, values.astype(float))

    def _where_steep(self, u: Array, values: Array, vh: Array) -> float:
        """The error in the rows and columns of high leverage, as far as the budget allows."""
        ledger, sizes, self.reserve = self._matrix.ledger, [], 0
        down, across = map(_ladder, (u, vh.T))
        for rows, cols in ((down.steep(), across), (down, across.steep())):
            where = rows.lines, cols.lines
            if len(self.runs) or not (count := len(rows.lines) * len(cols.lines)):
                continue
            self.reserve += count
            if ledger.part(*where).missing() <= ledger.account.left:
                missed = self._matrix.block(*where) - (u[rows.lines] * values) @ vh[:, cols.lines]
                sizes.append(linalg.norm(missed * np.sqrt(np.outer(rows.weights, cols.weights))))
        return max(sizes, default=0.0)

    def estimate(self, approximation: LowRank) -> ErrorEstimate:
        parts = [part.svd(copy=False) for part in (approximation, approximation.discarded) if part]
        u, values, vh = zip(*parts, strict=True)
        seen = self.residual(np.hstack(u), np.concatenate(values), np.vstack(vh))
        errors, norm = seen.errors(), self.norm_of_matrix(seen)
        if norm == 0:
            return ErrorEstimate(error=np.inf if seen.size else 0.0)
        error = float(errors[approximation.rank]) / norm
        return ErrorEstimate(error=error, unexplained=seen.size / norm, norm=norm)

    def norm_of_matrix(self, seen: Residual) -> float:
        """From the approximation where that is near, and otherwise from the sample alone."""
        sampled = self.norm(self.entries)
        return float(seen.errors()[0]) if 2 * seen.size <= sampled else sampled

    def _between(self, left: Array, entries: Array, right: Array) -> Any:
        sample = scipy.sparse.csr_array((entries, (self.rows, self.cols)), self.shape)
        return np.einsum("ij,ij->j", left, sample @ right)


class _Ladder(NamedTuple):
    """Rows by falling leverage, in growing steps. Each stands for those up to the next."""

    lines: Array
    weights: Array
    are_steep: Array

    def steep(self) -> "_Ladder":
        return _Ladder(*(part[self.are_steep] for part in self))


def _ladder(vectors: Array) -> _Ladder:
    leverages, m = linalg.column_norms(vectors.T) ** 2, len(vectors)
    ranks = np.unique(np.geomspace(1, m, _RUNGS, endpoint=False).astype(np.intp)) - 1
    lines = np.argsort(-leverages, kind="stable")[ranks]
    return _Ladder(lines, np.diff(ranks, append=m), leverages[lines] > _STEEP * leverages.mean())
