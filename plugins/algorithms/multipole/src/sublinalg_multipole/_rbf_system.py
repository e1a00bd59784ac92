"""The equations of a radial basis interpolant: K c + P a = d, with P^T c = 0."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import InputError, Matrix, linalg, threads
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_multipole._result import Multipole
from sublinalg_multipole._rows_check import SampledRows, rows_times, some_rows
from sublinalg_multipole._solve import preconditioner, solved
from sublinalg_multipole._task import multipole
from sublinalg_vecchia import InverseFactors, groups_of

_NEIGHBOURS = 32  # of each point and of its group; a step then gains over a digit in the plane
_FEWEST_FOR_MULTIPOLE = {1: 2**13, 2: 2**15, 3: 2**16}  # by dimension; fewer are summed directly
_TIGHTEST, _LOOSEST = 1e-14, 1e-5  # of a multipole form: near rounding; and still definite
_MARGIN = 0.4  # of `tol`, for the steps and for the form each
_STEPS, _REFINEMENTS = 150, 3  # ten steps are usual; a refinement takes an exact product
_EPS = float(np.finfo(float).eps)


class SingularError(InputError, np.linalg.LinAlgError):
    pass


class System:
    """A few anchors, at which P is square and well conditioned, take the polynomial out.

    With L the other points' Lagrange polynomials, c = Z x for Z = [I; -L^T] meets the constraints,
    and Z^T K Z is positive definite (Beatson, Light and Billings, 2000). So conjugate gradients
    apply, and Vecchia's factors precondition them. The residual in x is that of the interpolation.
    """

    def __init__(self, matrix: Matrix, monomials: Array) -> None:
        self._matrix, count = matrix, monomials.shape[1]
        order: Array = np.arange(len(monomials))
        if count:
            triangle, order = scipy.linalg.qr(monomials.T, mode="r", pivoting=True)
            if abs(triangle[-1, count - 1]) <= Rounding.STALLED * _EPS * abs(triangle[0, 0]):
                raise SingularError(
                    "The points do not determine the polynomial, as when they lie on one line. "
                    "Lower `degree`, or leave out a coordinate."
                )
        self._anchors, self._others = order[:count], np.sort(order[count:])
        self._square = monomials[self._anchors]
        self._lagrange = np.linalg.solve(self._square.T, monomials[self._others].T).T
        self.form: Multipole | None = None

    def polynomial(self, d: Array, charges: Array) -> Array:
        """The a with which the anchors' equations hold."""
        sums = self._matrix.block(self._anchors, slice(None)) @ charges
        return np.linalg.solve(self._square, d[self._anchors] - sums)

    def by_factoring(self, d: Array) -> tuple[Array, float]:
        """c, and the relative residual. It takes n^3 flops."""
        x = self._reduced(d)
        if len(x):
            with warnings.catch_warnings(action="ignore"):  # of a zero pivot; the residual tells
                factors = scipy.linalg.lu_factor(self._block(0).to_dense(), overwrite_a=True)
            x = scipy.linalg.lu_solve(factors, x, check_finite=False)
        if not np.isfinite(x).all():
            raise SingularError("The equations are singular. Raise `smoothing` or `epsilon`.")
        charges = self._expanded(x)
        return charges, _relative(self._reduced(d - self._matrix @ charges), d)

    def by_iterating(self, d: Array, tol: float) -> tuple[Array, float]:
        """Likewise, in O(n) work in up to three dimensions."""
        with threads.serial_blas():
            inverse, definite = self._preconditioner()
            self.form = self._form(d, inverse, tol)
            operator: Any = self._matrix if self.form is None else self.form

            def product(x: Array) -> Array:
                return self._reduced(operator @ self._expanded(x))

            charges, error, left = np.zeros(d.shape), math.inf, self._reduced(d)
            aims = _MARGIN * tol * linalg.column_norms(d)
            for _ in range(_REFINEMENTS):
                x = np.zeros(left.shape)
                for j in np.flatnonzero((sizes := linalg.column_norms(left)) > aims):
                    goal = aims[j] / sizes[j], _STEPS
                    x[:, j] = solved(product, inverse, left[:, j], *goal, definite=definite)[0]
                trial = charges + self._expanded(x)
                if not (seen := self._residual(operator, d, trial)) < error / 2:
                    break
                charges, error = trial, seen
                if error <= tol:
                    break
                left = self._reduced(d - self._matrix @ charges)
        return charges, error

    def _expanded(self, x: Array) -> Array:
        charges = np.empty((len(x) + len(self._anchors), *x.shape[1:]))
        charges[self._others], charges[self._anchors] = x, -self._lagrange.T @ x
        return charges

    def _reduced(self, values: Array) -> Array:
        return np.asarray(values[self._others] - self._lagrange @ values[self._anchors])

    def _block(self, nugget: float) -> Matrix:
        """Z^T K Z, which is K less a matrix of low rank. `nugget` is relative to K's entries."""
        matrix, anchors, others = self._matrix, self._anchors, self._others
        beside = matrix.block(others, anchors) - self._lagrange @ matrix.block(anchors, anchors) / 2
        left, right = np.hstack([self._lagrange, beside]), np.hstack([beside, self._lagrange])
        nugget *= float(np.abs(matrix.block([0, *anchors], others)).max())

        def block(rows: Array, cols: Array) -> Array:
            found = matrix.block(others[rows], others[cols])
            found -= (right[cols] @ left[rows].T).T
            if nugget:
                found[rows[:, None] == cols] += nugget
            return found

        shape = len(others), len(others)
        return Matrix.from_function(block, shape, dtype=float, compiled=True, hermitian=True)

    def _preconditioner(self) -> tuple[Any, bool]:
        """Close points make blocks that rounding leaves indefinite, unless they get a nugget."""
        assert self._matrix.points is not None
        points = self._matrix.points[self._others]
        each = _NEIGHBOURS * max(min(points.shape[1], 4) - 1, 1)
        groups = groups_of(points, _NEIGHBOURS, np.random.default_rng(0), each=each)
        for level in (Rounding.LEAST, Rounding.STALLED):
            with contextlib.suppress(np.linalg.LinAlgError):
                return InverseFactors(self._block(level * _EPS), groups).solve, True
        inverse, definite = preconditioner(self._block(0), points)  # the degree may be too low
        return inverse and inverse.solve, definite

    def _form(self, d: Array, inverse: Any, tol: float) -> Multipole | None:
        """The charges are large and cancel, so the form needs more digits than `tol`."""
        matrix, n = self._matrix, len(d)
        assert matrix.points is not None
        if n < _FEWEST_FOR_MULTIPOLE.get(matrix.points.shape[1], math.inf) or inverse is None:
            return None
        rows = some_rows(n, 16, np.random.default_rng(0))
        length = linalg.norm(matrix.block(rows, slice(None))) / math.sqrt(len(rows))
        growth = length * _relative(inverse(self._reduced(d)), d)
        own = min(max(_MARGIN * tol / max(growth, 1), _TIGHTEST), _LOOSEST)
        return multipole(matrix, tol=own, check=None, rng=0)  # `_residual` is its check

    def _residual(self, operator: Any, d: Array, charges: Array) -> float:
        """That in all rows by the `operator`, and what it misses of the exact sums in some."""
        sums = operator @ charges
        error = _relative(self._reduced(d - sums), d)
        if self.form is None:
            return error
        some = some_rows(len(self._others), SampledRows().rows, np.random.default_rng(0))
        rows = np.append(self._anchors, self._others[some])
        at_anchors, missed = np.split(
            rows_times(self._matrix, rows, charges) - sums[rows], [len(self._anchors)]
        )
        missed -= self._lagrange[some] @ at_anchors
        return math.hypot(error, _relative(missed, d) * math.sqrt(len(d) / len(some)))


def _relative(values: Array, d: Array) -> float:
    """The largest ratio of a column's norm to that of d."""
    sizes = linalg.column_norms(d)
    return float((linalg.column_norms(values)[sizes > 0] / sizes[sizes > 0]).max(initial=0))
