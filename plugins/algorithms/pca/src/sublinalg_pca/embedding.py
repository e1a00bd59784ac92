"""The embedding V sqrt(L) from the largest eigenpairs of a symmetric matrix, with its error.

`eigh` works until the values are right. Here the vectors are what is read, so they set the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sublinalg import hooks, linalg
from sublinalg.protocols import Array

__all__ = ["Embedding", "embedding"]

_SPARE = 12  # vectors of a block beyond those wanted, which widen the gap that sets the speed
_SMALL = 400  # rows, up to which LAPACK takes less time than the steps' overhead
_BLOCKS, _MOST_STEPS = 24, 400  # before a restart, and in all; real spectra take under 30


class Embedding(NamedTuple):
    values: Array
    """The largest first. Those that rounding explains are 0."""
    vectors: Array
    least: float
    """The least eigenvalue that was met; the true one is no larger."""
    error: float
    """That of the embedding, relatively and up to rotation."""
    gaps: Array
    """From each value to those that are left out."""

    def error_from(self, residuals: Array) -> float:
        """A vector is off by at most its residual over its gap (Davis and Kahan, 1970)."""
        if not (is_kept := self.values > 0).any():
            return 0.0
        angles = residuals[is_kept] / np.maximum(self.gaps, residuals)[is_kept]
        return float(np.sqrt(np.average(angles**2, weights=self.values[is_kept])))


def embedding(
    product: Callable[[Array], Array],
    n: int,
    rank: int,
    *,
    tol: float,
    eps: float,
    rng: np.random.Generator,
    scale: float = 0.0,
) -> Embedding:
    """By block Lanczos with thick restarts, or by LAPACK if `product` with the identity is cheap.

    `eps` is the precision of the products, and `scale` the norm of any part that cancels in them.
    """
    width = rank + _SPARE
    block = np.eye(n) if n <= max(_SMALL, 8 * width) else _new(rng.normal(size=(n, width)), None)
    basis, image, small, least = np.zeros((n, 0)), np.zeros((n, 0)), np.zeros((0, 0)), np.inf
    for _ in range(_MOST_STEPS):
        latest = product(block).astype(float)
        basis, image = np.hstack([basis, block]), np.hstack([image, latest])
        small = np.pad(small, (0, block.shape[1]))
        small[-block.shape[1] :] = linalg.adjoint_multiply(latest, basis)
        values, rotation = (side[..., ::-1] for side in scipy.linalg.eigh(small, driver="evd"))
        least, noise = (
            min(least, values[-1]),
            linalg.Rounding.LEAST * eps * np.abs(values).max(initial=scale),
        )
        vectors = linalg.multiply(basis, rotation[:, :rank])
        missed = linalg.multiply(image, rotation[:, :rank]) - vectors * values[:rank]
        residuals = linalg.column_norms(missed)
        top, gaps = (
            np.where(abs(values) > noise, values, 0)[:rank],
            values[:rank] - values[rank:][:1].sum(),
        )
        # Where values tie at the cut to rounding, any of their vectors is a true answer.
        gaps = np.where(np.maximum(gaps, residuals) <= noise, top, gaps)
        found = Embedding(top, vectors, float(least) if abs(least) > noise else 0.0, 0.0, gaps)
        # A value that is not positive has no scores, but may yet turn positive.
        error = (
            1.0
            if ((top <= 0) & (residuals > noise - top / 2)).any()
            else found.error_from(residuals)
        )
        hooks.notify(hooks.Progress(stage="iterating", error=error))
        if error <= tol or residuals.max() <= noise or len(small) == n:
            break
        block = _new(latest[:, : n - len(small)], basis)
        if len(small) >= _BLOCKS * width:
            kept = rotation[:, : 4 * width]
            basis, image = linalg.multiply(basis, kept), linalg.multiply(image, kept)
            small = np.diag(values[: 4 * width])
    linalg.fix_signs(vectors.T)
    return found._replace(error=error)


def _new(block: Array, basis: Array | None) -> Array:
    """Twice, since what rounding makes of a dependent column is not orthogonal to the basis."""
    for _ in range(2):
        if basis is not None:
            block = block - linalg.multiply(basis, linalg.adjoint_multiply(basis, block))
        block = linalg.tall_qr(block)[0]
    return block
