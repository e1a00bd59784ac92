"""The checks that `sublinalg.testing` runs for a `Skeletonizer`."""

import numpy as np

from sublinalg.protocols import Array
from sublinalg.testing import require
from sublinalg_multipole._skeletons import Skeletonizer


def _far_field(wavenumber: complex = 0.0) -> Array:
    """A kernel between two intervals that lie apart, with a norm of 1."""
    r = np.add.outer(np.linspace(0.1, 1, 60), np.linspace(0.1, 3, 150))
    block: Array = np.exp(wavenumber * r) / r
    return block / float(np.linalg.norm(block))


class Skeletonizers:
    def __init__(self, skeletonizer: Skeletonizer) -> None:
        self._skeletonizer = skeletonizer

    def _run(self, block: Array, error: float = 1e-6) -> tuple[Array, Array]:
        return self._skeletonizer.skeletonize(block, error, np.random.default_rng(0))

    def dense_agreement(self) -> None:
        for block in (_far_field(), _far_field(3j)):
            for error in (1e-3, 1e-10):
                rows, weights = self._run(block.copy(), error)
                seen = np.linalg.norm(block - weights @ block[rows])
                require(seen <= error, f"left {seen:.1e} of a {block.dtype} block, for {error}")

    def few_rows(self) -> None:
        rows, least = self._run(_far_field())[0], np.linalg.matrix_rank(_far_field(), tol=1e-6)
        require(len(set(rows.tolist())) == len(rows), "repeated a row")
        require(len(rows) <= 2 * least, f"took {len(rows)} rows where the rank is {least}")

    def seeds(self) -> None:
        first, second = self._run(_far_field()), self._run(_far_field())
        require(all(map(np.array_equal, first, second)), "one seed gave two results")

    def input_untouched(self) -> None:
        self._run(block := _far_field())
        require(np.array_equal(block, _far_field()), "wrote to its block")
