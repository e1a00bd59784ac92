"""A sparse matrix with a few full columns that nearly cancel, such as years and their powers.

They would stall an iteration on all columns. So the sparse columns S are fitted to the full ones Z
and to b, and QR solves the small problem that the residuals leave. See Bjorck (1996), on blocks.
"""

import math
from typing import Any

import attrs
import numpy as np

from sublinalg import as_matrix, linalg
from sublinalg.protocols import Array
from sublinalg.regression import Fit, Problem, ResidualEstimate
from sublinalg_regression._checks.evidence import Evidence, EvidencedFit, InverseRoot, NullSpace
from sublinalg_regression._checks.full import FullCheck
from sublinalg_regression._factors.shortest import without
from sublinalg_regression._problem.basics import (
    DOUBLE_EPS,
    Reduced,
    ShiftedRows,
    data_eps,
    is_same,
    offsets_of,
    rounded,
    scaling_lengths,
    wide_dtype,
)
from sublinalg_regression._problem.normal import Normal, normal_of
from sublinalg_regression._solvers.direct import Direct
from sublinalg_regression._solvers.krylov import Search
from sublinalg_regression._solvers.recover import recovered

_HARD = 1e3  # a condition number, from which iterating on all columns takes longer
_SAMPLED_ROWS = 1024  # enough to show the condition of 64 columns
_SOLVER_ERROR = 4  # eps; what the iteration leaves in a residual as a rule


def are_hard(problem: Problem, full: Array) -> bool:
    """Whether these columns and a constant, which indicators add up to, nearly cancel."""
    m = problem.matrix.shape[0]
    sample = problem.matrix.block(np.linspace(0, m - 1, min(m, _SAMPLED_ROWS)).astype(int), full)
    sample = np.column_stack([sample, np.ones(len(sample))])
    values = linalg.singular_values(sample / scaling_lengths(linalg.column_norms(sample)).T)
    return bool(values[0] > _HARD * values[-1])


@attrs.frozen(kw_only=True, eq=False)
class _ByBlocks(Evidence):
    has_verdict = True

    problem: Problem
    x: Array
    parts: tuple[tuple[Problem, EvidencedFit], tuple[Problem, EvidencedFit]]
    """The sparse problem, once the full columns are settled, and the dense one."""
    rest: Array
    moves: Array
    """For each full column, the change of x that adds it less its fit by the sparse ones."""
    null: NullSpace | None

    def assess(self, problem: Problem, fit: Fit) -> ResidualEstimate:
        if not (is_same(self.problem, problem) and np.array_equal(fit.x, self.x)):
            return FullCheck().assess(
                problem, Fit(x=fit.x, rank=fit.rank), np.random.default_rng(0)
            )
        sparse, dense = (own.evidence.assess(part, own) for part, own in self.parts)
        return ResidualEstimate(
            residual_norm=sparse.residual_norm,
            error=max(sparse.error, dense.error),
            backward_error=max(sparse.backward_error or 0.0, dense.backward_error or 0.0),
            doubt=sparse.doubt or dense.doubt,
        )

    def null_space(self) -> NullSpace | None:
        return self.null

    def inverse_root(self, problem: Problem, fit: Fit) -> InverseRoot:
        sparse, dense = (own.evidence.inverse_root(part, own) for part, own in self.parts)
        root = np.zeros((len(self.x), sparse.root.shape[1]), self.moves.dtype)
        root[self.rest] = sparse.root
        null = _joined(sparse.null, dense.null, self.rest, self.moves)
        return InverseRoot(np.hstack([root, linalg.multiply(self.moves, dense.root)]), null)


