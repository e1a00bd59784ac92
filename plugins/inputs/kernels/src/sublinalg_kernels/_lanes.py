"""Numbers that write their own arithmetic as LLVM vector instructions.

A kernel's formula is ordinary NumPy code. Run on these objects, it leaves the body of a loop. Each
number also knows its derivative in terms of those that it was made from; see `derivative`.
"""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from sublinalg import PluginError
from sublinalg.protocols import Array
from sublinalg_kernels._hankel import SWITCH, polynomials

LANES = 8  # doubles in an AVX-512 register; LLVM splits them for a narrower one
DOUBLES, INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_FUSABLE = ("contract",)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_TINY = float(np.finfo(float).tiny)
# Heads with trailing zeros, whose products with small integers are exact, and what they lack.
_LN2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# In three parts, so that a multiple is subtracted exactly (Cody and Waite).
_HALF_PI = 1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21


class Code:
    """Where instructions go. With `estimates`, roots come from the processor's rough reciprocal
    root and one correction: as accurate and much quicker, but NaN in place of inf."""

    def __init__(self, builder: Any, *, estimates: bool = False) -> None:
        self.builder, self.estimates = builder, estimates
        self.is_directed = False
        """Whether the formula has asked for more than distances."""

    def call(self, name: str, *arguments: Any) -> Any:
        module = self.builder.module
        kind = ir.FunctionType(DOUBLES, [one.type for one in arguments])
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), arguments
        )

    def real(self, value: Any) -> "Real":
        return value if isinstance(value, Real) else Real(self, DOUBLES([float(value)] * LANES))

    def where(self, left: Any, test: str, right: Any, then: Any, otherwise: Any) -> "Real":
        a, b, then, otherwise = map(self.real, (left, right, then, otherwise))
        if then.is_zero and otherwise.is_zero:
            return self.real(0)
        holds = self.builder.fcmp_ordered(test, a.value, b.value)
        chosen = Real(self, self.builder.select(holds, then.value, otherwise.value))
        return chosen.sloped(lambda d: self.where(a, test, b, d(then), d(otherwise)))


class _Number(np.lib.mixins.NDArrayOperatorsMixin):
    code: Code

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        rule = _RULES.get(ufunc.__name__)
        is_known = all(isinstance(one, _Number | numbers.Number) for one in inputs)
        options.pop("out", None)  # `a += b` binds the result
        if rule is None or method != "__call__" or options or not is_known:
            raise PluginError(
                f"A compiled kernel cannot use {ufunc.__name__} like this. It has numbers and "
                f"{', '.join(_RULES)}."
            )
        if ufunc.__name__ in ("power", "hankel1"):  # which have a plain number
            return rule(*inputs)
        return rule(*(self._lifted(one) for one in inputs))

    def __bool__(self) -> bool:
        raise PluginError("A compiled kernel cannot branch. Use numpy.maximum or numpy.minimum.")

    def _lifted(self, one: Any) -> "Real | Complex":
        if isinstance(one, Real | Complex):
            return one
        real = self.code.real
        return Complex(real(one.real), real(one.imag)) if np.iscomplexobj(one) else real(one)


class Real(_Number):
    def __init__(self, code: Code, value: Any) -> None:
        self.code, self._value = code, value
        self.slope: Callable[[Callable[[Real], Real]], Any] | None = None
        """From the derivative of any number to this one's; None for an input or a constant."""

    def sloped(self, slope: Callable[[Callable[["Real"], "Real"]], Any]) -> "Real":
        self.slope = slope
        return self

    @property
    def value(self) -> Any:
        return self._value

    @property
    def is_zero(self) -> bool:
        """Whether it is the constant 0, as is the real part of 1j."""
        return isinstance(self._value, ir.Constant) and self._value == self.code.real(0).value

    @property
    def bits(self) -> Any:
        return self.code.builder.bitcast(self.value, INTEGERS)


class Root(Real):
    """The root of `square`, which is not taken if a power, quotient or logarithm will do."""

    def __init__(self, square: Real) -> None:
        super().__init__(square.code, None)
        self.square, self._inverse = square, None
        # At a kink, where points coincide, symmetry makes the slope 0.
        self.sloped(lambda d: self.code.where(square, "==", 0, 0, d(square) * (0.5 * self.inverse)))

    _inverse: Real | None

    @property
    def value(self) -> Any:
        if self._value is None and self.code.estimates:
            positive = self.code.where(self.square, ">", _TINY, self.square, _TINY)
            self._value = (self.square * _estimated_inverse(positive)).value
        elif self._value is None:
            self._value = self.code.call("llvm.sqrt.v8f64", self.square.value)
        return self._value

    @property
    def inverse(self) -> Real:
        if self._inverse is None:
            inverse = self._inverse = (
                _estimated_inverse(self.square)
                if self.code.estimates
                else _apply("fdiv", self.code.real(1), self)
            )
            inverse.sloped(lambda d: d(self.square) * (-0.5 * inverse * (inverse * inverse)))
        return self._inverse


