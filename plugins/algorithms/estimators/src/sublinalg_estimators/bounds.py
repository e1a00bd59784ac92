"""A priori error bounds, and the sketch sizes that they suggest.

A bound is a factor over the least error at rank r = `rank` in the same norm: sigma, singular
value r + 1, in the spectral norm, and tau, the norm of all from there on, in the Frobenius norm.
It is for the approximation of rank l = `size` that a sketch with l columns gives, before any
truncation. `spread` is tau / sigma, from 1 to sqrt(min(m, n) - r). With `failure`, a bound holds
except with that probability; without it, in the mean.

The formulas are those of Pan, Luan, Svadlenka and Zhao, "Superfast Low-Rank Approximation and
Least Squares Regression"; a docstring says where one departs from that paper.
"""

import bisect
import math
import numbers
from collections.abc import Callable

from sublinalg import InputError

__all__ = [
    "factor_gaussian",
    "factor_gaussian_size",
    "gaussian_frobenius",
    "gaussian_frobenius_size",
    "gaussian_spectral",
    "gaussian_spectral_size",
    "leverage_cur_sizes",
    "leverage_distortion",
    "leverage_size",
    "pivoted_rows",
    "transform",
    "transform_size",
    "two_sided",
    "two_sided_sizes",
]

_LARGEST = 2**53  # beyond it, doubles do not tell integers apart


def gaussian_frobenius(
    rank: int, size: int, *, failure: float | None = None, spread: float = 1.0
) -> float:
    """The Frobenius error of projecting on the range of A H, for a Gaussian H, over tau.

    With p = l - r >= 2, its root mean square is at most sqrt(1 + r / (p - 1)). For p >= 4 it is
    at most 1 + t sqrt(3 r / (p + 1)) + u t e sqrt(l) / ((p + 1) spread), except with probability
    2 t^-p + exp(-u^2 / 2); each term gets half of `failure`. The default `spread` is always safe.
    """
    extra = _oversampling(rank, size, failure)
    _at_least("spread", spread, 1)
    if failure is None:
        return math.sqrt(1 + rank / (extra - 1))
    base, slope, u = _deviation(rank, size, failure)
    return base + slope * u / spread


def gaussian_spectral(
    rank: int, size: int, *, spread: float, failure: float | None = None
) -> float:
    """The spectral error of projecting on the range of A H, for a Gaussian H, over sigma.

    Its mean is at most 1 + sqrt(r / (p - 1)) + e sqrt(l) spread / p; the paper has the 1 under
    the root. With p, t and u as in `gaussian_frobenius`, it is at most
    1 + t sqrt(3 r / (p + 1)) + t e sqrt(l) (spread + u) / (p + 1).
    """
    extra = _oversampling(rank, size, failure)
    _at_least("spread", spread, 1)
    if failure is None:
        return 1 + math.sqrt(rank / (extra - 1)) + math.e * math.sqrt(size) / extra * spread
    base, slope, u = _deviation(rank, size, failure)
    return base + slope * (spread + u)


def gaussian_frobenius_size(
    rank: int, factor: float, *, failure: float | None = None, spread: float = 1.0
) -> int:
    """The least size at which `gaussian_frobenius` is at most `factor`."""
    return _least_size(
        lambda size: gaussian_frobenius(rank, size, failure=failure, spread=spread),
        factor,
        _first_size(rank, failure),
    )


def gaussian_spectral_size(
    rank: int, factor: float, *, spread: float, failure: float | None = None
) -> int:
    """The least size at which `gaussian_spectral` is at most `factor`."""
    return _least_size(
        lambda size: gaussian_spectral(rank, size, spread=spread, failure=failure),
        factor,
        _first_size(rank, failure),
    )


def two_sided(rank: int, size: int, left_size: int, *, real: bool = True) -> float:
    """The root mean square Frobenius error of the two-sided Gaussian sketch, over tau.

    With k = `left_size` rows, its square is at most (1 + l / (k - l - a)) (1 + r / (l - r - a)).
    The paper's k l / ((k - l) (l - r)) has a = 0, which holds for complex multipliers only; real
    ones need a = 1.
    """
    a = int(real)
    _whole("rank", rank, 1)
    _whole("size", size, rank + a + 1)
    _whole("left_size", left_size, size + a + 1)
    return math.sqrt((1 + size / (left_size - size - a)) * (1 + rank / (size - rank - a)))


