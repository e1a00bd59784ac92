"""The columns' means and spreads: from a pass, or estimated where that is too dear."""

import math
from typing import Any, NamedTuple

import numpy as np

from sublinalg import InputError, LowRank, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg.tasks import Approximate
from sublinalg_columns import Moments, moments_of

_ORIGIN_ROWS = 8  # their mean is within a few spreads of the true one
_MODEL_TOL = {32: 1e-5, 64: 1e-11}  # by the bits of the dtype; some way above its rounding
_TRUSTED = 1e-3  # the share of a length that the model's error may be
_MOST_READ = 2**32  # entries, as for the default check of a file
_MOST_PRODUCTS = 1024  # vectors; about what the iteration itself takes
_PROBES = 64  # they give a flat remainder's squared norm to 18% over the root of its rank


class _Model(Approximate):
    """An approximation on the way, whose error the caller weighs."""

    def complaint(self, *_: Any) -> None:
        return None


class Spreads(NamedTuple):
    mean: Array
    norms: Array | None
    """The lengths of the centred columns; None if they are too dear to find."""
    large_means: Array | None = None
    error: float = 0.0
    """If they come from an approximation, its error over the lengths that are used."""

    @staticmethod
    def of(moments: Moments, error: float = 0.0) -> "Spreads":
        largest, limits = float(moments.norms.max()), np.finfo(float)
        if not largest < math.sqrt(limits.max / len(moments.norms)):
            raise InputError(
                "The variances are too large for double precision. Scale the data down."
            )
        if 0 < largest < math.sqrt(limits.tiny / limits.eps):
            raise InputError("The variances are too small for double precision. Scale the data up.")
        return Spreads(moments.mean, moments.norms, moments.large_means(), error)

    def uncentred(self, rows: float) -> "Spreads":
        norms = None if self.norms is None else np.hypot(self.norms, rows**0.5 * abs(self.mean))
        return self._replace(mean=np.zeros_like(self.mean), norms=norms)


def modelled_spreads(
    matrix: Matrix, rank: int, *, each: bool, memory: int | None, rng: np.random.Generator
) -> Spreads:
    """Those of a cross approximation. With `each`, every column's length has to be right.

    What that leaves in doubt is read whole, if it is not too much.
    """
    m, n = matrix.shape
    rows = np.sort(rng.choice(m, min(_ORIGIN_ROWS, m), replace=False))
    origin = moments_of(matrix.part(rows)).mean
    model = _Model.run(
        matrix.affine(update=(np.broadcast_to(1.0, m), -origin.conj())),
        rank=min(2 * rank + 32, m, n),
        tol=_MODEL_TOL[np.finfo(matrix.dtype).bits],
        check="sampled",
        rng=rng,
        memory=memory,
    )
    u, values, vh = (factor.astype(origin.dtype) for factor in model.svd(copy=False))
    level = u.mean(axis=0)
    triangle = linalg.tall_qr((u - level) * values)[1] if model.rank else np.zeros((0, 0))
    norms = linalg.column_norms(linalg.multiply(triangle, vh))
    error = min(model.report.error, 1.0) * (linalg.norm(values) or 1.0)
    moments = Moments(m, origin + (level * values) @ vh, norms, np.zeros_like(origin))
    lengths = norms if each else np.full(n, linalg.norm(norms))
    doubtful = np.flatnonzero(error > _TRUSTED * lengths)
    if len(doubtful) == n and m * n <= _MOST_READ:
        return Spreads.of(moments_of(matrix))
    if len(doubtful) * m <= _MOST_READ:
        moments, lengths = moments.with_exact(matrix, doubtful), np.delete(lengths, doubtful)
    return Spreads.of(moments, error / max(lengths.min(), error) if error else 0.0)


def operator_spreads(matrix: Matrix, *, each: bool) -> Spreads:
    """A column's length takes a product of its own."""
    if each or min(matrix.shape) <= _MOST_PRODUCTS:
        return Spreads.of(moments_of(matrix))
    m = matrix.shape[0]
    return Spreads(matrix.rmatmat(np.ones(m)).conj() / m, None)


def probed_norm(matrix: Matrix, found: LowRank, rng: np.random.Generator) -> tuple[float, float]:
    """The Frobenius norm, from probes of what `found` leaves; and its square's relative error."""
    _, values, vh = found.svd(copy=False)
    probes = rng.standard_normal((matrix.shape[1], _PROBES)).astype(matrix.dtype)
    linalg.subtract_product(probes, vh.conj().T, linalg.multiply(vh, probes))
    squares = linalg.column_norms(matrix.matmat(probes)) ** 2
    total = linalg.norm(values) ** 2 + squares.mean()
    return math.sqrt(total), float(2 * squares.std() / math.sqrt(_PROBES - 1) / (total or 1))
