"""The entries of a kernel that is a user's function, called a tile at a time."""

import inspect
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg.threads import available, run_all
from sublinalg_kernels._kernels import coincident

_TILE_ENTRIES, _TILE_SIDE = 2**16, 2**7  # so that a kernel's temporaries stay in cache


def takes_points(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return False
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    # scikit-learn's kernels are f(X, Y=None), and f(r, alpha=2) is a function of distance.
    second = parameters[1]
    return second.default is second.empty or (second.default is None and second.name in "yY")


@attrs.frozen
class Distance:
    def profile(self, r: Any) -> Any:
        return r


@attrs.frozen(kw_only=True, eq=False)
class Called:
    function: Callable[..., Any]
    distances: Any
    """The compiled entries of `Distance` if the function takes those, and otherwise None."""
    rows: Array
    """The scaled points."""
    cols: Array
    variance: float
    skips_coincident: bool
    threads: int | None
    dtype: Any = None
    own: Array | None = None
    """What replaces the diagonal."""
    nugget: Array | None = None

    def values(self, rows: Array, cols: Array) -> Array:
        # The Matrix names any entry that comes out infinite.
        with np.errstate(all="ignore"):
            if self.distances is None:
                x, y = self.rows.take(rows, axis=0), self.cols.take(cols, axis=0)
                skipped = self.skips_coincident and (x[:, None] == y).all(axis=2)
                values = np.asarray(self.function(x, y))
            else:
                r = self.distances.block(rows, cols)
                skipped = self.skips_coincident and r == 0
                values = np.asarray(self.function(r))
        if values.shape != (len(rows), len(cols)) or values.dtype.kind not in "biufc":
            raise InputError(
                f"The kernel returned {values.dtype} of shape {values.shape} for {len(rows)} x "
                f"{len(cols)} pairs of points. It must map an array of distances, or two arrays of "
                "points, to the whole block of numbers."
            )
        return np.where(skipped, 0, values) if self.skips_coincident else values

    def block(self, rows: Array, cols: Array) -> Array:
        tall = len(rows) > len(cols)
        block = np.empty((len(rows), len(cols)), self.dtype, order="F" if tall else "C")
        short = max(min(len(rows), len(cols), _TILE_SIDE), 1)
        height, width = (_TILE_ENTRIES // short, short) if tall else (short, _TILE_ENTRIES // short)

        def fill(corner: tuple[int, int]) -> None:
            down, across = slice(corner[0], corner[0] + height), slice(corner[1], corner[1] + width)
            self._fill(block[down, across], rows[down], cols[across])

        corners = [(i, j) for i in range(0, len(rows), height) for j in range(0, len(cols), width)]
        run_all(fill, corners, 1 if len(corners) == 1 else self.threads or available())
        return block

    def _fill(self, tile: Array, rows: Array, cols: Array) -> None:
        values = self.values(rows, cols)
        if np.iscomplexobj(values) and tile.dtype.kind != "c":
            raise InputError("The kernel is complex for some points only. Make it so for all.")
        with np.errstate(all="ignore"):
            tile[...] = values if self.variance == 1 else self.variance * values
        if self.own is not None or self.nugget is not None:
            i, j = np.nonzero(rows[:, None] == cols)
            tile[i, j] = tile[i, j] if self.own is None else self.variance * self.own[rows[i]]
            tile[i, j] += 0 if self.nugget is None else self.nugget[rows[i]]
        if not np.isfinite(tile).all():
            for i, j in np.argwhere(~np.isfinite(tile))[:1]:
                if np.array_equal(self.rows[rows[i]], self.cols[cols[j]]):
                    raise coincident(rows[i], cols[j])
