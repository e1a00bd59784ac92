"""Separately factored off-diagonal blocks, rewritten in nested bases."""

from typing import NamedTuple

import numpy as np

from sublinalg import linalg
from sublinalg.hierarchy import Level, Request
from sublinalg.protocols import Array


class Factors(NamedTuple):
    """One level: node i meets its sibling in `left[i] @ diag(values[i]) @ right[i ^ 1].T`."""

    left: Array
    values: Array
    right: Array
    ranks: Array


def nest(factors: list[Factors], used: Array, request: Request) -> list[Level]:
    """A node's basis spans its own factor and its share of those above, weighted by their values.

    `factors` start at the leaves, whose `used` slots are given.
    """
    if not factors:
        return []
    scale = max(float(level.values.max(initial=0)) for level in factors) or 1.0
    # For the rows and for the columns: the factors still to come, in the bases found so far.
    carried = [
        np.concatenate([part.reshape(*used.shape, part.shape[2]) for part in parts], axis=2)
        for parts in ([level.left for level in factors], [level.right for level in factors])
    ]
    noise = linalg.Rounding.NOISE * np.finfo(carried[0].dtype).eps
    levels, shapes = [], []
    for height, level in enumerate(factors):
        nodes, size = carried[0].shape[:2]
        shapes.append((nodes, size))
        node = np.arange(nodes)
        spectra = []
        for side, stack in enumerate(carried):
            values = [
                above.values[(node >> up) ^ side] for up, above in enumerate(factors[height:])
            ]
            weighted = stack * (np.hstack(values) / scale)[:, None]
            spectra.append(_svds(weighted))
        needed = max(np.count_nonzero(s > noise * s[:, :1], axis=1).max() for _, s, _ in spectra)
        rank = min(int(needed), request.affordable_rank(nodes, shapes))
        row_bases, col_bases = bases = [u[:, :, :rank].copy() for u, _, _ in spectra]
        left, right = (u.conj().swapaxes(1, 2) @ c for u, c in zip(bases, carried, strict=True))
        own = level.values.shape[1]
        couplings = (left[..., :own] * level.values[:, None]) @ right[node ^ 1, :, :own].swapaxes(
            1, 2
        )
        if height == 0:
            row_bases[~used] = col_bases[~used] = 0
        levels.append(
            Level(row_bases=row_bases, col_bases=col_bases, couplings=couplings, ranks=level.ranks)
        )
        shape = nodes // 2, 2 * rank, left.shape[2] - own
        carried = [stack[..., own:].reshape(shape) for stack in (left, right)]
    return levels


def _svds(stack: Array) -> tuple[Array, ...]:
    try:
        return tuple(np.linalg.svd(stack, full_matrices=False))  # noqa: TID251 (one call for all)
    except np.linalg.LinAlgError:
        return tuple(map(np.stack, zip(*map(linalg.svd, stack), strict=True)))
