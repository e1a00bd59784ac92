"""`hierarchical`: run a compressor, check its result and report."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sublinalg import registry
from sublinalg._as_matrix import as_matrix
from sublinalg._budget import default_limit, format_bytes, parse_bytes
from sublinalg._checking import checked_report
from sublinalg._errors import AccuracyWarning, InputError, PluginError
from sublinalg._matrix import Matrix
from sublinalg._placement import for_task
from sublinalg._points import as_points
from sublinalg._report import Report
from sublinalg._request import Accuracy, seed_from, streams
from sublinalg.hierarchy import Hierarchical, HierarchicalCompressor, Request
from sublinalg.hierarchy._seams import SeamCheck
from sublinalg.hierarchy._tree import cluster_order
from sublinalg.protocols import ErrorEstimator

_DEFAULT_TOL = {64: 1e-10, 32: 1e-5}
_DEFAULT_NUMBERS_PER_ROW, _LEAST_DEFAULT = 4096, 2**31
_SMALLEST_LEAF = 8
_ROUNDING_LEVEL = 200  # in units of eps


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
) -> Hierarchical:
    """A square matrix whose off-diagonal blocks have low rank, ready to multiply and solve.

    Args:
        A: Anything `as_matrix` takes.
        tol: The relative Frobenius error to reach. With neither `rank` nor `tol`, 1e-10, or 1e-5
            in single precision.
        points: A point for each index, such that groups of points that lie apart meet in blocks
            of low rank. By default the matrix's own, if it has any; otherwise nearby indices
            must be such groups.
        compressor: A name, mapping or object. The default, "hss", repairs what the check finds.
        check: As in `approximate`. One that samples also reads where close points are separated.
        rng: Anything `numpy.random.default_rng` takes.
        rank: The largest rank that a block may have.
        memory: The budget for the result and its factorization, at which growing ranks are cut
            off. By default 4096 numbers for each row and at least 2 GiB, but no more than half of
            the machine's memory.

    Warns:
        AccuracyWarning: The check saw an error above `tol`. The best result so far is returned.
    """
    Accuracy(rank=rank, tol=tol)
    method = registry.compressors.resolve("hss" if compressor is None else compressor)
    matrix = for_task(as_matrix(A))
    n, width = matrix.shape
    if n != width:
        raise InputError(
            f"A hierarchical matrix is square, and this one is {n} x {width}. Use `approximate`."
        )
    budget = _budget(memory, n, matrix.dtype.itemsize)
    located = matrix.points if points is None else as_points(points, n)
    seed = seed_from(rng)
    compressor_rng, check_rng = streams(seed)
    checker = None if check is None else SeamCheck(matrix, check, check_rng, located)
    if tol is None and rank is None:
        tol = _DEFAULT_TOL[np.finfo(matrix.dtype).bits]
    request = Request(
        rank=rank and int(rank),
        tol=tol and float(tol),
        order=np.arange(n) if located is None else cluster_order(located),
        points=located,
        capacity=budget // matrix.dtype.itemsize,
        check=checker,
    )

    matrix._logs[-1].reorder(request.order)
    result = method.compress(matrix, request, compressor_rng)
    if not isinstance(result, Hierarchical) or result.shape != matrix.shape:
        raise PluginError(f"{method!r} returned no Hierarchical of shape {matrix.shape}.")
    report = checked_report(
        matrix,
        result,
        checker,
        tol=request.tol,
        task="hierarchical",
        seed=seed,
        method=registry.describe(method)["name"],
        algorithm=registry.describe(method),
        requested_rank=request.rank,
        memory=budget,
    )
    if report.converged is False:
        warnings.warn(
            f"The {report.check} check saw a relative error of {report.error:.2e} at rank "
            f"{result.rank}, above tol={tol:.3g}. {_remedy(matrix, result, request, report)}",
            AccuracyWarning,
            stacklevel=2,
        )
    return result._finished(report)


def _budget(memory: object, n: int, itemsize: int) -> int:
    if memory is None:
        budget = min(max(_DEFAULT_NUMBERS_PER_ROW * n * itemsize, _LEAST_DEFAULT), default_limit())
    else:
        budget = parse_bytes(memory)
    least = 8 * _SMALLEST_LEAF * n * itemsize
    if budget < least:
        raise InputError(
            f"A hierarchical matrix of {n} rows needs at least {format_bytes(least)}, and the "
            f"memory budget is {format_bytes(budget)}. Raise `memory`."
        )
    return budget


def _remedy(matrix: Matrix, result: Hierarchical, request: Request, report: Report) -> str:
    if result.rank == request.rank:
        return "The rank cap was reached. Raise `rank` or `tol`."
    if (report.error or 0) <= _ROUNDING_LEVEL * np.finfo(matrix.dtype).eps:
        return f"That is the rounding level of {matrix.dtype}. Raise `tol`."
    unordered = "The likely cause is rows that are not ordered by position: give their `points`"
    if _reached_budget(result, request):
        if request.points is None:
            cause = f"{unordered}, or raise"
        elif (dimension := request.points.shape[1]) > 1:
            cause = f"The likely cause is that the points fill {dimension} dimensions. Raise"
        else:
            cause = "The likely cause is entries that are noisy, or oscillate quickly. Raise"
        return (
            f"The ranks grew until the memory budget of {format_bytes(report.memory or 0)} "
            f"stopped them. {cause} `tol` or `memory`."
        )
    if (report.algorithm or {}).get("name") != "hss" or not (report.algorithm or {}).get("repair"):
        return "Raise `tol`, or use the default compressor, which repairs its result."
    if request.points is None:
        return f"Repair did not get there. {unordered}, or raise `tol`."
    return "Repair did not get there: large entries join distant points. Raise `tol`."


def _reached_budget(result: Hierarchical, request: Request) -> bool:
    below = []
    for level in result._form.levels:
        nodes, size, rank = level.row_bases.shape
        below.append((nodes, size))
        if rank >= request.affordable_rank(nodes, below):
            return True
    return False
