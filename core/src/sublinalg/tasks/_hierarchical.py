"""`hierarchical`: run a compressor, check its result and report."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from sublinalg import registry
from sublinalg._base.budget import format_bytes, memory_limit
from sublinalg._base.errors import InputError, PluginError
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.reading import TableOptions
from sublinalg._runs.arguments import RANK, TOL, Argument
from sublinalg.hierarchy import Hierarchical, HierarchicalCompressor, Request
from sublinalg.hierarchy._factors import LEAST_DENSE
from sublinalg.points import as_points, kd_order
from sublinalg.protocols import ErrorEstimate, ErrorEstimator
from sublinalg.tasks._check import Check, affords_pass
from sublinalg.tasks._diagonal import default_tol, loosest_tol, without_peaks
from sublinalg.tasks._seams import Seams
from sublinalg.tasks._task import Task

_MOST_CHECKED = 2**26  # entries of a function; a determinant depends on each one
_DEFAULT_NUMBERS_PER_ROW = 4096  # room for leaves of 512 rows and the levels above them
_LEAST_DEFAULT = 2**32  # bytes; so that 15,000 rows fit even if nothing compresses
_OTHER_WAYS = (
    "For a kernel in two or three dimensions, `multipole` suits; for a very smooth one, "
    "approximate(algorithm='pivoted-cholesky')."
)
_LEAST_NUMBERS_PER_ROW = 64  # for leaves of 8 rows


def hierarchical(
    A: object,
    *,
    tol: float | None = None,
    points: ArrayLike | None = None,
    compressor: str | Mapping[str, Any] | HierarchicalCompressor | None = None,
    check: str | Mapping[str, Any] | ErrorEstimator | None = "auto",
    rng: Any = None,
    rank: int | None = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> Hierarchical:
    """A square matrix whose off-diagonal blocks have low rank, ready to multiply and solve.

    Args:
        A: Anything `as_matrix` takes.
        tol: The relative Frobenius error to reach. With neither `rank` nor `tol`, one that is a
            millionth of the noise on the diagonal, between 1e-14 and 1e-10; or 1e-5 in single
            precision.
        points: A point for each index, such that groups of points that lie apart meet in blocks
            of low rank. By default the matrix's own, if it has any; otherwise nearby indices
            must be such groups.
        compressor: A name, mapping or object. The default, "hss", repairs what the check finds, and
            keeps the matrix dense if it sees that the ranks would be large.
        check: As in `approximate`. One that samples also reads where close points are separated.
        rng: Anything `numpy.random.default_rng` takes.
        rank: The largest rank that a block may have.
        memory: The budget for the result and its factorization, at which growing ranks are cut
            off. By default 4096 numbers for each row and at least 4 GiB, but no more than half of
            the machine's memory.
        **reading: The options of `as_matrix`.

    Warns:
        AccuracyWarning: The check saw an error above `tol`. The best result so far is returned.
    """
    goal = {"rank": rank, "tol": tol, "points": points, "compressor": compressor}
    return cast(
        Hierarchical, Compress.run(A, check=check, rng=rng, memory=memory, **goal, **reading)
    )


class Compress(Task):
    """Compress a square matrix to HSS form, and check its error."""

    result = Hierarchical
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": attrs.evolve(RANK, help="The largest rank of a block."),
        "tol": TOL,
        "points": Argument(Matrix, "A point for each row, as a second SOURCE."),
    }
    methods = registry.compressors
    method_key, default_method = "compressor", "hss"
    small_blocks = pairs_indices = True

    goal: Request

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        (n, width), dtype, points = self.matrix.shape, self.matrix.dtype, self.beside("points")
        if n != width:
            fault = f"A hierarchical matrix is square, and this one is {n} x {width}."
            raise InputError(f"{fault} Use `approximate`.")
        self.memory = _budget(self.memory, n, dtype.itemsize)
        points = points.to_dense() if isinstance(points, Matrix) else points
        located = self.matrix.points if points is None else as_points(points, n)
        order = np.arange(n) if located is None else kd_order(located)
        assert self.matrix._log is not None
        self.matrix._log.reorder(order)
        self._whole, (view, self._excess) = self.matrix, without_peaks(self.matrix)
        if self._excess is not None:
            super().prepare(view)
            self.matrix._log.reorder(order)
        self._is_default = self.given["tol"] is None and self.given["rank"] is None
        if self._is_default:
            self.given["tol"] = default_tol(self.matrix, order)
        self.goal = Request(
            rank=self.given["rank"],
            tol=self.given["tol"],
            order=order,
            points=located,
            capacity=self.memory // dtype.itemsize,
        )
        self._seams = Seams(self.matrix, located)

    def affords_pass(self) -> bool:
        return self.matrix.shape[0] ** 2 <= _MOST_CHECKED or affords_pass(self._whole)

    def solve(self, check: Check | None, rng: np.random.Generator) -> Hierarchical:
        result = self.method.compress(self.matrix, attrs.evolve(self.goal, check=check), rng)
        if not isinstance(result, Hierarchical) or result.shape != self.matrix.shape:
            raise PluginError(
                f"{self.method!r} returned no Hierarchical of shape {self.matrix.shape}."
            )
        return result

    def examine(self, check: Check, answer: Hierarchical) -> ErrorEstimate:
        estimate: ErrorEstimate = super().examine(check, answer)
        return self._seams.raised(estimate, answer) if answer.ranks and check.samples else estimate

    def describe(self, answer: Hierarchical, estimate: Any) -> dict[str, Any]:
        fields = super().describe(answer, estimate)
        if estimate is not None and self._is_default:  # solves warn for themselves
            fields["converged"] = bool(estimate.error <= loosest_tol(self.matrix))
        is_dense = not answer.ranks and answer.shape[0] >= LEAST_DENSE
        return fields | ({"method": "dense"} if is_dense else {})

    def finish(self, answer: Hierarchical, report: Any) -> Hierarchical:
        result = answer.with_report(report)
        if self._excess is None:
            return result
        result = result.shift(self._excess)
        return result.with_report(attrs.evolve(report, error=result.report.error, interval=None))

    def limit_reached(self, answer: Hierarchical) -> str | None:
        if not _reached_budget(answer, self.goal):
            return None
        if self.goal.points is None:
            cause = "rows that are not ordered by position: give their `points`, or raise"
        elif (dimension := self.goal.points.shape[1]) > 1:
            cause = f"that the points fill {dimension} dimensions. Raise"
        else:
            cause = "entries that are noisy, or oscillate quickly. Raise"
        return (
            f"The ranks grew until the memory budget of {format_bytes(self.memory or 0)} "
            f"stopped them. The likely cause is {cause} `tol` or `memory`. {_OTHER_WAYS}"
        )


def _budget(budget: int | None, n: int, itemsize: int) -> int:
    if budget is None:
        budget = min(max(_DEFAULT_NUMBERS_PER_ROW * n * itemsize, _LEAST_DEFAULT), memory_limit())
    least = _LEAST_NUMBERS_PER_ROW * n * itemsize
    if budget < least:
        raise InputError(
            f"A hierarchical matrix of {n} rows needs at least {format_bytes(least)}, and the "
            f"memory budget is {format_bytes(budget)}. Raise `memory`."
        )
    return budget


def _reached_budget(result: Hierarchical, request: Request) -> bool:
    below = []
    for level in result._form.levels:
        nodes, size, rank = level.row_bases.shape
        below.append((nodes, size))
        if rank >= request.affordable_rank(nodes, below):
            return True
    return False
