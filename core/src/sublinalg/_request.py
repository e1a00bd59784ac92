"""Checking a task's arguments and settling their defaults."""

import math
import numbers
import secrets
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from sublinalg import options
from sublinalg._errors import InputError
from sublinalg._matrix import Matrix
from sublinalg._types import DType

AUTO = {"name": "auto"}
# The most entries that the default check reads: some seconds of storage, or one of a function.
_MOST_STORED, _MOST_COMPILED, _MOST_COMPUTED = 2**32, 2**28, 2**24
MUCH_READ = 1 / 4  # of the entries; a pass then makes a run at most five times as long
_SAMPLED_LINES = 12
_SEED_BITS = 53  # so many survive any JSON reader


@attrs.frozen(kw_only=True)
class Accuracy:
    rank: int | None = attrs.field(validator=optional(options.integer(1)))
    tol: float | None = attrs.field(validator=optional(options.number(0, 1)))
    value_tol: float | None = attrs.field(default=None, validator=optional(options.number(0, 1)))

    def settled(self, shape: tuple[int, int], dtype: DType) -> "Accuracy":
        value_tol = self.value_tol and float(self.value_tol)
        if self.rank is None:
            tol = float(self.tol or math.sqrt(np.finfo(dtype).eps))
            return Accuracy(rank=None, tol=tol, value_tol=value_tol)
        if self.rank > min(shape):
            raise InputError(
                f"rank={self.rank} is more than a {shape[0]} x {shape[1]} matrix can have. "
                f"Ask for at most {min(shape)}."
            )
        return Accuracy(rank=int(self.rank), tol=self.tol and float(self.tol), value_tol=value_tol)


def is_auto(check: object) -> bool:
    return isinstance(check, str | Mapping) and check in ("auto", AUTO)


def default_check(matrix: Matrix, *, by_chunks: bool = False) -> str:
    """The full check wherever a pass is affordable, since measured data has outliers.

    A backend samples `by_chunks`, so that it saves reads even where rows and columns would not.
    """
    (m, n), source = matrix.shape, matrix._source
    if matrix.access == "function":
        most = _MOST_COMPILED if source.compiled else _MOST_COMPUTED
        return "full" if m * n <= most else "sampled"
    if matrix.access == "operator" or source.product_cost() <= _MOST_STORED:
        return "full"
    side = math.isqrt(m + n)
    sample = (_SAMPLED_LINES, n), (m, _SAMPLED_LINES), (side, side), (side, side)
    share = 0 if by_chunks else sum(matrix.share_read(*block) for block in sample)
    return "full" if share >= MUCH_READ else "sampled"


def has_read_much(matrix: Matrix) -> bool:
    return matrix.entries_read >= MUCH_READ * matrix._source.product_cost()


def seed_from(rng: Any) -> int:
    """One integer that determines the run, whatever form `rng` has."""
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng={rng!r} is no seed. Give an integer >= 0, a numpy.random.Generator or None."
        ) from error
    return int(rng) if isinstance(rng, numbers.Integral) else int(generator.integers(2**_SEED_BITS))


def streams(seed: int) -> list[np.random.Generator]:
    """One for the method and one for the check, whose choice must not change the result."""
    return [*map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))]
