"""Formulas. `formulaic` expands the terms and codes the factors; `expressions` has the values."""

import functools
import importlib
import math
import re
from typing import Any

import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_regression._effects.factors import Factor, keys_of
from sublinalg_regression._model.expressions import Coded, Expression, as_factor
from sublinalg_regression._model.variables import Column, Variables, factor_list

_MOST_LETTERS, _MOST_TERMS = 10_000, 10_000  # each a second or so of parsing at most
_SPARSE_FROM = 64  # levels in all; with fewer, a dense matrix is solved sooner


class Formula:
    """`y ~ terms | factors`, parsed and checked."""

    def __init__(self, text: str) -> None:
        try:
            self._library = importlib.import_module("formulaic")
        except ImportError as error:
            raise InputError(
                "A formula needs formulaic, which is the extra 'formula': run "
                "`pip install '.[formula]'` in a checkout of sublinalg."
            ) from error
        if len(text) > _MOST_LETTERS:
            raise InputError(f"The formula has over {_MOST_LETTERS:,} letters. Use `columns`.")
        split = re.fullmatch(r"(.*)\|([^|(){}~]*)", text, re.DOTALL)
        self.text, tail = text, split[2].replace("`", "").split("+") if split else []
        self.absorb = factor_list([name.strip() for name in tail])
        target, self._terms = self._parsed(split[1] if split else text)
        self.has_intercept = any(term.degree == 0 for term in self._terms)
        factors = [one for term in self._terms for one in term.factors if one.expr != "1"]
        self._target = self._expression(target)
        self._factors = {one.expr: self._expression(one) for one in factors}
        if not factors:
            raise InputError("The formula has no term to fit. Name a column after the ~.")

    def roles(self, *, with_target: bool) -> dict[Column, str]:
        found: dict[Column, str] = {}
        for one in [*self._factors.values(), *([self._target] if with_target else [])]:
            for name, role in one.roles.items():
                found[name] = role if found.get(name, role) == role else "either"
        return found

    def target(self, variables: Variables) -> Array:
        values = self._target.value(variables.values, {})
        if isinstance(values, Factor | Coded) or np.ndim(values) != 1:
            raise InputError(f"The target {self._target.text!r} is no column of numbers. Name one.")
        return np.asarray(_finite(self._target.text, values, variables.table))

    def matrix(
        self, variables: Variables, state: dict[str, Any]
    ) -> tuple[Matrix, dict[str, Array]]:
        """The columns but for the intercept; and for each level that is not in `state`, its rows.

        An empty `state` is filled with the levels and with what transforms learn.
        """
        pandas, types = map(importlib.import_module, ("pandas", "formulaic.parser.types"))
        table, is_first, column = variables.table, not state, functools.cache(variables.values)
        levels, learnt = state.setdefault("levels", {}), state.setdefault("transforms", {})
        context: dict[str, Any] = {}
        unseen: dict[str, Array] = {}
        for name, expression in self._factors.items():
            values = expression.value(column, learnt)
            if not (isinstance(values, Factor | Coded) or name in levels):
                context[name] = _finite(name, values, table)
            elif is_first or name in levels:
                coded = values if isinstance(values, Coded) else Coded(as_factor(values))
                context[name] = _categorical(name, coded, levels, unseen)
            else:
                raise InputError(f"{name!r} holds text, but held numbers in the fit. Correct it.")
        terms = [
            types.Term([types.Factor(x.expr, eval_method="lookup") for x in term.factors])
            if term.degree
            else term
            for term in self._terms
        ]
        built = self._library.Formula(terms).get_model_matrix(
            pandas.DataFrame(index=range(table.shape[0])),
            context=context,
            na_action="ignore",
            output="sparse" if sum(map(len, levels.values())) >= _SPARSE_FROM else "numpy",
        )
        first = int(self.has_intercept)
        if len(names := built.model_spec.column_names[first:]) == 0:
            raise InputError("The formula's factors have one level each. Add a term that varies.")
        matrix = as_matrix(built.__wrapped__[:, first:])
        return matrix.with_metadata(row_labels=table.row_labels, col_labels=names), unseen

    def _parsed(self, text: str) -> tuple[Any, list[Any]]:
        parser = importlib.import_module("formulaic.parser").DefaultFormulaParser()
        try:
            if _most_terms(parser.get_ast(text)) > _MOST_TERMS:
                raise InputError(f"The formula may have over {_MOST_TERMS:,} terms. Write fewer.")
            parsed = self._library.Formula(text)
        except (self._library.errors.FormulaicError, SyntaxError, RecursionError) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"Cannot read the formula: {reason}. Write y ~ x + z | firm."
            ) from None
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, self._library.SimpleFormula) for side in sides):
            raise InputError("A formula has one ~, and at most one |. Write y ~ x + z | firm.")
        targets, terms = (list(side or ()) for side in sides)
        if len(targets) != 1 or len(targets[0].factors) != 1:
            raise InputError("A formula has one target. Write I(a + b) for a sum.")
        return targets[0].factors[0], terms

    @staticmethod
    def _expression(factor: Any) -> Expression:
        is_name = factor.eval_method.value == "lookup"
        return Expression(f"`{factor.expr}`" if is_name else factor.expr)


