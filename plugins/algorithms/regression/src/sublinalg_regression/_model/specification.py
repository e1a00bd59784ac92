"""What a regression asks of its table: a formula, factors and frequencies."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sublinalg import InputError, Matrix
from sublinalg.protocols import Array, ReadOptions
from sublinalg_regression._effects.factors import Factor, without_singletons
from sublinalg_regression._model.formula import Formula
from sublinalg_regression._model.sandwich import Sandwich
from sublinalg_regression._model.variables import (
    Column,
    Variables,
    asking_for,
    columns_of,
    is_vector,
    name_of,
    numbered,
)


def formula_text(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f'formula must be text, such as "y ~ x", not {value!r:.60}.')
    return Formula(value).text


@attrs.frozen(kw_only=True, eq=False)
class Observed:
    """The rows that count."""

    roots: Array | None
    """Of each row's weight times its frequency; 0 for a singleton."""
    counts: Array
    count: int
    """These two are as in `Observations`."""
    share: float
    """Of the rows, that have a weight."""
    singletons: int
    absorbed: list[Factor]
    sandwich: Sandwich


class Specification:
    """It says how to open the table, then takes its columns apart, and then finds what counts."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, text = given, given.get("formula")
        self._formula = None if text is None else Formula(text)
        absorb = self._formula.absorb if self._formula else given.get("absorb")
        self._items = {"absorb": absorb or [], "cluster": given.get("cluster") or []}
        self._kind = "clustered" if self._items["cluster"] else given.get("errors") or "classical"
        is_allowed = self._formula is None or self._formula.has_intercept
        self.has_intercept = given.get("intercept") and is_allowed
        named = (x for items in self._items.values() for one in items for x in columns_of(one))
        self.roles: dict[Column, str] = dict.fromkeys(named, "factor")
        if self._formula:
            self.roles |= self._formula.roles(with_target=True)
        self.data: dict[str, Any] = {}
        """Vectors that are to be kept in step with the rows."""
        self.fitted_formula: tuple[str, dict[str, Any]] | None = None
        self._require_sense()

    def _require_sense(self) -> None:
        if len(self._items["cluster"]) > 2:
            raise InputError("`cluster` has more than two factors. Give one or two.")
        if self._given.get("tol") and (self._items["absorb"] or self._kind != "classical"):
            raise InputError("Absorbed effects and robust errors need every row. Leave `tol` out.")
        if self._kind == "HC3" and len(self._items["absorb"]) > 1:
            raise InputError(
                "HC3 needs each row's leverage, which is known for one absorbed factor only. Use "
                'errors="HC1", or `cluster`.'
            )

    def reading(self, how: ReadOptions) -> ReadOptions:
        """A column to cluster by is a regressor too only if `columns` has it."""
        if self._formula and (how.columns or how.drop or how.categorical):
            raise InputError(
                "A formula chooses the columns. Leave out `columns`, `drop` and `categorical`."
            )
        chosen = {name.strip() for one in how.columns or () for name in str(one).split(",")}
        absorbed = {name for one in self._items["absorb"] for name in columns_of(one)}
        both = {name: "either" for name in self.roles.keys() - absorbed if str(name) in chosen}
        return asking_for(how, self.roles | both, only=bool(self._formula)) if self.roles else how

    def read(self, table: Matrix, roles: Mapping[Column, str]) -> tuple[Matrix, list[int]]:
        """The regressors, and the places among them of the columns that are only factors."""
        variables, self._positions = Variables(table), table.reading.kept_rows
        self._factors: dict[str, Factor] = {}
        self._texts: dict[str, Any] = {}
        read: dict[tuple[Column, ...], Factor] = {}
        for key, item in self._keyed():
            if is_vector(item):
                self.data[key], self._texts[key] = numbered(item)
            else:
                name, columns = name_of(item, key), tuple(columns_of(item))
                read[columns] = read.get(columns) or variables.factor(name, list(columns))
                self._factors[key] = read[columns]
        if self._formula is None:
            places = {name: variables.place(name) for name in self.roles}
            return table, [
                place
                for name, place in places.items()
                if place is not None and (roles.get(name) != "either" or variables.texts(place))
            ]
        self.fitted_formula = self._formula.text, {}
        self.data["y"] = self._formula.target(variables)
        for key in ("weights", "frequencies"):
            if isinstance(name := self._given[key], str) and name in variables.names:
                self.data[key] = variables.values(name)
        reading = attrs.evolve(table.reading, indicators=None, kept_columns=None, levels=None)
        X = self._formula.matrix(variables, self.fitted_formula[1])[0]
        return X.with_metadata(reading=reading), []

    def observed(self, X: Matrix, roots: Array | None, beside: Mapping[str, Matrix]) -> Observed:
        """X and what is `beside` it may have lost further rows, for their gaps."""
        m, found = X.shape[0], dict[str, list[Factor]](absorb=[], cluster=[])
        for key, item in self._keyed():
            if is_vector(item):
                values, texts = beside[key].to_dense()[:, 0], self._texts[key]
                factor = Factor.of(name_of(item, key), values, texts)
            elif len((factor := self._factors.pop(key)).codes) > m:
                kept: Any = X.reading.kept_rows
                factor = factor.at(
                    kept if self._positions is None else np.searchsorted(self._positions, kept)
                )
            found[key.split()[0]].append(factor)
        counts = _counts(beside["frequencies"]) if "frequencies" in beside else None
        precision, singletons = np.finfo(X.dtype).dtype, 0
        if counts is not None:
            roots = (np.sqrt(counts) * (1 if roots is None else roots)).astype(precision)
        present = None if roots is None else (roots > 0) * (1 if counts is None else counts)
        if (
            found["absorb"]
            and (is_kept := without_singletons(found["absorb"], present)) is not None
        ):
            before = m if roots is None else np.count_nonzero(roots)
            singletons = int(before - np.count_nonzero(is_kept))
            roots = (is_kept * (1 if roots is None else roots)).astype(precision)
        rows = slice(None) if roots is None else np.flatnonzero(roots)
        height = m if roots is None else np.count_nonzero(roots)
        if height == 0:
            raise InputError(
                "Every row has no weight, or is alone in a level that is absorbed. Absorb less."
            )
        sandwich = Sandwich(kind=self._kind)
        if found["cluster"]:
            sandwich = Sandwich.clustered(found["cluster"], found["absorb"], rows)
        return Observed(
            roots=roots,
            counts=np.broadcast_to(1.0, (m,)) if counts is None else np.maximum(counts, 1),
            count=int(height if counts is None else counts[rows].sum()),
            share=float(height / m),
            singletons=singletons,
            absorbed=found["absorb"],
            sandwich=sandwich,
        )

    def as_data(self) -> dict[str, bool]:
        """For the report: the arguments that had vectors, without which its stack cannot run."""
        return {key: True for key, items in self._items.items() if any(map(is_vector, items))}

    def columns_of_absorbed(self) -> list[list[Column]]:
        """Those that a prediction looks for."""
        items = (pair for pair in self._keyed() if pair[0].startswith("absorb"))
        return [columns_of(item) or [name_of(item, key)] for key, item in items]

    def coded_columns(self, X: Matrix) -> list[int]:
        """Those that a formula has made of levels."""
        levels = self.fitted_formula[1]["levels"] if self.fitted_formula else {}
        labels = () if X.col_labels is None or not levels else X.col_labels
        return [j for j, label in enumerate(labels) if label.partition("[")[0] in levels]

    def _keyed(self) -> list[tuple[str, Any]]:
        return [
            (f"{key} {i}", one) for key, items in self._items.items() for i, one in enumerate(items)
        ]


def _counts(frequencies: Matrix) -> Array:
    counts = frequencies.to_dense()
    if counts.shape[1] != 1 or counts.dtype.kind == "c" or (counts < 0).any() or (counts % 1).any():
        raise InputError(
            "frequencies must be a whole number >= 0 for each row. For others, give `weights`."
        )
    return counts[:, 0].astype(float)
