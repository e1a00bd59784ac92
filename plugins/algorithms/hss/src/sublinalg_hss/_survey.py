"""What small samples tell of the whole matrix: its norms, and whether it is symmetric."""

import math
from typing import Literal, TypeAlias

import numpy as np

from sublinalg import Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_hss._leaves import Leaves
from sublinalg_hss._outside import Outside

Symmetry: TypeAlias = Literal["symmetric", "hermitian"] | None

_PILOT_LEAVES, _PILOT_WIDTH = 16, 4
_ASYMMETRY = 2 * linalg.Rounding.NOISE  # an entry and its mirror are rounded separately


def _norm(stack: Array) -> float:
    return linalg.norm(stack.ravel())


def survey(
    matrix: Matrix, leaves: Leaves, coordinates: Array, tol: float, rng: np.random.Generator
) -> tuple[float, Symmetry]:
    """An estimate of the Frobenius norm that errs low, and the symmetry to well within `tol`."""
    lines = leaves.lines
    nodes = leaves.spread(_PILOT_LEAVES, rng)
    stride = len(leaves.indices) // len(nodes)
    own = lines.of(nodes)
    sample = Outside(lines, coordinates).sample(nodes, own.indices, _PILOT_WIDTH, rng)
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


def _heaviest_line(matrix: Matrix, rows: Array, cols: Array, rng: np.random.Generator) -> float:
    """The largest norm met on a rook's walk, which finds a few heavy lines that a sample misses."""
    if not len(rows) or not len(cols):
        return 0.0
    heaviest, row = 0.0, rng.choice(rows)
    for _ in range(2):
        across = matrix.block([row], cols)
        down = matrix.block(rows, [cols[np.abs(across).argmax()]])
        heaviest, row = max(heaviest, _norm(across), _norm(down)), rows[np.abs(down).argmax()]
    return heaviest


def sibling_norms(
    matrix: Matrix, leaves: Leaves, coordinates: Array, rng: np.random.Generator
) -> tuple[float, list[list[float]]]:
    """Estimates of the matrix's norm, and by level of the block of each node and its sibling."""
    lines, homes = leaves.lines, leaves.homes()
    levels = []
    for height in range(leaves.depth):
        nodes = np.arange(len(lines.indices))
        near = Outside(lines, coordinates).sample(nodes, lines.indices, _PILOT_WIDTH, rng)
        kept = (homes[near.indices] >> height == nodes[:, None] ^ 1) & (near.weights > 0)
        indices, weights = (
            [*map(np.compress, kept, part)] for part in (near.indices, near.weights)
        )
        sizes = []
        for i in nodes:
            block = matrix.block(indices[i ^ 1], indices[i])
            sampled = _norm(block * np.outer(weights[i ^ 1], weights[i]))
            rows, cols = (lines.indices[j][lines.weights[j] > 0] for j in (i, i ^ 1))
            sizes.append(max(sampled, _heaviest_line(matrix, rows, cols, rng)))
        levels.append(sizes)
        lines = lines.paired()
    return math.hypot(_norm(leaves.diagonal), *(math.hypot(*sizes) for sizes in levels)), levels
