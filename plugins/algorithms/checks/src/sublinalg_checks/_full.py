"""The check in which every entry takes part."""

import math
import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import Matrix, linalg, options
from sublinalg.passes import is_wide
from sublinalg.protocols import Approximation, ErrorEstimate
from sublinalg_checks._closer import closer_looks
from sublinalg_checks._verdict import (
    Norms,
    discarded_of,
    has_svd,
    reduce_to_residual,
    relative_errors,
    shifts_of,
    worst_first,
)
from sublinalg_checks.close_calls import Look, decided, shortfall

# Of a sum of products of Gaussians, whose deviation is itself estimated; 3.7 would do if it were
# normal and known.
_DEVIATIONS = 6
_SKETCHED_NORM_MARGIN = 2.3  # chi-squared with 12 degrees exceeds 3.3 times its mean once in 10,000


@attrs.frozen(kw_only=True)
class FullCheck:
    """The error from one streamed pass over every entry, against random probes.

    For a Gaussian G with p = `probes` columns, norm((A - L)^H G)^2 / p estimates the squared
    Frobenius error without bias, wherever in the matrix the error sits. The columns where the
    probed residual is largest are named for repair. A wide matrix is probed from the other side.

    Reads all m n entries once; an operator is probed from both sides. In the worst case, an error
    of rank one, the estimate is chi-squared with p degrees of freedom: at p = 12 it is under half
    the truth with probability 0.005. See Halko et al. (2011), Section 4.3.

    So against a `tol` it also bounds that noise, and looks closer where the bound straddles `tol`.
    One more pass gives the exact error of a dense matrix; a sparse one or an operator takes up to
    ten. A false pass then has a chance of under 1 in 1,000.
    """

    sublinear: ClassVar[bool] = False

    probes: int = attrs.field(default=linalg.Aim.PROBES, validator=options.integer(1))

    def as_job(self) -> dict[str, Any]:
        """A backend also steers by its probes, and so takes no fewer than the default."""
        return {"thorough": True, "probes": max(self.probes, linalg.Aim.PROBES)}

    def estimate(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> ErrorEstimate:
        return next(self._looks(matrix, approximation, rng)).estimate

    def decide(
        self, matrix: Matrix, approximation: Approximation, tol: float, rng: np.random.Generator
    ) -> ErrorEstimate:
        return decided(self._looks(matrix, approximation, rng), tol)

    def _looks(
        self, matrix: Matrix, approximation: Approximation, rng: np.random.Generator
    ) -> Iterator[Look]:
        # Probes of the longer side show what the error does to the vectors of the shorter one.
        first, second = ("matmat", "rmatmat") if is_wide(matrix) else ("rmatmat", "matmat")
        look, adjoint = self._probe(matrix, approximation, first, rng), is_wide(matrix)
        # An operator's two products are separate code, and the result must agree with both.
        if not matrix.traits.cheap_entries:
            one, other = look, self._probe(matrix, approximation, second, rng)
            by_rows, by_cols = (one, other) if is_wide(matrix) else (other, one)
            look = max(one, other, key=lambda seen: seen.estimate.error)
            rows, cols = by_rows.estimate.rows, by_cols.estimate.cols
            estimate = attrs.evolve(look.estimate, rows=rows, cols=cols, shifts=one.estimate.shifts)
            adjoint, look = look is by_cols, look._replace(estimate=estimate)
        yield look
        yield from closer_looks(matrix, approximation, look.estimate, rng, adjoint=adjoint)

    def _probe(
        self, matrix: Matrix, approximation: Approximation, product: str, rng: np.random.Generator
    ) -> Look:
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
        estimate = ErrorEstimate(
            error=error,
            unexplained=unexplained,
            rows=worst if forward else worst[:0],
            cols=worst[:0] if forward else worst,
            norm=norm,
            shifts=shifts_of(approximation, residual, left=forward),
        )
        if not norm:
            return Look(estimate, error, error)

        def cross_term(part: Any) -> float:
            """A bound on the noise in the sketched 2 <part, E>, over the squared norm."""
            shifts = (
                estimate.shifts
                if part is approximation
                else shifts_of(part, residual, left=forward)
            )
            if shifts is None:
                return 0.0
            along = part.svd(copy=False)[1] / norm * (shifts / norm)
            return _DEVIATIONS * 2 * math.sqrt(2 / self.probes) * linalg.norm(along)

        margin = shortfall(residual) * unexplained * unexplained + cross_term(
            discarded_of(approximation)
        )
        if has_svd(approximation):
            return Look.around(estimate, margin, margin + cross_term(approximation))
        is_known = hasattr(approximation, "norm")
        return Look.around(estimate, margin, 3 * error if is_known else _SKETCHED_NORM_MARGIN)