def two_sided_sizes(rank: int, factor: float, *, real: bool = True) -> tuple[int, int]:
    """The `size` and `left_size` of least sum at which `two_sided` is at most `factor`."""
    a = int(real)
    _whole("rank", rank, 1)
    _above("factor", factor, 1)

    def left_size(size: int) -> float:
        room = factor * factor / (1 + rank / (size - rank - a)) - 1
        return size + a + size / room if room > 0 else math.inf

    def rises(size: int) -> bool:
        return left_size(size) < math.inf and left_size(size + 1) + 1 >= left_size(size)

    size = _first(rises, rank + a + 1, _LARGEST)  # the sum is convex
    return size, _least_size(lambda k: two_sided(rank, size, k, real=real), factor, size + a + 1)


def transform(rank: int, size: int, n: int) -> float:
    """The error of projecting on the range of A H, for an n x l SRHT or SRFT, in either norm.

    It is at most sqrt(1 + 7 n / l), except with probability O(1 / r), for l from
    `transform_size(rank, n)` to n. The paper has an l in place of the 1.
    """
    _whole("size", size, transform_size(rank, n))
    _whole("n", n, size)
    return math.sqrt(1 + 7 * n / size)


def transform_size(rank: int, n: int) -> int:
    """The least size for `transform`: 4 (sqrt(r) + sqrt(8 ln(r n)))^2 ln(r). It may exceed n."""
    _whole("rank", rank, 2)
    _whole("n", n, rank)
    logarithm = math.log(rank) + math.log(n)
    return math.ceil(4 * (math.sqrt(rank) + math.sqrt(8 * logarithm)) ** 2 * math.log(rank))


def factor_gaussian(rank: int, size: int, n: int, *, failure: float | None = None) -> float:
    """The error of projecting A = B G + E on the range of A H, over norm(E), in either norm.

    Here G is a real r x n Gaussian matrix, and H is any fixed n x l matrix of full rank, however
    sparse. The factor is sqrt(1 + (v w)^2), where v bounds the norm of G, and w that of the
    pseudo-inverse of an r x l Gaussian matrix. In the root mean square, v = sqrt(r) + sqrt(n) and
    w = e sqrt(l) / (l - r). With `failure`, v gains u and w = t e sqrt(l) / (l - r + 1), for t
    and u as in `gaussian_frobenius`.

    The paper's conditions on E and its factor cond(H) are not needed. The range of A H depends on
    that of H alone, so H may be taken orthonormal; then A - A H X = E (I - H X) for
    X = pinv(G H) G, and the projector I - H X has the norm of X. The paper's mean lacks the
    factor v^2, and falls below the least possible error.
    """
    extra = _oversampling(rank, size, failure)
    _whole("n", n, size)
    norm = math.sqrt(rank) + math.sqrt(n)
    if failure is None:
        return math.hypot(1, norm * math.e * math.sqrt(size) / extra)
    _, slope, u = _deviation(rank, size, failure)
    return math.hypot(1, (norm + u) * slope)


def factor_gaussian_size(rank: int, factor: float, n: int, *, failure: float | None = None) -> int:
    """The least size at which `factor_gaussian` is at most `factor`."""
    first = _first_size(rank, failure)
    _whole("n", n, first)
    return _least_size(
        lambda size: factor_gaussian(rank, size, n, failure=failure), factor, first, n
    )


def leverage_distortion(rank: int, size: int, *, failure: float) -> float:
    """How far from 1 the squared singular values of an orthonormal basis stray when sampled.

    For l rows of an n x r basis, drawn by their leverage scores and re-scaled, that is at most
    sqrt(4 r ln(2 r / failure) / l), provided that this is below 1.
    """
    least = _leverage_threshold(rank, failure)
    _whole("size", size, math.floor(least) + 1)
    return math.sqrt(least / size)


