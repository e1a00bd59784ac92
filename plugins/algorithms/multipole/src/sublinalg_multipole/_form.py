"""The H2 form: A is near U C V^H, where U and V are nested bases and C has some blocks of A."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from sublinalg import InputError, Matrix, hooks
from sublinalg.protocols import Array
from sublinalg.sources import Blocks
from sublinalg_multipole._basis import Basis
from sublinalg_multipole._tree import ranges

BAND_ENTRIES = 2**18  # 2 MiB of doubles, which stay in cache
_LONGEST = 512  # side of a block, so that it is no more than a band


def areas(spans: Array) -> Array:
    return np.asarray((spans[:, 1] - spans[:, 0]) * (spans[:, 3] - spans[:, 2]))


def arranged(spans: Array, *, mirrored: bool) -> Array:
    """Without the empty blocks, with the large ones cut up, and sorted by their rows."""
    spans = spans[areas(spans) > 0]
    is_own = mirrored & (spans[:, 0] == spans[:, 2])
    for side in (0, 2):
        counts = np.where(is_own, 1, -(-(spans[:, side + 1] - spans[:, side]) // _LONGEST))
        spans, is_own = np.repeat(spans, counts, axis=0), np.repeat(is_own, counts)
        spans[:, side] += ranges(0 * counts, counts) * _LONGEST
        spans[~is_own, side + 1] = np.minimum(spans[:, side + 1], spans[:, side] + _LONGEST)[
            ~is_own
        ]
    return spans[np.lexsort((spans[:, 2], ~is_own, spans[:, 0]))]


@attrs.frozen(eq=False, slots=False)
class Form:
    rows: Basis
    cols: Basis
    spans: Array
    """The blocks of C, between slots of `rows` and of `cols`."""
    stored: Array
    """The entries of the first bands, flattened. A band is a run of blocks in the same rows."""
    correction: Any = None
    """A sparse matrix that is added. The blocks are those of the matrix without it."""

    @property
    def mirrored(self) -> bool:
        """Whether it is Hermitian, and has only one of each block and its mirror."""
        return self.rows is self.cols

    @functools.cached_property
    def bands(self) -> tuple[Array, Array]:
        """Where each starts, and the last ends, among the blocks and among the entries."""
        spans, ends = self.spans, np.append(0, np.cumsum(areas(self.spans)))
        is_own = self.mirrored & (spans[:, 0] == spans[:, 2])
        keys = np.column_stack([spans[:, :2], is_own, ends[:-1] // BAND_ENTRIES])
        starts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))
        firsts = np.append(starts, len(spans))
        return firsts, ends[firsts]

    @property
    def entries(self) -> int:
        return int(self.bands[1][-1])

    def _band(self, index: int) -> tuple[slice, Array]:
        spans = self.spans[self.bands[0][index] : self.bands[0][index + 1]]
        return slice(*spans[0, :2].tolist()), ranges(spans[:, 2], spans[:, 3])

    def storing(self, matrix: Matrix, room: int) -> "Form":
        """With as many bands as fit in so many bytes."""
        ends = self.bands[1]
        count = int(np.searchsorted(ends, max(room, 0) // matrix.dtype.itemsize, "right")) - 1
        stored = np.empty(ends[count], matrix.dtype)
        for index in range(count):
            down, across = self._band(index)
            out = stored[ends[index] : ends[index + 1]].reshape(-1, len(across))
            matrix.block(self.rows.indices[down], self.cols.indices[across], out=out)
            hooks.notify(hooks.Progress(stage="storing blocks", fraction=index / count))
        return attrs.evolve(self, stored=stored)

    def product(
        self, matrix: Matrix | None, x: Array, adjoint: bool, wanted: Array | None = None
    ) -> Array:
        """Of the blocks that are `wanted` at least. `x` is in double precision."""
        if self.correction is not None:
            added = (self.correction.T @ x.conj()).conj() if adjoint else self.correction @ x
            smooth = matrix and matrix.split_sparse()[0]
            return np.asarray(self._blocks_times(smooth, x, adjoint, wanted) + added)
        return self._blocks_times(matrix, x, adjoint, wanted)

    def for_another(self) -> "Form":
        """The same skeletons and blocks, for a matrix that is like this one but not Hermitian."""
        spans = self.spans
        if self.mirrored:
            mirrors = spans[spans[:, 0] != spans[:, 2]][:, [2, 3, 0, 1]]
            spans = arranged(np.vstack([spans, mirrors]), mirrored=False)
        return Form(self.rows, attrs.evolve(self.cols), spans, self.stored[:0])

    def _blocks_times(
        self, matrix: Matrix | None, x: Array, adjoint: bool, wanted: Array | None
    ) -> Array:
        adjoint = adjoint and not self.mirrored
        outer, inner = (self.cols, self.rows) if adjoint else (self.rows, self.cols)
        slots, (firsts, ends) = inner.gathered(x), self.bands
        held = int(np.searchsorted(ends, len(self.stored)))
        wanted = np.ones(len(self.spans), bool) if wanted is None else wanted
        rest, sums = self.spans[firsts[held] :][wanted[firsts[held] :]], None
        if len(rest):
            if matrix is None:
                raise InputError(
                    "This result computes blocks as it needs them, and a file holds no code. "
                    "Give it its matrix again with attach(A)."
                )
            blocks = Blocks(self.rows.indices, self.cols.indices, rest, mirrored=self.mirrored)
            sums = matrix.block_product(blocks, slots, adjoint=adjoint)
        bands = np.unique(np.searchsorted(firsts, np.flatnonzero(wanted), "right") - 1)
        bands = bands if sums is None else bands[bands < held]
        sums = (
            np.zeros((len(outer.indices), x.shape[1]), x.dtype)
            if sums is None
            else np.ascontiguousarray(sums)
        )
        for down, across, block in self._read(matrix, bands, held):
            is_own = self.mirrored and across[0] == down.start
            if not adjoint:
                sums[down] += block @ slots.take(across, axis=0)
            if adjoint or (self.mirrored and not is_own):
                sums[across] += (slots[down].conj().T @ block).conj().T
        return outer.spread(sums)

    def _read(self, matrix: Any, bands: Array, held: int) -> Iterator[tuple[slice, Array, Array]]:
        ends = self.bands[1]
        for index in bands.tolist():
            down, across = self._band(index)
            if index < held:
                yield (
                    down,
                    across,
                    self.stored[ends[index] : ends[index + 1]].reshape(-1, len(across)),
                )
            else:
                yield down, across, matrix.block(self.rows.indices[down], self.cols.indices[across])

    def touching(self, rows: Array, cols: Array) -> Array:
        """Which blocks have to do with these entries."""

        def meets(reach: Array, side: int) -> Array:
            return np.asarray(reach[self.spans[:, side + 1]] > reach[self.spans[:, side]])

        down, across = self.rows.reach(rows), self.cols.reach(cols)
        wanted = meets(down, 0) & meets(across, 2)
        return wanted | (meets(down, 2) & meets(across, 0)) if self.mirrored else wanted

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Form, attrs.astuple(self, recurse=False)

    def to_saved(self) -> dict[str, Array]:
        arrays = {"spans": self.spans, "stored": self.stored} | self.rows.to_saved("row")
        if (own := self.correction) is not None:
            arrays |= {"correction": (own := own.tocoo()).data, "places": np.array(own.coords)}
        return arrays if self.mirrored else arrays | self.cols.to_saved("col")

    @staticmethod
    def from_saved(shape: tuple[int, int], arrays: Mapping[str, Array]) -> "Form":
        rows = Basis.from_saved("row", shape[0], arrays)
        cols = Basis.from_saved("col", shape[1], arrays) if "col_lines" in arrays else rows
        correction = None
        if "correction" in arrays:  # SciPy refuses places outside the shape
            values = arrays["correction"].astype(arrays["stored"].dtype, casting="same_kind")
            correction = scipy.sparse.csr_array((values, tuple(arrays["places"])), shape)
        form = Form(rows, cols, arrays["spans"], arrays["stored"], correction)
        starts, stops = form.spans[:, ::2], form.spans[:, 1::2]
        is_sound = (
            (cols.size, form.spans.shape[1:], form.spans.dtype.kind) == (shape[1], (4,), "i")
            and (
                (starts >= 0) & (starts < stops) & (stops <= [len(rows.indices), len(cols.indices)])
            ).all()
            and (form.stored.ndim, form.stored.dtype.char in "fdFD") == (1, True)
            and all(
                np.can_cast(one.weights, form.stored.dtype, "same_kind") for one in (rows, cols)
            )
            and len(form.stored) in form.bands[1]
        )
        if not is_sound:
            raise ValueError("its blocks do not suit its skeletons")
        return form
