"""From eigenvectors of B^H B to singular triplets of A, where B is the tall one of A and A^T.

Squaring is fast, but loses the values that are far below the largest. So a solver starts in
single precision where that may do, and moves to double where it does not. If that is too little
as well, the vectors found so far are taken out of B, and it starts again on what is left. The
values that are returned always come from B itself.
"""

import math
from typing import ClassVar, Protocol

import attrs
import numpy as np
import scipy.linalg

from sublinalg import LowRank, Matrix, linalg, passes
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array, Goal, default_value_tol
from sublinalg_adaptive._krylov import project_out
from sublinalg_adaptive._ritz import SPARE, Ritz, Tolerance, padded, second_order

# The check estimates the tail from a few probes. If the squares fall by this much over the spare
# vectors, few terms make up the tail, and it needs them to be precise.
_STEEP_TAIL = 4
_LEAST_AGREEMENT = 0.99  # a cosine; a power step barely turns a vector that has converged


class OutOfRange(ArithmeticError):
    """The squares of the entries do not fit the dtype, or an entry is not finite."""


def require_in_range(product: Array, *, unscaled: bool) -> None:
    """The first product of an `unscaled` matrix has to leave room for far smaller values."""
    limits, size = np.finfo(product.dtype), np.abs(product).max()
    if not (math.sqrt(limits.tiny) if unscaled else 0) <= size < math.sqrt(limits.max):
        raise OutOfRange


class Solver(Protocol):
    name: ClassVar[str]

    @property
    def single(self) -> bool:
        """Whether single precision is worth a try."""

    def solve(self, locked: Array, tolerance: Tolerance, scale: float | None) -> Ritz:
        """For `scale` B without the vectors `locked`, in their dtype; or raise `OutOfRange`."""


@attrs.frozen(kw_only=True, eq=False)
class Leading:
    """See `sublinalg.remote.LeadingVectors`. The arrays are as in `Ritz`, for the wanted values."""

    vectors: Array
    method: str
    stalled: bool
    scale: float
    floor: float
    """Singular values up to this are rounding."""
    squares: Array
    shortfalls: Array
    noise: Array
    gaps: Array

    def errors(self, values: Array) -> Array:
        found = padded(values.astype(float) * self.scale, len(self.squares))[: len(self.squares)]
        # The difference from B's own values shows any rounding beyond what was expected.
        noise = np.maximum(self.noise, np.abs(found**2 - self.squares) - self.shortfalls)
        errors = self.shortfalls + second_order(noise, self.gaps)
        sums = np.maximum(np.sqrt(found**2 + errors) + found, np.finfo(float).tiny)
        return np.asarray(errors / sums / self.scale)

    def triplets(self, matrix: Matrix) -> LowRank:
        """The SVD of A's projection onto these vectors, cut to the wanted values. One pass."""
        wide = projection(matrix, self.vectors)
        values = padded(wide.svd(copy=False)[1], len(self.squares) + 1)
        kept = int(np.count_nonzero(values[: len(self.squares)] > self.floor))
        errors = np.append(self.errors(values), 0)[: kept + 1]
        errors[kept] += values[kept]
        cut = wide.truncate(rank=kept) if kept else projection(matrix, self.vectors[:, :0])
        return cut.found_by(self.method, value_errors=errors)


def projection(matrix: Matrix, vectors: Array) -> LowRank:
    """`B V V^H` for orthonormal V, as an approximation of A."""
    u, triangle = linalg.tall_qr(passes.product(matrix, vectors), overwrite=True)
    left, values, right = _graded_svd(triangle)
    vh = linalg.multiply(right, vectors.conj().T)
    # With the signs that a tall matrix's result is to have, it need not copy its vectors.
    linalg.rotate(u, left * linalg.fix_signs(vh))
    u, vh = (factor.astype(matrix.dtype, copy=False) for factor in (u, vh))
    linalg.require_representable(linalg.norm(values), u)
    return LowRank.from_svd(*((vh.T, values, u.T) if passes.is_wide(matrix) else (u, values, vh)))


def _graded_svd(triangle: Array) -> tuple[Array, Array, Array]:
    """LAPACK's fast driver clips values below the rounding of the largest. Its other does not."""
    sizes = np.abs(triangle.diagonal())
    if sizes.size and sizes.min() < Rounding.STALLED * np.finfo(sizes.dtype).eps * sizes.max():
        linalg.require_representable(linalg.norm(triangle), triangle)
        return scipy.linalg.svd(triangle, lapack_driver="gesvd")  # noqa: TID251
    return linalg.svd(triangle)