def leverage_size(rank: int, distortion: float, *, failure: float) -> int:
    """The least size at which `leverage_distortion` is at most `distortion`."""
    _fraction("distortion", distortion)
    return math.ceil(_leverage_threshold(rank, failure) / distortion**2)


def leverage_cur_sizes(
    rank: int, factor: float, *, column_quality: float = 1.0, row_quality: float = 1.0
) -> tuple[int, int]:
    """The columns and rows with which leverage-score CUR is within `factor` <= 2 of tau.

    That has probability 0.7 with l = 3200 r^2 / (x^2 b) columns and 3200 l^2 / (x^2 c) rows, drawn
    with replacement, for x = `factor` - 1. The probabilities used are at least b =
    `column_quality` and c = `row_quality` times the exact scores. Far fewer do in practice.
    """
    _whole("rank", rank, 1)
    _require("factor", factor, lambda x: 1 < x <= 2, "above 1 and at most 2")
    for name, quality in (("column_quality", column_quality), ("row_quality", row_quality)):
        _require(name, quality, lambda x: 0 < x <= 1, "above 0 and at most 1")
    cols = math.ceil(3200 * (rank / (factor - 1)) ** 2 / column_quality)
    return cols, math.ceil(3200 * (cols / (factor - 1)) ** 2 / row_quality)


def pivoted_rows(rank: int, m: int, *, bound: float = 1.0) -> float:
    """The norm of the inverse of r pivoted rows of an orthonormal m x r basis.

    It is at most sqrt((m - r) r h^2 + 1) if they give the other rows with coefficients of at most
    h = `bound`, as those of maxvol and strong rank-revealing QR do. Fitting A on those rows alone
    multiplies the error of projecting on the basis by at most this.
    """
    _whole("rank", rank, 1)
    _whole("m", m, rank)
    _at_least("bound", bound, 1)
    return math.hypot(1, math.sqrt(m - rank) * math.sqrt(rank) * bound)


def _first_size(rank: int, failure: float | None) -> int:
    _whole("rank", rank, 1)
    if failure is None:
        return rank + 2
    _fraction("failure", failure)
    return rank + 4


def _oversampling(rank: int, size: int, failure: float | None) -> int:
    _whole("size", size, _first_size(rank, failure))
    return size - rank


def _deviation(rank: int, size: int, failure: float) -> tuple[float, float, float]:
    """1 + t sqrt(3 r / (p + 1)), t e sqrt(l) / (p + 1) and u."""
    extra = size - rank
    t, u = (4 / failure) ** (1 / extra), math.sqrt(2 * math.log(2 / failure))
    return 1 + t * math.sqrt(3 * rank / (extra + 1)), t * math.e * math.sqrt(size) / (extra + 1), u


def _leverage_threshold(rank: int, failure: float) -> float:
    _whole("rank", rank, 1)
    _fraction("failure", failure)
    return 4 * rank * math.log(2 * rank / failure)


def _least_size(
    bound: Callable[[int], float], factor: float, first: int, last: int = _LARGEST
) -> int:
    _above("factor", factor, 1)
    return _first(lambda size: bound(size) <= factor, first, last)


def _first(suffices: Callable[[int], bool], first: int, last: int) -> int:
    size = first + bisect.bisect_left(range(first, last + 1), True, key=suffices)
    if size > last:
        raise InputError(f"factor is out of reach at every size up to {last}. Raise it.")
    return int(size)


def _whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer >= {least} for this bound, not {value!r}.")


def _require(name: str, value: object, holds: Callable[[float], bool], wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not holds(float(value)):
        raise InputError(f"{name} must be a finite number {wanted}, not {value!r}.")


def _above(name: str, value: object, limit: float) -> None:
    _require(name, value, lambda x: limit < x < math.inf, f"above {limit}")


def _at_least(name: str, value: object, limit: float) -> None:
    _require(name, value, lambda x: limit <= x < math.inf, f">= {limit}")


def _fraction(name: str, value: object) -> None:
    _require(name, value, lambda x: 0 < x < 1, "between 0 and 1")
