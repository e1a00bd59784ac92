"""A Dask array as a grid of chunks, which tasks read where they use them."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef

import sublinalg as sla
from sublinalg.protocols import Array
from sublinalg_dask._plan import Plan, inline

# Neighbouring chunks share a task up to these sizes, if it holds them all or takes them in turn.
_HELD_BYTES, _STREAMED_BYTES = 2**25, 2**27
_LEAST_TASKS = 32  # so that joining chunks leaves work for every thread


class Chunk(NamedTuple):
    """A chunk on a worker. It is not yet known to be finite."""

    values: Array
    corner: tuple[int, int]
    flipped: bool
    name: str

    def require_finite(self, rows: Any = slice(None), cols: Any = slice(None)) -> None:
        """Name a non-finite entry among these, which index the chunk as NumPy's would."""
        if np.isfinite(self.values[rows, cols]).all():
            return
        bad = np.zeros(self.values.shape, bool)
        bad[rows, cols] = ~np.isfinite(self.values[rows, cols])
        place = np.argwhere(bad)[0]
        row, col = (place + self.corner)[:: -1 if self.flipped else 1]
        raise sla.InputError(
            f"Entry ({row}, {col}) of {self.name} is {self.values[tuple(place)]}. "
            "Replace non-finite entries."
        )


def _load(
    raw: Any,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    corner: tuple[int, int],
    flipped: bool,
    name: str,
) -> Chunk:
    if np.ma.is_masked(raw):
        raise sla.InputError(f"There are masked entries in {name}. Use dask.array.ma.filled.")
    values = np.asarray(raw.todense() if hasattr(raw, "todense") else raw)
    # A chunk in higher precision than declared is rounded, but none may lose its imaginary part.
    if values.shape != shape or not np.can_cast(values.dtype, dtype, "same_kind"):
        raise sla.InputError(
            f"A chunk of {name} is {values.dtype} of shape {values.shape} where {dtype} of shape "
            f"{shape} was due. Correct the Dask array's declared chunks and dtype."
        )
    values = values.astype(dtype, copy=False)
    return Chunk(values.T if flipped else values, corner, flipped, name)


def _joined(nodes: Sequence[Any], axis: int) -> Any:
    """One task that reads what these do, if they read a run along the axis; or else None."""
    first = nodes[0]
    spans: list[tuple[slice, ...]] = []
    for node in nodes:
        plain = (
            isinstance(node, Task) and node.func is dask.array.core.getter and len(node.args) == 2
        )
        if not (plain and isinstance(node.args[0], TaskRef) and node.kwargs == first.kwargs):
            return None
        where = getattr(node.args[1], "value", None)
        if node.args[0].key != first.args[0].key or not isinstance(where, tuple) or len(where) != 2:
            return None
        if not all(isinstance(part, slice) and part.step in (None, 1) for part in where):
            return None
        if spans and (where[axis].start, where[1 - axis]) != (
            spans[-1][axis].stop,
            spans[0][1 - axis],
        ):
            return None
        spans.append(where)
    whole = list(spans[0])
    whole[axis] = slice(whole[axis].start, spans[-1][axis].stop)
    return Task(None, first.func, first.args[0], DataNode(None, tuple(whole)), **first.kwargs)


def checked(array: Any) -> Any:
    """`array` with two axes, the second added to a vector, and known, nonempty chunks."""
    if array.ndim not in (1, 2):
        raise sla.InputError(f"A matrix has 2 dimensions, but this has {array.ndim}. Reshape it.")
    if any(map(math.isnan, array.shape)):
        raise sla.InputError(
            "The sizes of the Dask array's chunks are unknown. Call its .compute_chunk_sizes(), "
            "or make it with .to_dask_array(lengths=True)."
        )
    if array.size == 0:
        raise sla.InputError(
            f"The matrix is empty, with shape {array.shape}. Give it a row and a column."
        )
    return array[:, None] if array.ndim == 1 else array


