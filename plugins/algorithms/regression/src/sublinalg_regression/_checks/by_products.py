"""The evidence of an iteration that has no dense factor."""

import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.by_factor import ByFactor
from sublinalg_regression._checks.evidence import Evidence, InverseRoot, NullSpace
from sublinalg_regression._factors.conjugate_residuals import Iteration, Verdict
from sublinalg_regression._factors.factor import cutoff_for
from sublinalg_regression._factors.qr import exact_factor
from sublinalg_regression._problem.basics import (
    data_eps,
    excess,
    is_same,
    offsets_of,
    require_memory,
    scaling_lengths,
)
from sublinalg_regression._problem.normal import Normal, normal_of
from sublinalg_regression._problem.rows import triangle

MOST_STEPS = 10_000  # enough for a scaled condition number of 300 at worst, and of 1e4 as a rule
_SOUND = 1e9  # times the Gram matrix's rounding, from which an eigenvalue has seven digits or so
_PROBES, _DEVIATION = 4, 1e-3  # a variance that is off by more would show in a printed error


def null_noise(problem: Problem) -> float:
    """The entries of a null vector that may be errors."""
    return max(1e-9, 100 * data_eps(problem))


@attrs.frozen(kw_only=True, eq=False)
class ByProducts(Evidence):
    has_verdict = True

    problem: Problem
    normal: Normal
    verdict: Verdict
    """Of x before it was rounded."""
    null: Array | None = None
    """The null space of the scaled columns that are not empty, if it is known."""
    doubt: str | None = None
    is_settled: bool = False
    """Whether x is proved, and is the shortest."""

    @staticmethod
    def gathered(problem: Problem, x: Array, normal: Normal) -> "ByProducts":
        """For an x that came with none."""
        verdict, doubt = _verdict_on(problem, normal, x), None
        if not verdict.is_complete:
            doubt = "The check ran out of steps, so x may be further from the best. Give a `ridge`."
        return ByProducts(problem=problem, normal=normal, verdict=verdict, doubt=doubt)

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        if not is_same(self.problem, problem):
            normal = normal_of(problem, np.random.default_rng(0))
            return ByProducts.gathered(problem, fit.x, normal).assess(problem, fit)
        normal, verdict = self.normal, self.verdict
        if not np.array_equal(verdict.iterate.x, fit.x * normal.scales):
            verdict = _verdict_on(problem, normal, fit.x)
        return ResidualEstimate(
            residual_norm=linalg.norm(verdict.iterate.misfit / normal.scales),
            error=excess(problem, verdict.iterate.residual, verdict.least, verdict.size),
            backward_error=float(verdict.backward_error.max()),
            doubt=self.doubt,
        )

    def null_space(self) -> NullSpace | None:
        if self.null is None:
            return None
        norms = self.normal.norms
        return NullSpace(self.null, scaling_lengths(norms), norms == 0, null_noise(self.problem))

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        """From the Gram matrix, but for the directions that its rounding would spoil."""
        d, norms, null = problem.matrix.shape[1], self.normal.norms, self.null_space()
        require_memory(
            problem,
            d,
            "For standard errors, a Gram matrix",
            copies=5,
            remedy="take the largest categories out with `absorb`",
        )
        lengths = scaling_lengths(np.hypot(norms, math.sqrt(problem.ridge)))
        gram = self.normal.gram(lengths)
        gram[np.diag_indices(d)] += (math.sqrt(problem.ridge) / lengths[:, 0]) ** 2
        values, vectors = scipy.linalg.eigh(gram, driver="evd", overwrite_a=True)
        count = int(np.sum(values <= _SOUND * self.normal.eps * max(values[-1], 1)))
        vectors /= lengths
        strong = vectors[:, count:] / np.sqrt(values[count:])
        root, cut = self._resolved(strong, vectors[:, :count], fit.rank)
        if null is None and cut.size and self.is_settled:
            basis = linalg.tall_qr(cut * lengths)[0]
            null = NullSpace(basis, lengths, norms == 0, null_noise(problem))
        if self._deviation(root) > _DEVIATION:
            return ByFactor(exact_factor(problem)).inverse_root(problem, fit)
        return InverseRoot(root, null)

    def _times_normal(self, v: Array) -> Array:
        return np.asarray(self.normal.product(v)[0] + self.problem.ridge * v)

    def _resolved(self, strong: Array, weak: Array, rank: int) -> tuple[Array, Array]:
        """The root and the null directions. The weak ones are measured by A, and not its square."""
        problem, (d, count) = self.problem, weak.shape
        if count == 0 or (self.null is not None and not problem.ridge and count == d - rank):
            return strong, weak
        for _ in range(2):  # the second time removes the rounding of the first
            parts = linalg.adjoint_multiply(strong, self._times_normal(weak))
            weak = weak - linalg.multiply(strong, parts)
        offsets, norms = offsets_of(problem), self.normal.norms
        lengths = scaling_lengths(norms if offsets is None else np.hypot(norms, offsets))
        weak /= linalg.column_norms(weak * lengths)
        level = cutoff_for(problem, 1)
        if not problem.ridge and self.normal.product(weak)[1].max() <= level:
            return strong, weak
        images = np.vstack([problem.matrix.matmat(weak), math.sqrt(problem.ridge) * weak])
        _, values, vh = linalg.svd(triangle(images))
        weak = linalg.multiply(weak, vh.conj().T)
        kept = values > level * linalg.column_norms(weak * lengths)
        return np.hstack([strong, weak[:, kept] / values[kept]]), weak[:, ~kept]

    def _deviation(self, root: Array) -> float:
        """The check of the standard errors: about the Frobenius norm of P^H N P - I."""
        probes = np.random.default_rng(0).standard_normal((root.shape[1], _PROBES))
        images = self._times_normal(linalg.multiply(root, probes.astype(root.dtype)))
        return linalg.norm(linalg.adjoint_multiply(root, images) - probes) / math.sqrt(_PROBES)


def _verdict_on(problem: Problem, normal: Normal, x: Array) -> Verdict:
    iteration = Iteration(normal, problem.ridge, MOST_STEPS)
    return iteration.cycle(iteration.at(x.astype(normal.dtype) * normal.scales), data_eps(problem))
