"""Approximating a matrix through its product with square multipliers."""

import attrs
import numpy as np

from sublinalg import CUR, LowRank, Matrix, as_matrix, drawn, linalg, registry
from sublinalg.protocols import Array, DrawnMultiplier, Goal, LRAAlgorithm, Multiplier

_ROWS_PER_CALL = 64  # a block then takes no more memory than factors of this rank


def _default_right(algorithm: "Preprocessed") -> str | None:
    return "hadamard" if algorithm.left is None else None


@attrs.frozen(kw_only=True)
class Preprocessed:
    """Run an algorithm on F A H, which is never formed, and recover an approximation of A.

    F^H and H are square, drawn from `left` and `right`; with neither given, H is `hadamard`.
    Mixing spreads out the singular vectors, which helps an `inner` algorithm that samples. Its
    result is taken in CUR form, with columns J, rows I and nucleus N, and A is approximated by
    (A H[:, J]) N (F[I] A). That equals F^-1 (C N R) H^-1, but inverts nothing, so the multipliers
    may be singular. For a real matrix under a complex multiplier, the real part is kept.

    Each row that `inner` reads costs the rows in its support, 8 at depth 3, and the chosen ones are
    read once more. Multipliers that are not unitary distort the error that `inner` minimizes. See
    Pan et al., Section 6.6.
    """

    inner: LRAAlgorithm = registry.algorithms.field("cross")
    left: Multiplier | None = registry.multipliers.field(None)
    right: Multiplier | None = registry.multipliers.field(
        attrs.Factory(_default_right, takes_self=True)
    )

    @property
    def sublinear(self) -> bool:
        parts = (self.inner, self.left, self.right)
        return all(getattr(part, "sublinear", False) for part in parts if part is not None)

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        left, right = (
            _square(family, size, matrix, rng)
            for family, size in zip((self.left, self.right), matrix.shape, strict=True)
        )
        mixed = _mixed(matrix, left, right)
        found = self.inner.approximate(mixed, attrs.evolve(goal, check=None), rng)
        skeleton = found if isinstance(found, CUR) else found.to_cur(mixed)
        if skeleton.rank == 0:
            return LowRank(matrix.block(slice(None), []), matrix.block([], slice(None)))
        x, y = skeleton.nucleus
        first = linalg.multiply(matrix.sketch_columns(right.columns(skeleton.cols)), x)
        second = linalg.multiply(y, matrix.sketch_rows(left.columns(skeleton.rows)))
        if first.dtype != matrix.dtype:
            first = np.hstack([first.real, -first.imag])
            second = np.vstack([second.real, second.imag])
        return LowRank(first, second).truncate(rank=found.rank or None)


def _square(
    family: Multiplier | None, size: int, matrix: Matrix, rng: np.random.Generator
) -> DrawnMultiplier:
    if family is not None:
        return family.draw((size, size), matrix.dtype, rng)
    indices = np.arange(size)
    return drawn.from_entries((size, size), indices, indices, np.ones(size, matrix.dtype))


def _mixed(matrix: Matrix, left: DrawnMultiplier, right: DrawnMultiplier) -> Matrix:
    """`left^H @ matrix @ right`, read on demand."""

    def part(multiplier: DrawnMultiplier, indices: Array) -> DrawnMultiplier:
        whole = np.array_equal(indices, np.arange(multiplier.shape[1]))
        return multiplier if whole else multiplier.columns(indices)

    def block(rows: Array, cols: Array) -> Array:
        down, across = part(left, rows), part(right, cols)
        if len(down.support) * len(across.support) <= most_entries // 8:
            entries = across.apply(matrix.block(down.support, across.support))
            return down.apply(entries.conj().T).conj().T
        # Sketches are streamed, and the thinner one is taken first.
        if len(cols) <= len(rows):
            return as_matrix(matrix.sketch_columns(across)).sketch_rows(down)
        return as_matrix(matrix.sketch_rows(down)).sketch_columns(across)

    most_entries = max(_ROWS_PER_CALL * sum(matrix.shape), 2**22)
    samples = [side.columns(np.zeros(1, np.intp)).to_dense() for side in (left, right)]
    dtype = np.result_type(matrix.dtype, *samples)
    return Matrix.from_function(block, matrix.shape, dtype=dtype, max_block=most_entries)
