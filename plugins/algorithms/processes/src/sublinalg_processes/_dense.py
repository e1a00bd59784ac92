"""`dense`: LAPACK's Cholesky factorization."""

import attrs
import numpy as np
import scipy.linalg

from sublinalg import threads
from sublinalg.protocols import Array
from sublinalg_processes._protocols import (
    Eliminated,
    IndefiniteError,
    Model,
    Posterior,
    require_room,
)

_BAND_ROWS, _TILE = 256, 640  # large enough for BLAS, with small temporaries
_MOST_FLOPS = 2**40  # of exact variances: a quarter of a minute


@attrs.frozen
class Dense:
    """Exact but for rounding. It reads n^2 / 2 entries, and takes n^3 / 3 flops.

    A gradient takes three times the flops and twice the memory, however many the parameters. See
    Rasmussen and Williams (2006).
    """

    def factor(self, model: Model) -> Posterior:
        require_room(model, numbers_for(model), "A dense factor")
        return _Cholesky(model)


def numbers_for(model: Model) -> int:
    return len(model.y) ** 2 * (2 if model.parameters else 1)


class _Cholesky(Eliminated):
    method = "dense"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        n = len(model.y)
        upper = np.zeros((n, n))
        for start in range(0, n, _BAND_ROWS):
            rows, cols = slice(start, start + _BAND_ROWS), slice(start, n)
            upper[rows, cols] = model.matrix.block(rows, cols)
        sizes = upper.diagonal().copy()
        self._lower, failed = scipy.linalg.lapack.dpotrf(upper.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise IndefiniteError
        self.settle_by_pivots(self.solve(model.y), sizes, self._lower.diagonal() ** 2)

    def _affords(self, solves: int) -> bool:
        """Neighbours tell little in more than three dimensions."""
        return solves * len(self._lower) ** 2 <= _MOST_FLOPS or self.model.dimension > 3

    def solve(self, b: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve((self._lower, True), b, check_finite=False))

    def again(self, model: Model) -> Posterior:
        return _Cholesky(model)

    def halves(self, b: Array) -> tuple[Array, Array]:
        half = scipy.linalg.solve_triangular(self._lower, b, lower=True, check_finite=False)
        return half, half

    def gradient(self) -> Array:
        """Half the sum of (w w^T - K^-1) dK, entry by entry; so here the inverse is the answer."""
        (n, targets), total = self.weights.shape, np.zeros(self.model.parameters)
        inverse = scipy.linalg.lapack.dpotri(self._lower, lower=1)[0].T
        tiles = [slice(start, min(start + _TILE, n)) for start in range(0, n, _TILE)]
        with threads.serial_blas():
            for k, rows in enumerate(tiles):
                for cols in tiles[k:]:
                    shares = self.weights[rows] @ self.weights[cols].T
                    shares -= targets * inverse[rows, cols]
                    if rows is cols:
                        shares = np.triu(shares) - np.diag(shares.diagonal() / 2)
                    total += [np.vdot(shares, one) for one in self.model.derivatives(rows, cols)]
        return total
