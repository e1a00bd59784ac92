"""`iterative`: multipole products, a sparse preconditioner, and probes for what that misses."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import AccuracyWarning, Matrix, linalg, options, threads
from sublinalg.protocols import Array
from sublinalg_multipole import multipole
from sublinalg_processes._hss import quietly
from sublinalg_processes._krylov import conjugate_gradients, logdet_near_identity, scatter_of
from sublinalg_processes._protocols import (
    IndefiniteError,
    Model,
    Posterior,
    require_room,
    sampled_residuals,
)
from sublinalg_vecchia import Group, InverseFactors, LocalKriging, groups_of

_NEIGHBOURS_A_DIMENSION = 128  # fewer take more steps; the cost of more grows as the square
_FEWEST_FOR_MULTIPOLE = {1: 2**12, 2: 2**14, 3: 2**15}  # by dimension; fewer are summed directly
_ERROR_OVER_NOISE = 0.3  # Frobenius norm against least eigenvalue, so that the form stays definite
_TIGHTEST, _LOOSEST = 1e-13, 1e-5  # of a multipole form: near rounding; and still definite
_MARGIN, _REFINEMENTS = 0.4, 4  # of `tol`, for the steps and for the form each; exact products
_AMPLE_BYTES_A_POINT = 2**14  # more than a multipole form's bases take
_MOST_ROUNDS, _ENOUGH = 4, 1.5  # of probes; and the error of the log determinant that ends them
_NORM_ROWS, _AT_ONCE = 16, 16  # for a rough norm; right-hand sides that share a product
_TESTED_VARIANCES, _VARIANCE_ERROR = 8, 0.01  # each takes a solve; 0.5% in a deviation
_KRIGING_NEIGHBOURS = 512, 1024, 2048, 4096  # tried in turn; each takes 8 times the work


@attrs.frozen(kw_only=True)
class Iterative:
    """For many points in the plane or in space.

    Vecchia's approximation from `neighbours` points, by default 128 for each dimension, gives a
    sparse U with U^T K U near the identity. It preconditions conjugate gradients, which go on
    until the relative residual with the exact entries is `tol`. Its determinant is corrected by
    Lanczos quadrature on `probes` random vectors, whose scatter gives the error. If that is large,
    up to four times as many are taken.

    A step takes O(n) work by `multipole`, but O(n^2) in more than three dimensions. Steps and error
    grow with the ratio of signal to noise among the neighbours. See Vecchia (1988) and Ubaru et al.
    (2017).
    """

    neighbours: int | None = attrs.field(default=None, validator=optional(options.integer(1)))
    probes: int = attrs.field(default=8, validator=options.integer(4))
    tol: float = attrs.field(default=1e-6, validator=options.number(0, 1))
    max_steps: int = attrs.field(default=200, validator=options.integer(3))

    def factor(self, model: Model) -> Posterior:
        points, n = model.matrix.points, len(model.y)
        assert points is not None
        usual = _NEIGHBOURS_A_DIMENSION * min(max(model.dimension, 2), 4)
        count = min(self.neighbours or usual, n)
        held = n * (1.5 * count + Group.USUAL_SIZE) * (2 if model.parameters else 1)
        require_room(model, held, "The preconditioner")
        groups = groups_of(points, count, np.random.default_rng(model.seed))
        return _Preconditioned(model, self, groups, int(model.memory - 8 * held))


@contextlib.contextmanager
def _requiring_definite() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise IndefiniteError from error


class _Preconditioned(Posterior):
    method, step = "iterative", 3e-3

    def __init__(
        self, model: Model, chosen: Iterative, groups: list[Group], room: int, rounds: int = 0
    ) -> None:
        """`rounds` of probes; or as many as the error calls for."""
        super().__init__(model)
        self._chosen, self._groups, self._room = chosen, groups, room
        with _requiring_definite():
            self._root = InverseFactors(model.matrix, groups)
        variances = self._root.conditional_variances()
        rng, values = np.random.default_rng(model.seed + 1), np.zeros(0)
        with threads.serial_blas():
            self._operator, form_error = self._fast_form(float(variances.min()), rng)
            for _ in range(rounds or _MOST_ROUNDS):
                signs = rng.choice([-1.0, 1.0], (len(model.y), chosen.probes))
                more, bias = logdet_near_identity(self._whitened, signs, chosen.max_steps)
                values = np.append(values, more)
                if not rounds and scatter_of(values) <= _ENOUGH:
                    break
            weights = self._refined()
        self._rounds = len(values) // chosen.probes
        # The known trace cancels the form's error to first order.
        error = scatter_of(values) + bias + form_error**2 / 2
        self.settle(weights, float(np.log(variances).sum() + values.mean()), error)

    def _whitened(self, x: Array) -> Array:
        return self._root.adjoint_times(self._operator @ self._root.times(x))

    def _fast_form(self, noise: float, rng: np.random.Generator) -> tuple[Any, float]:
        """An operator for K, and its Frobenius error over the noise."""
        model, matrix, n = self.model, self.model.matrix, len(self.model.y)
        if n < _FEWEST_FOR_MULTIPOLE.get(model.dimension, math.inf):
            return matrix, 0.0
        lengths = linalg.column_norms(matrix.block(slice(None), rng.choice(n, _NORM_ROWS)))
        length = linalg.norm(lengths) / math.sqrt(_NORM_ROWS)  # times sqrt(n), the norm of K
        tol = _ERROR_OVER_NOISE * noise / (length * math.sqrt(n))
        if model.dimension < 3 and model.y.any():  # here digits are cheaper than exact products
            growth = linalg.norm(self._root.solve(model.y)) / linalg.norm(model.y)
            tol = min(tol, _MARGIN * self._chosen.tol / (length * growth))
        # Without a budget it computes a compiled kernel's blocks, which is quicker than storing.
        is_free = matrix.traits.compiled and self._room >= _AMPLE_BYTES_A_POINT * n
        with quietly():
            form = multipole(
                matrix,
                tol=min(max(tol, _TIGHTEST), _LOOSEST),
                rng=model.seed,
                check="sampled-rows",
                memory=None if is_free else self._room,
            )
        return form, (form.report.error or 0.0) * length * math.sqrt(n) / noise

    def _refined(self) -> Array:
        """The weights, corrected by exact products while the sampled residual calls for that."""
        model = self.model
        aims = _MARGIN * self._chosen.tol * linalg.column_norms(model.y)
        weights, before = self._solved(model.y, aims), math.inf
        for _ in range(_REFINEMENTS):
            rows, residuals = sampled_residuals(model, weights)
            seen = linalg.column_norms(residuals) * math.sqrt(len(weights) / len(rows))
            if (seen <= 2 * aims).all() or not seen.max() < before / 2:
                break
            weights += self._solved(model.y - model.matrix @ weights, aims)
            before = seen.max()
        return weights

    def _solved(self, b: Array, aims: Array) -> Array:
        return conjugate_gradients(
            self._operator.__matmul__, self._root.solve, b, aims, self._chosen.max_steps
        )

    def solve(self, b: Array) -> Array:
        parts = np.split(b, range(_AT_ONCE, b.shape[1], _AT_ONCE), axis=1)
        tol = self._chosen.tol / 100  # since a covariance is a small difference
        with threads.serial_blas():
            return np.hstack([self._solved(one, tol * linalg.column_norms(one)) for one in parts])

    def again(self, model: Model) -> Posterior:
        return _Preconditioned(model, self._chosen, self._groups, self._room, self._rounds)

    def variances(self, cross: Matrix, prior: Array) -> Array:
        """A solve for each point would be slow. So many are conditioned on their neighbours alone,
        which can only overstate a variance, and some of them are tested by solves."""
        if len(prior) <= 2 * _TESTED_VARIANCES:
            return super().variances(cross, prior)
        kriging = LocalKriging(self.model.matrix, cross)
        rng = np.random.default_rng(self.model.seed)
        explained = _requiring_definite()(kriging.explained)
        found = prior - explained(_KRIGING_NEIGHBOURS[0])
        ranked, few = np.argsort(found), _TESTED_VARIANCES // 4
        middle = rng.choice(ranked[few:-few], 2 * few, replace=False)
        tested = np.concatenate([ranked[:few], middle, ranked[-few:]])
        halves = self.halves(cross.block(tested, slice(None)).T)
        exact = prior[tested] - np.einsum("ij,ij->j", *halves)
        for count in (*_KRIGING_NEIGHBOURS[1:], None):
            error = float(np.max(np.abs(found[tested] - exact) / np.maximum(found[tested], 1e-300)))
            if error <= _VARIANCE_ERROR:
                break
            if count is None:
                warnings.warn(
                    f"Variances are up to {error:.0%} too large, since distant points matter. "
                    f"Predict at most {2 * _TESTED_VARIANCES} points at a time for exact ones.",
                    AccuracyWarning,
                    stacklevel=3,
                )
            else:
                found = prior - explained(count)
        return np.asarray(found)
