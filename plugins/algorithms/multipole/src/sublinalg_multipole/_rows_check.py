"""A check of products, on a sample of rows."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, linalg, options
from sublinalg.protocols import Approximation, Array, ErrorEstimate
from sublinalg.sources import Blocks
from sublinalg_multipole._form import BAND_ENTRIES

_BAND = 32  # rows; a few bands keep several threads busy


def some_rows(size: int, count: int, rng: np.random.Generator) -> Array:
    """One from each of `count` equal runs."""
    edges = np.unique(np.linspace(0, size, count + 1).astype(np.intp))
    return np.asarray(rng.integers(edges[:-1], edges[1:]))


def rows_times(matrix: Matrix, rows: Array, x: Array) -> Array:
    """`A[rows] @ x`, without forming those rows if the matrix can."""
    starts, n = np.arange(0, len(rows), _BAND), matrix.shape[1]
    spans = np.column_stack(
        [starts, np.minimum(starts + _BAND, len(rows)), 0 * starts, 0 * starts + n]
    )
    fused = matrix.block_product(Blocks(rows, np.arange(n), spans), x)
    if fused is not None:
        return fused
    step = max(BAND_ENTRIES // len(rows), 1)
    total = np.zeros((len(rows), x.shape[1]), np.result_type(x, matrix.dtype))
    for start in range(0, n, step):
        total += matrix.block(rows, slice(start, start + step)) @ x[start : start + step]
    return total


@attrs.frozen(kw_only=True)
class SampledRows:
    """The error of the products with `probes` random vectors, in so many `rows`.

    It suits a result whose products are cheap and whose error is spread over its rows, as
    `multipole`'s. Reads `rows` n entries. It sees every column, but misses what is wrong in other
    rows alone.
    """

    sublinear: ClassVar[bool] = True

    rows: int = attrs.field(default=400, validator=options.integer(1))
    probes: int = attrs.field(default=4, validator=options.integer(1))

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        rows = some_rows(matrix.shape[0], self.rows, rng)
        x = rng.standard_normal((matrix.shape[1], self.probes))
        exact = rows_times(matrix, rows, x)
        missed, size = linalg.norm(approximation.matmat(x)[rows] - exact), linalg.norm(exact)
        return ErrorEstimate(error=missed / size if size else float(missed > 0))
