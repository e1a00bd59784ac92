"""`kernel_matrix`: a kernel between two sets of points, as a lazy `Matrix`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from sublinalg import InputError, Matrix, options
from sublinalg.protocols import Array
from sublinalg.threads import available, run_all
from sublinalg_kernels._kernels import KERNELS, SINGULAR, Kernel, from_user, takes_points

_TILE_ENTRIES, _TILE_SIDE = 2**16, 2**7
_BLOCK_ENTRIES = 2**21  # enough tiles to repay starting the threads


def kernel_matrix(
    x: ArrayLike,
    y: ArrayLike | None = None,
    kernel: str | Callable[..., Any] = "gaussian",
    length_scale: float = 1.0,
    nugget: float = 0.0,
    *,
    threads: int | None = None,
) -> Matrix:
    """The matrix of `kernel` between the points `x` and `y`, evaluated on demand.

    With r = |x_i - y_j| / length_scale, the kernels are gaussian exp(-r^2 / 2), exponential
    exp(-r), matern32, matern52, coulomb 1 / r, log, helmholtz exp(1j r) / r, and, for points on a
    line or in the complex plane, cauchy length_scale / (x_i - y_j). An entry costs O(dimension).

    Args:
        x: Points as an (m, d) array, or a vector of real or complex numbers. They are copied.
            Single-precision points give a single-precision matrix, computed in double.
        y: Likewise. Without it `x` meets itself, and the four singular kernels have 0 on the
            diagonal. Elsewhere, coinciding points make them raise `InputError` when read.
        kernel: A name; or `f(r)`, applied to an array of scaled distances; or `f(X, Y)`, which
            maps two arrays of scaled points to their block, as scikit-learn's kernels do.
        length_scale: The unit of distance.
        nugget: Added to the diagonal. It needs `y=None`.
        threads: By default all that are available. Use 1 for a function that is not thread safe.
    """
    settings = _Settings(length_scale, nugget, threads)
    rows, row_precision = _points(x, "x")
    cols, col_precision = (rows, row_precision) if y is None else _points(y, "y")
    if rows.shape[1] != cols.shape[1]:
        raise InputError(
            f"x has {rows.shape[1]} coordinates and y has {cols.shape[1]}. Give one point per row, "
            "in the same dimension."
        )
    if nugget and y is not None:
        raise InputError("A nugget lies on the diagonal of x against itself. Leave out y.")
    function = from_user(kernel) if callable(kernel) else KERNELS[_Name(kernel).kernel]
    if kernel == "cauchy" and rows.shape[1] > 2:
        raise InputError(
            "The cauchy kernel 1 / (x - y) needs points on a line or in the plane. "
            "For 1 / (1 + r^2), pass kernel=lambda r: 1 / (1 + r**2)."
        )
    with np.errstate(all="ignore"):
        is_complex = np.iscomplexobj(function(rows[:1], cols[-1:], settings.length_scale))
    dtype = np.result_type(row_precision, col_precision, np.complex64 if is_complex else np.float32)
    hollow = y is None and isinstance(kernel, str) and kernel in SINGULAR
    entries = _Entries(rows, cols, function, dtype, hollow, settings)
    stationary = y is None and not (callable(kernel) and takes_points(kernel))
    return Matrix.from_function(
        entries.block,
        (len(rows), len(cols)),
        dtype=dtype,
        max_block=_BLOCK_ENTRIES,
        diagonal=entries.constant_diagonal if stationary else None,
        points=rows if y is None or np.array_equal(rows, cols) else None,
        blocks=None if callable(kernel) else entries.blocks,
        compiled=not callable(kernel),
        hermitian=stationary and not is_complex and kernel != "cauchy",
    )


@attrs.frozen
class _Name:
    kernel: str = attrs.field(validator=options.choice(KERNELS))


@attrs.frozen
class _Settings:
    length_scale: float = attrs.field(validator=options.number(above=0))
    nugget: float = attrs.field(validator=options.number())
    threads: int | None = attrs.field(validator=attrs.validators.optional(options.integer(1)))


def _points(values: ArrayLike, name: str) -> tuple[Array, type]:
    """A checked (count, dimension) copy in float64, and the precision that the points came in."""
    try:
        points = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give every point the same dimension.") from error
    if points.dtype.kind not in "biufc" or points.ndim not in (1, 2) or points.size == 0:
        raise InputError(
            f"{name} is {points.dtype} of shape {points.shape}. "
            "Give a nonempty numeric array with one point per row."
        )
    single = points.dtype.kind in "fc" and np.finfo(points.dtype).bits <= 32
    wide = np.complex128 if points.dtype.kind == "c" else np.float64
    points = np.array(points.reshape(len(points), -1), wide, order="C").view(np.float64)
    bad = ~np.isfinite(points).all(axis=1)
    if np.ma.is_masked(values):
        bad |= np.ma.getmaskarray(np.ma.asarray(values)).reshape(len(points), -1).any(axis=1)
    if bad.any():
        raise InputError(f"Point {bad.argmax()} of {name} is missing or not finite. Remove it.")
    return points, np.float32 if single else np.float64


@attrs.frozen(eq=False)
class _Entries:
    x: Array
    y: Array
    kernel: Kernel
    dtype: np.dtype[Any]
    hollow: bool
    settings: _Settings

    def block(self, rows: Array, cols: Array) -> Array:
        tall = len(rows) > len(cols)
        block = np.empty((len(rows), len(cols)), self.dtype, order="F" if tall else "C")
        short = max(min(len(rows), len(cols), _TILE_SIDE), 1)
        height, width = (_TILE_ENTRIES // short, short) if tall else (short, _TILE_ENTRIES // short)

        def fill(corner: tuple[int, int]) -> None:
            down, across = slice(corner[0], corner[0] + height), slice(corner[1], corner[1] + width)
            self._fill(block[down, across], rows[down], cols[across])

        corners = [(i, j) for i in range(0, len(rows), height) for j in range(0, len(cols), width)]
        run_all(fill, corners, self.settings.threads or available())
        return block

    def blocks(self, rows: Array, cols: Array) -> Array:
        stack = np.empty((*rows.shape, cols.shape[1]), self.dtype)
        height = min(max(_TILE_ENTRIES // cols.shape[1], 1), rows.shape[1])
        step = max(_TILE_ENTRIES // stack[0].size, 1)

        def fill(corner: tuple[int, int]) -> None:
            some, down = slice(corner[0], corner[0] + step), slice(corner[1], corner[1] + height)
            self._fill(stack[some, down], rows[some, down], cols[some])

        corners = [
            (k, i) for k in range(0, len(rows), step) for i in range(0, rows.shape[1], height)
        ]
        run_all(fill, corners, self.settings.threads or available())
        return stack

    def constant_diagonal(self) -> Array:
        first = np.zeros(1, np.intp)
        return np.full(len(self.x), self.block(first, first)[0, 0])

    def _fill(self, tile: Array, rows: Array, cols: Array) -> None:
        x, y = self.x.take(rows, axis=0), self.y.take(cols, axis=0)
        # The Matrix names any entry that comes out infinite.
        with np.errstate(all="ignore"):
            values = self.kernel(x, y, float(self.settings.length_scale))
            if np.iscomplexobj(values) and self.dtype.kind != "c":
                raise InputError("The kernel is complex for some points only. Make it so for all.")
            tile[...] = values
        if self.hollow or self.settings.nugget:
            from sublinalg_kernels._distances import matches  # numba is slow to import

            diagonal = tuple(matches(np.atleast_2d(rows), np.atleast_2d(cols))[-tile.ndim :])
            tile[diagonal] = (0 if self.hollow else tile[diagonal]) + self.settings.nugget
