"""The generators of an HSS matrix, and what they give without a factorization."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from sublinalg import linalg, threads
from sublinalg._base.errors import InputError
from sublinalg._base.sizes import BLOCK_ENTRIES, CACHED_ENTRIES, THREAD_ENTRIES
from sublinalg._base.types import Array, DType
from sublinalg.linalg._products import lapack
from sublinalg.points import leaf_slots

_THREADED_PRODUCT = 2**18  # multiplications, from which OpenBLAS uses threads
_LARGE_NODE = 2**11  # entries, from which a product for each node beats a copy for each vector


@attrs.frozen(kw_only=True, eq=False)
class Level:
    """The nodes at one depth of the tree, each of size m and rank k <= m.

    A leaf's size is its number of slots; any other node's is twice the rank of the level below.
    A node's full basis is its own, multiplied from the left by the block diagonal of its
    children's full bases. The block of node i's rows and its sibling's columns is
    `full_row_basis[i] @ couplings[i] @ full_col_basis[i ^ 1].T`, with no conjugation.
    """

    row_bases: Array
    """nodes x m x k."""
    col_bases: Array
    """Likewise. If it is the same object, it is held and saved once."""
    couplings: Array
    """nodes x k x k."""
    ranks: Array
    """The rank that each node needs, without the padding."""


def transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def in_runs(work: Callable[[slice], object], stack: Array) -> None:
    """Call `work` for runs of members that stay in cache; on threads, if the stack is large."""
    step = max(CACHED_ENTRIES // max(stack[0].size, 1), 1)
    runs = [slice(start, start + step) for start in range(0, len(stack), step)]
    threads.run_all(work, runs, threads.available() if stack.size >= THREAD_ENTRIES else 1)


def times(*stacks: Array) -> Array:
    """The product of each node's members. Large ones take SciPy's BLAS, as the factorizations do:
    NumPy's would start threads of its own, which stall SciPy's."""
    product, *rest = stacks
    for stack in rest:
        if product[0].size * stack.shape[2] < _THREADED_PRODUCT:
            product = product @ stack
        else:
            product = np.stack([*map(linalg.multiply, product, stack)])
    return product


def siblings(stack: Array) -> Array:
    """The stack with each node in its sibling's place."""
    return stack.take(np.arange(len(stack)) ^ 1, axis=0)


