"""The check in which every entry takes part."""

import math
import operator
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, linalg, options
from sublinalg.passes import is_wide
from sublinalg.protocols import Approximation, ErrorEstimate
from sublinalg_checks._verdict import (
    Norms,
    reduce_to_residual,
    relative_errors,
    shifts_of,
    worst_first,
)


@attrs.frozen(kw_only=True)
class FullCheck:
    """The error from one streamed pass over every entry, against random probes.

    For a Gaussian G with p = `probes` columns, norm((A - L)^H G)^2 / p estimates the squared
    Frobenius error without bias, wherever in the matrix the error sits. The columns where the
    probed residual is largest are named for repair. A wide matrix is probed from the other side.

    Reads all m n entries once; an operator is probed from both sides. In the worst case, an error
    of rank one, the estimate is chi-squared with p degrees of freedom: at p = 12 it is under half
    the truth with probability 0.005, and under a third with probability 7e-5. See Halko et al.
    (2011), Section 4.3.
    """

    sublinear: ClassVar[bool] = False

    probes: int = attrs.field(default=linalg.Aim.PROBES, validator=options.integer(1))

    def as_job(self) -> dict[str, Any]:
        """A backend also steers by its probes, and so takes no fewer than the default."""
        return {"thorough": True, "probes": max(self.probes, linalg.Aim.PROBES)}

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        # Probes of the longer side show what the error does to the vectors of the shorter one.
        first, second = ("matmat", "rmatmat") if is_wide(matrix) else ("rmatmat", "matmat")
        estimate = self._probe(matrix, approximation, first, rng)
        if matrix.traits.cheap_entries:
            return estimate
        # An operator's two products are separate code, and the result must agree with both.
        other = self._probe(matrix, approximation, second, rng)
        by_rows, by_cols = (estimate, other) if is_wide(matrix) else (other, estimate)
        worse = max(estimate, other, key=lambda seen: seen.error)
        return attrs.evolve(worse, rows=by_rows.rows, cols=by_cols.cols, shifts=estimate.shifts)

    def _probe(
        self, matrix: Matrix, approximation: Approximation, product: str, rng: np.random.Generator
    ) -> ErrorEstimate:
        forward = product == "matmat"
        shape = self.probes, matrix.shape[forward]
        gaussian = rng.standard_normal(shape, np.finfo(matrix.dtype).dtype).T
        gaussian /= math.sqrt(self.probes)
        sketch = operator.methodcaller(product, gaussian)
        residual = sketch(matrix)
        lengths = reduce_to_residual(residual, approximation, sketch)
        norms = Norms(*map(linalg.norm, lengths))
        error, unexplained, norm = relative_errors(norms, approximation)
        sizes = linalg.column_norms(residual.T)
        worst = worst_first(np.arange(len(sizes)), sizes)
        return ErrorEstimate(
            error=error,
            unexplained=unexplained,
            rows=worst if forward else worst[:0],
            cols=worst[:0] if forward else worst,
            norm=norm,
            shifts=shifts_of(approximation, residual, left=forward),
        )
