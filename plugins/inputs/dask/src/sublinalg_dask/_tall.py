"""A tall, thin array whose bands of rows stay on the workers."""

import uuid
from collections.abc import Sequence
from typing import Any

import attrs
import dask.array
import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array
from sublinalg_dask._plan import Plan


def _triangle(*parts: Array) -> Array:
    stacked = np.empty((sum(map(len, parts)), parts[0].shape[1]), parts[0].dtype, order="F")
    np.concatenate(parts, out=stacked)
    return linalg.triangle_of(stacked)


def _factor(*sides: Array) -> Array:
    return _triangle(sides[0] if len(sides) == 1 else np.hstack(sides))


def _rotate(band: Array, small: Array) -> Array:
    return linalg.multiply(band[:, : len(small)], small)


def pivots_of(rows: Array) -> Array:
    """In exact arithmetic, those of LU on the rows themselves, unless its growth would harm."""
    return linalg.pivot_basis(linalg.tall_qr(rows)[0])


def _nominate(band: Array, start: int, count: int) -> tuple[Array, Array]:
    rows = pivots_of(band[:, :count])
    return start + rows, band[rows, :count]


def _elect(*nominees: tuple[Array, Array]) -> tuple[Array, Array]:
    indices, rows = (np.concatenate(parts) for parts in zip(*nominees, strict=True))
    winners = pivots_of(rows)
    return indices[winners], rows[winners]


def quotient_scale(values: Array) -> float:
    """A power of two that keeps the reciprocals of a tiny matrix's singular values in range."""
    return 2.0 ** max(-int(np.frexp(values[0])[1]) // 2, 0)


def _square(triangle: Array) -> Array:
    """With rows of zeros added, where the array had fewer rows than columns."""
    linalg.require_representable(linalg.norm(triangle), triangle)
    return np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))


@attrs.frozen(eq=False)
class Tall:
    """The bands are futures on a cluster, and arrays without one."""

    bands: list[Any]
    heights: Array
    width: int
    dtype: np.dtype[Any]

    @staticmethod
    def factored(plan: Plan, bands: Sequence[Any], heights: Array) -> tuple["Tall", Array]:
        """Run `plan` and keep these bands. Also gives R of their QR factorization, by a tree."""
        root = plan.tree(_triangle, [plan.add(_factor, band) for band in bands])
        (triangle,), kept = plan.run([root], bands)
        return Tall(kept, heights, triangle.shape[1], triangle.dtype), _square(triangle)

    def triangle_with(self, other: "Tall") -> Array:
        """R of the QR factorization of `[self, other]`."""
        plan = Plan("factoring")
        parts = [plan.add(_factor, *pair) for pair in zip(self.bands, other.bands, strict=True)]
        return _square(plan.run([plan.tree(_triangle, parts)])[0][0])

    def rotated(self, plan: Plan, small: Array) -> list[Any]:
        """References to the bands of `self[:, :len(small)] @ small`."""
        shared = plan.share(small)
        return [plan.add(_rotate, band, shared) for band in self.bands]

    def times(self, small: Array) -> "Tall":
        plan = Plan("rotating")
        kept = plan.run([], self.rotated(plan, small))[1]
        return Tall(kept, self.heights, small.shape[1], self.dtype)

    def svd(self, triangle: Array, right: Array, rank: int) -> tuple["Tall", Array, Array]:
        """At most `rank` terms of the SVD of `self @ right`, given this array's `triangle`.

        Only the leading `len(right)` columns take part, and `right` has orthonormal rows.
        """
        _, values, wh = linalg.svd(triangle[: len(right), : len(right)])
        rank = min(rank, linalg.significant(values))
        values, wh = values[:rank], wh[:rank]
        if rank == 0:
            return self.times(wh.T), values, right[:0]
        # Dividing by the values loses orthogonality in proportion to their range; a second round,
        # on an array that is now well conditioned, restores it.
        plan = Plan("orthogonalizing")
        scale = quotient_scale(values)
        rough, again = Tall.factored(
            plan, self.rotated(plan, wh.conj().T / (values * scale)), self.heights
        )
        u, values, zh = linalg.svd(again * (values * scale))
        basis = rough.times(scipy.linalg.solve_triangular(again, u))
        return basis, values, linalg.multiply(linalg.multiply(zh, wh), right)

    def pivots(self, count: int, bands: Sequence[int]) -> Array:
        """Rows of these bands that span the leading `count` columns well, by a tournament."""
        plan, starts = Plan("choosing rows"), np.cumsum(self.heights) - self.heights
        parts = [plan.add(_nominate, self.bands[i], int(starts[i]), count) for i in bands]
        rows: Array = plan.run([plan.tree(_elect, parts)])[0][0][0]
        return rows

    def array(self, *, gather: bool) -> Any:
        """A NumPy array, or else a Dask array that keeps the bands alive."""
        if isinstance(self.bands[0], np.ndarray):
            return np.vstack(self.bands)
        if gather:
            return np.vstack(self.bands[0].client.gather(self.bands))
        name = f"sublinalg_factor-{uuid.uuid4().hex}"
        graph = {(name, index, 0): band for index, band in enumerate(self.bands)}
        chunks = tuple(self.heights.tolist()), (self.width,)
        return dask.array.Array(graph, name, chunks, meta=np.zeros((0, 0), self.dtype))