class Complex(_Number):
    def __init__(self, real: Real, imag: Real) -> None:
        self.code, self.real, self.imag = real.code, real, imag


class Ray(Complex):
    """A distance over a complex length: its modulus times a constant `turn` of modulus 1."""

    def __init__(self, modulus: Real, turn: complex) -> None:
        super().__init__(modulus * turn.real, modulus * turn.imag)
        self.modulus, self.turn = modulus, turn


def derivative(value: Real | Complex, seeds: Sequence[tuple[Real, Real]]) -> Any:
    """By the chain rule, from the derivatives of some inputs. Those of the others are 0."""
    known = {id(one): (one, slope) for one, slope in seeds}  # held, so that no id is used again

    def d(x: Real) -> Real:
        if id(x) not in known:
            known[id(x)] = x, x.code.real(0 if x.slope is None else x.slope(d))
        return known[id(x)][1]

    return Complex(d(value.real), d(value.imag)) if isinstance(value, Complex) else d(value)


def _estimated_inverse(square: Real) -> Real:
    """14 bits from the processor, and the binomial series of (1 - e)^(-1/2) for the rest."""
    code = square.code
    arguments = square.value, code.real(0).value, ir.IntType(8)(-1)
    rough = Real(code, code.call("llvm.x86.avx512.rsqrt14.pd.512", *arguments))
    error = 1 - square * rough * rough
    return code.real(rough + rough * error * _series(error, [1 / 2, 3 / 8, 5 / 16]))


def _apply(name: str, a: Real, b: Real) -> Real:
    out = Real(a.code, getattr(a.code.builder, name)(a.value, b.value, flags=_FUSABLE))
    slopes = {
        "fadd": lambda d: d(a) + d(b),
        "fsub": lambda d: d(a) - d(b),
        "fmul": lambda d: 2 * (a * d(a)) if a is b else d(a) * b + a * d(b),
        "fdiv": lambda d: (d(a) - out * d(b)) / b,
    }
    return out.sloped(slopes[name])


def _from_bits(like: Real, bits: Any) -> Real:
    return Real(like.code, like.code.builder.bitcast(bits, DOUBLES))


def _each(number: int) -> Any:
    return INTEGERS([number] * LANES)


