"""What a component must do. Components are frozen attrs classes that hold options only.

They draw all their randomness from the `rng` they are given, keep the matrix's dtype, and never
write to an array they did not allocate. `sublinalg.testing` checks all this.

A component may declare, as an attribute or property:

- `sublinear`: with these options, it reads a number of entries that grows like m + n, not m n.
  For a multiplier, the support of an n x l draw does not grow with n; for a sampler, it works on
  the thin array it is given; for an input, an entry costs no pass over the matrix.
- `positive_semidefinite` or `hermitian`: the algorithm takes only such matrices.
- `leading_values`: at a fixed rank the algorithm works to `Goal.value_tol`, and is held to the
  default one.
- `fixed_rank`: the algorithm does not look at `Goal.tol`.
- `gives_cur`: the algorithm's result is a `CUR`, as that of a backend must then be.
- `oversampled`: the algorithm may return more terms than `Goal.rank`.
- `unscaled`: the sampler draws at random, and yet gives scales of 1.
- `upper_bound`: the estimator gives a bound on the error, which may be far above it.

And it may have these methods:

- `bid(matrix, goal)`: an algorithm's likely time as a share of the default's, or None if the matrix
  does not suit it. It should read few entries, if any. "auto" asks those that it is told to
  `consider`, and tries the lowest bid below 1 first.
- `remedy(goal)`: what to advise when an algorithm, solver or compressor has missed the goal that
  it was given, and the task sees no cause; or None.
- `replaceable(matrix, goal)`: whether a backend's own method may stand in for the algorithm, which
  must then have `leading_vectors(matrix, goal, rng)` for `remote.Job.leading`.
- `as_job()`: for a check that a backend can make as it goes, a dict with `thorough` and perhaps
  `probes` for the `remote.Job`; or None if its options cannot be honoured there.
"""

import sys
from collections.abc import Callable
from typing import Any, Protocol

import attrs
import numpy as np

from sublinalg._base.errors import InputError
from sublinalg._base.types import Array, DType, Indices
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import Format, InputGenerator
from sublinalg._matrix.reading import Reading, ReadOptions
from sublinalg.drawn._kinds import DrawnMultiplier
from sublinalg.results._low_rank import LowRank

__all__ = [
    "Approximation",
    "Array",
    "DrawnMultiplier",
    "ErrorEstimate",
    "ErrorEstimator",
    "Format",
    "Goal",
    "InputGenerator",
    "LRAAlgorithm",
    "Ledger",
    "Multiplier",
    "ReadOptions",
    "Reading",
    "Sampler",
    "default_value_tol",
]


def default_value_tol(dtype: DType) -> float:
    """1e-6, or 1e-4 in single precision."""
    return 1e-6 if np.finfo(dtype).bits > 32 else 1e-4


class Multiplier(Protocol):
    """A family of random matrices that sketch another from either side."""

    def draw(
        self, shape: tuple[int, int], dtype: DType, rng: np.random.Generator
    ) -> DrawnMultiplier:
        """Draw an n x l member, 1 <= l <= n, in the precision of `dtype`.

        It is real for a real `dtype` unless the family has no real members. An n x n draw serves
        as a factor of a product, or to pre-process a matrix. `sublinalg.drawn` has the parts.
        """


