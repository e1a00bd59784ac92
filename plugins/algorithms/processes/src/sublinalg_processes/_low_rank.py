"""`low-rank`: the signal as B B^T, from a few landmarks, and Woodbury's identity for the noise."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import scipy.linalg
from scipy.linalg import blas

from sublinalg import InputError, Matrix, linalg, options, threads
from sublinalg.points import kd_order
from sublinalg.protocols import Array
from sublinalg.storage import keep_old_fields
from sublinalg_processes._protocols import IndefiniteError, Model, Posterior

_FIRST_POOL, _POOL_A_LANDMARK = 1024, 3  # a pool of landmarks alone would hide that more are due
_TRIAL_ROWS, _ADDED, _PASSES = 2048, 256, 3  # a cheap trial spares most passes
_LEFT_OF_NOISE = 1e-11  # the variance that landmarks may leave unexplained at a point
_LEFT_IN_ALL = 1e-5  # the error that it may leave in the log determinant
_BAND_ROWS = 4096  # points; few enough to lie close together, and enough for BLAS
_SAMPLED_ROWS, _MISSED_BY_SAMPLE = 56, 256  # rows; and times rounding
_EPS = float(np.finfo(float).eps)


@attrs.frozen(kw_only=True)
class LowRank:
    """For a kernel that is smooth over all the points, with noise well above rounding.

    Pivoted Cholesky on a random pool chooses the landmarks, and points that they explain badly join
    the pool. What stays unexplained is known at every point, and bounds the determinant's error. It
    reads n rank entries and takes at most 2 n rank^2 flops. Beyond `max_rank` it refuses. See
    Harbrecht et al. (2012).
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
        order = _compact_order(model.matrix)
        trials = [order[:: n // _TRIAL_ROWS]] if n > 4 * _TRIAL_ROWS else []
        for turn, rows in enumerate(trials + [order] * _PASSES):
            if landmarks.rank > most or (features := landmarks.features(rows)) is None:
                return None
            is_enough = features.left.mean() * n <= _LEFT_IN_ALL
            if len(rows) == n and (is_enough or turn == len(trials) + _PASSES - 1):
                break
            if not is_enough:
                worst = rows[np.argsort(-features.left)[:_ADDED]]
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


def _compact_order(matrix: Matrix) -> Array:
    """An order in which a run of points is compact."""
    assert matrix.points is not None
    return kd_order(matrix.points, (len(matrix.points) // _BAND_ROWS).bit_length())


def _extremes(matrix: Matrix) -> Array:
    assert matrix.points is not None
    return np.append(matrix.points.argmin(axis=0), matrix.points.argmax(axis=0))


@attrs.frozen(eq=False)
class _Features:
    bands: list[tuple[Array, Array | None]]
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
        self.indices, self._lower = pool[pivots[:rank] - 1], np.asfortranarray(lower[:rank, :rank])

    def features(self, rows: Array) -> _Features | None:
        """None if there is no signal, or a point without noise."""
        signal, noise = (one[rows] for one in self._variances)
        if not self.rank or not (noise > 0).all():
            return None
        runs = [slice(start, start + _BAND_ROWS) for start in range(0, len(rows), _BAND_ROWS)]
        bands: list[Any] = [None] * len(runs)

        def read(k: int) -> None:
            bands[k] = self._band(rows[runs[k]])

        with threads.serial_blas():
            threads.run_all(read, range(len(runs)), threads.available())
        left = signal / noise
        for k, (some, (tall, wide)) in enumerate(zip(runs, bands, strict=True)):
            tall = self.whitened(tall) if wide is None else tall
            tall *= noise[some, None] ** -0.5
            mixed = tall if wide is None else linalg.multiply(tall, linalg.multiply(wide, wide.T))
            left[some] -= np.einsum("ij,ij->i", tall, mixed)
            bands[k] = tall, wide
        return _Features(bands, noise, np.abs(left))

    def _band(self, rows: Array) -> tuple[Array, Array | None]:
        """Close points span little of the landmarks' space; a few of them show which part."""
        block = self._model.signal.block(rows, self.indices)
        if min(block.shape) > 2 * _SAMPLED_ROWS:
            ends_first = (1 - np.cos(np.linspace(0, np.pi, _SAMPLED_ROWS))) / 2
            sample = block[np.rint(ends_first * (len(rows) - 1)).astype(np.intp)]
            basis, triangle, _ = scipy.linalg.qr(sample.T, mode="economic", pivoting=True)
            sizes = np.abs(triangle.diagonal())
            basis = basis[:, : max(np.count_nonzero(sizes > 4 * _EPS * sizes[0]), 1)]
            probe = np.random.default_rng(0).standard_normal((self.rank, 1))
            probe -= linalg.multiply(basis, linalg.adjoint_multiply(basis, probe))
            tall = (np.hstack([basis, probe]).T @ block.T).T  # NumPy lets other threads run
            if np.abs(tall[:, -1]).max() <= _MISSED_BY_SAMPLE * _EPS * sizes[0]:
                return tall[:, :-1], self.whitened(basis.T)
        return block, None

    def whitened(self, block: Array, *, transposed: bool = True) -> Array:
        """block L^-T, or block L^-1, where L L^T is the signal among the landmarks."""
        return np.asarray(
            blas.dtrsm(1, self._lower, block, side=1, lower=1, trans_a=transposed, overwrite_b=1)
        )


@keep_old_fields(_strips="_bands")
class _Woodbury(Posterior):
    method = "low-rank"

    def __init__(self, model: Model, features: _Features, pool: Array, order: Array) -> None:
        super().__init__(model)
        self._bands, self._scales = features.bands, features.noise[:, None] ** -0.5
        self._pool, self._order = pool, order
        tall, wide = self._bands[0]
        gram = np.eye((tall if wide is None else wide).shape[1], order="F")
        for tall, wide in self._bands:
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
        parts = np.split(residual, range(_BAND_ROWS, len(b), _BAND_ROWS))
        for _ in range(2):
            slopes = -coefficients
            for (tall, wide), part in zip(self._bands, parts, strict=True):
                own = linalg.adjoint_multiply(tall, part)
                slopes += own if wide is None else linalg.adjoint_multiply(wide, own)
            change = scipy.linalg.cho_solve((self._lower, True), slopes, check_finite=False)
            coefficients += change
            for (tall, wide), part in zip(self._bands, parts, strict=True):
                part -= linalg.multiply(
                    tall, change if wide is None else linalg.multiply(wide, change)
                )
        x = np.empty(b.shape)
        x[self._order] = self._scales * residual
        return x

    @functools.cached_property
    def _landmarks(self) -> _Landmarks:
        return _Landmarks(self.model, self._pool, _variances(self.model))

    def _rows(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each band: its points, their rows of B, and the noise's precision there."""
        for k, (tall, wide) in enumerate(self._bands):
            some = slice(k * _BAND_ROWS, (k + 1) * _BAND_ROWS)
            scaled = tall if wide is None else linalg.multiply(tall, wide)
            yield self._order[some], scaled / self._scales[some], self._scales[some] ** 2

    def _uncertain(self, features: Array) -> Array:
        """The variance, given the data, of the signal that has these rows of B."""
        half = blas.dtrsm(1, self._lower, features, side=1, lower=1, trans_a=1)
        return np.asarray(np.einsum("ij,ij->i", half, half))

    def precisions(self) -> Array:
        out = np.empty(len(self._order))
        for rows, features, precision in self._rows():
            out[rows] = precision[:, 0] - precision[:, 0] ** 2 * self._uncertain(features)
        return out

    def variances(self, cross: Matrix, prior: Array) -> Array:
        """Few points are solved for. Many are seen through the landmarks, as the data are."""
        if len(prior) <= len(self._lower):
            return np.asarray(prior - self._explained(cross))
        left = prior.astype(float)
        for start in range(0, len(left), _BAND_ROWS):
            some = slice(start, start + _BAND_ROWS)
            features = self._landmarks.whitened(cross.block(some, self._landmarks.indices))
            left[some] += self._uncertain(features) - np.einsum("ij,ij->i", features, features)
        return left

    def gradient(self) -> Array:
        """Half the trace of M dK, for M = w w^T - K^-1 and the signal as C W^-1 C^T.

        C has the landmarks' columns of the signal, and W their rows of C.
        """
        model: Any = self.model
        if getattr(model, "slopes", None) is None:
            return super().gradient()
        landmarks, targets = self._landmarks, self.weights.shape[1]
        chosen, slopes = landmarks.indices, model.signal_slopes
        along = sum(features.T @ self.weights[rows] for rows, features, _ in self._rows())
        total, inner = np.zeros(len(slopes)), np.zeros(self._lower.shape)
        for rows, features, precision in self._rows():
            solved = scipy.linalg.cho_solve((self._lower, True), features.T).T * precision
            shares = self.weights[rows] @ np.transpose(along) - targets * solved  # of M B
            inner += features.T @ shares
            shares = landmarks.whitened(shares, transposed=False)
            total += [np.einsum("ij,ij->", one.block(rows, chosen), shares) for one in slopes]
        inner = landmarks.whitened(landmarks.whitened(inner, transposed=False).T, transposed=False)
        diagonal = np.einsum("ij,ij->i", self.weights, self.weights) - targets * self.precisions()
        for k, (whole, signal) in enumerate(zip(model.slopes, slopes, strict=True)):
            noise = whole.diagonal(by_blocks=True) - signal.diagonal(by_blocks=True)
            total[k] += (diagonal @ noise - np.vdot(signal.block(chosen, chosen), inner)) / 2
        return total

    def again(self, model: Model) -> Posterior:
        features = _Landmarks(model, self._pool, _variances(model)).features(self._order)
        if features is None:
            raise IndefiniteError
        return _Woodbury(model, features, self._pool, self._order)
