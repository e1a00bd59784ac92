"""Ways to choose the rows that stand for a box."""

from typing import Protocol

import attrs
import numpy as np

from sublinalg import linalg, options, registry
from sublinalg.protocols import Array, Sampler
from sublinalg_pivoting import Interpolator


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
    for more it goes on with the residual. Takes n^2 s flops for n rows and s columns. See Cheng et
    al. (2005).
    """

    def skeletonize(
        self, block: Array, error: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        order, coefficients, _ = Interpolator(block.dtype, among_threads=True).fit(
            block.T, error, len(block)
        )
        rank = len(coefficients)
        weights = np.empty((len(block), rank), block.dtype)
        weights[order[:rank]], weights[order[rank:]] = np.eye(rank), coefficients.T
        return order[:rank], weights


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
