"""scikit-learn's standard kernels, and their derivatives, as formulas. It is not imported."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg.protocols import Array
from sublinalg_kernels._compiled import Compiled
from sublinalg_kernels._formula import Combination, Constant, Formula, Inner, Power, Term
from sublinalg_kernels._kernels import Exponential, Gaussian, Kernel, Matern32, Matern52

_MODULE = "sklearn.gaussian_process.kernels"
_MATERN: dict[float, Kernel] = {
    0.5: Exponential(),
    1.5: Matern32(),
    2.5: Matern52(),
    math.inf: Gaussian(),
}
_MOST_COORDINATES = 512  # in all terms; more would take long to compile
_STEP = 1e-5  # of a central difference; near the cube root of eps, which leaves ten digits


@attrs.frozen
class _LengthSlope:
    """The derivative of a Matern kernel by the logarithm of its length, or of one axis's."""

    nu: float
    axis: int | None
    at_zero: ClassVar[float] = 0.0

    def profile(self, r: Any) -> Any:
        square = r**2 if self.axis is None else r.offsets[self.axis] ** 2
        if self.nu == math.inf:
            return square * np.exp(r**2 * -0.5)
        z = math.sqrt(2 * self.nu) * r
        factor = 1 / r if self.nu == 0.5 else 3 if self.nu == 1.5 else (1 + z) * (5 / 3)
        return square * np.exp(-z) * factor


@attrs.frozen
class _LengthDifference:
    """The same for any function of the distance, by a central difference within the loop."""

    kernel: Kernel
    axis: int | None
    at_zero: ClassVar[float] = 0.0

    def profile(self, r: Any) -> Any:
        nearer, further = (self.kernel.profile(r * math.exp(step)) for step in (-_STEP, _STEP))
        slope = (nearer - further) / (2 * _STEP)
        return slope if self.axis is None else slope * r.offsets[self.axis] ** 2 / r**2


def length_derivative(kernel: Kernel, axis: int | None = None) -> Kernel:
    """The derivative of a radial kernel by the logarithm of its length, or of one axis's."""
    orders = [nu for nu, known in _MATERN.items() if known == kernel]
    return _LengthSlope(orders[0], axis) if orders else _LengthDifference(kernel, axis)


@attrs.frozen
class _Stretched:
    kernel: Any
    factor: float

    def profile(self, r: Any, *parameters: Any) -> Any:
        return self.kernel.profile(r * self.factor, *parameters)


@attrs.frozen
class _Rational:
    by: str | None = None

    def profile(self, r: Any, alpha: Any, half_inverse: Any) -> Any:
        base = 1 + r**2 * half_inverse
        exponent = -alpha * np.log(base)
        if self.by is None:
            return np.exp(exponent)
        slope = r**2 / base
        return np.exp(exponent) * (slope / 2 + exponent if self.by == "alpha" else slope)


@attrs.frozen
class _Periodic:
    by: str | None = None

    def profile(self, r: Any, steepness: Any) -> Any:
        sine = np.sin(r)
        value = np.exp(-steepness * sine * sine)
        if self.by is None:
            return value
        return 2 * steepness * sine * value * (r * np.cos(r) if self.by == "periodicity" else sine)


@attrs.frozen(eq=False)
class Part:
    """A formula, what it takes, and its value where a point meets itself."""

    formula: Formula
    numbers: tuple[float, ...]
    copies: int
    """Of the points' coordinates."""
    diagonal: Any

    def _with(self, operation: np.ufunc, other: "Part") -> "Part":
        return Part(
            Combination(operation, self.formula, other.formula),
            self.numbers + other.numbers,
            self.copies + other.copies,
            operation(self.diagonal, other.diagonal),
        )

    def __add__(self, other: "Part") -> "Part":
        return self._with(np.add, other)

    def __mul__(self, other: "Part") -> "Part":
        return self._with(np.multiply, other)

    def __pow__(self, exponent: float) -> "Part":
        with np.errstate(all="ignore"):
            diagonal = np.power(self.diagonal, float(exponent))
        return Part(Power(self.formula, exponent), self.numbers, self.copies, diagonal)

    def compiled(self, x: Array, y: Array, nugget: Any, threads: int | None) -> Compiled:
        rows, cols = (np.tile(one.T, (self.copies, 1)) for one in (x, y))
        return Compiled(
            formula=self.formula,
            numbers=np.array(self.numbers, float),
            rows=rows,
            cols=rows if y is x else cols,
            diagonal=np.zeros(len(x)) + self.diagonal + nugget if y is x else None,
            is_singular=False,
            threads=threads,
        )


def constant(value: float, diagonal: float | None = None) -> Part:
    return Part(Constant(), (value,), 0, value if diagonal is None else diagonal)


Mapped = tuple[Part, Callable[[str], list[Part]]]
"""A kernel, and for a parameter's name the derivatives by its logarithms."""


@attrs.frozen(eq=False)
class Derivative:
    """That of a standard kernel by `theta[index]`, as a kernel. It is only ever compiled."""

    kernel: Any
    index: int

    def __call__(self, X: Array, Y: Array) -> Array:
        raise NotImplementedError

    def get_params(self) -> Any:
        return self.kernel.get_params()