def eliminated(
    problem: Problem, normal: Normal, full: Array, steps: int, rng: np.random.Generator
) -> Fit | None:
    """None if the sparse columns are hard by themselves."""
    d, count, dtype = problem.matrix.shape[1], len(full), wide_dtype(problem)
    rest = np.delete(np.arange(d), full)
    both = np.hstack([problem.matrix.block(slice(None), full), problem.rhs.to_dense()], dtype=dtype)
    sparse, first = _sparse_fit(problem, rest, both, steps, rng)
    if first is None:
        return None
    left = both - sparse.matrix.matmat(first.x)
    left = np.vstack([left, math.sqrt(problem.ridge) * first.x]) if problem.ridge else left
    moves = np.zeros((d, count), dtype)
    moves[full], moves[rest] = np.eye(count), -first.x[:, :count]

    offsets = offsets_of(problem)
    lengths = normal.norms if offsets is None else np.hypot(normal.norms, offsets)
    rounding = max(data_eps(problem) / DOUBLE_EPS, _SOLVER_ERROR)
    labels = None if problem.matrix.col_labels is None else problem.matrix.col_labels[full]
    dense = Reduced(
        matrix=as_matrix(left[:, :count]).with_metadata(
            col_labels=full if labels is None else labels
        ),
        rhs=as_matrix(left[:, count:]),
        dtype=dtype,
        tol=None,
        ridge=problem.ridge,
        memory=problem.memory,
        offsets=rounding * linalg.column_norms(moves * lengths[:, None]),
        needs_variances=True,
    )
    second: Any = recovered(dense, Direct().solve(dense, rng))
    x = linalg.multiply(moves, second.x)
    x[rest] += first.x[:, count:]
    null = _joined(first.evidence.null_space(), second.evidence.null_space(), rest, moves)
    if null is not None and second.rank < count:
        x = without(null.basis, null.lengths, null.noise, x)
    elif second.rank < count:
        return None
    # Solving again takes up the rounding of those sums, and proves the result.
    remainder = both[:, count:] - linalg.multiply(both[:, :count], x[full])
    sparse, last = _sparse_fit(problem, rest, remainder, steps, rng)
    if last is None:
        return None
    x[rest] = last.x
    x, parts = rounded(problem, x), ((sparse, last), (dense, second))
    is_bound = last.rank_is_bound or bool(problem.ridge)
    null = None if is_bound else null
    return EvidencedFit(
        x=x,
        rank=last.rank + second.rank,
        rank_is_bound=is_bound,
        method="krylov and direct",
        evidence=_ByBlocks(
            problem=problem, x=x.copy(), parts=parts, rest=rest, moves=moves, null=null
        ),
    )


def _sparse_fit(
    problem: Problem, cols: Array, rhs: Array, steps: int, rng: np.random.Generator
) -> tuple[Problem, Any]:
    changes: dict[str, Any] = {"matrix": problem.matrix.part(cols=cols), "rhs": as_matrix(rhs)}
    if isinstance(problem, Reduced) and problem.sparse and problem.offsets is not None:
        rows, shift = problem.sparse
        changes["sparse"] = ShiftedRows(rows[:, np.append(cols, len(shift))], shift[cols])
        changes["offsets"] = problem.offsets[cols]
    part = attrs.evolve(problem, dtype=rhs.dtype, tol=None, check=None, **changes)
    return part, Search(part, normal_of(part, rng), steps, only_settled=True).fit(rng)


def _joined(
    sparse: NullSpace | None, dense: NullSpace | None, rest: Array, moves: Array
) -> NullSpace | None:
    if sparse is None or dense is None:
        return None
    full = np.delete(np.arange(len(moves)), rest)
    lengths, empty = np.empty((len(moves), 1)), np.zeros(len(moves), bool)
    lengths[rest], lengths[full], empty[rest] = sparse.lengths, dense.lengths, sparse.empty
    own = np.zeros((len(moves), sparse.basis.shape[1]), moves.dtype)
    own[rest] = sparse.basis
    lifted = moves @ (np.hstack([dense.basis, np.eye(len(full))[:, dense.empty]]) / dense.lengths)
    basis = np.hstack([own, lifted * lengths])
    basis = linalg.tall_qr(basis)[0] if basis.size else basis
    return NullSpace(basis, lengths, empty, max(sparse.noise, dense.noise))
