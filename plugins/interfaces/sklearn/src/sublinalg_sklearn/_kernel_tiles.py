"""Products with a kernel matrix, of which as much is held as a budget allows."""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import kernel_metrics

from sublinalg import InputError, Matrix, hooks, linalg, memory_limit, options, threads
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import batches, is_sparse
from sublinalg_sklearn._kernel import Kernel

SMALL = 4096  # samples, up to which full precision takes about a second
_SIDE = 1024  # of a tile: large enough for BLAS, and it stays in cache for its mirror image
_AT_ONCE = 32  # tiles for each thread: about a second, so that Ctrl-C and progress keep up
_CHECKED_ROWS = 256  # they give the norm of rounding errors, which are spread evenly, to 5%
_SKEW = linalg.Rounding.USUAL * float(np.finfo(np.float32).eps)  # it may have been made in single


def budget_of(memory: Any) -> int:
    return memory_limit() if memory is None else options.size_in_bytes(memory)


def kernel_of(estimator: Any, X: Any, gamma: float | None) -> Kernel | None:
    """From the parameters of `KernelRidge` or `KernelPCA`; None if X is the kernel itself."""
    metric = estimator.kernel
    if callable(metric):
        return Kernel(metric, dict(estimator.kernel_params or {}), None)
    if metric == "precomputed":
        if X.shape[0] != X.shape[1]:
            raise InputError(f"A precomputed kernel must be square, not of shape {X.shape}.")
        return None
    if metric not in kernel_metrics():
        raise InputError(f"Unknown kernel {metric!r}. {options.suggest(metric, kernel_metrics())}")
    named = {"gamma": gamma, "degree": estimator.degree, "coef0": estimator.coef0}
    origin = X.mean(axis=0, dtype=np.float64) if metric == "rbf" and not is_sparse(X) else None
    return Kernel(metric, {key: one for key, one in named.items() if one is not None}, origin)


def kernel_times(kernel: Kernel | None, X: Any, fitted: Any, weights: Array) -> Array:
    """`K(X, fitted) @ weights` in double precision, a tile at a time."""
    if kernel is None:
        return np.vstack([X[rows] @ weights for rows in batches(*X.shape)])
    image = np.zeros((X.shape[0], weights.shape[1]))
    for cols in _spans(fitted.shape[0]):
        for rows in _spans(X.shape[0]):
            image[rows] += linalg.multiply(kernel.between(X[rows], fitted[cols], 1), weights[cols])
    return image


def _spans(n: int) -> list[slice]:
    return [slice(start, min(start + _SIDE, n)) for start in range(0, n, _SIDE)]


