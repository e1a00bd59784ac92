"""A sketch from one pass, for storage in which skipping entries saves nothing."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from sublinalg import LowRank, Matrix, hooks, linalg
from sublinalg.protocols import Array
from sublinalg_adaptive._aim import Aim
from sublinalg_adaptive.stopping import suffices

_ROW_SKETCH_FACTOR, _NONZEROS = 4, 4  # the fit then adds a third to the squared error
# Without a rank, the width is a guess: generous, since a further pass costs more.
_LEAST_GUESS, _LARGEST_GUESS, _GUESSED_ENTRIES = 64, 128, 2**25


def sketch_width(aim: Aim, shape: tuple[int, int]) -> int:
    guess = min(max(_GUESSED_ENTRIES // sum(shape), _LEAST_GUESS), _LARGEST_GUESS)
    for_rank = 2 * aim.rank + 16 if aim.rank else guess
    return min(for_rank if aim.tol is None else min(for_rank, guess), aim.max_rank)


class Stream:
    """Q X, where Q spans A G and X solves (S Q) X = S A by least squares.

    G is Gaussian and S is a sparse sign matrix of four times as many rows, so one pass over the
    entries gives both sketches. Further Gaussian columns, kept out of the fit, give its error. That
    is within a small factor of the best error at half the width; where the singular values decay
    slowly this is not enough, and subspace iteration has to go on from here. See Tropp et al.
    (2017).
    """

    name = "streamed-sketch"

    def __init__(
        self,
        matrix: Matrix,
        tiles: Iterable[tuple[slice, slice, Array]],
        aim: Aim,
        rng: np.random.Generator,
    ) -> None:
        self.matrix, self.rng = matrix, rng
        (m, n), dtype = matrix.shape, matrix.dtype
        self.rank = width = sketch_width(aim, matrix.shape)
        hooks.notify(hooks.Progress(stage="streamed sketch", rank=width))
        real = np.finfo(dtype).dtype
        gaussian = rng.standard_normal((n, width + Aim.PROBES), real).astype(dtype, copy=False)
        signs = _sparse_signs(m, _ROW_SKETCH_FACTOR * width + Aim.PROBES, real, rng)
        columns = np.zeros((m, width + Aim.PROBES), dtype, order="F")
        rows = np.zeros((signs.shape[1], n), dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for down, across, tile in tiles:
                columns[down] += linalg.multiply(tile, gaussian[across])
                rows[:, across] += signs[down].T @ tile
        if not np.isfinite(columns).all():
            matrix.matmat(gaussian[:, 0])  # names the entry, if one is to blame
        for sketch in (columns, rows):
            linalg.require_representable(linalg.norm(sketch), sketch)

        basis = linalg.tall_qr(columns[:, :width], overwrite=True)[0]
        sketched = np.column_stack([signs.T @ column for column in basis.T])
        fit = linalg.least_squares(sketched, rows)
        missed = columns[:, width:]
        linalg.subtract_product(missed, basis, linalg.multiply(fit, gaussian[:, width:]))
        self.error = linalg.upper_estimate(linalg.column_norms(missed))
        """An upper estimate of the factors' absolute error."""
        self._wide = LowRank.from_svd(*linalg.product_svd(basis, fit, overwrite=True))

    def suffices(self, aim: Aim) -> bool:
        return suffices(aim, self._wide.svd(copy=False)[1], self.error)

    def wide(self) -> LowRank:
        return self._wide

    def result(self, aim: Aim) -> LowRank:
        return aim.truncate(self._wide, self.error)


def _sparse_signs(
    size: int, count: int, dtype: np.dtype[np.floating], rng: np.random.Generator
) -> "scipy.sparse.csr_array[np.floating]":
    """S^T: each row has one sign in each of a few equal groups of columns."""
    group = -(-count // _NONZEROS)
    places = rng.integers(group, size=(size, _NONZEROS)) + group * np.arange(_NONZEROS)
    values = rng.choice(np.array([-1, 1], dtype), places.size)
    starts = np.arange(0, places.size + 1, _NONZEROS)
    return scipy.sparse.csr_array((values, places.ravel(), starts), (size, group * _NONZEROS))
