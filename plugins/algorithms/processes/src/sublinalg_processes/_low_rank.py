"""`low-rank`: the signal as B B^T, from a few landmarks, and Woodbury's identity for the noise."""

from typing import Any

import attrs
import numpy as np
import scipy.linalg
from scipy.linalg import blas

from sublinalg import InputError, Matrix, linalg, options, threads
from sublinalg.points import kd_order
from sublinalg.protocols import Array
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior

_FIRST_POOL, _POOL_A_LANDMARK = 1024, 3
_REHEARSED, _RECRUITS, _PASSES = 2048, 256, 3
_LEFT_OF_NOISE = 1e-11  # the variance that landmarks may leave unexplained at a point
_LEFT_IN_ALL = 1e-5
_STRIP = 4096
_SCOUTS, _MISSED_BY_SCOUTS = 56, 256  # rows; and times rounding
_EPS = float(np.finfo(float).eps)


@attrs.frozen(kw_only=True)
class LowRank:
    """For a kernel that is smooth over all the points, with noise well above rounding.

    Pivoted Cholesky on a random pool chooses the landmarks, and points that they explain badly
    join the pool. What stays unexplained is known at every point, and bounds the determinant's
    error. It reads n rank entries and takes at most 2 n rank^2 flops. Beyond `max_rank` it refuses.
    """

    max_rank: int = attrs.field(default=1024, validator=options.integer(1))

    def factor(self, model: Model) -> Posterior:
        if (found := self.attempt(model)) is None:
            raise InputError(
                "The kernel's rank is above `max_rank`, or too large for `memory`, or there is no "
                "noise. Choose another method."
            )
        return found

    def attempt(self, model: Model) -> Posterior | None:
        n, rng = len(model.y), np.random.default_rng(model.seed)
        most = min(self.max_rank, model.memory // (8 * n))
        pool = rng.choice(n, min(n, _FIRST_POOL), replace=False)
        pool = np.union1d(pool, _extremes(model.matrix))
        variances = _variances(model)
        landmarks = _Landmarks(model, pool, variances)
        while len(pool) < min(_POOL_A_LANDMARK * landmarks.rank, n):
            if landmarks.rank > most or (landmarks.rank == len(pool) and most <= _FIRST_POOL):
                return None
            pool = np.union1d(pool, rng.choice(n, min(n, 2 * len(pool)), replace=False))
            landmarks = _Landmarks(model, pool, variances)
        order = _in_strips(model.matrix)
        rehearsals = [order[:: n // _REHEARSED]] if n > 4 * _REHEARSED else []
        for turn, rows in enumerate(rehearsals + [order] * _PASSES):
            if landmarks.rank > most or (features := landmarks.features(rows)) is None:
                return None
            is_enough = features.left.mean() * n <= _LEFT_IN_ALL
            if len(rows) == n and (is_enough or turn == len(rehearsals) + _PASSES - 1):
                break
            if not is_enough:
                worst = rows[np.argsort(-features.left)[:_RECRUITS]]
                pool, features = np.union1d(pool, worst), None
                landmarks = _Landmarks(model, pool, variances)
        assert features is not None
        return _Woodbury(model, features, pool, order)


def _variances(model: Model) -> tuple[Array, Array]:
    """The signal's and the noise's, at every point."""
    signal, whole = (one.diagonal(by_blocks=True) for one in (model.signal, model.matrix))
    assert signal is not None
    assert whole is not None
    return signal, whole - signal


def _in_strips(matrix: Matrix) -> Array:
    """An order in which a run of points is compact."""
    assert matrix.points is not None
    return kd_order(matrix.points, (len(matrix.points) // _STRIP).bit_length())


def _extremes(matrix: Matrix) -> Array:
    assert matrix.points is not None
    return np.append(matrix.points.argmin(axis=0), matrix.points.argmax(axis=0))


@attrs.frozen(eq=False)
class _Features:
    strips: list[tuple[Array, Array | None]]
    """Runs of rows of B, over the noise's deviation: each as two factors, or as it is."""
    noise: Array
    left: Array
    """The unexplained variance over the noise's."""


class _Landmarks:
    def __init__(self, model: Model, pool: Array, variances: tuple[Array, Array]) -> None:
        self._model, self._variances, block = model, variances, model.signal.block(pool, pool)
        signal, noise = (one[pool] for one in variances)
        floor = max(_LEFT_OF_NOISE * float(noise.min()), 8 * _EPS * float(signal.max()))
        with threads.serial_blas():
            lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(block.T, floor, 1, overwrite_a=1)
        self.rank: int = rank
        self._lines, self._lower = pool[pivots[:rank] - 1], np.asfortranarray(lower[:rank, :rank])

    def features(self, rows: Array) -> _Features | None:
        """None if there is no signal, or a point without noise."""
        signal, noise = (one[rows] for one in self._variances)
        if not self.rank or not (noise > 0).all():
            return None
        runs = [slice(start, start + _STRIP) for start in range(0, len(rows), _STRIP)]
        strips: list[Any] = [None] * len(runs)

        def read(k: int) -> None:
            strips[k] = self._strip(rows[runs[k]])

        with threads.serial_blas():
            threads.run_all(read, range(len(runs)), threads.available())
        left = signal / noise
        for k, (some, (tall, wide)) in enumerate(zip(runs, strips, strict=True)):
            tall = self._whitened(tall) if wide is None else tall
            tall *= noise[some, None] ** -0.5
            mixed = tall if wide is None else linalg.multiply(tall, linalg.multiply(wide, wide.T))
            left[some] -= np.einsum("ij,ij->i", tall, mixed)
            strips[k] = tall, wide
        return _Features(strips, noise, np.abs(left))

    def _strip(self, rows: Array) -> tuple[Array, Array | None]:
        """Close points span little of the landmarks' space; a few of them show which part."""
        block = self._model.signal.block(rows, self._lines)
        if min(block.shape) > 2 * _SCOUTS:
            ends_first = (1 - np.cos(np.linspace(0, np.pi, _SCOUTS))) / 2
            scouts = block[np.rint(ends_first * (len(rows) - 1)).astype(np.intp)]
            basis, triangle, _ = scipy.linalg.qr(scouts.T, mode="economic", pivoting=True)
            sizes = np.abs(triangle.diagonal())
            basis = basis[:, : max(np.count_nonzero(sizes > 4 * _EPS * sizes[0]), 1)]
            probe = np.random.default_rng(0).standard_normal((self.rank, 1))
            probe -= linalg.multiply(basis, linalg.adjoint_multiply(basis, probe))
            tall = (np.hstack([basis, probe]).T @ block.T).T  # NumPy lets other threads run
            if np.abs(tall[:, -1]).max() <= _MISSED_BY_SCOUTS * _EPS * sizes[0]:
                return tall[:, :-1], self._whitened(basis.T)
        return block, None

    def _whitened(self, block: Array) -> Array:
        return np.asarray(
            blas.dtrsm(1, self._lower, block, side=1, lower=1, trans_a=1, overwrite_b=1)
        )


class _Woodbury(Posterior):
    method = "low-rank"

    def __init__(self, model: Model, features: _Features, pool: Array, order: Array) -> None:
        super().__init__(model)
        self._strips, self._scales = features.strips, features.noise[:, None] ** -0.5
        self._pool, self._order = pool, order
        tall, wide = self._strips[0]
        gram = np.eye((tall if wide is None else wide).shape[1], order="F")
        for tall, wide in self._strips:
            if wide is None:
                gram = blas.dsyrk(1.0, tall, 1.0, gram, trans=1, lower=1, overwrite_c=1)
            else:
                inner = linalg.adjoint_multiply(tall, tall)
                gram += linalg.adjoint_multiply(wide, linalg.multiply(inner, wide))
        rounding = _EPS * float(gram.trace())
        self._lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=1, overwrite_a=1)
        if failed:
            raise IndefiniteError
        logdet = np.log(features.noise).sum() + 2 * np.log(self._lower.diagonal()).sum()
        self.settle(self.solve(model.y), float(logdet), float(features.left.sum()) + rounding)

    def solve(self, b: Array) -> Array:
        """As the residual of a ridge regression on B, refined once, since the terms cancel."""
        residual = self._scales * b[self._order]
        coefficients = np.zeros((len(self._lower), b.shape[1]))
        parts = np.split(residual, range(_STRIP, len(b), _STRIP))
        for _ in range(2):
            slopes = -coefficients
            for (tall, wide), part in zip(self._strips, parts, strict=True):
                own = linalg.adjoint_multiply(tall, part)
                slopes += own if wide is None else linalg.adjoint_multiply(wide, own)
            change = scipy.linalg.cho_solve((self._lower, True), slopes, check_finite=False)
            coefficients += change
            for (tall, wide), part in zip(self._strips, parts, strict=True):
                part -= linalg.multiply(
                    tall, change if wide is None else linalg.multiply(wide, change)
                )
        x = np.empty(b.shape)
        x[self._order] = self._scales * residual
        return x

    def again(self, model: Model) -> Posterior:
        features = _Landmarks(model, self._pool, _variances(model)).features(self._order)
        if features is None:
            raise IndefiniteError
        return _Woodbury(model, features, self._pool, self._order)