def _most_terms(node: Any) -> float:
    """A bound, since expanding a short formula can take forever."""
    if not hasattr(node, "args"):
        return 1.0
    counts, symbol = list(map(_most_terms, node.args)), node.operator.symbol
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        return float(min(counts[0], 1e9) ** min(int(power), 20)) if power.isdecimal() else math.inf
    return {":": math.prod(counts), "*": math.prod(counts) + sum(counts)}.get(symbol, sum(counts))


def _finite(name: str, values: Any, table: Matrix) -> Any:
    plain = getattr(values, "__wrapped__", values)
    for part in plain.values() if isinstance(plain, dict) else [plain]:
        if np.shape(part)[:1] != table.shape[:1] or np.asarray(part).dtype.kind not in "biufc":
            raise InputError(f"{name!r} has no number for each row. Name a column in it.")
        if len(rows := np.nonzero(~np.isfinite(part))[0]):
            kept = table.reading.kept_rows
            raise InputError(
                f"{name!r} is not finite in {len(rows):,} rows, the first of which is "
                f"row {rows[0] if kept is None else kept[rows[0]]}. Leave those out."
            )
    return values.astype(float) if getattr(plain, "dtype", None) == np.dtype(bool) else values


def _categorical(name: str, coded: Coded, known: dict[str, Any], unseen: dict[str, Array]) -> Any:
    pandas, transforms = map(importlib.import_module, ("pandas", "formulaic.transforms"))
    own = [key for (key,) in keys_of(coded.factor.levels)]
    levels = known.setdefault(name, sorted(own, key=_natural))
    if coded.reference not in (None, *levels):
        raise InputError(
            f"{name!r} has no level {coded.reference!r}. Name one, such as {levels[0]!r}."
        )
    places = pandas.Index(levels).get_indexer(own)
    if (places < 0).any():
        unseen[f"{name}={own[places.argmin()]}"] = places[coded.factor.codes] < 0
    values = pandas.Categorical.from_codes(np.maximum(places, 0)[coded.factor.codes], levels)
    base = {} if coded.reference is None else {"base": coded.reference}
    contrast = getattr(transforms.ContrastsRegistry, coded.coding)(**base)
    return transforms.C(pandas.Series(values), contrast, levels=levels)


def _natural(level: str) -> tuple[float, str]:
    """Numbers in their order, and then words."""
    return float(level) if re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", level) else math.inf, level


def state_to_json(state: Any) -> Any:
    """With a mapping as a list of pairs, since its keys may be numbers."""
    if isinstance(state, dict):
        return {"pairs": [[key, state_to_json(value)] for key, value in state.items()]}
    return np.asarray(state).tolist()


def state_from_json(saved: Any) -> Any:
    is_mapping = isinstance(saved, dict)
    return {key: state_from_json(value) for key, value in saved["pairs"]} if is_mapping else saved
