"""`low-rank`: the signal as B B^T, from a few landmarks, and Woodbury's identity for the noise."""

import attrs
import numpy as np
import scipy.linalg
from scipy.linalg import blas

from sublinalg import InputError, Matrix, linalg, options
from sublinalg.protocols import Array
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior

_FIRST_POOL, _POOL_A_LANDMARK = 1024, 3
_REHEARSED, _RECRUITS, _PASSES = 8192, 256, 3
_LEFT_OF_NOISE = 1e-11  # the variance that landmarks may leave unexplained at a point
_LEFT_IN_ALL = 1e-5
_STRIP, _SIDE = 4096, 8
_EPS = float(np.finfo(float).eps)


@attrs.frozen(kw_only=True)
class LowRank:
    """For a kernel that is smooth over all the points, with noise well above rounding.

    Pivoted Cholesky on a random pool chooses the landmarks, and points that they explain badly
    join the pool. What stays unexplained is known at every point, and bounds the determinant's
    error. It reads n rank entries and takes 2 n rank^2 flops. Beyond `max_rank` it refuses.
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
        landmarks = _Landmarks(model, pool)
        while len(pool) < min(_POOL_A_LANDMARK * landmarks.rank, n):
            if landmarks.rank > most or (landmarks.rank == len(pool) and most <= _FIRST_POOL):
                return None
            pool = np.union1d(pool, rng.choice(n, min(n, 2 * len(pool)), replace=False))
            landmarks = _Landmarks(model, pool)
        rehearsals = [rng.choice(n, _REHEARSED)] * (n > 4 * _REHEARSED)
        for turn, rows in enumerate(rehearsals + [np.arange(n)] * _PASSES):
            if landmarks.rank > most or (features := landmarks.features(rows)) is None:
                return None
            is_enough = features.left.mean() * n <= _LEFT_IN_ALL
            if len(rows) == n and (is_enough or turn == len(rehearsals) + _PASSES - 1):
                break
            worst = rows[np.argpartition(-features.left, min(_RECRUITS, n - 1))[:_RECRUITS]]
            pool, features = np.union1d(pool, worst), None
            landmarks = _Landmarks(model, pool)
        assert features is not None
        return _Woodbury(model, features, pool)


def _extremes(matrix: Matrix) -> Array:
    assert matrix.points is not None
    return np.append(matrix.points.argmin(axis=0), matrix.points.argmax(axis=0))


@attrs.frozen(eq=False)
class _Features:
    strips: list[Array]
    """Of B, over the noise's deviation."""
    noise: Array
    left: Array
    """The unexplained variance over the noise's."""


class _Landmarks:
    def __init__(self, model: Model, pool: Array) -> None:
        self._model, block = model, model.signal.block(pool, pool)
        sizes = block.diagonal()
        noise = float((_diagonal(model.matrix, pool) - sizes).min())
        floor = max(_LEFT_OF_NOISE * noise, 8 * _EPS * float(sizes.max()))
        lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(block.T, floor, lower=1, overwrite_a=1)
        self.rank: int = rank
        self._lines, self._lower = pool[pivots[:rank] - 1], np.asfortranarray(lower[:rank, :rank])

    def features(self, rows: Array) -> _Features | None:
        """None if there is no signal, or a point without noise."""
        signal = _diagonal(self._model.signal, rows)
        noise = _diagonal(self._model.matrix, rows) - signal
        if not self.rank or not (noise > 0).all():
            return None
        strips, left = [], signal / noise
        for start in range(0, len(rows), _STRIP):
            some = slice(start, start + _STRIP)
            block = self._model.signal.block(rows[some], self._lines)
            block = blas.dtrsm(1.0, self._lower, block, side=1, lower=1, trans_a=1, overwrite_b=1)
            block *= noise[some, None] ** -0.5
            left[some] -= np.einsum("ij,ij->i", block, block)
            strips.append(block)
        return _Features(strips, noise, np.abs(left))


def _diagonal(matrix: Matrix, rows: Array) -> Array:
    if (known := matrix.diagonal()) is not None:
        return known[rows]
    lines = np.resize(rows, (-(-len(rows) // _SIDE), _SIDE))
    return matrix.blocks(lines, lines).diagonal(axis1=1, axis2=2).ravel()[: len(rows)]


class _Woodbury(Posterior):
    method = "low-rank"

    def __init__(self, model: Model, features: _Features, pool: Array) -> None:
        super().__init__(model)
        self._strips, self._scales, self._pool = (
            features.strips,
            features.noise[:, None] ** -0.5,
            pool,
        )
        gram = np.eye(self._strips[0].shape[1], order="F")
        for strip in self._strips:
            gram = blas.dsyrk(1.0, strip, 1.0, gram, trans=1, lower=1, overwrite_c=1)
        rounding = _EPS * float(gram.trace())
        self._lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=1, overwrite_a=1)
        if failed:
            raise IndefiniteError
        logdet = np.log(features.noise).sum() + 2 * np.log(self._lower.diagonal()).sum()
        self.settle(self.solve(model.y), float(logdet), float(features.left.sum()) + rounding)

    def solve(self, b: Array) -> Array:
        """As the residual of a ridge regression on B, refined once, since the terms cancel."""
        residual, coefficients = self._scales * b, np.zeros((len(self._lower), b.shape[1]))
        pairs = list(
            zip(self._strips, np.split(residual, range(_STRIP, len(b), _STRIP)), strict=True)
        )
        for _ in range(2):
            slopes = sum(linalg.adjoint_multiply(*pair) for pair in pairs) - coefficients
            change = scipy.linalg.cho_solve((self._lower, True), slopes, check_finite=False)
            coefficients += change
            for strip, part in pairs:
                part -= linalg.multiply(strip, change)
        return np.asarray(self._scales * residual)

    def again(self, model: Model) -> Posterior:
        features = _Landmarks(model, self._pool).features(np.arange(len(model.y)))
        if features is None:
            raise IndefiniteError
        return _Woodbury(model, features, self._pool)
