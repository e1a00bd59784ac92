"""`iterative`: multipole products, a sparse preconditioner, and probes for what that misses."""

import math
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import Matrix, linalg, options, registry, threads
from sublinalg.protocols import Array
from sublinalg_multipole import Multipole, multipole
from sublinalg_processes._krylov import conjugate_gradients, logdet_near_identity, scatter_of
from sublinalg_processes._prediction import (
    LOOSEST,
    TESTED_VARIANCES,
    TIGHTEST,
    column_length,
    product,
    quietly,
)
from sublinalg_processes._protocols import (
    IndefiniteError,
    Model,
    Posterior,
    require_room,
    sampled_residuals,
    sides_of,
)
from sublinalg_vecchia import Group, InverseFactors, groups_of

_NEIGHBOURS_A_DIMENSION = 128  # fewer take more steps; the cost of more grows as the square
_FEWEST_FOR_MULTIPOLE = {1: 2**12, 2: 2**14, 3: 2**15}  # by dimension; fewer are summed directly
_ERROR_OVER_NOISE = 0.3  # Frobenius norm against least eigenvalue, so that the form stays definite
_MARGIN, _REFINEMENTS = 0.4, 4  # of `tol`, for the steps and for the form each; exact products
_AMPLE_BYTES_A_POINT = 2**14  # more than a multipole form's bases take
_MOST_ROUNDS, _ENOUGH = 4, 1.5  # of probes; and the error of the log determinant that ends them
_TOLERATED = 2  # times the `tol` of a form, for which the margins above have room
_PROMISING = 5  # a Frobenius norm of B - I; beyond it, the probes scatter by more than 1
_AT_ONCE = 16  # right-hand sides that share a product
_PROBE_TOL = 0.03  # of a correction to the gradient, which is itself small
_FIRST_ORDER = 0.3  # a Frobenius norm of B - I, whose square is a small error in a trace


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
        return self._factor(model, math.inf)

    def attempt(self, model: Model) -> Posterior | None:
        """None as soon as the preconditioner is seen to be too weak for an accurate likelihood."""
        try:
            return self._factor(model, _PROMISING)
        except _WeakError:
            return None

    def _factor(self, model: Model, most: float) -> Posterior:
        points, n = model.matrix.points, len(model.y)
        assert points is not None
        usual = _NEIGHBOURS_A_DIMENSION * min(max(model.dimension, 2), 4)
        count = min(self.neighbours or usual, n)
        held = n * (1.5 * count + Group.USUAL_SIZE) * (2 if model.parameters else 1)
        require_room(model, held, "The preconditioner")
        groups = groups_of(points, count, np.random.default_rng(model.seed))
        return _Preconditioned(model, self, groups, int(model.memory - 8 * held), most=most)


class _WeakError(Exception):
    pass