def paired(stack: Array) -> Array:
    """Siblings' blocks on top of each other."""
    return stack.reshape(len(stack) // 2, 2 * stack.shape[1], stack.shape[2])


def halved(stack: Array) -> Array:
    """The reverse of `paired`."""
    return stack.reshape(2 * len(stack), stack.shape[1] // 2, stack.shape[2])


def nested(below: Array | None, bases: Array) -> Array:
    """Each basis, multiplied by the block diagonal of its children's `below`, if it has any."""
    return bases if below is None else paired(times(below, halved(bases)))


def stack_norm(stack: Array) -> float:
    return linalg.norm(stack.ravel("K"))


@attrs.frozen(eq=False, slots=False)
class Form:
    """Rows and columns at unused slots are ignored."""

    order: Array
    diagonal: Array
    levels: tuple[Level, ...]

    @functools.cached_property
    def slots(self) -> Array:
        return leaf_slots(self.order, len(self.diagonal))

    @functools.cached_property
    def places(self) -> Array:
        """The slot of each of the caller's indices."""
        flat = self.slots.ravel()
        places = np.empty(len(self.order), np.intp)
        places[flat[flat >= 0]] = np.flatnonzero(flat >= 0)
        return places

    def validate(self) -> None:
        order, shape = self.order, self.diagonal.shape
        if (
            order.ndim != 1
            or order.dtype.kind != "i"
            or not np.array_equal(np.sort(order), np.arange(len(order)))
        ):
            raise InputError("order must hold each of the indices 0 to n - 1 once.")
        if len(shape) != 3 or shape != (2 ** len(self.levels), *2 * self.slots.shape[1:]):
            raise InputError(
                f"The diagonal blocks have shape {shape}. Give a square one for each row of "
                "leaf_slots, and a level for each halving."
            )
        nodes, size = shape[:2]
        for level in self.levels:
            rank = level.couplings.shape[-1] if level.couplings.ndim else 0
            stacks = level.row_bases, level.col_bases, level.couplings, level.ranks
            due = [(nodes, size, rank), (nodes, size, rank), (nodes, rank, rank), (nodes,)]
            if [stack.shape for stack in stacks] != due or rank > size:
                raise InputError(f"A level's arrays must have shapes {due}, and rank <= size.")
            if not 0 <= level.ranks.min() <= level.ranks.max() <= len(order):
                raise InputError("A level's ranks must be from 0 to n.")
            nodes, size = nodes // 2, 2 * rank
        self._validate_entries()

    def _validate_entries(self) -> None:
        stacks = [self.diagonal]
        for level in self.levels:
            stacks += [level.row_bases, level.col_bases, level.couplings]
        if not all(map(math.isfinite, (self._leaf_norm, *map(stack_norm, stacks[1:])))):
            raise InputError("A block or basis holds inf or NaN. Scale the matrix.")
        unused = self.slots < 0
        at_leaves = [transposed(self.diagonal), *stacks[:3]]
        if any(stack[unused].any() for stack in at_leaves):
            raise InputError("The blocks and bases must be zero at the leaves' unused slots.")

    @functools.cached_property
    def _leaf_norm(self) -> float:
        return stack_norm(self.diagonal)

    def astype(self, dtype: DType) -> "Form":
        def cast(level: Level) -> Level:
            rows = level.row_bases.astype(dtype, copy=False)
            shared = level.col_bases is level.row_bases
            return Level(
                row_bases=rows,
                col_bases=rows if shared else level.col_bases.astype(dtype, copy=False),
                couplings=level.couplings.astype(dtype, copy=False),
                ranks=level.ranks.astype(np.intp, casting="same_kind"),
            )

        diagonal = self.diagonal.astype(dtype, copy=False)
        return Form(self.order, diagonal, tuple(map(cast, self.levels)))

    @functools.cached_property
    def transpose(self) -> "Form":
        levels = tuple(
            Level(
                row_bases=level.col_bases,
                col_bases=level.row_bases,
                couplings=transposed(siblings(level.couplings)),
                ranks=level.ranks,
            )
            for level in self.levels
        )
        return Form(self.order, transposed(self.diagonal), levels)

    def conjugate(self) -> "Form":
        levels = tuple(
            Level(
                row_bases=level.row_bases.conj(),
                col_bases=level.col_bases.conj(),
                couplings=level.couplings.conj(),
                ranks=level.ranks,
            )
            for level in self.levels
        )
        return Form(self.order, self.diagonal.conj(), levels)

    def shifted(self, alpha: Array) -> "Form":
        form = self.astype(alpha.dtype)
        diagonal = form.diagonal.copy()
        leaf, slot = np.nonzero(self.slots >= 0)
        diagonal[leaf, slot, slot] += alpha[self.slots[leaf, slot]] if alpha.ndim else alpha
        return Form(form.order, diagonal, form.levels)

    def times(self, factor: Array) -> "Form":
        form = self.astype(factor.dtype)
        levels = (attrs.evolve(one, couplings=one.couplings * factor) for one in form.levels)
        return Form(form.order, form.diagonal * factor, tuple(levels))

    def scaled(self, scales: Array) -> "Form":
        """With its rows and its columns multiplied by these."""
        placed, levels = self.to_slots(scales[:, None]), list(self.levels)
        for leaves in levels[:1]:
            rows, cols = leaves.row_bases * placed, leaves.col_bases * placed
            levels[0] = attrs.evolve(leaves, row_bases=rows, col_bases=cols)
        return Form(self.order, self.diagonal * placed * transposed(placed), tuple(levels))

    def main_diagonal(self) -> Array:
        return self.from_slots(self.diagonal.diagonal(axis1=1, axis2=2)[:, :, None])[:, 0]

    def to_slots(self, x: Array) -> Array:
        placed: Array = x.take(self.slots, axis=0)
        placed[self.slots < 0] = 0
        return placed

    def from_slots(self, placed: Array) -> Array:
        return placed.reshape(self.slots.size, placed.shape[2]).take(self.places, axis=0)

    def multiply(self, x: Array) -> Array:
        return self.from_slots(self._product(self.to_slots(x), slice(None)))

    def _product(self, placed: Array, leaves: Array | slice) -> Array:
        """In slots, with a block that is `placed` at these leaves and zero at all others."""
        if not self.levels:
            return times(self.diagonal, placed)
        bases = transposed(self.levels[0].col_bases)
        outgoing = [np.zeros((*bases.shape[:2], placed.shape[2]), np.result_type(bases, placed))]
        outgoing[0][leaves] = times(bases[leaves], placed)
        for level in self.levels[1:]:
            outgoing.append(times(transposed(level.col_bases), paired(outgoing[-1])))
        incoming = None
        for level in reversed(self.levels):
            local = times(level.couplings, siblings(outgoing.pop()))
            if incoming is not None:
                local += halved(incoming)
            incoming = times(level.row_bases, local)
        assert incoming is not None
        incoming[leaves] += times(self.diagonal[leaves], placed)
        return incoming

    @functools.cached_property
    def norm(self) -> float:
        """The Frobenius norm, through the triangular factors of the full bases."""
        parts = [self._leaf_norm]
        rows = cols = None
        for level in self.levels:
            if level.couplings.size == 0:
                break
            shared = rows is cols and level.row_bases is level.col_bases
            rows = _triangles(level.row_bases, rows)
            cols = rows if shared else _triangles(level.col_bases, cols)
            parts.append(stack_norm(times(rows, level.couplings, transposed(siblings(cols)))))
        return math.hypot(*parts)

    def block(self, rows: Array, cols: Array) -> Array:
        if len(rows) < len(cols):
            return self.transpose.block(cols, rows).T
        # Rough costs: a gathered number is as slow as a dozen flops of a product.
        squares = [level.couplings[0].size for level in self.levels]
        ranks = sum(map(math.isqrt, squares))
        walking = len(rows) * (24 * sum(squares) + len(cols) * (ranks + 24 * len(squares)))
        stored = self.diagonal.size + sum(5 * level.couplings.size for level in self.levels)
        if walking < (len(cols) + 12) * stored:
            return self._walk(self.places[rows], self.places[cols])
        size, places = self.diagonal.shape[1], self.places[rows]
        block = np.empty((len(rows), len(cols)), self.diagonal.dtype, order="F")
        step = max(BLOCK_ENTRIES // len(self.order), 4)
        for start in range(0, len(cols), step):
            homes, slots = divmod(self.places[cols[start : start + step]], size)
            leaves, which = np.unique(homes, return_inverse=True)
            units = np.zeros((len(leaves), size, len(slots)), block.dtype)
            units[which, slots, np.arange(len(slots))] = 1
            vectors = self._product(units, leaves).reshape(-1, len(slots))
            block[:, start : start + step] = vectors.take(places, axis=0)
        return block

    def _walk(self, rows: Array, cols: Array) -> Array:
        """The block at these slots, by carrying each up the tree until the paths meet."""
        size = self.diagonal.shape[1]
        (row_node, row_slot), (col_node, col_slot) = divmod(rows, size), divmod(cols, size)
        block: Array = self.diagonal[row_node[:, None], row_slot[:, None], col_slot]
        apart = row_node[:, None] ^ col_node
        for height, level in enumerate(self.levels):
            if height == 0:
                left = level.row_bases[row_node, row_slot]
                right = level.col_bases[col_node, col_slot]
            else:
                left = _each_times(left, halved(level.row_bases), row_node >> (height - 1))
                right = _each_times(right, halved(level.col_bases), col_node >> (height - 1))
            coupled = _each_times(left, level.couplings, row_node >> height)
            np.copyto(block, linalg.multiply(coupled, right.T), where=apart >> height == 1)
        return block


def _each_times(vectors: Array, stack: Array, nodes: Array) -> Array:
    """Row i is `vectors[i] @ stack[nodes[i]]`."""
    products = np.empty((len(vectors), stack.shape[2]), stack.dtype)
    if stack[0].size >= _LARGE_NODE:
        for node in np.unique(nodes):
            products[nodes == node] = linalg.multiply(vectors[nodes == node], stack[node])
        return products
    step = max(BLOCK_ENTRIES // max(stack[0].size, 1), 1)
    for start in range(0, len(vectors), step):
        piece = slice(start, start + step)
        products[piece] = (vectors[piece, None] @ stack[nodes[piece]])[:, 0]
    return products


def _triangles(bases: Array, below: Array | None) -> Array:
    full, rank = nested(below, bases), bases.shape[2]
    if full[0].size < _LARGE_NODE:
        return np.asarray(np.linalg.qr(full, "r"))
    geqrt = lapack("geqrt", full)
    return np.triu([geqrt(min(rank, 32), member)[0][:rank] for member in full])
