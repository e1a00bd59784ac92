"""What a study consists of once it has been read: problems, methods and the cells they span."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

import sublinalg as sla

MOST_TRIALS = 10**6  # all are listed in memory before the first runs


@attrs.frozen
class File:
    """An array in a file, which each process opens for itself."""

    path: Path
    variable: str | None
    options: Mapping[str, Any] = attrs.field(factory=dict, eq=False)
    """Those of `as_matrix`, for a table."""

    def open(self) -> sla.Matrix:
        options = getattr(self, "options", {})  # an earlier release's pickle has none
        return sla.as_matrix(self.path, variable=self.variable, **options)


@attrs.frozen(kw_only=True, eq=False)
class Problem:
    """One of a study's inputs."""

    label: str
    data: Mapping[str, Any]
    """`input`, and further data such as `b`: each a `File`, an input generator or a `Matrix`."""
    in_memory: bool

    def load(self, key: str, seed: int, place: int = 1) -> sla.Matrix | None:
        """The same matrix that a stack with this seed would draw, at this `place` of its data."""
        source = self.data.get(key)
        if source is None:
            return None
        if isinstance(source, File):
            return source.open()
        if isinstance(source, sla.Matrix):
            return source
        return sla.as_matrix(source.generate(rng=seed if key == "input" else [seed, place]))


@attrs.frozen(kw_only=True, eq=False)
class Cell:
    """A stack on a problem at a rank, to be tried once for each seed."""

    problem: Problem
    label: str
    rank: int | None
    measure: str
    dtype: str | None
    settings: Mapping[str, Any]
    """The keys of a stack file, whose values may still depend on the rank and the seed."""

    def stack(self, seed: int) -> sla.Stack:
        return sla.Stack(**filled(self.settings, self.rank, seed), rank=self.rank, rng=seed)


def column_names(matrix: sla.Matrix) -> list[str]:
    return [] if matrix.col_labels is None else list(map(str, matrix.col_labels))


def filled(value: Any, rank: int | None, seed: int) -> Any:
    """`value` with each `{by_seed = [...]}` and `{times_rank = c}` replaced."""
    if isinstance(value, list | tuple):
        return [filled(item, rank, seed) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "by_seed" in value:
        return filled(value["by_seed"][seed % len(value["by_seed"])], rank, seed)
    if "times_rank" in value:
        return round(value["times_rank"] * rank)
    return {key: filled(item, rank, seed) for key, item in value.items()}


def swept(value: Any, name: str = "") -> Iterator[tuple[list[str], Any]]:
    """`value` for each combination of its `{sweep = [...]}`, with those choices in words."""
    if isinstance(value, Mapping) and "sweep" in value:
        for one in value["sweep"]:
            yield from (([f"{name}={_in_words(own)}"], own) for _, own in swept(one, name))
    elif isinstance(value, Mapping | list | tuple):
        is_table = isinstance(value, Mapping)
        named = list(value.items()) if isinstance(value, Mapping) else [(name, x) for x in value]
        for parts in itertools.product(
            *(itertools.islice(swept(x, key), MOST_TRIALS + 1) for key, x in named)
        ):
            items = [own for _, own in parts]
            yield (
                [choice for choices, _ in parts for choice in choices],
                dict(zip(value, items, strict=True)) if is_table else items,
            )
    else:
        yield [], value


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(
            str(x) if key == "name" else f"{key}={_in_words(x)}" for key, x in value.items()
        )
    return str(value)
