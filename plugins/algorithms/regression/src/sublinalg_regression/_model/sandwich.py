"""Covariances that allow for noise of unequal variance, or that is correlated within clusters.

Each is P M P^H, where M sums the squares of the scores: a row's residual times its regressors.
Those are whitened by P first, so that no condition number is squared. See MacKinnon and White
(1985), and Cameron, Gelbach and Miller (2011).
"""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import AccuracyWarning, InputError, linalg, passes
from sublinalg.protocols import Array
from sublinalg_regression._effects.factors import Factor
from sublinalg_regression._problem.basics import DOUBLE_EPS, Observations
from sublinalg_regression._problem.rows import BAND_ENTRIES, pieces

KINDS = "classical", "HC1", "HC3"
_FEW_CLUSTERS = 30  # with fewer, a test at 5% rejects 8% of true hypotheses or more
_SHARES = 4  # of the rows, for threads; each has sums of its own for all clusters


@attrs.frozen(kw_only=True, eq=False)
class Sandwich:
    kind: str
    """One of `KINDS`, or "clustered"."""
    clusters: Sequence[Factor] = ()
    counts: Sequence[int] = ()
    """Of the clusters that have a weight."""
    nested: int = 0
    """The absorbed degrees of freedom that lie within clusters, and so cost none."""

    @staticmethod
    def clustered(
        clusters: Sequence[Factor], absorbed: Sequence[Factor], rows: Array | slice
    ) -> "Sandwich":
        def count(factor: Factor) -> int:
            return int(np.count_nonzero(np.bincount(factor.codes[rows])))

        counts = list(map(count, clusters))
        fewest, name = min(zip(counts, (one.name for one in clusters), strict=True))
        if fewest < 2:
            raise InputError(
                f"{name!r} has one cluster, which gives no errors. Cluster by another."
            )
        if fewest < _FEW_CLUSTERS:
            warnings.warn(
                f"{name!r} has only {fewest} clusters. With fewer than {_FEW_CLUSTERS}, standard "
                "errors tend to be too small. Read t and p with care.",
                AccuracyWarning,
                stacklevel=2,
            )
        within = (one for one in absorbed if any(one.is_within(x, rows) for x in clusters))
        nested = sum(count(one) - 1 for one in within)
        return Sandwich(kind="clustered", clusters=clusters, counts=counts, nested=nested)

    def middles(
        self, rows: Observations, root: Array, x: Array, scales: Array, used: float
    ) -> Array:
        """M for each target, whose residuals are multiplied by `scales`, in one pass.

        It has a last row and column for the constant. `used` are the model's degrees of freedom.
        """
        groups = (
            [*self.clusters, Factor.joint("", self.clusters)]
            if self.clusters[1:]
            else self.clusters
        )
        sizes, n = [one.size for one in groups], rows.count
        leverages = (
            np.broadcast_to(0.0, rows.counts.shape) if rows.leverages is None else rows.leverages
        )
        band = functools.partial(_of_band, self.kind, root, x, scales, sizes)
        beside = [leverages, rows.counts, *(one.codes for one in groups)]
        height = max(BAND_ENTRIES // 4 // (len(x) + x.size), max(sizes, default=0) // _SHARES, 64)
        if rows.matrix.traits.sparse:  # its products are cheaper than its dense rows
            b = rows.rhs.to_dense()
            spans = pieces(len(b), height)
            parts = (band(rows.matrix.part(s), b[s], *(one[s] for one in beside)) for s in spans)
            *sums, exact = functools.reduce(_added, parts)
        else:
            *sums, exact = passes.reduce_rows(
                rows.matrix,
                band,
                _added,
                rows.rhs,
                *beside,
                entries=1,
                min_rows=height,
                shares=_SHARES,
            )
        if exact:
            warnings.warn(
                f"{exact:,} rows are fitted exactly by terms of their own, whose HC3 errors are "
                "therefore too small. The other errors leave those rows out.",
                AccuracyWarning,
                stacklevel=2,
            )
        if not groups:
            return np.asarray(sums[0] * (n / (n - used) if self.kind == "HC1" else 1))
        squares = [np.array([linalg.adjoint_multiply(s, s).T for s in one]) for one in sums]
        fewest = min(self.counts)
        correction = (n - 1) / (n - used + self.nested) * fewest / (fewest - 1)
        return np.asarray(
            correction * (squares[0] + squares[1] - squares[2] if groups[1:] else squares[0])
        )


def _of_band(
    kind: str,
    root: Array,
    x: Array,
    scales: Array,
    sizes: list[int],
    a: Any,
    b: Array,
    *beside: Array,
) -> list[Any]:
    """The scores' sums in each cluster, or else their Gram matrix; and a count of exact fits."""
    leverages, counts, *codes = beside
    u, residuals, exact = np.column_stack([a @ root, np.sqrt(leverages)]), (b - a @ x) * scales, 0
    if kind == "HC3":
        rest = 1 - np.einsum("ij,ij->i", u, u.conj()).real / counts
        is_exact = rest < math.sqrt(DOUBLE_EPS)
        residuals, exact = (
            residuals / np.where(is_exact, np.inf, rest)[:, None],
            int(is_exact.sum()),
        )
    if not sizes:
        scores = (u.conj() * r[:, None] for r in (residuals / np.sqrt(counts)[:, None]).T)
        return [np.array([s.T @ s.conj() for s in scores]), exact]
    starts, sums = np.arange(len(u) + 1, dtype=np.int32), []
    for own, size in zip(codes, sizes, strict=True):
        adders = (
            scipy.sparse.csc_array((r, own, starts), (size, len(u))) for r in residuals.T.copy()
        )
        sums.append(np.array([adder @ u.conj() for adder in adders]))
    return [*sums, exact]


def _added(first: list[Any], second: list[Any]) -> list[Any]:
    return [one + other for one, other in zip(first, second, strict=True)]
