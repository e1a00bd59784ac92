"""Products with a kernel matrix, of which as much is held as a budget allows."""

import math
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import kernel_metrics

from sublinalg import InputError, Matrix, hooks, linalg, memory_limit, options
from sublinalg.protocols import Array
from sublinalg_sklearn._conventions import batches, is_sparse
from sublinalg_sklearn._kernel import Kernel, rbf

SMALL = 4096  # samples, up to which full precision takes about a second
_SIDE = 1024  # of a tile: large enough for BLAS, and it stays in cache for its mirror image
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
        self._points, self._held = None, dict[tuple[int, int], Array]()
        self.room, self.entries_read = memory, 0
        if kernel is not None and kernel.origin is not None:
            self._points = np.empty(X.shape, dtype)
            np.subtract(X, kernel.origin, out=self._points, casting="same_kind")
            self.room -= self._points.nbytes

    def block(self, rows: Any, cols: Any) -> Array:
        X, kernel = self._data, self._kernel
        if kernel is None:
            block = X[rows][:, cols] if isinstance(rows, slice) else X[np.ix_(rows, cols)]
            block = block.toarray() if is_sparse(block) else block
        elif self._points is None:
            block = kernel.between(X[rows], X[cols], 1)
        else:
            block = rbf(self._points[rows], self._points[cols], kernel.gamma(X.shape[1]))
        self.entries_read += block.size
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
        x, image, tiles = np.asarray(x, self.dtype), np.zeros(x.shape), self._lower()
        for done, (rows, cols) in enumerate(tiles):
            if (tile := self._held.get((rows.start, cols.start))) is None:
                hooks.notify(
                    hooks.Progress(stage="computing the kernel", fraction=done / len(tiles))
                )
                tile = self._tile(rows, cols)
                if self._kernel is not None and tile.nbytes <= self.room:
                    self._held[rows.start, cols.start], self.room = tile, self.room - tile.nbytes
            image[rows] += linalg.multiply(tile, x[cols])
            if rows != cols:
                image[cols] += linalg.adjoint_multiply(tile, x[rows])
        return image

    def rounding(self, x: Array, image: Array, rng: np.random.Generator) -> Array:
        """How far each column of `image` is from K x, by some rows in double precision."""
        if self.dtype == np.float64:
            return np.zeros(x.shape[1])
        rows = rng.choice(self.n, _CHECKED_ROWS, replace=False)
        exact = kernel_times(self._kernel, self._data[rows], self._data, x)
        return linalg.column_norms(exact - image[rows]) * math.sqrt(self.n / len(rows))

    def _lower(self) -> list[tuple[slice, slice]]:
        spans = _spans(self.n)
        return [(rows, cols) for k, rows in enumerate(spans) for cols in spans[: k + 1]]

    def _tile(self, rows: slice, cols: slice) -> Array:
        tile = self.block(rows, cols)
        if not math.isfinite(size := linalg.norm(tile)):
            raise InputError(f"The kernel is not finite in {self.dtype}. Scale the data down.")
        if rows == cols and linalg.norm(tile - tile.T) > _SKEW * size and self._points is None:
            raise InputError("The kernel is not symmetric. Give one with k(x, y) = k(y, x).")
        return tile


def precisions(kernel: Kernel | None, n: int, tol: float) -> list[Any]:
    """Those to try. Single halves the time and the memory, where a check finds that it will do."""
    is_rough = tol >= linalg.Rounding.LEAST * np.finfo(np.float32).eps
    is_bounded = kernel is not None and kernel.metric in ("chi2", "cosine", "laplacian", "rbf")
    return [np.float32, np.float64] if n > SMALL and is_rough and is_bounded else [np.float64]