class Sampler(Protocol):
    """A rule for choosing representative rows; applied to a transpose, it chooses columns."""

    def select(self, tall: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Indices of `count` rows of the m x k array `tall`, and a positive scale for each.

        `count` is from 1 to m, and may be below or above k; `tall` may have any rank. A random
        rule may repeat rows, or meet `count` only in expectation; its scales make the sum of the
        scaled rows' outer products an unbiased estimate of `tall^H tall`. Other rules give
        distinct rows and scales of 1.
        """


class Approximation(Protocol):
    """What an estimator may ask of the result it checks.

    Some also have an exact `norm()`; or `svd(copy=False)`, `rank` and `discarded`, as a `LowRank`.
    """

    def block(self, rows: Indices, cols: Indices) -> Array: ...

    def matmat(self, x: Array, /) -> Array: ...

    def rmatmat(self, x: Array, /) -> Array: ...


def _no_indices() -> Array:
    return np.zeros(0, np.intp)


@attrs.frozen(kw_only=True, eq=False)
class ErrorEstimate:
    """What a check saw. Errors are relative to the matrix's Frobenius norm."""

    error: float
    unexplained: float | None = None
    """The error that remains once `LowRank.discarded` is added back, if the check knows it."""
    interval: tuple[float, float] | None = None
    """A confidence interval for the error, if the check has one."""
    rows: Array = attrs.field(factory=_no_indices)
    """Rows with a large residual, the worst first: where a repair should start."""
    cols: Array = attrs.field(factory=_no_indices)
    """Likewise columns."""
    norm: float | None = None
    """The matrix's Frobenius norm, if the check knows it."""
    shifts: Array | None = None
    """For each term of a `LowRank`, the length of the unexplained error times its singular vector
    on the shorter side (the right one, if square). With these the task can judge the values."""
    value_error: float | None = None
    """Set by the task: as in the report."""
    values_met: bool = True
    """Set by the task: whether the singular values are as accurate as it demands."""
    value_floor: float = 0.0
    """Set by the task: the least absolute error of a value that it puts down to rounding."""


class ErrorEstimator(Protocol):
    """A check of an approximation against its matrix."""

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        """Estimate `norm(matrix - approximation) / norm(matrix)`; 0 / 0 is 0."""


@attrs.frozen(kw_only=True)
class Goal:
    """What the caller asked an algorithm for. At least one of `rank` and `tol` is set."""

    rank: int | None
    """The largest rank to return."""
    tol: float | None
    """The relative Frobenius error to reach, with as small a rank as possible."""
    max_rank: int
    """The widest factors that the matrix's shape and the memory budget allow at any time."""
    max_lines: int = sys.maxsize
    """The most rows, and as many columns, that the budget alone allows at a time."""
    check: Callable[[LowRank], ErrorEstimate] | None = None
    """The caller's check, for algorithms that repair. Return the very object that was checked
    last, and it is not checked a second time."""
    value_tol: float | None = None
    """The relative error allowed in each singular value, if they are to be the leading ones."""
    sampled_value_tol: float | None = None
    """What replaces `value_tol` while entries are skipped."""
    most_sampled: float = 0
    """They are to be skipped until `Matrix.entries_read` has reached this count."""

    def fixed_rank(self, algorithm: str) -> int:
        """`rank`, for an algorithm that cannot find it from `tol`; `InputError` if it is unset."""
        if self.rank is None:
            raise InputError(
                f"{algorithm} works at a fixed rank. Give `rank`, or use the default algorithm."
            )
        return self.rank


class LRAAlgorithm(Protocol):
    """A method of low-rank approximation."""

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        """The best approximation found, even if it misses the goal; the core checks it."""


class Ledger(Protocol):
    """What a matrix whose entries are the cost has computed, and may still compute.

    Like a backend, it stands in for the default methods and the sampled checks. Each `matrix` is
    its own or a view of that. A method gives None where it is best to read every entry.
    """

    @property
    def evaluations(self) -> int: ...

    @property
    def affords_pass(self) -> bool:
        """Whether a pass would cost next to nothing more."""

    def take_count(self) -> int:
        """The entries computed since the last call."""

    def part(self, rows: Any, cols: Any) -> "Ledger": ...

    def approximate(
        self, matrix: Matrix, goal: Goal, rng: np.random.Generator, *, as_cur: bool
    ) -> LowRank | None: ...

    def estimate(self, matrix: Matrix, approximation: LowRank) -> ErrorEstimate: ...

    def solve(self, problem: Any) -> Any:
        """The `regression.Fit` for a `regression.Problem`."""

    def assess(self, problem: Any, fit: Any) -> Any:
        """Its `regression.ResidualEstimate`."""

    def can_complete(self) -> bool:
        """Whether the budget allows every entry."""
