"""From the singular vectors of an approximation to columns and rows of its matrix."""

import math
from typing import Any

import numpy as np

from sublinalg import linalg
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix


def skeleton(
    matrix: Matrix, parts: list[tuple[Array, Array, Array]], rank: int | None, tol: float | None
) -> dict[str, Any]:
    """The arguments of `CUR`, for the sum of these SVDs; see `LowRank.to_cur`."""
    values = np.concatenate([s for _, s, _ in parts])
    significant = values > np.finfo(values.dtype).eps * values.max(initial=0)
    count = min(int(np.count_nonzero(significant)), rank or len(values))
    lefts, rights = [u for u, _, _ in parts], [vh.T for _, _, vh in parts]
    rows, cols = _leading_pivots(lefts, count), _leading_pivots(rights, count)
    c, r = matrix.block(slice(None), cols), matrix.block(rows, slice(None))

    c_triangle, left, left_lost = _project(c, lefts)
    r_triangle, right, right_lost = _project(r.T, rights)
    core = linalg.multiply(left * values, right.T)
    if tol is not None and count:
        lost = math.hypot(linalg.norm(left_lost * values), linalg.norm(right_lost * values))
        errors = np.hypot(linalg.skeleton_errors(core), lost)
        count = int(np.count_nonzero(errors[:-1] > tol * linalg.norm(values)))
    nucleus = linalg.nucleus(core, c_triangle, r_triangle, count)
    c, r = c[:, :count].copy(order="F"), r[:count].copy()
    return {"rows": rows[:count], "cols": cols[:count], "C": c, "nucleus": nucleus, "R": r}


def _leading_pivots(vectors: list[Array], count: int) -> Array:
    first, *others = vectors
    if count <= first.shape[1]:
        return linalg.pivot_basis(first[:, :count])
    return linalg.pivot_basis(np.hstack([first, others[0][:, : count - first.shape[1]]]))


def _project(chosen: Array, vectors: list[Array]) -> tuple[Array, Array, Array]:
    """With `chosen = Q T`: T, the vectors' coordinates in Q, and the lengths that Q misses."""
    basis, triangle = linalg.tall_qr(chosen)
    coordinates, lost = [], []
    for block in vectors:
        coordinates.append(linalg.adjoint_multiply(basis, block))
        outside = linalg.multiply(basis, coordinates[-1])
        outside -= block
        lost.append(linalg.column_norms(outside))
    return triangle, np.hstack(coordinates), np.concatenate(lost)
