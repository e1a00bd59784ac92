"""A check of products, on a sample of rows."""

import math
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, linalg, options
from sublinalg.protocols import Approximation, Array, ErrorEstimate
from sublinalg.sources import Blocks
from sublinalg_checks import FullCheck
from sublinalg_checks.close_calls import Look, decided, shortfall
from sublinalg_multipole._form import BAND_ENTRIES

_BAND = 32  # rows; a few bands keep several threads busy
_CLOSER = 1, 4, 16  # times the rows and the probes; each halves the uncertainty
_NORM_ROWS = 32  # formed whole, for the norm; they add 8% to the entries
_DEVIATIONS = 3  # of the rows' scatter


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
    rows alone. Near `tol` it takes 4 and then 16 times the rows and probes.
    """

    sublinear: ClassVar[bool] = True

    rows: int = attrs.field(default=400, validator=options.integer(1))
    probes: int = attrs.field(default=8, validator=options.integer(1))

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        return self._look(matrix, approximation, 1, rng).estimate

    def decide(
        self, matrix: Matrix, approximation: Approximation, tol: float, rng: np.random.Generator
    ) -> ErrorEstimate:
        def looks() -> Iterator[Look]:
            for more in _CLOSER:
                if more > 1 and more * self.rows >= matrix.shape[0]:  # it would read every row
                    seen = FullCheck().decide(matrix, approximation, tol, rng)
                    yield Look(seen, seen.error, seen.error)
                yield self._look(matrix, approximation, more, rng)

        return decided(looks(), tol)

    def _look(
        self, matrix: Matrix, approximation: Approximation, more: int, rng: np.random.Generator
    ) -> Look:
        (m, n), probes = matrix.shape, more * self.probes
        rows, x = some_rows(m, more * self.rows, rng), rng.standard_normal((n, probes))
        residual = approximation.matmat(x)[rows] - rows_times(matrix, rows, x)
        # The products would give the norm too, but for a smooth kernel only to a factor of 2.
        lengths = [
            linalg.norm(matrix.block([row], slice(None)))
            for row in rows[:: -(-len(rows) // (more * _NORM_ROWS))]
        ]
        size = linalg.norm(np.array(lengths)) * math.sqrt(len(rows) / len(lengths))
        if not (size and (missed := linalg.norm(residual))):
            error = float(residual.any())
            return Look(ErrorEstimate(error=error), error, error)
        error = missed / math.sqrt(probes) / size
        margin = shortfall(residual) + _scatter(linalg.column_norms(residual.T), m)
        return Look.around(
            ErrorEstimate(error=error), margin * error * error, _scatter(np.array(lengths), m)
        )


def _scatter(lengths: Array, rows: int) -> float:
    """By what share the sum of squares over a sample of so many `rows` may be off."""
    shares = (lengths / linalg.norm(lengths)) ** 2
    return _DEVIATIONS * float(shares.std()) * math.sqrt(len(shares) * (1 - len(shares) / rows))