class KernelTiles:
    """The lower triangle in tiles of `dtype`. Those beyond `room` bytes are computed each time."""

    def __init__(self, kernel: Kernel | None, X: Any, dtype: Any, memory: int) -> None:
        self._kernel, self._data, self.dtype, self.n = kernel, X, np.dtype(dtype), X.shape[0]
        self._points, self._held = None, dict[int, Array]()
        self.room, self._sizes = memory, list[int]()
        if kernel is not None and kernel.origin is not None:
            # With rows [x, -|x|^2 / 2, 1] and the last two swapped, a product gives the exponents.
            self._points = points = np.ones((self.n, X.shape[1] + 2), dtype)
            scale = math.sqrt(2 * kernel.gamma(X.shape[1]))
            for rows in batches(*X.shape):
                points[rows, :-2] = x = (X[rows] - kernel.origin) * scale
                points[rows, -2] = -np.einsum("ij,ij->i", x, x) / 2
            self.room -= points.nbytes

    @property
    def entries_read(self) -> int:
        return sum(self._sizes)

    def block(self, rows: Any, cols: Any, multiply: Any = linalg.multiply) -> Array:
        X, kernel = self._data, self._kernel
        if kernel is None:
            block = X[rows][:, cols] if isinstance(rows, slice) else X[np.ix_(rows, cols)]
            block = block.toarray() if is_sparse(block) else block
        elif self._points is None:
            block = kernel.between(X[rows], X[cols], 1)
        else:
            right = self._points[cols].copy()
            right[:, -2:] = right[:, :-3:-1].copy()
            block = multiply(self._points[rows], right.T)
            np.exp(np.minimum(block, 0, out=block), out=block)
        self._sizes.append(block.size)
        with np.errstate(over="ignore"):
            return np.asarray(block, self.dtype)

    def matrix(self) -> Matrix:
        ones = (lambda: np.ones(self.n)) if self._points is not None else None
        return Matrix.from_function(
            self.block, (self.n, self.n), dtype=self.dtype, max_block=_SIDE**2, diagonal=ones
        )

    def dense(self) -> Array:
        whole = np.empty((self.n, self.n), self.dtype, order="F")
        for rows, cols in self._lower():
            whole[rows, cols] = tile = self._tile(rows, cols)
            whole[cols, rows] = tile.T
        return whole

    def product(self, x: Array) -> Array:
        """Threads share the tiles, unless those come from a function of the user's."""
        x, tiles = np.ascontiguousarray(x, self.dtype), self._lower()
        most = 0 if self._kernel is None else self.room // (_SIDE**2 * self.dtype.itemsize)
        is_ours = self._points is not None or len(self._held) == len(tiles)
        count = threads.available() if is_ours and self.n > SMALL else 1
        images = np.zeros((count, *x.shape))

        def add(start: int, share: int) -> None:
            for k in range(start + share, min(start + _AT_ONCE * count, len(tiles)), count):
                rows, cols = tiles[k]
                tile = self._held[k] if k in self._held else self._tile(rows, cols, np.matmul)
                if k < most or len(tiles) == 1:
                    self._held[k] = tile
                images[share, rows] += tile @ x[cols]
                if rows != cols:
                    images[share, cols] += tile.T @ x[rows]

        with threads.serial_blas() if count > 1 else contextlib.nullcontext():
            for start in range(0, len(tiles), _AT_ONCE * count):
                hooks.notify(hooks.Progress(stage="multiplying", fraction=start / len(tiles)))
                threads.run_all(functools.partial(add, start), range(count), count)
        return np.asarray(images.sum(axis=0))

    def rounding(self, x: Array, image: Array, rng: Any, *, centred: bool = False) -> Array:
        """How far each column of `image` is from K x, by some rows in double precision."""
        if self.dtype == np.float64:
            return np.zeros(x.shape[1])
        rows = rng.choice(self.n, _CHECKED_ROWS, replace=False)
        missed = kernel_times(self._kernel, self._data[rows], self._data, x) - image[rows]
        missed -= missed.mean(axis=0) if centred else 0
        return linalg.column_norms(missed) * math.sqrt(self.n / len(rows))

    def _lower(self) -> list[tuple[slice, slice]]:
        spans = _spans(self.n)
        return [(rows, cols) for k, rows in enumerate(spans) for cols in spans[: k + 1]]

    def _tile(self, rows: slice, cols: slice, multiply: Any = linalg.multiply) -> Array:
        tile = self.block(rows, cols, multiply)
        if not np.isfinite(tile).all():
            raise InputError(f"The kernel is not finite in {self.dtype}. Scale the data down.")
        is_given = rows == cols and self._points is None
        if is_given and linalg.norm(tile - tile.T) > _SKEW * linalg.norm(tile):
            raise InputError("The kernel is not symmetric. Give one with k(x, y) = k(y, x).")
        return tile


def precisions(kernel: Kernel | None, n: int, tol: float) -> list[Any]:
    """Those to try. Single halves the time and the memory, where a check finds that it will do."""
    is_rough = tol >= linalg.Rounding.LEAST * np.finfo(np.float32).eps
    is_bounded = kernel is not None and kernel.metric in ("chi2", "cosine", "laplacian", "rbf")
    return [np.float32, np.float64] if n > SMALL and is_rough and is_bounded else [np.float64]
