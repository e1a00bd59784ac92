"""What small samples tell of the whole matrix: its norms, and whether it is symmetric."""

import math
from typing import Literal, TypeAlias

import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_hss._leaves import Leaves
from sublinalg_hss._outside import Outside

Symmetry: TypeAlias = Literal["symmetric", "hermitian"] | None

_PILOT_LEAVES, _PILOT_WIDTH = 16, 4  # a norm is needed only to a factor of about 2
_ASYMMETRY = 2 * linalg.Rounding.NOISE  # an entry and its mirror are rounded separately


def _norm(stack: Array) -> float:
    return linalg.norm(stack.ravel())


def survey(
    matrix: Matrix, leaves: Leaves, coordinates: Array, tol: float, rng: np.random.Generator
) -> tuple[float, Symmetry]:
    """An estimate of the Frobenius norm that errs low, and the symmetry to well within `tol`."""
    weighted = leaves.weighted
    nodes = leaves.spread(_PILOT_LEAVES, rng)
    stride = len(leaves.indices) // len(nodes)
    own = weighted.of(nodes)
    sample = Outside(weighted, coordinates).sample(nodes, own.indices, _PILOT_WIDTH, rng)
    weights = own.weights[:, :, None] * sample.weights[:, None] * math.sqrt(stride)
    rows = matrix.blocks(own.indices, sample.indices) * weights
    cols = matrix.blocks(sample.indices, own.indices).swapaxes(1, 2) * weights
    # One lucky hit on a large entry would stand for all of its box.
    sizes = np.sort([_norm(block) for block in rows])
    norm = math.hypot(_norm(leaves.diagonal), *sizes[:-1]) or float(sizes[-1])
    linalg.require_representable(norm, leaves.diagonal)

    allowed = max(tol / 100, _ASYMMETRY * float(np.finfo(matrix.dtype).eps)) * norm
    # Every leaf is probed, since a few rows, such as boundary conditions, can break the symmetry.
    probe = np.asarray(rng.standard_normal(leaves.indices.shape[1]), leaves.diagonal.real.dtype)
    pairs = (rows, cols), (leaves.diagonal @ probe, probe @ leaves.diagonal)
    if all(_norm(one - other) <= allowed for one, other in pairs):
        return norm, "symmetric"
    if all(_norm(one - other.conj()) <= allowed for one, other in pairs):
        return norm, "hermitian"
    return norm, None


def _largest_norm(matrix: Matrix, rows: Array, cols: Array, rng: np.random.Generator) -> float:
    """The largest norm met on a rook's walk, which finds large rows that a sample misses."""
    if not len(rows) or not len(cols):
        return 0.0
    largest, row = 0.0, rng.choice(rows)
    for _ in range(2):
        across = matrix.block([row], cols)
        down = matrix.block(rows, [cols[np.abs(across).argmax()]])
        largest, row = max(largest, _norm(across), _norm(down)), rows[np.abs(down).argmax()]
    return largest


def sibling_norms(
    matrix: Matrix, leaves: Leaves, coordinates: Array, rng: np.random.Generator
) -> tuple[float, list[list[float]]]:
    """Estimates of the matrix's norm, and by level of the block of each node and its sibling."""
    weighted, homes = leaves.weighted, leaves.homes()
    levels = []
    for height in range(leaves.depth):
        nodes = np.arange(len(weighted.indices))
        near = Outside(weighted, coordinates).sample(nodes, weighted.indices, _PILOT_WIDTH, rng)
        kept = (homes[near.indices] >> height == nodes[:, None] ^ 1) & (near.weights > 0)
        indices, weights = (
            [*map(np.compress, kept, part)] for part in (near.indices, near.weights)
        )
        sizes = []
        for i in nodes:
            block = matrix.block(indices[i ^ 1], indices[i])
            sampled = _norm(block * np.outer(weights[i ^ 1], weights[i]))
            rows, cols = (weighted.indices[j][weighted.weights[j] > 0] for j in (i, i ^ 1))
            sizes.append(max(sampled, _largest_norm(matrix, rows, cols, rng)))
        levels.append(sizes)
        weighted = weighted.paired()
    return math.hypot(_norm(leaves.diagonal), *(math.hypot(*sizes) for sizes in levels)), levels
