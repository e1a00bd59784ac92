"""`approximate` and `cur`: run an algorithm, check its result and report."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias, Unpack, cast

import numpy as np

from sublinalg import options, registry
from sublinalg._matrix.reading import TableOptions
from sublinalg._runs.arguments import RANK, TOL, Argument
from sublinalg._runs.report import Report
from sublinalg.protocols import ErrorEstimate, ErrorEstimator, LRAAlgorithm
from sublinalg.results import Result
from sublinalg.results._low_rank import CUR, LowRank
from sublinalg.tasks._check import Check
from sublinalg.tasks._solving import LowRankProblem, budget_complaint, settled_tol
from sublinalg.tasks._task import Task

AlgorithmSpec: TypeAlias = str | Mapping[str, Any] | LRAAlgorithm | None
CheckSpec: TypeAlias = str | Mapping[str, Any] | ErrorEstimator | None

_VALUE_TOL = Argument(
    float, "The relative error of each singular value; with --rank, 1e-6.", options.number(0, 1)
)


def approximate(
    A: object,
    *,
    rank: int | None = None,
    tol: float | None = None,
    value_tol: float | None = None,
    algorithm: AlgorithmSpec = None,
    check: CheckSpec = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> LowRank:
    """A low-rank approximation of `A`, with a `report` of its error.

    Args:
        A: Anything `as_matrix` takes.
        rank: Without `tol`, the number of leading singular triplets to return; with it, a cap.
            The result has fewer where `A` is, to rounding, of lower rank.
        tol: The relative Frobenius error to reach. With neither `rank` nor `tol`, the square
            root of the dtype's machine epsilon.
        value_tol: The relative error allowed in each singular value, unless rounding leaves more.
            With `rank` alone, by default 1e-6, or 1e-4 in single precision. That default does not
            hold under a sampled check, nor for a named algorithm that does not work to it.
        algorithm: A name, mapping or object. The default, "auto", reads O((m + n) rank) entries
            where it can, and repairs what the check finds. Any other is only checked.
        check: "sampled" is sublinear but can miss isolated entries; "full" reads every entry;
            "auto" is "full" for held or stored data of up to 2**32 entries, for a function of up
            to 2**24 (2**28 if compiled), and once a quarter of the entries have been read anyway.
            Also any estimator, or None for no check.
        rng: Anything `numpy.random.default_rng` takes.
        memory: The budget at which a matrix that is not low rank stops, in bytes or as a size
            like "2GiB". By default, room for rank 512 and at least 512 MiB, but no more than
            half of the machine's memory. On a cluster, a factor that exceeds it stays there.
        **reading: The options of `as_matrix`. With `missing="estimate"` it fits the entries that
            are present, as `pca` does. The error is then that of entries which were held out, and
            with neither `rank` nor `tol` the rank is the one that predicts those best.

    Warns:
        AccuracyWarning: `tol` or `value_tol` was missed, or a sampled check at a fixed rank saw
            that the values may be over 1% off. The best result so far is returned.
    """
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    return cast(LowRank, Approximate.run(A, check=check, rng=rng, memory=memory, **goal, **reading))


def cur(
    A: object,
    *,
    rank: int | None = None,
    tol: float | None = None,
    value_tol: float | None = None,
    algorithm: AlgorithmSpec = None,
    check: CheckSpec = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> CUR:
    """An approximation of `A` by its own columns and rows; the arguments are `approximate`'s.

    The default algorithm, "auto-cur", chooses as many columns and rows as the result's rank. The
    result of one that gives no CUR form goes through `LowRank.to_cur` before it is checked.
    `value_tol` applies to the SVD from which the default chooses them.
    """
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    return cast(CUR, Cur.run(A, check=check, rng=rng, memory=memory, **goal, **reading))


class Approximate(Task):
    """Compute a truncated SVD, and check its error."""

    result: ClassVar[type[Result]] = LowRank
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": RANK,
        "tol": TOL,
        "value_tol": _VALUE_TOL,
    }
    methods = registry.algorithms

    estimates_gaps = True

    _AS_CUR = False
    _fit: Any = None  # to the entries that are present, by the plugin that has `pca`

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        if not self.fits_present:
            self._settle_tol()

    def _settle_tol(self) -> None:
        self.given["tol"] = settled_tol(self.matrix, self.given.get("rank"), self.given.get("tol"))

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        if self.fits_present:
            finder: Any = registry.tasks.get("pca")
            self._fit = finder.fit_present(self, check, rng)
            if self._fit:
                self._described = {"method": "em", "check": check and "held-out"}
                return cast(LowRank, self._fit.approximation())
            self._settle_tol()
        rank, tol, value_tol = map(self.given.get, ("rank", "tol", "value_tol"))
        self._problem = LowRankProblem(
            self.matrix, self.method, rank, tol, value_tol, self.memory, self._AS_CUR
        )
        solved = self._problem.solve(check, rng)
        self.given["value_tol"], self.memory = solved.value_tol, solved.memory
        self.goal, self._described = solved.goal, solved.described
        return solved.approximation

    def examine(self, check: Check, answer: LowRank) -> ErrorEstimate:
        if self._fit:
            return ErrorEstimate(error=self._fit.gap_error)
        return self._problem.examine(check, answer)

    def describe(self, answer: LowRank, estimate: ErrorEstimate | None) -> dict[str, Any]:
        return super().describe(answer, estimate) | self._described

    def complaint(self, check: Check, answer: LowRank, report: Report) -> str | None:
        if self._fit:
            return cast(str | None, self._fit.gap_complaint)
        missed = super().complaint(check, answer, report)
        return missed or self._problem.value_complaint(check, answer)

    def limit_reached(self, answer: LowRank) -> str | None:
        return budget_complaint(answer, self.goal, self.memory or 0)

    def finish(self, answer: LowRank, report: Report) -> Any:
        result = answer._settled(report)
        return result._named_after(self.matrix) if isinstance(result, CUR) else result


class Cur(Approximate):
    """Approximate a matrix by its own columns and rows."""

    result = CUR
    default_method = "auto-cur"
    aliases: ClassVar[Mapping[str, str]] = {"auto": "auto-cur"}
    estimates_gaps = False

    _AS_CUR = True

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        result, goal = super().solve(check, rng), self.goal
        if isinstance(result, CUR):
            return result
        if check is not None and goal.value_tol:
            check(result)  # its values are the ones that are held to the tolerance
        return result.to_cur(self.matrix, rank=goal.rank, tol=goal.tol and goal.tol / 2)
