"""Numbers that write their own arithmetic as LLVM vector instructions.

A kernel's formula is ordinary NumPy code. Run on these objects, it leaves the body of a loop.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from sublinalg import PluginError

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
        a, b, c, d = (self.real(one).value for one in (left, right, then, otherwise))
        return Real(self, self.builder.select(self.builder.fcmp_ordered(test, a, b), c, d))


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
        if ufunc.__name__ == "power":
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
            exact = not self.code.estimates
            self._inverse = (
                _apply("fdiv", self.code.real(1), self)
                if exact
                else _estimated_inverse(self.square)
            )
        return self._inverse


class Complex(_Number):
    def __init__(self, real: Real, imag: Real) -> None:
        self.code, self.real, self.imag = real.code, real, imag


def _estimated_inverse(square: Real) -> Real:
    """14 bits from the processor, and the binomial series of (1 - e)^(-1/2) for the rest."""
    code = square.code
    arguments = square.value, code.real(0).value, ir.IntType(8)(-1)
    rough = Real(code, code.call("llvm.x86.avx512.rsqrt14.pd.512", *arguments))
    error = 1 - square * rough * rough
    return code.real(rough + rough * error * _series(error, [1 / 2, 3 / 8, 5 / 16]))


def _apply(name: str, a: Real, b: Real) -> Real:
    return Real(a.code, getattr(a.code.builder, name)(a.value, b.value, flags=_FUSABLE))


def _from_bits(like: Real, bits: Any) -> Real:
    return Real(like.code, like.code.builder.bitcast(bits, DOUBLES))


def _each(number: int) -> Any:
    return INTEGERS([number] * LANES)


def _series(x: Real, coefficients: Sequence[float]) -> Real:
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
    return Real(x.code, x.code.builder.fneg(x.value))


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
    return code.where(x, "<", -708, 0, code.where(x, ">", 709, math.inf, value))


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
    return code.where(x, "<", _TINY, beyond, code.where(x, "<", math.inf, value, beyond))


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

    return turned(builder.add(shifted.bits, _each(1))), turned(shifted.bits)


def _arctan(x: Real) -> Any:
    for _ in range(3):  # each halves the angle
        x = x / (1 + Root(1 + x * x))
    return 8 * x * _series(x * x, [(-1) ** k / (2 * k + 1) for k in range(12)])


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
    "absolute": _of_reals(lambda x: Real(x.code, x.code.call("llvm.fabs.v8f64", x.value))),
    "maximum": _of_reals(lambda a, b: a.code.where(a, "<", b, b, a)),
    "minimum": _of_reals(lambda a, b: a.code.where(a, ">", b, b, a)),
}
