"""The range finder."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg import LowRank, Matrix, hooks, linalg, options, registry
from sublinalg.protocols import Array, Goal, Multiplier
from sublinalg_sketching._bases import in_field_of, range_basis

_FIRST_WIDTH, _HELD_OUT = 32, 10  # ten probes bound the error (Halko et al., Lemma 4.1)
# In units of tol. Their squares add up to well under 1, as the first is only estimated.
_SKETCH_SHARE, _TRUNCATION_SHARE = 0.25, 0.85


@attrs.frozen(kw_only=True)
class RangeFinder:
    """Project the matrix onto the range of a sketch A H, for any multiplier H.

    H has rank + `oversampling` columns. The basis U is, for `variant` "a", the whole numerical
    range of A H, by rank-revealing QR; for "b", its top `rank` singular vectors. Each of the
    `power_steps` replaces A H by A A^H A H, orthogonalized. The result is U (U^H A), cut to the
    goal unless `truncate` is false. With a `tol`, H is doubled until its last 10 columns add less
    than a quarter of `tol` to the others, and `rank` is a cap.

    U^H A reads every entry whatever H is, and each power step does so twice more. At a fixed rank,
    it raises `AlgorithmFailure` if A H has a lower numerical rank. A sparse H misses what lies
    outside the columns that it touches. See Halko et al. (2011).
    """

    sublinear: ClassVar[bool] = False

    multiplier: Multiplier = registry.multipliers.field("gaussian")
    variant: str = attrs.field(default="a", validator=options.choice("ab"))
    oversampling: int = attrs.field(default=10, validator=options.integer(0))
    power_steps: int = attrs.field(default=0, validator=options.integer(0))
    truncate: bool = attrs.field(default=True, validator=options.boolean())

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        widest = min(goal.max_lines, matrix.shape[1])
        if goal.rank is not None:
            widest = min(widest, goal.rank + self.oversampling)
        if goal.tol is None:
            sketch = self._sketch(matrix, widest, rng)
        else:
            sketch = self._sketch_within(matrix, goal.tol, widest, rng)
        for _ in range(self.power_steps):
            # Only the last product stays as it is, so that its rank can still be seen.
            back = matrix.rmatmat(linalg.tall_qr(sketch, overwrite=True)[0])
            sketch = matrix.matmat(linalg.tall_qr(back, overwrite=True)[0])
        basis = range_basis(sketch, self.variant, goal.rank, strict=goal.tol is None)
        result = LowRank(basis, matrix.rmatmat(basis).conj().T)
        if not self.truncate:
            return result
        return result.truncate(rank=goal.rank, tol=goal.tol and _TRUNCATION_SHARE * goal.tol)

    def _sketch(self, matrix: Matrix, width: int, rng: np.random.Generator) -> Array:
        drawn = self.multiplier.draw((matrix.shape[1], width), matrix.dtype, rng)
        return in_field_of(matrix, matrix.sketch_columns(drawn))

    def _sketch_within(
        self, matrix: Matrix, tol: float, widest: int, rng: np.random.Generator
    ) -> Array:
        # Each draw is whole and new: a multiplier that is not random would repeat its blocks.
        width = min(_FIRST_WIDTH, widest)
        target = max(_SKETCH_SHARE * tol, 16 * float(np.finfo(matrix.dtype).eps))
        while True:
            sketch = self._sketch(matrix, width, rng)
            if width == widest:
                return sketch
            held_out = linalg.tall_qr(sketch)[1][:, -_HELD_OUT:]
            missed = linalg.norm(held_out[sketch.shape[1] - _HELD_OUT :])
            size = linalg.norm(held_out)
            error = missed / size if size else 0.0
            hooks.notify(hooks.Progress(stage="range finder", rank=width, error=error))
            if error <= target:
                return sketch
            width = min(2 * width, widest)
