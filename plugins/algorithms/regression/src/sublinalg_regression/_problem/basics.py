"""What all solvers ask of a problem: its precision, its room in memory, its columns' names."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array
from sublinalg.regression import Problem

DOUBLE_EPS = float(np.finfo(float).eps)
_DEFAULT_TOL = (
    0.05  # what a sample is sized for without one: a fit that no plot tells from the best
)
_NAMED = 8  # columns in a message, which then fill a line or two
_KRYLOV = "use solver='krylov', which needs no dense factor"


class ShiftedRows(NamedTuple):
    """A dense matrix as `rows[:, :-1] - outer(rows[:, -1], shift)`, for a CSR array `rows`."""

    rows: Any
    shift: Array


@attrs.frozen(kw_only=True, eq=False)
class Observations:
    """A regression's weighted rows, one for each of the data's, less what was absorbed."""

    matrix: Matrix
    rhs: Matrix
    leverages: Array | None
    """What the absorbed effects add to each row's, if that is known."""
    counts: Array
    """How many equal observations each row stands for, or 1 if none."""
    count: int
    """Of all observations that have a weight."""


@attrs.frozen(kw_only=True, eq=False)
class Reduced(Problem):
    """A problem that `regress` posed, with any intercept taken out of both sides."""

    offsets: Array | None
    """The length of what was subtracted from each column, whose rounding errors it still has."""
    needs_variances: bool
    sparse: ShiftedRows | None = None
    observations: Observations | None = None


def wide_dtype(problem: Problem) -> np.dtype:
    """Small arrays and sums are kept in double precision, whatever the data's."""
    return np.result_type(problem.dtype, np.float64)


def data_eps(problem: Problem) -> float:
    """The coarser of the matrix's rounding and the solution's."""
    return max(float(np.finfo(dtype).eps) for dtype in (problem.dtype, problem.matrix.dtype))


def offsets_of(problem: Problem) -> Array | None:
    return problem.offsets if isinstance(problem, Reduced) else None


def allowance(tol: float | None) -> float:
    """What `tol` lets the squared residual exceed the least by, relatively."""
    return (1 + min(max(tol or _DEFAULT_TOL, DOUBLE_EPS), 1.0)) ** 2 - 1


def excess(problem: Problem, residual: Array, least: Array, size: Array) -> float:
    """The worst `residual / least - 1`, forgiving what rounding at this `size` explains."""
    eps = data_eps(problem)
    # The data and x are rounded once; the sums are in double precision.
    rounding = 2 * eps + 16 * math.sqrt(min(problem.matrix.shape)) * DOUBLE_EPS
    reachable = np.hypot(least, rounding * size)
    ratios = np.divide(residual, reachable, out=np.ones_like(residual), where=reachable > 0)
    worst = float(ratios.max()) - 1
    return 0.0 if worst < 8 * DOUBLE_EPS else worst


def bytes_for(problem: Problem, rows: int, copies: int = 3) -> int:
    width = problem.matrix.shape[1] + problem.rhs.shape[1]
    return copies * rows * width * wide_dtype(problem).itemsize


def require_memory(
    problem: Problem, rows: int, what: str, *, copies: int = 3, remedy: str = _KRYLOV
) -> None:
    if (needed := bytes_for(problem, rows, copies)) > problem.memory:
        width = problem.matrix.shape[1] + problem.rhs.shape[1]
        raise InputError(
            f"{what} of {rows} x {width} needs {needed / 2**20:,.2f} MiB, above the memory budget. "
            f"Raise `memory`, or {remedy}."
        )


def rounded(problem: Problem, x: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        x = x.astype(problem.dtype)
    if not np.isfinite(x).all():
        raise InputError(f"The solution is too large for {problem.dtype}. Scale b down.")
    return x


def scaling_lengths(norms: Array) -> Array:
    """What to divide columns of these `norms` by. An empty one is given the longest's length."""
    present = norms > np.finfo(float).tiny
    return np.where(present, norms, norms.max() if present.any() else 1)[:, None]


def inverse_powers(norms: Array) -> Array:
    """Powers of two that bring these norms near 1, so that no product overflows."""
    scales: Array = np.ldexp(1.0, np.maximum(np.minimum(-np.frexp(norms)[1], 1000), -1000))
    return scales


def ratio(top: Array, bottom: Array) -> Array:
    """With 1 in place of a `bottom` of 0."""
    quotient: Array = top / np.where(bottom > 0, bottom, 1)
    return quotient


def is_same(one: Problem, other: Problem) -> bool:
    return (
        one.matrix is other.matrix
        and one.rhs is other.rhs
        and (one.ridge, one.rcond) == (other.ridge, other.rcond)
    )


def columns_along(problem: Problem, directions: Array) -> str:
    """For a message: the columns that have a notable part in these scaled directions."""
    shares, labels = np.linalg.norm(directions, axis=1), problem.matrix.col_labels
    found = np.flatnonzero(shares >= shares.max() / 20)
    names = [str(j) if labels is None else repr(str(labels[j])[:60]) for j in found[:_NAMED]]
    more = f" and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
    return f"column{'s' * (len(found) > 1)} {', '.join(names)}{more}"
