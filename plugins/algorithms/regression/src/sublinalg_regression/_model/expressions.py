"""The expressions in a formula. They are walked as a tree of known operations, and never run."""

import ast
import importlib
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sublinalg import InputError
from sublinalg_regression._effects.factors import Factor, level_text

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide},
    **{ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_UNARY = "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "sin", "cos", "tanh"
_BINARY = "minimum", "maximum"
_FITTED = {"center": "center", "scale": "scale", "poly": "poly", "bs": "basis_spline"}
_CODINGS = {
    "contr.treatment": "treatment",
    "Treatment": "treatment",
    "contr.sum": "sum",
    "Sum": "sum",
}
_KNOWN = "I", "Q", "C", *_FITTED, *_UNARY, *_BINARY
_MOST_DEGREE = 100  # of a basis; it is far beyond use, and bounds what a file can ask for


class Coded(NamedTuple):
    """A factor, and how its levels become columns."""

    factor: Factor
    coding: str = "treatment"
    reference: str | None = None


class Expression:
    """`roles` has the columns that it names."""

    def __init__(self, text: str) -> None:
        self.text, self._quoted = text, re.findall(r"`([^`]*)`", text)
        places = iter(range(len(self._quoted)))
        plain = re.sub(r"`[^`]*`", lambda _: f" __{next(places)}__ ", text)
        self.roles: dict[str, str] = {}
        try:
            self._compute = self._compiled(ast.parse(plain.strip(), mode="eval").body)
        except (SyntaxError, RecursionError, OverflowError) as error:
            raise InputError(f"Cannot read {text[:60]!r} in the formula: {error}.") from None

    def value(self, column: Callable[[str], Any], state: dict[str, Any]) -> Any:
        """`state` keeps what transforms learn of the data at first, such as a mean."""
        self._column, self._state = column, state
        try:
            with np.errstate(all="ignore"):
                return self._compute()
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError, RuntimeError) as error:
            raise InputError(f"Cannot compute {self.text[:60]!r}: {error}") from error

    def _compiled(self, node: ast.expr, role: str = "either") -> Callable[[], Any]:
        match node:
            case ast.Name(id=name):
                is_quoted = re.fullmatch(r"__(\d+)__", name) and int(name[2:-2]) < len(self._quoted)
                return self._named(self._quoted[int(name[2:-2])] if is_quoted else name, role)
            case ast.Constant(value=str() | int() | float() as value):
                constant = value if isinstance(value, str) else float(value)
                return lambda: constant
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return lambda: np.pi
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._applied(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._applied(_OPERATORS[type(op)], [left, right])
            case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
                return self._compared(_OPERATORS[type(test)], left, right)
            case ast.Call(func=function, args=[first, *rest]):
                return self._called(ast.unparse(function).removeprefix("np."), first, rest, node)
        raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(
            f"The formula cannot have {self.text[:60]!r}. It knows columns, arithmetic, "
            f"comparisons and {', '.join(_KNOWN)}. Put anything else in a column of the table."
        )

    def _named(self, name: str, role: str) -> Callable[[], Any]:
        self.roles[name] = role if self.roles.get(name, role) == role else "either"
        return lambda: self._column(name)

    def _applied(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Callable[[], Any]:
        parts = list(map(self._compiled, nodes))
        return lambda: function(*(_numbers(part()) for part in parts))

    def _compared(self, test: Any, left: ast.expr, right: ast.expr) -> Callable[[], Any]:
        first, second = self._compiled(left), self._compiled(right)

        def compare() -> Any:
            one, other = first(), second()
            if isinstance(one, Factor) and isinstance(other, str):
                return test(one.levels[0], other)[one.codes]
            return test(_numbers(one), _numbers(other))

        return compare

    def _called(
        self, name: str, first: ast.expr, rest: list[ast.expr], node: ast.Call
    ) -> Callable[[], Any]:
        if name == "C" and len(rest) + len(node.keywords) <= 1:
            part = self._compiled(first, "factor")
            coding = self._coding([*rest, *(one.value for one in node.keywords)])
            return lambda: Coded(as_factor(part()), *coding)
        if name in _FITTED:
            part, key = self._compiled(first), f"{ast.unparse(node)} of {self._quoted}"
            given = list(map(self._setting, rest))
            named = {one.arg or "_": self._setting(one.value) for one in node.keywords}
            if any(word.startswith("_") for word in named):
                raise self._refusal()
            transform = getattr(importlib.import_module("formulaic.transforms"), _FITTED[name])
            return lambda: transform(
                _numbers(part()), *given, **named, _state=self._state.setdefault(key, {})
            )
        if node.keywords or len(rest) != (name in _BINARY):
            raise self._refusal()
        if name == "Q" and isinstance(first, ast.Constant):
            return self._named(str(first.value), "either")
        if name == "I":
            return self._compiled(first)
        if name in (*_UNARY, *_BINARY):
            return self._applied(getattr(np, name), [first, *rest])
        raise self._refusal()

    def _coding(self, nodes: list[ast.expr]) -> tuple[str, str | None]:
        node, given = nodes[0] if nodes else ast.Name("Treatment"), []
        if isinstance(node, ast.Call):
            given = [*node.args, *(one.value for one in node.keywords)]
            node = node.func
        coding = _CODINGS.get(ast.unparse(node))
        if coding is None or len(given) > (coding == "treatment"):
            raise self._refusal()
        return coding, level_text(self._literal(given[0])) if given else None

    def _setting(self, node: ast.expr) -> Any:
        value = self._literal(node)
        if isinstance(value, int) and abs(value) > _MOST_DEGREE:
            raise InputError(
                f"In {self.text[:60]!r}, {value} is above {_MOST_DEGREE}. Write a bound "
                f"as {value}.0."
            )
        return value

    def _literal(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self._refusal() from None


def as_factor(values: Any) -> Factor:
    return values if isinstance(values, Factor) else Factor.of("", np.asarray(values))


def _numbers(values: Any) -> Any:
    if isinstance(values, Factor | Coded | str):
        raise TypeError("it does arithmetic on text. Use C(...) for a category.")
    values = np.asarray(getattr(values, "__wrapped__", values))
    return values.astype(np.result_type(values, float), copy=False)
