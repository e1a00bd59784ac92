"""What is compiled of a kernel: its structure, without the numbers that may change."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from llvmlite import ir

from sublinalg import PluginError
from sublinalg_kernels._lanes import DOUBLES, Code, Complex, Ray, Real, Root, derivative

Pair: TypeAlias = tuple[Real, Real]
"""A coordinate of the row's point, and of the column's."""


@attrs.frozen
class Term:
    """A kernel of `width` coordinates. It takes a scale, or one for each."""

    kernel: Any
    width: int
    is_round: bool
    """Whether one scale serves all coordinates."""
    on_sphere: bool = False
    at_zero: float | None = None
    parameters: int = 0
    """Further numbers, for the kernel's profile."""

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        own = [next(pairs) for _ in range(self.width)]
        scales = [next(numbers) for _ in range(1 if self.is_round else self.width)]
        r = _Distance(self, own, scales)
        value = self.kernel.profile(r, *itertools.islice(numbers, self.parameters))
        if not isinstance(value, Real | Complex):
            if not np.isscalar(value):
                raise PluginError(f"{self.kernel!r} gave {value!r}, which is no function of r.")
            value = r.code.real(0) + value
        if self.at_zero is not None:
            at_zero = complex(self.at_zero)
            parts = zip(parts_of(value), (at_zero.real, at_zero.imag), strict=False)
            chosen = [r.code.where(r.square, "==", 0, zero, part) for part, zero in parts]
            value = chosen[0] if len(chosen) == 1 else Complex(*chosen)
        return value


@attrs.frozen
class Multiple:
    """It takes its factor first."""

    inner: "Formula"

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        return next(numbers) * self.inner.write(pairs, numbers)


@attrs.frozen
class Along:
    """The derivative as the first `width` coordinates move, of the row (`side` 0) or the column.

    Their velocities are as many more coordinates.
    """

    inner: "Formula"
    width: int
    side: int

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        own = [next(pairs) for _ in range(self.width)]
        value = self.inner.write(itertools.chain(own, pairs), numbers)
        value.code.is_directed = True
        return derivative(value, [(one[self.side], next(pairs)[self.side]) for one in own])


@attrs.frozen
class Turned:
    """A kernel of the distance times a complex `turn`, as a complex length gives."""

    kernel: Any
    turn: complex

    def profile(self, r: Any) -> Any:
        return self.kernel.profile(Ray(r, self.turn))


@attrs.frozen
class Combination:
    operation: np.ufunc
    left: "Formula"
    right: "Formula"

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        return self.operation(self.left.write(pairs, numbers), self.right.write(pairs, numbers))


@attrs.frozen
class Constant:
    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        return next(numbers)


@attrs.frozen
class Inner:
    """The inner product of the two points."""

    width: int

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        return functools.reduce(np.add, (x * y for x, y in itertools.islice(pairs, self.width)))


@attrs.frozen
class Power:
    base: "Formula"
    exponent: float

    def write(self, pairs: Iterator[Pair], numbers: Iterator[Real]) -> Any:
        return self.base.write(pairs, numbers) ** self.exponent


Formula: TypeAlias = Term | Multiple | Along | Combination | Constant | Inner | Power


def _squares(values: Sequence[Any]) -> Any:
    return functools.reduce(np.add, (one * one for one in values))


class _Distance(Root):
    """Differences are taken first, so that points far from the origin lose no accuracy."""

    def __init__(self, term: Term, pairs: list[Pair], scales: list[Real]) -> None:
        self._differences, self._scales = [x - y for x, y in pairs], scales * len(pairs)
        if term.on_sphere:  # the tangent of a quarter of the angle, which is sound at all angles
            chord, other = _squares(self._differences), _squares([x + y for x, y in pairs])
            angle = np.arctan(Root(chord) / (2 + Root(other)))
            super().__init__(_squares([4 * angle * scales[0]]))
        elif term.is_round:
            super().__init__(_squares(self._differences) * _squares(scales))
        else:
            super().__init__(_squares(self._offsets()))

    def _offsets(self) -> list[Real]:
        return [one * scale for one, scale in zip(self._differences, self._scales, strict=False)]

    @property
    def offsets(self) -> list[Real]:
        self.code.is_directed = True
        return self._offsets()


def parts_of(value: Real | Complex) -> list[Real]:
    return [value.real, value.imag] if isinstance(value, Complex) else [value]


@functools.lru_cache(256)
def nature_of(formula: Formula) -> tuple[bool, bool]:
    """Whether it is complex, and whether it is symmetric in the two points."""
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [DOUBLES]), "trial")
    code = Code(ir.IRBuilder(function.append_basic_block()))
    unknown = Real(code, function.args[0])
    value = formula.write(itertools.repeat((unknown, unknown)), itertools.repeat(unknown))
    return isinstance(value, Complex), not code.is_directed