def _series(x: Real, coefficients: Sequence[float] | Array) -> Real:
    total = x.code.real(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _parts(z: Real | Complex) -> tuple[Real, Real]:
    return (z.real, z.imag) if isinstance(z, Complex) else (z, z.code.real(0))


def _add(a: Any, b: Any, name: str = "fadd") -> Any:
    if isinstance(a, Real) and isinstance(b, Real):
        return a if b.is_zero else b if a.is_zero and name == "fadd" else _apply(name, a, b)
    return Complex(*(_add(x, y, name) for x, y in zip(_parts(a), _parts(b), strict=True)))


def _multiply(a: Any, b: Any) -> Any:
    if isinstance(a, Real) and isinstance(b, Real):
        if a is b and isinstance(a, Root):
            return a.square
        return a if a.is_zero else b if b.is_zero else _apply("fmul", a, b)
    (p, q), (r, s) = _parts(a), _parts(b)
    return Complex(p * r - q * s, p * s + q * r)


def _divide(a: Any, b: Any) -> Any:
    if isinstance(a, Real) and a.is_zero:
        return a
    if isinstance(b, Ray):
        return a * b.turn.conjugate() / b.modulus
    if isinstance(b, Complex):
        return a * Complex(b.real, -b.imag) / (b.real * b.real + b.imag * b.imag)
    if isinstance(b, Root):
        return a * b.inverse
    if isinstance(b.value, ir.Constant):  # folded, and far quicker
        return a * _apply("fdiv", b.code.real(1), b)
    return Complex(a.real / b, a.imag / b) if isinstance(a, Complex) else _apply("fdiv", a, b)


def _negative(x: Any) -> Any:
    if isinstance(x, Complex):
        return Complex(-x.real, -x.imag)
    return x if x.is_zero else Real(x.code, x.code.builder.fneg(x.value)).sloped(lambda d: -d(x))


def _power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, _Number) or not isinstance(x, _Number) or 2 * exponent % 1:
        return np.exp(exponent * np.log(x))
    if exponent % 1:
        return np.sqrt(x) ** int(2 * exponent)
    if exponent <= 0:
        return (1 / x) ** -exponent if exponent else x.code.real(1)
    return (
        x
        if exponent == 1
        else x * x ** (exponent - 1)
        if exponent % 2
        else (x * x) ** (exponent // 2)
    )


def _exp(x: Any) -> Any:
    if isinstance(x, Complex):
        wave = Complex(*_cos_and_sin(x.imag))
        return wave if x.real.is_zero else wave * _exp(x.real)
    code, shifted = x.code, x * (1 / math.log(2)) + (_ROUNDER + 1023)
    count = shifted - (_ROUNDER + 1023)
    rest = x - count * _LN2[0] - count * _LN2[1]
    scale = _from_bits(x, code.builder.shl(shifted.bits, _each(52)))
    value = _series(rest, [1 / math.factorial(k) for k in range(13)]) * scale
    out = code.where(x, "<", -708, 0, code.where(x, ">", 709, math.inf, value))
    return out.sloped(lambda d: out * d(x))


def _log(x: Real) -> Any:
    if isinstance(x, Root):
        return _log(x.square) * 0.5
    code, builder = x.code, x.code.builder
    half_root = int(np.float64(math.sqrt(0.5)).view(np.int64))
    exponent = builder.ashr(builder.sub(x.bits, _each(half_root)), _each(52))
    near_one = _from_bits(x, builder.sub(x.bits, builder.shl(exponent, _each(52))))
    count = _from_bits(x, builder.add(exponent, code.real(_ROUNDER).bits)) - _ROUNDER
    s = (near_one - 1) / (near_one + 1)
    value = count * _LN2[0] + (
        count * _LN2[1] + s * _series(s * s, [2 / k for k in range(1, 22, 2)])
    )
    beyond = code.where(x, "<", 0, math.nan, code.where(x, "<", _TINY, -math.inf, x))
    out = code.where(x, "<", _TINY, beyond, code.where(x, "<", math.inf, value, beyond))
    return out.sloped(lambda d: d(x) / x)


def _cos_and_sin(x: Real) -> tuple[Real, Real]:
    builder, shifted = x.code.builder, x * (2 / math.pi) + _ROUNDER
    count, rest = shifted - _ROUNDER, x
    for part in _HALF_PI:
        rest = rest - count * part
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    cos, sin = _series(rest * rest, terms[::2]), rest * _series(rest * rest, terms[1::2])

    def turned(quarters: Any) -> Real:
        is_odd = builder.icmp_signed("!=", builder.and_(quarters, _each(1)), _each(0))
        sign = builder.shl(builder.and_(quarters, _each(2)), _each(62))
        return _from_bits(x, builder.xor(builder.select(is_odd, cos.bits, sin.bits), sign))

    cosine, sine = turned(builder.add(shifted.bits, _each(1))), turned(shifted.bits)
    return cosine.sloped(lambda d: -sine * d(x)), sine.sloped(lambda d: cosine * d(x))


def _arctan(x: Real) -> Any:
    for _ in range(3):  # each halves the angle
        x = x / (1 + Root(1 + x * x))
    return 8 * x * _series(x * x, [(-1) ** k / (2 * k + 1) for k in range(12)])


def _absolute(x: Real) -> Real:
    out = Real(x.code, x.code.call("llvm.fabs.v8f64", x.value))
    return out.sloped(lambda d: x.code.where(x, "<", 0, -d(x), x.code.where(x, ">", 0, d(x), 0)))


def _hankel(order: Any, z: Any) -> Complex:
    r, turn = (z.modulus, z.turn) if isinstance(z, Ray) else (z, 1 + 0j)
    if not (np.isscalar(order) and order in (0, 1) and isinstance(r, Real)):
        raise PluginError("A compiled kernel has hankel1 of order 0 or 1, and of a real number.")
    code, (plain, logarithmic, amplitude) = r.code, polynomials(int(order == 1), turn)

    def at(x: Real, coefficients: Array) -> Any:
        parts = (
            _series(x, part) if part.any() else code.real(0)
            for part in (coefficients.real, coefficients.imag)
        )
        return Complex(*parts)

    square, inverse = r * r, 1 / r
    x, log = square * (2 / SWITCH**2) - 1, np.log(r)
    near = at(x, plain) + at(x, logarithmic) * (square * log if order else log)
    near = near * inverse if order else near
    far = at(inverse * (2 * SWITCH) - 1, amplitude) * np.exp(Ray(r, 1j * turn)) * np.sqrt(inverse)
    out = Complex(
        *(code.where(r, "<", SWITCH, *pair) for pair in zip(_parts(near), _parts(far), strict=True))
    )

    @functools.cache
    def slope() -> Any:
        other: Any = _hankel(0 if order else 1, z) * turn
        return other - out * inverse if order else -other

    out.real.sloped(lambda d: slope().real * d(r))
    out.imag.sloped(lambda d: slope().imag * d(r))
    return out


def _of_reals(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*inputs: Any) -> Any:
        if not all(isinstance(one, Real) for one in inputs):
            raise PluginError("Of complex numbers, a compiled kernel has arithmetic and exp alone.")
        return rule(*inputs)

    return checked


_RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, b, "fsub"),
    "multiply": _multiply,
    "divide": _divide,
    "negative": _negative,
    "power": _power,
    "square": lambda x: x * x,
    "exp": _exp,
    "sqrt": _of_reals(Root),
    "log": _of_reals(_log),
    "cos": _of_reals(lambda x: _cos_and_sin(x)[0]),
    "sin": _of_reals(lambda x: _cos_and_sin(x)[1]),
    "arctan": _of_reals(_arctan),
    "absolute": _of_reals(_absolute),
    "hankel1": _hankel,
    "maximum": _of_reals(lambda a, b: a.code.where(a, "<", b, b, a)),
    "minimum": _of_reals(lambda a, b: a.code.where(a, ">", b, b, a)),
}
