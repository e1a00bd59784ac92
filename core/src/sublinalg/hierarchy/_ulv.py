"""The ULV factorization of an HSS matrix (Chandrasekaran, Gu and Pals), by unitary steps alone.

At a node of size m and rank k, a unitary Q on the rows compresses the row basis to k rows. The
other m - k equations then involve the node's own unknowns only, and a unitary P on those makes
them triangular:

    Q^H U = [R]      Q^H D P = [F  G]      W^T P = [X  Y]
            [0]                [L  0]

The unknowns under L are solved for at once. Two siblings' G, R and Y make their parent.
"""

import math

import numpy as np

from sublinalg._base.types import Array
from sublinalg._plugins import hooks
from sublinalg.hierarchy._form import Form, halved, nested, paired, siblings, times, transposed
from sublinalg.hierarchy._stacked import (
    Reflectors,
    divide,
    fortran_copy,
    fortran_stack,
    padded_diagonal,
)


class _Step:
    """The elimination at all nodes of one level. It overwrites `blocks`, a Fortran stack."""

    def __init__(self, blocks: Array, row_bases: Array, col_bases: Array) -> None:
        nodes, size, rank = row_bases.shape
        self.rank, self.solved = rank, size - rank
        self.q = Reflectors(fortran_copy(row_bases))
        self.q.apply(blocks, adjoint=True)
        free = fortran_stack((nodes, size, self.solved), blocks.dtype)
        np.conjugate(transposed(blocks[:, rank:]), out=free)
        self.p = Reflectors(free)
        kept = fortran_stack((nodes, 2 * rank, size), blocks.dtype)
        kept[:, :rank], kept[:, rank:] = blocks[:, :rank], transposed(col_bases)
        self.p.apply(kept, adjoint=False, side="R")
        self.f_and_x = kept[:, :, : self.solved]
        self.g, self.y = kept[:, :rank, self.solved :], kept[:, rank:, self.solved :]

    @property
    def angle(self) -> float:
        pivots = self.p.pivots.real  # LAPACK makes them real
        flips = np.count_nonzero(pivots < 0) + len(pivots) * self.rank * self.solved
        return self.q.angle - self.p.angle + math.pi * int(flips % 2)


class ULV:
    """O(n k^2) flops to factor, and O(n k) for each right-hand side, with leaves of O(k)."""

    is_definite = False

    def __init__(self, form: Form) -> None:
        self._form = form
        self._steps: list[_Step] = []
        self._couplings: list[Array] = []  # R times the coupling
        blocks, self._padding = padded_diagonal(form)
        r = y = None
        for height, level in enumerate(form.levels):
            hooks.notify(hooks.Progress(stage="factoring", fraction=height / len(form.levels)))
            col_bases = nested(None if y is None else transposed(y), level.col_bases)
            step = _Step(blocks, nested(r, level.row_bases), col_bases)
            r, y, k = step.q.triangles, step.y, step.rank
            self._steps.append(step)
            self._couplings.append(times(r, level.couplings))
            across = times(self._couplings[-1], siblings(y))
            blocks = fortran_stack((len(r) // 2, 2 * k, 2 * k), r.dtype)
            blocks[:, :k, :k], blocks[:, :k, k:] = step.g[::2], across[::2]
            blocks[:, k:, :k], blocks[:, k:, k:] = across[1::2], step.g[1::2]
        self._steps.append(_Step(blocks, blocks[:, :, :0], blocks[:, :, :0]))

    @property
    def smallest_pivot(self) -> float:
        return min(float(np.abs(step.p.pivots).min(initial=np.inf)) for step in self._steps)

    def slogdet(self) -> tuple[complex, float]:
        angle = sum(step.angle for step in self._steps)
        logs = (np.log(np.abs(step.p.pivots), dtype=np.float64).sum() for step in self._steps)
        return complex(math.cos(angle), math.sin(angle)), float(sum(logs)) - self._padding

    def solve(self, b: Array) -> Array:
        """`b` is n x p, in the dtype of the form."""
        rhs = self._form.to_slots(b)
        solved: list[Array] = []
        known = None  # what the unknowns found so far send through each node's column basis
        for height, step in enumerate(self._steps):
            rhs = fortran_copy(rhs)
            step.q.apply(rhs, adjoint=True)
            solved.append(fortran_copy(rhs[:, step.rank :]))
            divide(step.p.factored, solved[-1], adjoint=True)
            if height == len(self._form.levels):
                break
            effect = times(step.f_and_x, solved[-1])
            sent = effect[:, step.rank :]
            if known is not None:
                sent += times(transposed(self._form.levels[height].col_bases), paired(known))
            known = sent
            incoming = effect[:, : step.rank] + times(self._couplings[height], siblings(known))
            rhs = paired(rhs[:, : step.rank] - incoming)

        x = None
        for step in reversed(self._steps):
            own = solved.pop()
            x = fortran_copy(own if x is None else np.concatenate([own, halved(x)], axis=1))
            step.p.apply(x, adjoint=False)
        assert x is not None
        return self._form.from_slots(x)
