"""Running an algorithm again until an estimator accepts its result."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from sublinalg import AlgorithmFailure, LowRank, Matrix, drawn, hooks, options, registry
from sublinalg.protocols import DrawnMultiplier, ErrorEstimator, Goal, LRAAlgorithm, Multiplier


@attrs.frozen(kw_only=True)
class Retry:
    """Run an algorithm with fresh multipliers, then with their sums and products, until accepted.

    `inner` runs up to `attempts` times with fresh draws. Then each of its multipliers is replaced
    by a sum of the first two draws with random signs, of the first three, and so on; and then,
    for the sparse families, by products of as many. The first result whose error, by `estimator`,
    is within `tol` is returned, and failing that the best. Without a `tol`, the first one counts
    that does not raise `AlgorithmFailure`.

    Reads what `inner` and `estimator` read, each time; a sum of q draws touches q times the
    columns, and a product their q-th power. It accepts what its estimator cannot see. See Pan et
    al., Section 6.4.
    """

    inner: LRAAlgorithm = registry.algorithms.field(
        {"name": "two-sided-sketch", "right": "hadamard"}
    )
    estimator: ErrorEstimator = registry.estimators.field("sampled")
    attempts: int = attrs.field(default=3, validator=options.integer(1))

    @property
    def sublinear(self) -> bool:
        return all(getattr(part, "sublinear", False) for part in (self.inner, self.estimator))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> LowRank:
        best, least, failure = None, math.inf, None
        for algorithm in self._variants(rng):
            try:
                result = algorithm.approximate(matrix, attrs.evolve(goal, check=None), rng)
            except AlgorithmFailure as error:
                failure = error
                continue
            if goal.tol is None:
                return result
            seen = self.estimator.estimate(matrix, result, rng).error
            hooks.notify(hooks.Progress(stage="retrying", rank=result.rank, error=seen))
            if seen <= goal.tol:
                return result
            if best is None or seen < least:
                best, least = result, seen
        if best is None:
            raise AlgorithmFailure(f"Every attempt failed. The last: {failure}") from failure
        return best

    def _variants(self, rng: np.random.Generator) -> Iterator[LRAAlgorithm]:
        seeds = tuple(rng.integers(2**63, size=self.attempts).tolist())
        plans = [((seed,), False) for seed in seeds]
        families: list[Multiplier] = []
        _with_multipliers(self.inner, (), False, families)
        prefixes = [seeds[:count] for count in range(2, len(seeds) + 1)] if families else []
        plans += [(prefix, False) for prefix in prefixes]
        if all(getattr(family, "sublinear", False) for family in families):
            plans += [(prefix, True) for prefix in prefixes]
        return (_with_multipliers(self.inner, *plan, []) for plan in plans)


def _with_multipliers(
    algorithm: Any, seeds: tuple[int, ...], as_product: bool, families: list[Multiplier]
) -> Any:
    """`algorithm` with its multipliers, at any depth, combined; `families` collects them."""
    changes = {}
    for field in attrs.fields(type(algorithm)) if attrs.has(type(algorithm)) else ():
        value = getattr(algorithm, field.name)
        if hasattr(value, "draw"):
            families.append(value)
            changes[field.alias] = _Combined(value, seeds, len(families), as_product)
        elif hasattr(value, "approximate"):
            changes[field.alias] = _with_multipliers(value, seeds, as_product, families)
    return attrs.evolve(algorithm, **changes) if changes else algorithm


@attrs.frozen
class _Combined:
    """The sum or product of the members of `family` that these seeds give, time after time."""

    family: Multiplier
    seeds: tuple[int, ...]
    role: int
    as_product: bool

    def draw(
        self, shape: tuple[int, int], dtype: np.dtype[Any], rng: np.random.Generator
    ) -> DrawnMultiplier:
        def member(seed: int, width: int) -> DrawnMultiplier:
            # The shape is part of the seed, so that one option used on both sides draws twice.
            source = np.random.default_rng([seed, self.role, *shape])
            return self.family.draw((shape[0], width), dtype, source)

        if self.as_product:
            result = member(self.seeds[0], shape[1])
            for seed in self.seeds[1:]:
                result = drawn.product(member(seed, shape[0]), result)
            return result
        terms = [member(seed, shape[1]) for seed in self.seeds]
        if len(terms) == 1:
            return terms[0]
        return drawn.signed_sum(terms, rng.choice([-1.0, 1.0], len(terms)).tolist())