class Grid:
    """The chunks of a 2-D array, or of its transpose. A row of chunks is a band."""

    def __init__(self, array: Any, name: str = "the matrix") -> None:
        self.array, self.name, self.flipped = array, name, False
        self.dtype = sla.as_matrix(np.zeros((1, 1), array.dtype)).dtype
        self._places = [np.flatnonzero(sizes).tolist() for sizes in array.chunks]
        self.edges = [np.cumsum([0, *filter(None, sizes)]) for sizes in array.chunks]
        self._touched = [0]  # shared with the transpose, as the graph is
        self._graph: dict[Any, Any] = {}
        self._joined: dict[tuple[int, int], Any] = {}  # a coarsened grid is never transposed

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.edges[0][-1]), int(self.edges[1][-1])

    @property
    def bytes_read(self) -> int:
        return self._touched[0] * int(self.array.dtype.itemsize)

    def transposed(self) -> "Grid":
        other = copy.copy(self)
        other.flipped, other.edges = not self.flipped, self.edges[::-1]
        return other

    def coarsened(self) -> "Grid":
        """With the chunks of a band joined, if they are plain reads of neighbours in one store.

        Zarr and HDF5 give a long run about twice as fast as its chunks one by one.
        """
        largest = int(self.sizes(0).max() * self.sizes(1).max()) * self.dtype.itemsize
        most = min(_STREAMED_BYTES // largest, self.count(0) * self.count(1) // _LEAST_TASKS)
        starts = range(0, self.count(1), max(most, 1))
        runs = [range(start, min(start + starts.step, self.count(1))) for start in starts]
        if len(runs) == self.count(1):
            return self
        other = copy.copy(self)
        other.edges, other._joined = [self.edges[0], self.edges[1][[*starts, -1]]], {}
        for band, (column, run) in itertools.product(range(self.count(0)), enumerate(runs)):
            joined = _joined([self._node(band, j) for j in run], axis=int(not self.flipped))
            if joined is None:
                return self
            other._joined[band, column] = joined
        return other

    def count(self, axis: int) -> int:
        return len(self.edges[axis]) - 1

    def span(self, axis: int, index: int) -> slice:
        return slice(int(self.edges[axis][index]), int(self.edges[axis][index + 1]))

    def sizes(self, axis: int) -> Array:
        return np.diff(self.edges[axis])

    def indices(self, axis: int, chunks: Sequence[int]) -> Array:
        """The indices in these chunks."""
        return np.concatenate([np.arange(*self.edges[axis][i : i + 2]) for i in chunks])

    def locate(self, axis: int, indices: Array | slice) -> Iterator[tuple[int, Any, Any]]:
        """Each chunk that has some of the indices, their offsets in it, and their places."""
        edges = self.edges[axis]
        if isinstance(indices, slice):
            first, last = np.searchsorted(edges, [indices.start, indices.stop - 1], "right") - 1
            for index in range(first, last + 1):
                start = int(edges[index])
                low, high = max(start, indices.start), min(int(edges[index + 1]), indices.stop)
                inside = slice(low - start, high - start)
                yield index, inside, slice(low - indices.start, high - indices.start)
            return
        owners = np.searchsorted(edges, indices, "right") - 1
        order = np.argsort(owners, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            index = int(owners[places[0]])
            yield index, indices[places] - edges[index], places

    def groups(self, items: Sequence[Any], bands: int, *, at_once: bool) -> list[Sequence[Any]]:
        """The items, one for each chunk that is read of a band, cut into a task's worth each."""
        size = 1
        if isinstance(self._node(0, 0), Task):  # stored chunks are used where they lie
            largest = int(self.sizes(0).max() * self.sizes(1).max()) * self.dtype.itemsize
            most = _HELD_BYTES if at_once else _STREAMED_BYTES
            size = max(min(most // largest, bands * len(items) // _LEAST_TASKS), 1)
        size = -(-len(items) // -(-len(items) // size))
        return [items[start : start + size] for start in range(0, len(items), size)]

    def chunk(self, plan: Plan, band: int, column: int) -> Any:
        """A task's argument that becomes a `Chunk`. Made in that task, it is never sent or kept."""
        node = self._node(band, column)
        plan.include(self._graph, node.dependencies if isinstance(node, Task) else [node.key])
        rows, cols = self.span(0, band), self.span(1, column)
        shape = (rows.stop - rows.start, cols.stop - cols.start)[:: -1 if self.flipped else 1]
        self._touched[0] += shape[0] * shape[1]
        corner = rows.start, cols.start
        return inline(_load, node, shape, self.dtype, corner, self.flipped, self.name)

    def _node(self, band: int, column: int) -> Any:
        if self._joined:
            return self._joined[band, column]
        if not self._graph:
            keys = list(itertools.chain.from_iterable(self.array.__dask_keys__()))
            self._graph.update(dask.array.optimize(self.array.__dask_graph__(), keys))
        row, col = (column, band) if self.flipped else (band, column)
        key = self.array.name, self._places[0][row], self._places[1][col]
        node = self._graph.get(key)
        if isinstance(node, Alias):
            node = self._graph.get(node.target)
        return node if isinstance(node, Task) else TaskRef(key)