def part_of(kernel: Any, x: Array, radius: float | None = None) -> Part | None:
    """None unless every term is a standard one, with sound parameters.

    With a `radius`, x has unit vectors, and distances are along a sphere of that radius.
    """
    try:
        if isinstance(kernel, Derivative):
            part = list(slopes_of(kernel.kernel, x))[kernel.index]
        else:
            part = _mapped(kernel, x)[0]
        if radius is not None:
            part = attrs.evolve(part, formula=_on_sphere(part.formula, radius))
    except LookupError:
        return None
    return part if part.copies * x.shape[1] <= _MOST_COORDINATES else None


def _on_sphere(formula: Formula, radius: float) -> Formula:
    match formula:
        case Term(is_round=True):
            return attrs.evolve(formula, kernel=_Stretched(formula.kernel, radius), on_sphere=True)
        case Combination(operation, left, right):
            return Combination(operation, _on_sphere(left, radius), _on_sphere(right, radius))
        case Power(base, exponent):
            return Power(_on_sphere(base, radius), exponent)
        case Constant():
            return formula
    raise LookupError


def slopes_of(kernel: Any, x: Array) -> Iterator[Part]:
    """In the order of `kernel.theta`."""
    slopes = _mapped(kernel, x)[1]
    for parameter in kernel.hyperparameters:
        yield from () if parameter.fixed else slopes(parameter.name)


def _mapped(kernel: Any, x: Array) -> Mapped:
    kind = type(kernel)
    if hasattr(kernel, "compiled_profile"):
        return _radial(kernel.compiled_profile, kernel.length_scale, x)
    return _RULES[kind.__name__ if kind.__module__ == _MODULE else ""](kernel, x)


def _positive(value: Any, *sizes: int) -> Array:
    values = np.asarray(value, float).ravel()
    if len(values) not in (1, *sizes) or not ((values > 0) & (values < math.inf)).all():
        raise LookupError  # the kernel itself will say what is wrong
    return values


def _of_two(kernel: Any, x: Array) -> Mapped:
    sides, is_sum = [_mapped(kernel.k1, x), _mapped(kernel.k2, x)], type(kernel).__name__ == "Sum"

    def slopes(name: str) -> list[Part]:
        own = int(name[1]) - 1
        found = sides[own][1](name.partition("__")[2])
        return found if is_sum else [one * sides[1 - own][0] for one in found]

    return sides[0][0] + sides[1][0] if is_sum else sides[0][0] * sides[1][0], slopes


def _power(kernel: Any, x: Array) -> Mapped:
    (base, slopes), exponent = _mapped(kernel.kernel, x), float(kernel.exponent)
    if exponent < 1:  # its slope is infinite where the base has underflowed
        raise LookupError
    outer = constant(exponent) * base ** (exponent - 1)
    return base**exponent, lambda name: [outer * one for one in slopes(name.partition("__")[2])]


def _constant(kernel: Any, x: Array) -> Mapped:
    part = constant(_positive(kernel.constant_value)[0])
    return part, lambda _: [part]


def _white(kernel: Any, x: Array) -> Mapped:
    part = constant(0.0, _positive(kernel.noise_level)[0])
    return part, lambda _: [part]


def _dot(kernel: Any, x: Array) -> Mapped:
    square = float(kernel.sigma_0) ** 2
    inner = Part(Inner(x.shape[1]), (), 1, np.einsum("ij,ij->i", x, x))
    return inner + constant(square), lambda _: [constant(2 * square)]


def _matern(kernel: Any, x: Array) -> Mapped:
    return _radial(_MATERN[getattr(kernel, "nu", math.inf)], kernel.length_scale, x)


def _radial(kernel: Kernel, lengths: Any, x: Array) -> Mapped:
    scales = 1 / _positive(lengths, x.shape[1])
    axes = [None] if len(scales) == 1 else range(len(scales))

    def part(own: Kernel, diagonal: float) -> Part:
        term = Term(own, x.shape[1], len(scales) == 1, at_zero=getattr(own, "at_zero", None))
        return Part(term, tuple(scales), 1, diagonal)

    at_zero = 1.0
    if kernel not in _MATERN.values():
        first = np.zeros(1, np.intp)
        origin = np.zeros((1, x.shape[1]))
        at_zero = part(kernel, 0).compiled(origin, origin.copy(), 0, 1).block(first, first)[0, 0]
    return part(kernel, at_zero), lambda _: [part(length_derivative(kernel, k), 0) for k in axes]


def _shaped(profile: Callable[[str | None], Any], x: Array, *numbers: float) -> Mapped:
    def part(by: str | None) -> Part:
        term = Term(profile(by), x.shape[1], True, parameters=len(numbers) - 1)
        return Part(term, numbers, 1, float(by is None))

    return part(None), lambda name: [part(name)]


def _rational(kernel: Any, x: Array) -> Mapped:
    length, alpha = _positive(kernel.length_scale)[0], _positive(kernel.alpha)[0]
    return _shaped(_Rational, x, 1 / length, alpha, 0.5 / alpha)


def _periodic(kernel: Any, x: Array) -> Mapped:
    length, period = _positive(kernel.length_scale)[0], _positive(kernel.periodicity)[0]
    return _shaped(_Periodic, x, math.pi / period, 2 / length**2)


_RULES: dict[str, Callable[[Any, Array], Mapped]] = {
    "Sum": _of_two,
    "Product": _of_two,
    "Exponentiation": _power,
    "ConstantKernel": _constant,
    "WhiteKernel": _white,
    "DotProduct": _dot,
    "RBF": _matern,
    "Matern": _matern,
    "RationalQuadratic": _rational,
    "ExpSineSquared": _periodic,
}
