"""Block Lanczos with thick restarts, for the leading eigenpairs of a semidefinite operator."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from sublinalg import AlgorithmFailure, hooks, linalg, passes
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_adaptive._ritz import SPARE, Convergence, Ritz, Tolerance, padded, window
from sublinalg_adaptive.eigen import eigenpairs

Operator: TypeAlias = Callable[[Array], Array]

# Real spectra need a basis of 3 to 5 times the rank, and a flat one 20 steps at any rank.
_VECTORS_PER_VALUE, _STEPS_PER_CYCLE = 6, 20
_LEAST_VECTORS_PER_VALUE = 2.8  # fewer do only where products stop giving new directions
_VECTORS_PER_DIGIT = 8  # the fewest that gain one, on real spectra
_MOST_DIGITS = 6  # beyond, the estimate says only that the values are not yet told apart
_PATIENCE = 200  # steps in which the residuals have to halve
_SMALL_BLOCK = 2**14  # entries; for fewer, calls take longer than arithmetic
_MOST_ROUNDS = 20  # of orthogonalization; it takes two, or four if directions are replaced


def leading_pairs(
    operator: Operator,
    locked: Array,
    tolerance: Tolerance,
    *,
    block: int,
    most_vectors: int,
    rng: np.random.Generator,
    noise: float = 0.0,
    context: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> Ritz:
    """The pairs to `tolerance`, orthogonal to the columns of `locked` and in their dtype.

    `noise` is the norm of any errors in the operator, beyond those of applying it. The steps are
    taken within `context()`.
    """
    while True:
        wanted = max(
            _VECTORS_PER_VALUE * tolerance.count, tolerance.count + _STEPS_PER_CYCLE * block
        )
        capacity = max(min(wanted, most_vectors), tolerance.count + SPARE + 2 * block)
        with context():
            basis = _Basis(operator, locked, block, capacity, rng)
            ritz = _converge(basis, tolerance, noise)
        if ritz is not None:
            return ritz
        del basis
        # A value is repeated more often than the block is wide. No wanted one can outnumber this.
        block = min(4 * block, tolerance.count + tolerance.count // 7 + 2)


def _converge(basis: "_Basis", tolerance: Tolerance, noise: float) -> Ritz | None:
    """None if the block proves too narrow."""
    count = tolerance.count
    due = int(_LEAST_VECTORS_PER_VALUE * count / basis.block)
    review, earlier, stalled = _PATIENCE, math.inf, False
    while True:
        basis.extend()
        # Short of this size, only a matrix of low rank can be finished.
        early = basis.size < count + basis.block and not basis.is_complete
        if (early or basis.steps < due) and not (basis.is_full or basis.ran_dry):
            continue
        squares, coordinates, residuals = basis.rayleigh_ritz()
        # The first product also keeps the rounding of the larger values that were taken out.
        removed = tolerance.floor / (Rounding.NOISE * tolerance.eps) * math.sqrt(squares[0])
        rounding = max(noise, basis.eps * max(Rounding.NOISE * squares[0], removed))
        if early and squares[-2:].max() > rounding:
            continue
        squares = padded(squares, count + SPARE + 1)
        # Smaller residuals than the operator's own errors would mean nothing.
        state = basis.convergence(
            squares, np.where(residuals > rounding, residuals, 0), count, rounding
        )
        allowed = tolerance.allowed(squares)
        least = max(basis.eps**2 * squares[0], float(np.finfo(float).tiny))
        needed = np.maximum(
            np.minimum(allowed, tolerance.harmless(squares, rounding) / count), least
        )
        excess = float(np.max(state.errors / needed))
        hooks.notify(hooks.Progress(stage="Lanczos iteration", rank=basis.size))
        if excess <= 1 and (state.displaced > allowed + rounding).any():
            return None
        if basis.steps >= review:
            stalled = linalg.norm(residuals[:count]) > earlier / 2
            review, earlier = basis.steps + _PATIENCE, linalg.norm(residuals[:count])
        if excess <= 1 or stalled:
            state = basis.convergence(squares, residuals, count, rounding)
            return Ritz(
                squares=squares,
                vectors=functools.partial(basis.combined, coordinates),
                available=basis.size,
                errors=state.errors + state.displaced,
                noise=rounding,
                crowded=state.crowded,
                stalled=excess > 1,
            )
        due = basis.steps + basis.steps_to_skip(math.log10(excess))
        if basis.is_full:
            basis.restart(squares, coordinates, count)


class _Basis:
    """An orthonormal basis V of a block Krylov space, with M V = V T + (the next block) C.

    Every block is orthogonalized against all others, so that no value is found twice.
    """

    def __init__(
        self, operator: Operator, locked: Array, block: int, capacity: int, rng: np.random.Generator
    ) -> None:
        self._operator, self._rng = operator, rng
        length, self._first = locked.shape
        self._space = length - self._first
        self.block = min(block, self._space)
        self._capacity = capacity if capacity + block < self._space else self._space
        self.eps = float(np.finfo(locked.dtype).eps)
        width = self._first + min(self._capacity + self.block, self._space)
        self._storage = np.empty((length, width), locked.dtype, order="F")
        self._storage[:, : self._first] = locked
        self._projected = np.zeros((self._capacity,) * 2, np.result_type(locked, float), order="F")
        self.size = self.steps = 0
        self.ran_dry = False
        """Whether the last product gave next to no new directions."""
        self._coupled = 0  # the first vector to which the next block is coupled
        self._norm = 0.0
        self._depths = [0]  # the steps of each cycle
        self._coupling = self._append(self._random(self.block))

    @property
    def is_complete(self) -> bool:
        return bool(self.size == self._space)

    @property
    def is_full(self) -> bool:
        return self.is_complete or self.size + len(self._coupling) > self._capacity

    def extend(self) -> None:
        start, stop = self.size, self.size + len(self._coupling)
        image = np.asfortranarray(self._operator(self._vectors(start, stop)))
        if self._first:
            project_out(self._storage[:, : self._first], image)
        overlaps = project_out(self._vectors(self._coupled, stop), image)
        self._projected[self._coupled : stop, start:stop] = overlaps
        self._norm = max(self._norm, float(np.abs(overlaps).max()))
        self._coupled, self.size = start, stop
        self._coupling = self._append(image)
        self.ran_dry = linalg.norm(self._coupling) <= Rounding.STALLED * self.eps * self._norm
        self.steps += 1
        self._depths[-1] += 1

    def rayleigh_ritz(self) -> tuple[Array, Array, Array]:
        """T's eigenvalues, the largest first; its eigenvectors; and their residuals' norms."""
        squares, coordinates = eigenpairs(self._projected[: self.size, : self.size], lower=False)
        last = coordinates[self._coupled :]
        residuals = linalg.multiply(self._coupling.astype(last.dtype), last)
        return squares, coordinates, linalg.column_norms(residuals)

    def convergence(
        self, squares: Array, residuals: Array, count: int, noise: float
    ) -> Convergence:
        if self.is_complete:
            return Convergence(errors=np.zeros(count), displaced=np.zeros(count), crowded=False)
        depth = math.hypot(*self._depths)
        return Convergence.of(
            squares, residuals, count, block=self.block, size=self._space, depth=depth, noise=noise
        )

    def steps_to_skip(self, digits: float) -> int:
        """Until T is worth decomposing again. The longer a cycle is, the less one step gains."""
        vectors = min(digits, _MOST_DIGITS) * max(_VECTORS_PER_DIGIT, self.size / 24)
        return max(round(vectors / self.block), 1)

    def combined(self, coordinates: Array, count: int) -> Array:
        leading = coordinates[:, :count].astype(self._storage.dtype)
        return linalg.multiply(self._vectors(0, self.size), leading)

    def restart(self, squares: Array, coordinates: Array, count: int) -> None:
        """Keep the leading Ritz vectors, and go on from the block that was next."""
        kept = min(
            count + max((self.size - count) // 3, window(self.block)), self.size - self.block
        )
        rotation = np.asfortranarray(coordinates[:, :kept], self._storage.dtype)
        linalg.rotate(self._vectors(0, self.size), rotation)
        following = len(self._coupling)
        self._vectors(kept, kept + following)[...] = self._vectors(self.size, self.size + following)
        self._projected[...] = 0
        self._projected[range(kept), range(kept)] = squares[:kept]
        self._coupled, self.size = 0, kept
        self._depths.append(0)

    def _vectors(self, start: int, stop: int) -> Array:
        return self._storage[:, self._first + start : self._first + stop]

    def _random(self, count: int) -> Array:
        length, dtype = len(self._storage), self._storage.dtype
        draw = self._rng.standard_normal((count, length), np.finfo(dtype).dtype).T
        draw /= math.sqrt(length)
        return draw.astype(dtype, copy=False)

    def _append(self, image: Array) -> Array:
        """Store the next block Q, and return the C with `image = Q C`. It overwrites `image`."""
        count = min(image.shape[1], self._space - self.size)
        if count == image.shape[1]:
            block, coupling = self._orthonormalized(image, self.eps * self._norm)
        else:  # all that is left of the space
            block = self._orthonormalized(self._random(count), 0.0)[0] if count else image[:, :0]
            coupling = linalg.adjoint_multiply(block, image)
        self._vectors(self.size, self.size + count)[...] = block
        return coupling

    def _orthonormalized(self, block: Array, negligible: float) -> tuple[Array, Array]:
        """Random directions take the place of those shorter than `negligible`."""
        others = self._storage[:, : self._first + self.size]
        coupling = np.eye(block.shape[1], dtype=block.dtype)
        overlap = math.inf
        for _ in range(_MOST_ROUNDS):
            block, triangle = _qr(block)
            coupling = linalg.multiply(triangle, coupling)
            if overlap < 0.7:  # so little cancelled that rounding has left no trace of the others
                return block, coupling
            if np.abs(triangle.diagonal()).min() <= negligible:
                u, lengths, _ = linalg.svd(triangle)
                block, coupling = linalg.multiply(block, u), linalg.adjoint_multiply(u, coupling)
                lost = lengths <= negligible
                block[:, lost], coupling[lost] = self._random(int(lost.sum())), 0
                overlap, negligible = math.inf, math.sqrt(self.eps)
                project_out(others, block)
                continue
            overlap, negligible = linalg.norm(project_out(others, block)), math.sqrt(self.eps)
            if overlap**2 <= self.eps:  # the block is still orthonormal
                return block, coupling
        raise AlgorithmFailure("Lanczos lost its basis to rounding. Try another `rng`.")


def project_out(basis: Array, block: Array) -> Array:
    if block.size < _SMALL_BLOCK or basis.size == 0:
        overlaps = linalg.adjoint_multiply(basis, block)
        linalg.subtract_product(block, basis, overlaps)
    else:
        overlaps = passes.multiply(basis, block, adjoint=True)
        block -= passes.multiply(basis, overlaps)
    return overlaps


def _qr(block: Array) -> tuple[Array, Array]:
    """It overwrites the block."""
    if block.size >= _SMALL_BLOCK or block.size == 0:
        return linalg.tall_qr(block, overwrite=True)
    geqrf: Any = scipy.linalg.get_lapack_funcs("geqrf", (block,))
    orgqr: Any = scipy.linalg.get_lapack_funcs("orgqr", (block,))
    reflectors, scales, *_ = geqrf(block, overwrite_a=True)
    triangle = np.triu(reflectors[: block.shape[1]])
    return orgqr(reflectors, scales, overwrite_a=True)[0], triangle
