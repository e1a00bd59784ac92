"""Sums and products of any multipliers."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, drawn, options, registry
from sublinalg.protocols import DrawnMultiplier, Multiplier
from sublinalg_primitives._primitives import Diagonal, HadamardPrimitive, Permutation


def _resolve_all(option: str, specs: Any) -> tuple[Multiplier, ...]:
    if not isinstance(specs, list | tuple) or not specs:
        raise InputError(
            f"{option} must be a list of one or more multipliers, such as "
            f"['permutation', 'diagonal'], not {specs!r}."
        )
    return tuple(map(registry.multipliers.resolve, specs))


def _terms(specs: Any) -> tuple[Multiplier, ...]:
    return _resolve_all("terms", specs)


def _factors(specs: Any) -> tuple[Multiplier, ...]:
    return _resolve_all("factors", specs)


def _signs(signs: Any) -> Any:
    return tuple(signs) if isinstance(signs, list) else signs


def _all_sublinear(parts: Sequence[Multiplier]) -> bool:
    return all(getattr(part, "sublinear", False) for part in parts)


@attrs.frozen(kw_only=True)
class Sum:
    """The sum of independent draws of other multipliers, with signs.

    - `terms`: the multipliers.
    - `signs`: one for each term, or "random"; by default all are 1. Any nonzero number serves, to
      weigh its term.

    Reads the columns that any term reads. It is not rescaled and its columns are not orthogonal; a
    square draw can be singular, as the sum of two permutations usually is. See Pan et al., Section
    8.9.
    """

    terms: tuple[Multiplier, ...] = attrs.field(
        default=(Permutation(), Permutation()), converter=_terms
    )
    signs: tuple[float, ...] | str | None = attrs.field(default=None, converter=_signs)

    @signs.validator
    def _check_signs(self, field: "attrs.Attribute[Any]", value: Any) -> None:
        if value is None or (isinstance(value, str) and value == "random"):
            return
        if not isinstance(value, tuple) or len(value) != len(self.terms) or 0 in value:
            raise InputError(
                f"signs must be 'random' or a list of {len(self.terms)} nonzero numbers, one for "
                f"each term, not {value!r}."
            )
        for sign in value:
            options.number()(self, field, sign)

    @property
    def sublinear(self) -> bool:
        return _all_sublinear(self.terms)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        terms = [term.draw(shape, dtype, rng) for term in self.terms]
        if isinstance(self.signs, str):
            return drawn.signed_sum(terms, rng.choice([-1, 1], len(terms)).tolist())
        return drawn.signed_sum(terms, self.signs or [1] * len(terms))


@attrs.frozen(kw_only=True)
class Product:
    """The product of independent draws of other multipliers.

    - `factors`: the multipliers, from left to right. The last is n x l and the others are n x n,
      so the first meets the matrix and the last chooses the columns.

    The factors' supports multiply: two with q nonzeros a column read at most q^2 l columns. The
    square factors are drawn whole, which takes O(n) time and memory even where few columns are
    read. It has orthonormal columns if every factor has. See Pan et al., Section 8.9.
    """

    factors: tuple[Multiplier, ...] = attrs.field(
        default=(Permutation(), Diagonal(), HadamardPrimitive()), converter=_factors
    )

    @property
    def sublinear(self) -> bool:
        return _all_sublinear(self.factors)

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> DrawnMultiplier:
        result = self.factors[-1].draw(shape, dtype, rng)
        for factor in reversed(self.factors[:-1]):
            result = drawn.product(factor.draw((shape[0], shape[0]), dtype, rng), result)
        return result
