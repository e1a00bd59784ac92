"""The ULV factorization's symmetric form, for a positive definite HSS matrix (Xia and Gu).

At a node of size m and rank k, a unitary Q compresses the basis to k rows, and acts on the columns
too. The other m - k unknowns then meet no other node's, and Cholesky's method eliminates them. Two
siblings' Schur complements make their parent. It is as stable as a dense Cholesky factorization.
"""

import numpy as np

from sublinalg._base.types import Array
from sublinalg._plugins import hooks
from sublinalg.hierarchy._form import Form, halved, nested, paired, times
from sublinalg.hierarchy._stacked import (
    Reflectors,
    adjoints,
    divide,
    fortran_copy,
    fortran_stack,
    padded_diagonal,
    reverse,
)
from sublinalg.linalg._products import lapack


class _Step:
    """The elimination at all nodes of one level. It overwrites `blocks`, a Fortran stack."""

    def __init__(self, blocks: Array, bases: Array) -> None:
        self.rank = bases.shape[2]
        self.solved = solved = bases.shape[1] - self.rank
        self.q = Reflectors(fortran_copy(bases))
        self.q.apply(blocks, adjoint=True)
        self.q.apply(blocks, adjoint=False, side="R")
        reverse(blocks)  # so that the unknowns to eliminate come first
        self.triangles = blocks
        potrf = lapack("potrf", blocks)
        for member in self.triangles if blocks.size else ():
            if potrf(member, overwrite_a=True)[1]:
                raise np.linalg.LinAlgError
        corner = self.triangles[:, solved:, solved:]
        self.complements = times(adjoints(corner), corner)[:, ::-1, ::-1]
        corner[...] = np.eye(self.rank)  # so that a triangular solve passes the rest on

    @property
    def pivots(self) -> Array:
        return self.triangles.diagonal(axis1=1, axis2=2)[:, : self.solved].real


class Cholesky:
    """Like `ULV`, in fewer flops. Raises `LinAlgError` unless the form is definite."""

    is_definite = True

    def __init__(self, form: Form) -> None:
        if not _is_hermitian(form):
            raise np.linalg.LinAlgError
        self._form = form
        self._steps: list[_Step] = []
        blocks, self._padding = padded_diagonal(form)
        r = None
        for height, level in enumerate(form.levels):
            hooks.notify(hooks.Progress(stage="factoring", fraction=height / len(form.levels)))
            step = _Step(blocks, nested(r, level.row_bases))
            self._steps.append(step)
            r, k = step.q.triangles, step.rank
            across = times(r[::2], level.couplings[::2], adjoints(r[1::2]))
            blocks = fortran_stack((len(across), 2 * k, 2 * k), r.dtype)
            blocks[:, :k, :k], blocks[:, :k, k:] = step.complements[::2], across
            blocks[:, k:, :k], blocks[:, k:, k:] = adjoints(across), step.complements[1::2]
        self._steps.append(_Step(blocks, blocks[:, :, :0]))

    @property
    def smallest_pivot(self) -> float:
        return min(float(step.pivots.min(initial=np.inf)) for step in self._steps) ** 2

    def slogdet(self) -> tuple[complex, float]:
        logs = (np.log(step.pivots, dtype=np.float64).sum() for step in self._steps)
        return 1 + 0j, 2 * float(sum(logs)) - self._padding

    def solve(self, b: Array) -> Array:
        """`b` is n x p, in the dtype of the form."""
        forward: list[Array] = []
        rhs = self._form.to_slots(b)
        for step in self._steps:
            rhs = fortran_copy(paired(rhs) if forward else rhs)
            step.q.apply(rhs, adjoint=True)
            forward.append(fortran_copy(rhs[:, ::-1]))
            divide(step.triangles, forward[-1], adjoint=True)
            rhs = forward[-1][:, step.solved :][:, ::-1]
        return self._backward(forward)

    def whitened(self, z: Array) -> Array:
        """R^-1 z, where R^H R is the matrix. `z` has a row for each slot."""
        parts = []
        for step in self._steps:
            nodes, size = step.triangles.shape[:2]
            parts.append(fortran_stack((nodes, size, z.shape[1]), z.dtype))
            own, z = np.split(z, [nodes * step.solved])
            parts[-1][:, : step.solved] = own.reshape(nodes, step.solved, z.shape[1])
        return self._backward(parts)

    def _backward(self, forward: list[Array]) -> Array:
        x = None
        for step in reversed(self._steps):
            own = forward.pop()
            if x is not None:
                own[:, step.solved :] = halved(x)[:, ::-1]
            divide(step.triangles, own, adjoint=False)
            x = fortran_copy(own[:, ::-1])
            step.q.apply(x, adjoint=False)
        assert x is not None
        return self._form.from_slots(x)


def _is_hermitian(form: Form) -> bool:
    """Exactly so, in its generators."""
    return all(
        np.array_equal(level.col_bases, level.row_bases.conj())
        and np.array_equal(level.couplings[::2], adjoints(level.couplings[1::2]))
        for level in reversed(form.levels)
    ) and np.array_equal(form.diagonal, adjoints(form.diagonal))
