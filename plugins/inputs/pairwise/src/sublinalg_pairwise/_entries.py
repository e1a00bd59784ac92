"""The source whose entries are computed one by one, and each once."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sublinalg import InputError
from sublinalg.protocols import Array
from sublinalg.sources import Traits
from sublinalg_pairwise._account import Account, Batches, counted_budget, differing
from sublinalg_pairwise._cache import Cache
from sublinalg_pairwise._ledger import Costly, Ledger

_SPOT_CHECKS = 6  # they see a fault in half of the entries 63 times in 64
_AT_ONCE = 2**20  # entries, whose indices and keys take some 100 MB


class Entries(Costly):
    """`compute(rows, cols, places)` gives the entries at those places of two index arrays.

    Entry (i, j) has the key j m + i. A Hermitian matrix keeps those with i <= j.
    """

    def __init__(
        self,
        compute: Callable[[Array, Array, Array], Batches],
        shape: tuple[int, int],
        dtype: Any,
        *,
        hermitian: bool,
        diagonal: float | None,
        budget: Any,
        cache: Cache | None,
    ) -> None:
        (m, n), self._compute, self._constant = shape, compute, diagonal
        self.shape, self.dtype, self.traits = shape, np.dtype(dtype), Traits(hermitian=hermitian)
        pairs = n * (n - 1) // 2 if hermitian else m * n - (0 if diagonal is None else n)
        total = pairs + (n if hermitian and diagonal is None else 0)
        self.account = Account(
            total, counted_budget(budget, pairs), (self.dtype, 1), cache, "entries"
        )
        self.ledger = Ledger(self, np.arange(m), np.arange(n))
        self._due = 0
        self._asymmetry: str | None = None
        if cache is not None and self.account.evaluations:
            keys, values = self.account.spread(_SPOT_CHECKS)
            cols, rows = np.divmod(keys, m)
            if fault := self._recomputed(rows, cols, values, mirror=hermitian):
                claim = ", or the function is not symmetric" if hermitian else ""
                raise cache.refusal(f"was made by another function{claim}: {fault}")
        if hermitian:
            self.account.spot_checks = int(min(_SPOT_CHECKS, self.account.budget // 20))
            self._due = 0 if self.account.evaluations else self.account.spot_checks

    def read(self, rows: Array | slice, cols: Array | slice, block: Array) -> None:
        down, across = self.ledger.rows[rows], self.ledger.cols[cols]
        if self.ledger.missing() == 0 and not self._asymmetry:
            block[...] = self._whole[np.ix_(down, across)]
            return
        if block.size > _AT_ONCE and self.account.left < block.size:
            self.account.require(self.ledger.part(np.unique(down), np.unique(across)).missing())
        self._fill(down, across, block)

    @functools.cached_property
    def _whole(self) -> Array:
        """Once all are known, an array takes no more room than they do, and is far faster."""
        self._fill(self.ledger.rows, self.ledger.cols, whole := np.empty(self.shape, self.dtype))
        return whole

    def _fill(self, rows: Array, cols: Array, block: Array) -> None:
        step = max(_AT_ONCE // len(rows), 1)
        for start in range(0, len(cols), step):  # by columns, which are of use when whole
            some = slice(start, start + step)
            block[:, some] = self.at(rows[None, :], cols[some, None]).T

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        blocks[...] = self.at(rows[:, :, None], cols[:, None, :])

    def tiles(self, dtype: Any) -> Any:
        self.account.require(self.ledger.missing())
        return super().tiles(dtype)

    def diagonal(self) -> Array:
        return self.at(*[np.arange(min(self.shape))] * 2)

    def at(self, rows: Array, cols: Array) -> Array:
        """The entries at two index arrays, which broadcast."""
        rows, cols = np.broadcast_arrays(rows, cols)
        entries = np.full(rows.shape, self._constant or 0, self.dtype)
        wanted = np.full(rows.shape, True) if self._constant is None else rows != cols
        rows, cols = rows[wanted].astype(np.int64), cols[wanted].astype(np.int64)
        flipped = (rows > cols) & self.traits.hermitian
        keys = np.where(flipped, rows * self.shape[0] + cols, cols * self.shape[0] + rows)

        def mirrored(values: Array, places: Any) -> Array:
            is_real = values.dtype.kind != "c"
            return values if is_real else np.where(flipped[places, None], values.conj(), values)

        def compute(places: Array) -> Batches:
            return ((at, mirrored(x, at)) for at, x in self._compute(rows, cols, places))

        if self._due:  # before much is spent
            new = self.account.new(keys)
            new = new[rows[new] != cols[new]][: 0 if self._asymmetry else None]
            some = new[:: max(len(new) // self._due, 1)][: self._due]
            self._test_symmetry(rows[some], cols[some])
        entries[wanted] = mirrored(self.account.values(keys, compute), slice(None))[:, 0]
        return entries

    def known(self, axis: int, weights: Array) -> Array:
        size = self.shape[axis]
        counts = np.zeros(size) if self._constant is None else weights.astype(float)
        for keys in self.account.known():
            sides = np.divmod(keys, self.shape[0])
            own, other = sides[1 - axis], sides[axis]
            counts += np.bincount(own, weights[other], size)
            if self.traits.hermitian:
                counts += np.bincount(other, weights[own] * (own != other), size)
        return counts

    def _test_symmetry(self, rows: Array, cols: Array) -> None:
        due, self._due = self._due, 0
        try:
            values = self.at(rows, cols)[:, None]
        finally:
            self._due = due
        self._asymmetry = self._asymmetry or self._recomputed(rows, cols, values, mirror=True)
        if self._asymmetry:
            raise InputError(
                f"The function is not symmetric: {self._asymmetry} with its items swapped. Do not "
                "claim that it is (symmetric=False), or average the two orders."
            )
        self._due -= len(rows)

    def _recomputed(self, rows: Array, cols: Array, values: Array, *, mirror: bool) -> str | None:
        """How computing these entries again, or their mirror images, contradicts `values`."""
        if len(rows) == 0:
            return None
        again, sides = np.empty_like(values), (cols, rows) if mirror else (rows, cols)
        for places, found in self._compute(*sides, np.arange(len(rows))):
            again[places] = found.conj() if mirror else found
        for k in differing(values, again):
            return f"entry ({rows[k]}, {cols[k]}) was {values[k, 0]:.8g}, and is {again[k, 0]:.8g}"
        return None
