"""Chosen rows or columns, and the CUR that two such choices define."""

from typing import NamedTuple

import numpy as np

from sublinalg import CUR, Matrix, linalg
from sublinalg.protocols import Array, Goal, Sampler


class Choice(NamedTuple):
    """Distinct indices of rows or of columns, and the scale of each."""

    indices: Array
    scales: Array

    @staticmethod
    def unscaled(indices: Array) -> "Choice":
        return Choice(indices, np.ones(len(indices)))

    @staticmethod
    def at_random(size: int, count: int, rng: np.random.Generator) -> "Choice":
        return Choice.unscaled(np.sort(rng.choice(size, count, replace=False)))

    @staticmethod
    def chosen(sampler: Sampler, tall: Array, count: int, rng: np.random.Generator) -> "Choice":
        if count >= len(tall):
            return Choice.unscaled(np.arange(len(tall)))
        indices, scales = sampler.select(tall, count, rng)
        # An index drawn twice counts in least squares as one with the squared scales added.
        distinct, positions = np.unique(indices, return_inverse=True)
        return Choice(distinct, np.sqrt(np.bincount(positions, np.square(scales, dtype=float))))

    def within(self, outer: "Choice") -> "Choice":
        """These indices into a submatrix, as indices into the matrix."""
        return Choice(outer.indices[self.indices], outer.scales[self.indices] * self.scales)

    def weights(self, like: Array) -> Array:
        """The scales in the precision of `like`, at most 1 so that no product overflows."""
        return (self.scales / self.scales.max(initial=1)).astype(like.real.dtype)  # type: ignore[no-any-return]


def counts_within_budget(wanted: int, matrix: Matrix, goal: Goal) -> tuple[int, int]:
    """How many rows and columns to take, as far as the shape and the memory budget allow."""
    most = min(wanted, goal.max_lines)
    return min(most, matrix.shape[0]), min(most, matrix.shape[1])


def skeleton(matrix: Matrix, rows: Choice, cols: Choice, rank: int, c: Array | None = None) -> CUR:
    """The CUR whose nucleus is the pseudo-inverse of the scaled generator, cut to `rank`.

    Left uncut or multiplied out, that pseudo-inverse would turn the generator's rounding errors
    into errors of about sqrt(eps). `c` is the chosen columns, if they have been read.
    """
    c = matrix.block(slice(None), cols.indices) if c is None else c
    r = matrix.block(rows.indices, slice(None))
    down, across = rows.weights(c)[:, None], cols.weights(c)
    u, values, vh = linalg.svd(down * c[rows.indices] * across)
    floor = 4 * np.finfo(values.dtype).eps * values.max(initial=0)
    kept = min(rank, int(np.count_nonzero(values > floor)))
    roots = np.sqrt(values[:kept])
    x, y = (vh[:kept] * across).conj().T / roots, (down * u[:, :kept] / roots).conj().T
    return CUR(rows=rows.indices, cols=cols.indices, C=c, nucleus=(x, y), R=r)


def top_directions(block: Array, choice: Choice, count: int, rng: np.random.Generator) -> Array:
    """`count` orthonormal columns: the scaled block's top singular vectors, then random ones.

    A sampler must not be steered by the arbitrary vectors that complete a deficient block: it
    would return to the same empty rows every time.
    """
    count = min(count, len(block))
    q, triangle = linalg.tall_qr(block * choice.weights(block), overwrite=True)
    u, values, _ = linalg.svd(triangle)
    floor = np.finfo(values.dtype).eps * values.max(initial=0)
    found = min(count, int(np.count_nonzero(values > floor)))
    basis = linalg.multiply(q, u[:, :found])
    if found == count:
        return basis
    noise = rng.standard_normal((len(block), count - found), values.dtype)
    return linalg.tall_qr(np.hstack([basis, noise]), overwrite=True)[0]
