"""From the sketched norms that either check measures to an error estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np

from sublinalg import linalg
from sublinalg.protocols import Approximation, Array


class _Factored(Approximation, Protocol):
    @property
    def rank(self) -> int: ...

    def svd(self, *, copy: bool) -> tuple[Array, Array, Array]: ...


def has_svd(approximation: object) -> TypeGuard[_Factored]:
    return hasattr(approximation, "svd")


def discarded_of(approximation: Approximation) -> _Factored | None:
    return getattr(approximation, "discarded", None)


class Norms(NamedTuple):
    """The norms of five matrices under one sketch, with T the discarded part of L."""

    matrix: float  # A
    approximation: float  # L
    residual: float  # A - L
    discarded: float  # T
    unexplained: float  # A - L - T


def reduce_to_residual(
    residual: Array, approximation: Approximation, sketch: Callable[[Approximation], Array]
) -> Array:
    """Turn a sketch of A into that of A - L - T, in place. Returns the `Norms` of each column.

    `sketch` applies the same sketch to another matrix.
    """
    lengths = np.zeros((len(Norms._fields), residual.shape[1]))
    lengths[0] = linalg.column_norms(residual)
    discarded = discarded_of(approximation)
    for row, part in ((1, approximation), (3, discarded)):
        if part is not None:
            sketched = sketch(part)
            lengths[row] = linalg.column_norms(sketched)
            residual -= sketched
            del sketched
        lengths[row + 1] = linalg.column_norms(residual)
    return lengths


def _corrected(known: float, known_sketched: float, sketched: float, difference: float) -> float:
    """norm(Y) from a sketch, with an X of `known` norm, `difference` away, as control variate.

    norm(Y)^2 = norm(X)^2 + (norm(Y)^2 - norm(X)^2), and only the small bracket is estimated.
    """
    if known == 0 or difference >= sketched:  # X is no closer to Y than 0 is
        return sketched
    scale = max(known, known_sketched, sketched)
    square = (known / scale) ** 2 + (sketched / scale) ** 2 - (known_sketched / scale) ** 2
    return min(max(scale * math.sqrt(max(square, 0)), abs(known - difference)), known + difference)


def _exact_norm(part: object) -> float:
    return linalg.norm(part.svd(copy=False)[1]) if has_svd(part) else 0.0


def relative_errors(norms: Norms, approximation: Approximation) -> tuple[float, float, float]:
    """The relative error, the part of it that truncation does not explain, and the norm of A."""
    cut = _exact_norm(discarded_of(approximation))
    error = _corrected(cut, norms.discarded, norms.residual, norms.unexplained)
    scale = _corrected(_exact_norm(approximation), norms.approximation, norms.matrix, error)
    if hasattr(approximation, "norm") and 2 * error < approximation.norm():
        scale = approximation.norm()  # a sample may miss the diagonal, where most of it sits
    if scale == 0:
        return (math.inf, math.inf, 0.0) if error else (0.0, 0.0, 0.0)
    return error / scale, norms.unexplained / scale, scale


def shifts_of(approximation: Approximation, sketch: Array, *, left: bool) -> Array | None:
    """The length of E v for each right singular vector, from a `sketch` E^H G that keeps lengths.

    With `left`, of E^H u from E G.
    """
    if not has_svd(approximation):
        return None
    u, _, vh = approximation.svd(copy=False)
    along = linalg.adjoint_multiply(u, sketch) if left else linalg.multiply(vh, sketch)
    return linalg.column_norms(along.T)


def worst_first(indices: Array, sizes: Array, most: int = 256) -> Array:
    """Up to `most` of the indices, those of the largest nonzero sizes."""
    top = np.argpartition(-sizes, most)[:most] if len(sizes) > most else np.arange(len(sizes))
    top = top[np.argsort(-sizes[top], kind="stable")]
    worst: Array = indices[top[sizes[top] > 0]]
    return worst
