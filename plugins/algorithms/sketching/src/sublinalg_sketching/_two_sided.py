"""The range finder with a second sketch in place of the pass over the matrix."""

import math

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, LowRank, Matrix, as_matrix, linalg, options, registry
from sublinalg.protocols import Array, DrawnMultiplier, Goal, Multiplier
from sublinalg_sketching._bases import in_field_of, numerical_rank, range_basis, require_rank


@attrs.frozen(kw_only=True)
class TwoSidedSketch:
    """Approximate from two sketches, A H and F A, for any multipliers H and F.

    H is drawn from `right`, with l = rank + `oversampling` columns. F^H is drawn from `left`, by
    default the same family, with k = l + `left_oversampling` columns. That is l + 2 more by
    default and at least 2: with k <= l + 1 the expected error is infinite. The basis U is that of
    the range finder's `variant`, and the result U pinv(F U) (F A) is cut to `rank` unless
    `truncate` is false.

    With `hermitian`, F is H^H, only A H is read, and the result (A H) pinv(H^H A H) (A H)^H is
    Hermitian too. Variant "b" then cuts H^H A H to `rank`, which indefinite matrices need.

    Reads the columns that H touches and the rows that F touches, so it is sublinear if both are. It
    needs a `rank`, and raises `AlgorithmFailure` if A H or F U has a lower numerical rank. See
    Tropp et al. (2017).
    """

    right: Multiplier = registry.multipliers.field("gaussian")
    left: Multiplier | None = registry.multipliers.field(None)
    variant: str = attrs.field(default="a", validator=options.choice("ab"))
    oversampling: int = attrs.field(default=10, validator=options.integer(0))
    left_oversampling: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(options.integer(2))
    )
    hermitian: bool = attrs.field(default=False, validator=options.boolean())
    truncate: bool = attrs.field(default=True, validator=options.boolean())

    def __attrs_post_init__(self) -> None:
        if self.hermitian and (self.left is not None or self.left_oversampling is not None):
            raise InputError("hermitian uses `right` on both sides. Leave out the left options.")

    @property
    def sublinear(self) -> bool:
        return all(
            getattr(side, "sublinear", False) for side in (self.right, self.left or self.right)
        )

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        rank, (m, n) = goal.fixed_rank("two-sided-sketch"), matrix.shape
        if self.hermitian and m != n:
            raise InputError(f"A {m} x {n} matrix is not Hermitian. Leave out `hermitian`.")
        width = min(rank + self.oversampling, goal.max_lines, n)
        right = self.right.draw((n, width), matrix.dtype, rng)
        sketch = in_field_of(matrix, matrix.sketch_columns(right))
        if self.hermitian:
            result = self._hermitian(right, sketch, rank)
        else:
            basis = range_basis(sketch, self.variant, rank)
            height = min(width + (self.left_oversampling or width + 2), m)
            left = (self.left or self.right).draw((m, height), matrix.dtype, rng)
            u, values, vh = linalg.svd(_from_left(as_matrix(basis), left))
            # Where F misses the basis, F U is all rounding, which only F's own size shows.
            probe = rng.standard_normal((1, len(left.support)), values.dtype)
            kept = numerical_rank(values, linalg.norm(left.apply(probe)) / math.sqrt(height))
            require_rank(kept, rank, "The sketched basis F U")
            result = LowRank(
                linalg.multiply(basis, vh[:kept].conj().T / values[:kept]),
                linalg.adjoint_multiply(u[:, :kept], _from_left(matrix, left)),
            )
        return result.truncate(rank=rank) if self.truncate else result

    def _hermitian(self, drawn: DrawnMultiplier, sketch: Array, rank: int) -> LowRank:
        core = _from_left(as_matrix(sketch), drawn)
        if linalg.norm(core - core.conj().T) > math.sqrt(np.finfo(core.dtype).eps) * linalg.norm(
            core
        ):
            raise InputError("The matrix is not Hermitian. Leave out `hermitian`.")
        values, vectors = scipy.linalg.eigh(core / 2 + core.conj().T / 2)
        require_rank(numerical_rank(np.abs(values)), rank, "The core H^H A H")
        kept = rank if self.variant == "b" else numerical_rank(np.abs(values))
        top = np.argsort(-np.abs(values))[:kept]
        factor = linalg.multiply(sketch, vectors[:, top] / np.sqrt(np.abs(values[top])))
        return LowRank(factor * np.sign(values[top]), factor.conj().T)


def _from_left(matrix: Matrix, drawn: DrawnMultiplier) -> Array:
    return in_field_of(matrix, matrix.sketch_rows(drawn).conj().T).conj().T
