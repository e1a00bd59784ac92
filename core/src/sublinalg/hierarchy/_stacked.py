"""LAPACK on stacks of small arrays, one for each node of a level."""

import math

import numpy as np

from sublinalg._base.types import Array, DType
from sublinalg.hierarchy._form import Form, in_runs, transposed
from sublinalg.linalg._products import lapack

_BLOCK_SIZE = 8  # reflectors in a block of LAPACK's, at least
_MOST_BATCHED = 16  # reflectors; with more, a call for each node costs little beside its work


def fortran_stack(shape: tuple[int, int, int], dtype: DType) -> Array:
    """A stack whose members LAPACK can overwrite in place."""
    return transposed(np.empty((shape[0], shape[2], shape[1]), dtype))


def fortran_copy(stack: Array) -> Array:
    return transposed(np.array(transposed(stack), order="C"))


def adjoints(stack: Array) -> Array:
    return transposed(stack).conj()


def reverse(stack: Array) -> None:
    """Reverse each member's rows and columns, in place."""
    in_runs(lambda some: np.copyto(stack[some], stack[some, ::-1, ::-1].copy("K")), stack)


def padded_diagonal(form: Form) -> tuple[Array, float]:
    """The leaves as a Fortran stack, and what padding them adds to the log determinant.

    Unused slots get equations of their own, on the scale of the others.
    """
    blocks = fortran_copy(form.diagonal)
    leaf, slot = np.nonzero(form.slots < 0)
    filler = blocks.real.dtype.type(form.norm / math.sqrt(len(form.order)) or 1)
    blocks[leaf, slot, slot] = filler
    return blocks, len(leaf) * math.log(filler)


def divide(triangles: Array, stack: Array, *, adjoint: bool) -> None:
    """Multiply each member of a Fortran stack by R^-1 or R^-H, in place, for upper triangles R."""
    if stack.size:
        trtrs = lapack("trtrs", triangles)
        for triangle, member in zip(triangles, stack, strict=True):
            trtrs(triangle, member, trans=2 * adjoint, overwrite_b=True)


class Reflectors:
    """The QR factorizations of a stack of tall arrays, which it overwrites, in compact form."""

    def __init__(self, stack: Array) -> None:
        nodes, size, width = stack.shape
        factor, self._multiply = lapack("geqrt", stack), lapack("gemqrt", stack)
        batched = 0 < width <= _MOST_BATCHED
        block = width if batched else min(width, max(_BLOCK_SIZE, width // 8))
        self.factored = stack
        self._mixers = fortran_stack((nodes, block, width), stack.dtype)
        for node in range(nodes if width else 0):
            self._mixers[node] = factor(block, stack[node], overwrite_a=True)[1]
        self._outer: tuple[Array, Array] | None = None  # V and W in Q = I - V W^H
        if batched:
            vectors = np.tril(stack, -1) + np.eye(size, width, dtype=stack.dtype)
            self._outer = vectors, vectors @ adjoints(np.triu(self._mixers))

    @property
    def triangles(self) -> Array:
        return np.triu(self.factored[:, : self.factored.shape[2]])

    @property
    def pivots(self) -> Array:
        return self.factored.diagonal(axis1=1, axis2=2)

    @property
    def angle(self) -> float:
        """The argument of the product of all the unitary factors' determinants."""
        columns = np.arange(self._mixers.shape[2])
        taus = self._mixers[:, columns % max(self._mixers.shape[1], 1), columns]
        taus = taus[taus != 0]
        # det(I - tau v v^H) = -tau / conj(tau)
        turned = 2 * np.angle(taus).sum(dtype=np.float64) if np.iscomplexobj(taus) else 0.0
        return math.pi * int(taus.size % 2) + float(turned)

    def apply(self, stack: Array, *, adjoint: bool, side: str = "L") -> None:
        """Multiply each member of a Fortran stack by its unitary factor, in place."""
        if not self._mixers.size or not stack.size:
            return
        if self._outer is None:
            how = "N" if not adjoint else "C" if np.iscomplexobj(stack) else "T"
            for vectors, mixer, member in zip(self.factored, self._mixers, stack, strict=True):
                self._multiply(vectors, mixer, member, side, how, True)
            return
        left, right = self._outer[::-1] if adjoint else self._outer

        def reflect(some: slice) -> None:
            # Transposed, the members have the order of NumPy's products.
            members, v, w = transposed(stack[some]), transposed(left[some]), right[some].conj()
            members -= (members @ w) @ v if side == "L" else w @ (v @ members)

        in_runs(reflect, stack)