def leading_vectors(
    matrix: Matrix,
    goal: Goal,
    solver: Solver,
    rng: np.random.Generator,
    *,
    floor: float | None = None,
) -> Leading:
    """With a `floor`, only errors below it count as rounding, and all work is in double."""
    try:
        return _descend(matrix, goal, solver, None, floor)
    except OutOfRange:
        # This product also names an entry that is not finite.
        probe = rng.standard_normal((min(matrix.shape), 1)).astype(matrix.dtype)
        image = passes.product(matrix, probe)
    size = linalg.norm(image)
    linalg.require_representable(size, image)
    exponent = min(-math.frexp(size)[1], np.finfo(matrix.dtype).maxexp - 2)
    return _descend(matrix, goal, solver, 2.0**exponent, floor)


def _descend(
    matrix: Matrix, goal: Goal, solver: Solver, scale: float | None, floor: float | None
) -> Leading:
    # An operator may compute in its own precision whatever it is given.
    double = np.result_type(matrix.dtype, float) if matrix.traits.cheap_entries else matrix.dtype
    single = np.dtype(np.complex64 if double.kind == "c" else np.float32)
    plain = scale is None and floor is None
    locked = np.zeros((min(matrix.shape), 0), single if solver.single and plain else double)
    tolerance = Tolerance(
        count=goal.fixed_rank(solver.name),
        value_tol=goal.value_tol or default_value_tol(matrix.dtype),
        eps=float(np.finfo(matrix.dtype if floor is None else double).eps),
        floor=(floor or 0.0) * (scale or 1),
    )
    records = []
    while True:
        ritz = solver.solve(locked, tolerance, scale)
        width, trusted, rough = _assess(ritz, tolerance)
        done = trusted == tolerance.count or ritz.stalled
        if locked.dtype != double and not ritz.stalled and (rough or ritz.crowded or not done):
            locked = locked.astype(double)
            del ritz
            continue
        taken = tolerance.count if done else trusted
        parts = ritz.squares, ritz.errors, np.full(taken, ritz.noise), ritz.gaps(width)
        records.append([part[:taken] for part in parts])
        least = tolerance.least_error(ritz.squares) if floor is None else tolerance.floor
        if done and not rough:
            found = ritz.vectors(width)
            locked = np.hstack([locked, found]) if locked.size else found
        else:
            locked = _polished(matrix, locked, ritz.vectors(taken), scale or 1)
        stalled = ritz.stalled
        del ritz  # and its basis
        if done:
            break
        tolerance = attrs.evolve(tolerance, count=tolerance.count - taken, floor=least)
    squares, shortfalls, noise, gaps = map(np.concatenate, zip(*records, strict=True))
    vectors = locked.astype(matrix.dtype if floor is None else double, copy=False)
    return Leading(
        vectors=linalg.tall_qr(vectors, overwrite=True)[0],
        method=solver.name,
        stalled=stalled,
        scale=scale or 1,
        floor=least / (scale or 1),
        squares=squares,
        shortfalls=shortfalls,
        noise=noise,
        gaps=gaps,
    )


def _assess(ritz: Ritz, tolerance: Tolerance) -> tuple[int, int, bool]:
    """The vectors to keep; how many values rounding has spared; whether it shows in the tail."""
    squares, count, allowed = ritz.squares, tolerance.count, tolerance.allowed(ritz.squares)
    widths = range(count, min(max(ritz.available, count), count + SPARE) + 1)
    enough = (width for width in widths if (ritz.rounding(width) <= allowed).all())
    steep = squares[count] > _STEEP_TAIL * squares[count + SPARE]
    width = widths[-1] if steep else next(enough, widths[-1])
    rounding = ritz.rounding(width)
    # An iteration stops at the operator's noise, however large the errors are by then.
    trusted = int(np.logical_and.accumulate(np.maximum(rounding, ritz.errors) <= allowed).sum())
    unseen = (
        tolerance.harmless(squares, ritz.noise)
        + (Rounding.LEAST * tolerance.eps) ** 2 * squares.sum()
    )
    rough = rounding.sum() > unseen + count * tolerance.floor**2
    return width, max(trusted, 1), bool(rough) and not ritz.stalled


def _polished(matrix: Matrix, locked: Array, vectors: Array, scale: float) -> Array:
    """`locked`, and then `vectors` after a power step.

    That removes what rounding has mixed into them of directions with much smaller values.
    """
    image = _beside(locked, passes.gram_product(matrix, vectors, scale))
    # For a value below the rounding of the largest, the step may give nothing but that rounding.
    lost = np.abs(np.einsum("ij,ij->j", vectors.conj(), image)) < _LEAST_AGREEMENT
    if lost.any():
        image[:, lost.argmax() :] = vectors[:, lost.argmax() :]
        image = _beside(locked, image)
    return np.hstack([locked, image])


def _beside(locked: Array, block: Array) -> Array:
    """Orthonormal columns, in the block's order and orthogonal to `locked`."""
    block = np.asfortranarray(block)
    for _ in range(2):
        project_out(locked, block)
        block = linalg.tall_qr(block, overwrite=True)[0]
    return block