class _Preconditioned(Posterior):
    method, step = "iterative", 3e-3

    def __init__(
        self,
        model: Model,
        chosen: Iterative,
        groups: list[Group],
        room: int,
        rounds: int = 0,
        most: float = math.inf,
    ) -> None:
        """`rounds` of probes, or as many as the error calls for. `most` bounds |B - I|."""
        super().__init__(model)
        self._chosen, self._groups, self._room = chosen, groups, room
        try:
            self._root = InverseFactors(model.matrix, groups)
        except np.linalg.LinAlgError as cause:
            raise IndefiniteError from cause
        variances = self._root.conditional_variances()
        rng, values = np.random.default_rng(model.seed + 1), np.zeros(0)
        with threads.serial_blas():
            self._operator, form_error = self._fast_form(model.matrix, rng)
            for _ in range(rounds or _MOST_ROUNDS):
                signs = rng.choice([-1.0, 1.0], (len(model.y), chosen.probes))
                probed = signs, self._whitened(signs)
                if linalg.norm(probed[1] - signs) > most * math.sqrt(chosen.probes):
                    raise _WeakError
                more, bias = logdet_near_identity(self._whitened, *probed, chosen.max_steps)
                values = np.append(values, more)
                if not rounds and scatter_of(values) <= _ENOUGH:
                    break
            weights = self._refined()
        self._probed = probed
        self._rounds = len(values) // chosen.probes
        # The known trace cancels the form's error to first order.
        error = scatter_of(values) + bias + form_error**2 / 2
        self.settle(weights, float(np.log(variances).sum() + values.mean()), error)

    def _whitened(self, x: Array) -> Array:
        return self._root.adjoint_times(self._operator @ self._root.times(x))

    def _fast_form(self, matrix: Matrix, rng: np.random.Generator) -> tuple[Any, float]:
        """An operator for K or a derivative of it, and its Frobenius error over the noise."""
        model, n = self.model, len(self.model.y)
        if n < _FEWEST_FOR_MULTIPOLE.get(model.dimension, math.inf):
            return matrix, 0.0
        noise = float(self._root.conditional_variances().min())
        length = column_length(model.matrix, rng)  # times sqrt(n), the norm of K
        tol = _ERROR_OVER_NOISE * noise / (length * math.sqrt(n))
        # Here digits are cheaper than exact products.
        if matrix is model.matrix and model.dimension < 3 and model.y.any():
            growth = linalg.norm(self._root.solve(model.y)) / linalg.norm(model.y)
            tol = min(tol, _MARGIN * self._chosen.tol / (length * growth))
        # Without a budget it computes a compiled kernel's blocks, which is quicker than storing.
        is_free = matrix.traits.compiled and self._room >= _AMPLE_BYTES_A_POINT * n
        tol = min(max(tol, TIGHTEST), LOOSEST)
        # A check that holds it to `tol` takes several times as long, so first it is only measured.
        for check in (None, "sampled-rows"):
            with quietly():
                memory = None if is_free else self._room
                form = multipole(matrix, tol=tol, rng=model.seed, check=check, memory=memory)
            seen = registry.estimators.create("sampled-rows").estimate(matrix, form, rng).error
            if seen <= _TOLERATED * tol:
                break
        return form, seen * length * math.sqrt(n) / noise

    def _refined(self) -> Array:
        """The weights, corrected by exact products while the sampled residual calls for that."""
        model, sides = self.model, sides_of(self.model)
        aims = _MARGIN * self._chosen.tol * linalg.column_norms(sides)
        weights, before = self._solved(sides, aims), math.inf
        for _ in range(_REFINEMENTS):
            rows, residuals = sampled_residuals(model, weights, sides)
            seen = linalg.column_norms(residuals) * math.sqrt(len(weights) / len(rows))
            if (seen <= 2 * aims).all() or not seen.max() < before / 2:
                break
            weights += self._solved(sides - model.matrix @ weights, aims)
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

    def interpolate(self, new: Array, b: Array, solved: Array) -> Array:
        form = self._operator if isinstance(self._operator, Multipole) else None
        return product(self.model, new, b, solved, form)

    def _affords(self, solves: int) -> bool:
        return solves <= 2 * TESTED_VARIANCES

    def gradient(self) -> Array:
        """Half of w^T dK w less the trace of K^-1 dK.

        With B = U^T K U, that is the trace of U^T dK U, which is exact, and that of
        (B^-1 - I) U^T dK U, which is small and is probed.
        """
        model: Any = self.model
        if getattr(model, "slopes", None) is None:
            return super().gradient()
        root, weights, (n, targets) = self._root, self.weights, self.weights.shape
        rng = np.random.default_rng(model.seed + 2)
        signs, images = (one[:, 1:] for one in self._probed)  # w takes the place of one
        samples = np.empty((len(model.slopes), signs.shape[1]))
        with threads.serial_blas():
            left = signs - images  # which is (B^-1 - I) z to first order
            if (sizes := linalg.column_norms(left)).max() > _FIRST_ORDER:
                aims, steps = _PROBE_TOL * sizes, self._chosen.max_steps
                left = conjugate_gradients(self._whitened, np.asarray, left, aims, steps)
            left, right = root.times(left), np.hstack([weights, root.times(signs)])
            for k, slope in enumerate(model.slopes):
                if slope is model.matrix:
                    samples[k] = (np.vdot(weights, self.residuals) - n * targets) / 2
                    continue
                if (diagonal := model.diagonal_slopes.get(k)) is None:
                    images, trace = self._fast_form(slope, rng)[0] @ right, root.trace(slope)
                else:
                    images, trace = diagonal[:, None] * right, root.trace(diagonal)
                traces = trace + np.einsum("ij,ij->j", left, images[:, targets:])
                samples[k] = (np.vdot(weights, images[:, :targets]) - targets * traces) / 2
        self.gradient_covariance = np.atleast_2d(np.cov(samples)) / signs.shape[1]
        return np.asarray(samples.mean(axis=1))
