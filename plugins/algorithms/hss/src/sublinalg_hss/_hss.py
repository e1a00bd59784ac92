"""The default compressor: nested interpolative bases from sampled entries."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import Hierarchical, Matrix, linalg, options
from sublinalg.hierarchy import Request
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg_hss._forecast import top_rank
from sublinalg_hss._leaves import Leaves, read_leaves
from sublinalg_hss._outside import coordinates
from sublinalg_hss._survey import survey
from sublinalg_hss._sweep import Plan, Sweep

_FIRST_WIDTH = 4  # boxes opened at each depth; a sample that fails its test is widened
_REPAIRS = 3  # each compresses anew, so more would cost more than a dense factor
_DENSE_COPIES = 2.1  # the matrix, its factor, and some room to work in
_DENSE_RANK_SHARE = 1 / 12  # of the rows; from such a rank, a dense factorization is quicker
# At so many times the rank that the budget allows, a crude result is given at once.
_HOPELESS, _HOPELESS_RANK = 2, 32
_SUSPECTS, _SUSPECTS_AT_ONCE = 64, 8  # rows that the check names; each is read whole
_MOST_ROWS_TO_READ_WHOLE = 2**14  # 2**28 entries, which take seconds


@attrs.frozen(kw_only=True)
class HSS:
    """An HSS form with nested interpolative bases, from entries alone, to a tolerance.

    From the leaves up, each node's rows are written in terms of a few of them, its skeleton, and
    two siblings' skeletons are their parent's rows; likewise the columns, unless the matrix is
    found to be symmetric or Hermitian. The coefficients are fitted to a sample of the columns
    outside the node, dense nearby and sparse far away, which doubles until a fresh one agrees;
    in two or more dimensions the fresh one holds the nearest neighbours of the node's points.
    Leaves have at most `leaf_size` rows, and are doubled while they do not compress. With
    `repair`, what the check finds wrong joins all samples, up to three times; the last time, a
    matrix of at most 16,384 rows is read whole. With `repair` too, two small nodes foretell the
    ranks. If those would be large, the matrix is kept dense; or if that does not fit, a crude form
    comes at once.

    At rank k it reads O(n (leaf_size + k + log n)) entries, and takes O(k) flops for each. It needs
    blocks between separate groups of points to have low rank, and misses a large entry that joins
    two distant points unless the check sees it. An operator, whose entries are not cheap, costs
    several n products. See Xia et al. (2010) and Martinsson and Rokhlin (2005).
    """

    sublinear: ClassVar[bool] = True

    leaf_size: int = attrs.field(default=64, validator=options.integer(2))
    repair: bool = attrs.field(default=True, validator=options.boolean())

    def remedy(self, request: Request) -> str:
        if not self.repair:
            return "Raise `tol`, or use the default compressor, which repairs its result."
        if request.points is not None:
            return (
                "Large entries join distant points, or the ranks would exceed the memory budget. "
                "Raise `tol` or `memory`. For a kernel in two or three dimensions, `multipole` "
                "suits; for a very smooth one, approximate(algorithm='pivoted-cholesky')."
            )
        return (
            "Repair did not get there. The likely cause is rows that are not ordered by position: "
            "give their `points`, or raise `tol` or `memory`."
        )

    def compress(self, matrix: Matrix, request: Request, rng: np.random.Generator) -> Hierarchical:
        n, places = matrix.shape[0], coordinates(request.points, matrix.shape[0])
        is_hopeless = False
        if self.repair and request.rank is None and matrix.traits.cheap_entries:
            fits = _DENSE_COPIES * n * n <= request.capacity
            enough = n * _DENSE_RANK_SHARE if fits else _HOPELESS * request.affordable_rank(2, [])
            is_hopeless = top_rank(matrix, request, places, enough, rng.spawn(1)[0]) > enough
            if is_hopeless and fits:
                return Hierarchical(np.arange(n), matrix.to_dense()[None], [])
            request = attrs.evolve(request, rank=_HOPELESS_RANK) if is_hopeless else request
        leaves = read_leaves(matrix, request, self.leaf_size)
        if leaves.depth == 0:
            return Hierarchical(request.order, leaves.diagonal, [])
        tol = request.tol or 0.0
        norm, symmetry = survey(matrix, leaves, places, tol, rng)
        nothing = np.zeros(0, np.intp)
        plan = Plan(
            tol=tol,
            norm=norm or 1.0,
            symmetry=symmetry,
            width=_FIRST_WIDTH,
            suspects=(nothing, nothing),
            is_hasty=is_hopeless,
        )
        sweep = Sweep(matrix, request, leaves, places, plan, rng)
        while (larger := _doubled(leaves, request)) and not sweep.leaves_compress():
            leaves = read_leaves(matrix, request, larger)
            sweep = Sweep(matrix, request, leaves, places, plan, rng)
        best = sweep.run()
        if not self.repair or request.check is None or request.tol is None or is_hopeless:
            return best

        attainable = max(tol, linalg.Rounding.UNATTAINABLE * float(np.finfo(matrix.dtype).eps))
        result, seen = best, request.check(best)
        least = seen.error
        for attempt in range(1, _REPAIRS + 1):
            if least <= attainable or sweep.capped:
                break
            plan = _stricter(plan, matrix, result, seen, last=attempt == _REPAIRS)
            sweep = Sweep(matrix, request, leaves, places, plan, rng)
            result = sweep.run()
            seen = request.check(result)
            if seen.error < least:
                best, least = result, seen.error
        return best


def _doubled(leaves: Leaves, request: Request) -> int | None:
    """Twice the leaves' size, if the tree and the budget have room for that."""
    size = 2 * leaves.indices.shape[1]
    return size if leaves.depth > 1 and size <= request.max_leaf else None


def _stricter(
    plan: Plan, matrix: Matrix, result: Hierarchical, seen: ErrorEstimate, *, last: bool
) -> Plan:
    n = matrix.shape[0]
    named = seen.rows[:_SUSPECTS], seen.cols[:_SUSPECTS]
    rows, cols = (
        np.unique(np.hstack([known, own, _partners(matrix, result, named[1 - axis], axis)]))
        for axis, (known, own) in enumerate(zip(plan.suspects, named, strict=True))
    )
    whole = last and n <= _MOST_ROWS_TO_READ_WHOLE
    return Plan(
        tol=plan.tol / 2,
        norm=result.norm() or plan.norm,
        symmetry=None,
        width=1 << n.bit_length() if whole else 2 * plan.width,
        suspects=(rows, cols),
    )


def _partners(matrix: Matrix, result: Hierarchical, indices: Array, axis: int) -> Array:
    """The rows (axis 0) where these columns are most wrong, or the other way around."""
    if not indices.size:
        return indices
    sizes = np.zeros(matrix.shape[0])
    for start in range(0, len(indices), _SUSPECTS_AT_ONCE):
        some = indices[start : start + _SUSPECTS_AT_ONCE]
        where = (slice(None), some) if axis == 0 else (some, slice(None))
        residual = matrix.block(*where) - result.block(*where)
        sizes = np.hypot(sizes, linalg.column_norms(residual.T if axis == 0 else residual))
    return np.argsort(-sizes, kind="stable")[:_SUSPECTS]
