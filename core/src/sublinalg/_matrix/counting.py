"""The account of what is read, which each view of a matrix shares with those it came from."""

import copy
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from sublinalg._base.indexing import Selection, expand, length, part
from sublinalg._base.types import Array, read_only
from sublinalg._matrix.reads import ReadLog, ReadMap
from sublinalg.sources._source import Source
from sublinalg.storage import keep_old_fields

_LOCK = threading.Lock()
_MOST_UNMERGED = 64  # reads, so that the record stays near the size of one axis


@keep_old_fields(_lines="_selection")
class Counted:
    _log: ReadLog | None = None
    _selection: tuple[Selection, Selection] | None = None
    """Its rows and columns in the parent, if it is a part."""
    _is_transposed = False
    _seen: tuple[Array, ...] = (read_only(np.zeros(0, np.intp)),) * 2
    _newly_seen: tuple[tuple[int, Selection], ...] = ()
    """Axes and indices that join `_seen` when a check asks, which the full one never does."""

    def __init__(self, source: Source, parent: "Counted | None") -> None:
        self._source, self._parent = source, parent
        self._entries_read = self._fetched_bytes = 0
        self._opening_bytes: int | None = None if parent is None else parent._opening_bytes
        self._records = False

    @property
    def entries_read(self) -> int:
        """Entries read so far, repeats included.

        A product counts all m n of them, however many vectors it has. A sparse matrix counts
        only its nonzeros, and one with a `ledger` only what it had to compute.
        """
        return self._entries_read

    @property
    def ledger(self) -> Any:
        """The `protocols.Ledger` of a matrix whose entries are the cost; otherwise None."""
        return self._source.ledger

    @property
    def evaluations(self) -> int | None:
        """With a `ledger`, the distinct entries computed so far; for a sweep, the columns."""
        return None if self.ledger is None else int(self.ledger.evaluations)

    @property
    def bytes_read(self) -> int | None:
        """Bytes taken from storage so far, repeats included; None if there is no storage.

        A memory map counts whole pages; if it fits in memory, each only once. A chunked store
        counts whole chunks, as they are stored. A loaded file counts what loading it read.
        """
        if self._source.meter is None and self._opening_bytes is None:
            return None
        return (self._opening_bytes or 0) + self._fetched_bytes

    @property
    def seen(self) -> tuple[Array, Array]:
        """The rows and the columns that this run has read whole, which a check should avoid.

        Only the matrix that a task hands to its components keeps this record.
        """
        self._merge_seen()
        return read_only(self._seen[0]), read_only(self._seen[1])

    @property
    def reads(self) -> ReadMap | None:
        """Where this run has read. Likewise, only a task's own matrix has that."""
        return None if self._log is None else self._log.result()

    def _merge_seen(self) -> None:
        with _LOCK:
            new, self._newly_seen = self._newly_seen, ()
            parts = [[seen] for seen in self._seen]
            for axis, indices in new:
                parts[axis].append(expand(indices))
            self._seen = tuple(np.unique(np.concatenate(own)) for own in parts)

    def _see(self, axis: int, indices: Selection) -> None:
        with _LOCK:
            self._newly_seen += ((axis, copy.copy(indices)),)
        if len(self._newly_seen) >= _MOST_UNMERGED:
            self._merge_seen()

    def _lineage(self) -> Iterator["Counted"]:
        view: Counted | None = self
        while view is not None:
            yield view
            view = view._parent

    def _count(self, entries: int) -> None:
        meter = self._source.meter
        fetched = 0 if meter is None else meter._take()
        entries = self._source._spent(entries)
        with _LOCK:
            for view in self._lineage():
                view._entries_read += int(entries)
                view._fetched_bytes += fetched

    def _note_block(self, rows: Selection, cols: Selection) -> None:
        for view in self._lineage():
            if view._log is not None:
                view._log.block(rows, cols)
            for axis, (indices, along) in enumerate([(rows, cols), (cols, rows)]):
                if view._records and length(along) >= view._source.shape[1 - axis]:
                    view._see(axis, indices)
            if view._selection is not None:
                rows, cols = map(part, view._selection, (rows, cols))
            if view._is_transposed:
                rows, cols = cols, rows

    def _note_blocks(self, rows: Array, cols: Array) -> None:
        for view in self._lineage():
            if view._log is not None:
                view._log.blocks(rows, cols)
            if view._selection is not None:
                rows, cols = map(np.asarray, map(part, view._selection, (rows, cols)))
            if view._is_transposed:
                rows, cols = cols, rows

    def _note_diagonal(self) -> None:
        for view in self._lineage():
            if view._selection is not None and view._parent is not None:
                places = slice(0, min(view._source.shape))
                rows, cols = (expand(part(indices, places))[:, None] for indices in view._selection)
                return view._parent._note_blocks(rows, cols)
            if view._log is not None:
                view._log.diagonal()
        return None

    def _note_pass(self) -> None:
        for view in self._lineage():
            if view._selection is not None and view._parent is not None:
                return view._parent._note_block(*view._selection)
            if view._log is not None:
                view._log.full_pass()
        return None

    def _touch_all(self) -> None:
        self._source._touch(*(slice(0, size) for size in self._source.shape))
        self._note_pass()
