"""Ways to choose the rows that stand for a box."""

from typing import Any, Protocol

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg, options, registry
from sublinalg.protocols import Array, Sampler

# Of a block's norm. Its Gram matrix resolves the first, and a round that is not the last gains the
# second.
_RESOLVED, _ROUND = 1.2e-7, 1e-5
_SINGLE_ROWS = 6


class Skeletonizer(Protocol):
    """A choice of skeletons for `multipole`. Name it in the group `sublinalg.skeletonizers`."""

    def skeletonize(
        self, block: Array, error: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Few distinct `rows`, and W such that `norm(block - W @ block[rows]) <= error`.

        `block` has a box's candidate rows at a sample of far columns, in double precision and
        with a norm of 1. It must not be changed.
        """


skeletonizers: registry.Registry[Skeletonizer] = registry.Registry("skeletonizers", "skeletonize")


@attrs.frozen(kw_only=True)
class Pivoted:
    """The default: always the row that is furthest from those taken, as in a pivoted QR.

    It works from the Gram matrix, which is several times quicker. That resolves seven digits, so
    for more it goes on with the residual. Takes n^2 s flops for n rows and s columns.
    """

    def skeletonize(
        self, block: Array, error: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows, weights = np.zeros(0, np.intp), np.zeros((len(block), 0), block.dtype)
        residual = block
        while (size := float(np.linalg.norm(residual))) > error and len(rows) < min(block.shape):
            is_last = error >= _RESOLVED * size
            if is_last:
                new, more, _ = _pivots(residual, size, error / size)
            elif len(rows) < _SINGLE_ROWS and error >= _RESOLVED * size / 100:
                new, more, residual = _without_longest(residual)
            else:
                new, more, residual = _without_round(residual, size)
            weights = np.hstack([weights - more @ weights[new], more]) if len(rows) else more
            rows = np.append(rows, new)
            if is_last:
                break
        return rows, weights


def _without_longest(block: Array) -> tuple[Array, Array, Array]:
    """Far entries are much alike, so the first few rows gain a digit or two at little cost."""
    lengths = linalg.column_norms(block.T)
    row = np.array([lengths.argmax()])
    weights = block @ block[row].conj().T / lengths[row] ** 2
    residual = block - weights * block[row]
    residual[row] = 0
    return row, weights, residual


def _without_round(block: Array, size: float) -> tuple[Array, Array, Array]:
    rows, weights, lower = _pivots(block, size, _ROUND)
    residual = block - weights @ block[rows]
    pull = block[rows] @ residual.conj().T / size**2  # which the normal equations left
    change = scipy.linalg.cho_solve((lower, True), pull, check_finite=False).conj().T
    residual -= change @ block[rows]
    residual[rows] = 0
    return rows, weights + change, residual


def _pivots(block: Array, size: float, share: float) -> tuple[Array, Array, Array]:
    """The rows that leave this `share` of the norm, their weights, and their Cholesky factor."""
    gram = block.conj() @ block.T
    gram /= size**2
    pstrf: Any = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    factor, order, rank, _ = pstrf(gram.T, share**2 / len(gram), lower=1, overwrite_a=1)
    lower, order = factor[:, :rank], order - 1
    lower[:rank] = np.tril(lower[:rank])
    squares = linalg.column_norms(lower) ** 2
    rest = max(1 - float(squares.sum()), 0)
    tails = np.cumsum(squares[::-1])[::-1] + min(rest, share**2)
    rank = max(int(np.count_nonzero(tails > share**2)), 1)
    trsm: Any = scipy.linalg.get_blas_funcs("trsm", (gram,))
    weights = np.zeros((len(gram), rank), gram.dtype)
    weights[order[:rank], np.arange(rank)] = 1
    if rank < len(gram):
        weights[order[rank:]] = trsm(1, lower[:rank, :rank], lower[rank:, :rank], side=1, lower=1)
    return order[:rank], weights, lower[:rank, :rank]


@attrs.frozen(kw_only=True)
class Cross:
    """The cross approximation of Pan et al.: `sampler` chooses rows and columns in turns.

    It starts at the rank that the singular values show, and takes a tenth more rows until they
    meet the error. That is several times slower than `pivoted`; it is here to be compared.
    """

    sampler: Sampler = registry.samplers.field("maxvol")
    loops: int = attrs.field(default=2, validator=options.integer(1))

    def skeletonize(
        self, block: Array, error: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        count = linalg.truncation_rank(linalg.singular_values(block), error)
        if count == 0:
            return np.zeros(0, np.intp), block[:, :0]
        while count < min(block.shape):
            cols = rng.choice(block.shape[1], count, replace=False)
            for _ in range(self.loops):
                rows = np.unique(self.sampler.select(block[:, cols], count, rng)[0])
                cols = np.unique(self.sampler.select(block[rows].T, count, rng)[0])
            weights = linalg.least_squares(block[rows].T, block.T).T
            if linalg.norm(block - weights @ block[rows]) <= error:
                return rows, weights
            count += 1 + count // 10
        return np.arange(len(block)), np.eye(len(block), dtype=block.dtype)
