"""Further rows for a fitted model."""

from typing import Any, NamedTuple

import numpy as np

from sublinalg import InputError, Matrix, linalg, passes
from sublinalg.protocols import Array, ReadOptions
from sublinalg.results import label_text
from sublinalg.tasks import opened
from sublinalg_columns import like_fitted
from sublinalg_regression._effects.factors import keys_of
from sublinalg_regression._model.effects import Effects
from sublinalg_regression._model.errors import Errors
from sublinalg_regression._model.estimable import categories
from sublinalg_regression._model.formula import Formula
from sublinalg_regression._model.variables import Column, Variables, asking_for


class Layout(NamedTuple):
    """How a model's columns were made. These are its fields."""

    labels: tuple[Any, ...] | None
    places: tuple[int, ...] | None
    indicators: tuple[int, ...]
    unseen: tuple[int, ...]
    effects: tuple[Effects, ...]
    formula: tuple[str, dict[str, Any]] | None


def row_labels(table: Matrix) -> Array:
    """Without any, where the rows stood."""
    if table.row_labels is not None:
        return table.row_labels
    return np.arange(table.shape[0]) if table.reading.kept_rows is None else table.reading.kept_rows


class NewRows:
    """`values` has their predictions, with a column for each target."""

    def __init__(
        self,
        layout: Layout,
        coef: Array,
        intercept: Any,
        X: object,
        unseen: str,
        reading: dict[str, Any],
    ) -> None:
        if unseen not in ("refuse", "nan", "average"):
            raise InputError(f'unseen must be "refuse", "nan" or "average", not {unseen!r}.')
        self._layout, self._coef, self._choice = layout, coef, unseen
        self._unseen: list[tuple[Array, Any]] = []  # rows, and the average effect that they lack
        formula = layout.formula and Formula(layout.formula[0])
        if formula or layout.effects:
            X = table = self._opened(X, formula or None, reading)
            variables, reading = Variables(table), {}
        if formula and layout.formula:
            X, new = formula.matrix(variables, layout.formula[1])
            for level, rows in new.items():
                self._note(level, rows, None)
        elif layout.effects and layout.labels is None:
            X = table.part(cols=slice(len(coef)))
        self._matrix, self._used = like_fitted(
            X, layout.labels, len(coef), layout.indicators, reading, self._note_columns
        )
        if (weightless := np.flatnonzero(np.isin(self._used, layout.unseen))).size:
            self._note_columns(self._matrix.part(cols=weightless))
        self.values = self._matrix.matmat(coef[self._used]) + intercept
        for effects in layout.effects:
            factor = variables.factor(effects.name, effects.columns)
            places = effects.places(factor)
            level = ":".join(keys_of([part[[places.argmin()]] for part in factor.levels])[0])
            self._note(f"{effects.name}={level}", places[factor.codes] < 0, 0)
            self.values = self.values + effects.values[places[factor.codes]]
        for rows, average in self._unseen:
            self.values[rows] += average if unseen == "average" else np.nan
        self._labelled = table if formula else self._matrix

    @property
    def labels(self) -> Array:
        return row_labels(self._labelled)

    def standard_errors(self, errors: Errors) -> Array:
        """Of the means that are predicted; NaN for a level that was not in the fit."""
        spreads = np.empty(self.values.shape)
        for target in range(spreads.shape[1]):
            root, signs = errors.root(target)
            scale = linalg.norm(root) or 1.0
            inner, last = root[self._used] / scale, root[-1] / scale

            def variances(
                a: Array, inner: Array = inner, last: Array = last, signs: Array = signs
            ) -> list[Array]:
                return [np.abs(a @ inner + last) ** 2 @ signs]

            found = np.concatenate(passes.reduce_rows(self._matrix, variances, list.__add__))
            spreads[:, target] = scale * np.sqrt(np.where(found < 0, np.nan, found))
        for rows, _ in self._unseen:
            spreads[rows] = np.nan
        return spreads

    def _opened(self, X: object, formula: Formula | None, reading: dict[str, Any]) -> Matrix:
        layout, variable = self._layout, reading.pop("variable", None)
        roles: dict[Column, str] = {x: "factor" for one in layout.effects for x in one.columns}
        if formula:
            roles |= formula.roles(with_target=False)
        elif layout.labels is None:
            reading["columns"] = layout.places or range(len(self._coef))
        else:
            plain = np.delete(np.arange(len(self._coef)), layout.indicators)
            reading["columns"] = [label_text(layout.labels[j]) for j in plain]
            reading["categorical"] = list(categories(layout.labels, layout.indicators)) or None
        return opened(X, variable, asking_for(ReadOptions(**reading), roles, only=bool(formula)))

    def _note_columns(self, indicators: Matrix) -> None:
        """These are of levels that were not in the fit."""
        layout, labels = self._layout, indicators.col_labels
        known = categories(layout.labels, sorted({*layout.indicators} - {*layout.unseen}))
        names = list(map(str, layout.unseen if labels is None else labels))
        for name, own in categories(names, range(len(names))).items():
            found = indicators.matmat(
                np.isin(range(len(names)), own) * np.arange(1.0, len(names) + 1)
            )
            average = self._coef[known[name]].mean(axis=0) if name in known else None
            self._note(names[int(found.max()) - 1], found > 0, average)

    def _note(self, level: str, rows: Array, average: Any) -> None:
        if rows.any() and (
            self._choice == "refuse" or (self._choice == "average" and average is None)
        ):
            choices = 'unseen="nan"' + ' or unseen="average"' * (average is not None)
            raise InputError(
                f"The category {level[:60]!r} was not in the fit, so it has no coefficient. Leave "
                f"those rows out, or give {choices}."
            )
        if rows.any():
            self._unseen.append((rows, average))
