"""`LinearModel`, the result of `regress`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Unpack

import attrs
import numpy as np
import scipy.special

from sublinalg import InputError, options, storage
from sublinalg.protocols import Array
from sublinalg.results import Result, SolutionReport, label_text, labels_from_json, labels_to_json
from sublinalg.tasks import TableOptions
from sublinalg_columns import data_frame
from sublinalg_regression._model import inference
from sublinalg_regression._model.effects import Effects
from sublinalg_regression._model.errors import Deferred, Errors
from sublinalg_regression._model.estimable import categories
from sublinalg_regression._model.formula import state_from_json, state_to_json
from sublinalg_regression._model.prediction import Layout, NewRows

_CHARTED = 30  # terms, whose names can still be read in one panel
_LISTED = 20  # levels of a category, beyond which they would bury the other terms
Unseen = Literal["refuse", "nan", "average"]
Interval = Literal["confidence", "prediction"]


class Transient:
    """A function of the data, which a copy by pickle does not take along."""

    def __init__(self, compute: Callable[[], Any] | None = None) -> None:
        self.compute = compute

    def __reduce__(self) -> tuple[Any, ...]:
        return Transient, ()


def _plain(values: Any) -> Any:
    """As JSON data. A complex number is a pair."""
    array = np.asarray(values)
    return (np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array).tolist()


def _shown(labels: tuple[Any, ...] | None) -> list[Any] | None:
    if labels is None:
        return None
    return [x if isinstance(x, str | int) else label_text(x) for x in labels]


@storage.keep_old_fields()
@attrs.frozen(kw_only=True, eq=False, repr=False)
class LinearModel(Result):
    """y is near `X @ coef + intercept`. For several targets, each figure has a last axis."""

    kind: ClassVar[str] = "regression"
    report_type = SolutionReport
    tables: ClassVar[Mapping[str, str]] = {
        "coefficients": "the table of coefficients",
        "effects": "the absorbed effects",
    }

    needs_data: ClassVar[tuple[str, ...]] = ("residuals",)

    coef: Array
    """One for each column of X. Of several that fit equally well, the shortest."""
    intercept: Any
    """0 if none was fitted. With absorbed effects, the first factor's have the constant."""
    has_intercept: bool
    r_squared: Any
    """The share that is explained of y's weighted sum of squares: about its mean if there is an
    intercept or absorbed effects, and otherwise about 0. NaN if that sum is 0."""
    rows: int
    """How many have a weight above 0, each as often as its frequency, and without singletons."""
    labels: tuple[Any, ...] | None
    """The labels of the columns, if they had any. An indicator's is `column=level`."""
    dependent: tuple[Any, ...] | None
    """The columns, by name or index, whose coefficients the data does not settle: each is a
    combination of others or of the intercept. None if the solver could not tell."""
    report: SolutionReport
    within_r_squared: Any = None
    """With absorbed effects, the share that is explained of what they leave of y."""
    singletons: int = 0
    """The rows that were left out for being alone in a level of an absorbed factor."""
    error_kind: str = "classical"
    """Or "HC1", "HC3" or "clustered"."""
    clusters: dict[str, int] | None = None
    """For each factor that the errors are clustered by, the number of clusters."""
    path: dict[str, Array] | None = None
    """As `sublinalg.Solution.path`, with "coef" and "intercept" in place of "x"."""
    _indicators: tuple[int, ...] = ()
    _errors: Deferred = Deferred(None)
    _places: tuple[int, ...] | None = None
    """Where columns without labels stood in the source, which names their terms."""
    _unseen: tuple[int, ...] = ()
    _effects: tuple[Effects, ...] = ()
    _formula: tuple[str, dict[str, Any]] | None = None
    _residuals: Transient = Transient()

    def __attrs_post_init__(self) -> None:
        d, targets, known = len(self.coef), self.coef.shape[1:], self._errors.known
        figures = self.coef, np.asarray(self.intercept), np.asarray(self.r_squared)
        if len(targets) > 1 or any(one.dtype.kind not in "fc" for one in figures):
            raise ValueError("its arrays do not hold numbers")
        shapes = figures[1].shape, figures[2].shape, known.values.shape if known else None
        if shapes != (targets, targets, known and (d + 1, *(targets or [1]))):
            raise ValueError("its arrays do not suit each other")
        if len(self.labels or self._places or self.coef) != d or not all(
            0 <= j < d for j in (*self._indicators, *self._unseen)
        ):
            raise ValueError(f"it does not have {d} labels")

    @property
    def standard_errors(self) -> Array | None:
        """Of `coef`. The classical ones are for independent noise of variance 1 / weight.

        With `tol` they include what sampling adds. With a ridge they leave out its bias. They are
        NaN if no degree of freedom is left, or if the data cannot give the coefficient. From 1000
        columns they are computed on first use, from X as it is then, in d^3 flops.
        """
        errors = self._errors.get()
        return errors and errors.values[:-1].reshape(self.coef.shape)  # type: ignore[return-value]

    @property
    def intercept_error(self) -> Any:
        """Likewise of `intercept`."""
        errors = self._errors.get()
        return errors and errors.values[-1].reshape(self.coef.shape[1:])[()]

    @property
    def degrees_of_freedom(self) -> float | None:
        """Of the residual: `rows` less the rank, or with a ridge less the hat matrix's trace."""
        errors = self._errors.get()
        return None if errors is None else errors.degrees_of_freedom

    @property
    def adjusted_r_squared(self) -> Any:
        """With each sum of squares divided by its degrees of freedom."""
        freedom = (
            self.degrees_of_freedom
            if self.report.ridge or self.report.rank_is_bound
            else self.rows - self.report.rank
        )
        total = self.rows - (self.has_intercept or bool(self._effects))
        return 1 - (1 - self.r_squared) * (total / freedom if freedom else np.nan)

    @property
    def covariance(self) -> Array:
        """Of `coef`, d x d."""
        return inference.covariance(self._known()).reshape(len(self.coef), *self.coef.shape)

    @property
    def effects(self) -> dict[str, Any]:
        """For each absorbed factor, its levels' effects in pandas. All but the first factor's
        average 0 over the rows. Only levels that rows connect can be compared."""
        found = {}
        for one in self._effects:
            frame = data_frame(
                {"level": one.labels(), **self._by_target("effect", one.values[:-1])}
            )
            found[one.name] = frame["effect"] if self.coef.ndim == 1 else frame
        return found

    @property
    def residuals(self) -> Any:
        """y less the fit, for the rows that were in it; with their labels, if X was a data frame.

        They take a pass over X, which must be unchanged. A saved model has no data, and so none.
        """
        if self._residuals.compute is None:
            raise InputError(
                "A saved model has no data, so no residuals. Subtract predict(X) from y."
            )
        return self._residuals.compute()

    def joint_test(self, terms: Sequence[Any] | str | None = None) -> inference.JointTest:
        """Wald's F test that these coefficients are all 0, by the model's kind of errors.

        Args:
            terms: By label or index; a category's name stands for its levels. By default all.
        """
        names = list(map(label_text, self._terms()))
        wanted = [terms] if isinstance(terms, str | int) else terms
        places = inference.places_of(names, wanted, self._unseen)
        whole = [
            own for own in self._categories().values() if {*own} - {*self._unseen} <= {*places}
        ]
        return inference.joint_test(self._known(), self.coef, places, whole, names)

    def predict(
        self,
        X: object,
        *,
        unseen: Unseen = "refuse",
        interval: Interval | None = None,
        level: float = 0.95,
        **reading: Unpack[TableOptions],
    ) -> Any:
        """`X @ coef + intercept` and any absorbed effects, as an array.

        Args:
            X: A table's columns are matched by name, and others are ignored.
            unseen: For a level that was not in the fit: "refuse" it, predict "nan", or give it the
                "average" effect.
            interval: Give a data frame instead, with X's row labels and the bounds `lower` and
                `upper`: a "confidence" interval for the mean, or a "prediction" interval for a new
                observation of weight 1 whose noise is like the others'.
            level: The probability that the interval holds.
            **reading: The options of `as_matrix`.
        """
        if interval is not None:
            asked: dict[str, Any] = {"unseen": unseen, "interval": interval, "level": level}
            return data_frame(self.predictions(X, **asked, **reading))
        values = self._new_rows(X, unseen, reading).values
        return values[:, 0] if self.coef.ndim == 1 else values

    def predictions(
        self,
        X: object,
        *,
        unseen: Unseen = "refuse",
        interval: Interval | None = None,
        level: float = 0.95,
        **reading: Unpack[TableOptions],
    ) -> dict[str, Array]:
        """Those of `predict` by columns, of which the first has the rows' labels or numbers."""
        if interval not in (None, "confidence", "prediction"):
            raise InputError(f'interval must be "confidence" or "prediction", not {interval!r}.')
        if interval and self._effects:
            raise InputError(
                "Absorbed effects have no standard errors, so predictions have no intervals. Fit "
                "those factors as `categorical`, or with C(...) in the formula."
            )
        rows = self._new_rows(X, unseen, reading)
        table = {"row": rows.labels, **self._by_target("prediction", rows.values)}
        if interval:
            errors = self._known()
            spread = rows.standard_errors(errors)
            table |= self._by_target("standard_error", spread)
            if interval == "prediction" and errors.noise is not None:
                spread = np.hypot(spread, errors.noise)
            reach = inference.reach(errors, level) * spread
            table |= self._by_target("lower", rows.values - reach)
            table |= self._by_target("upper", rows.values + reach)
        return table

    def table(self, name: str = "coefficients", *, level: float = 0.95) -> dict[str, Array]:
        """By columns: term, estimate, standard_error, t, p, and the `lower` and `upper` ends of an
        interval of this `level`; for several targets, target too. Or the absorbed "effects".

        Standard errors that exceed the memory budget are left out, with all that follows from them.
        """
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. {options.suggest(name, self.tables)}")
        if name == "coefficients":
            return self._table(self._errors.if_possible(), level)
        if not self._effects:
            raise InputError("This model has absorbed no effects. Give `absorb`.")
        return {
            "factor": np.concatenate(
                [np.full(len(x.levels[0]), x.name, object) for x in self._effects]
            ),
            "level": np.concatenate([one.labels().astype(object) for one in self._effects]),
            **self._by_target("effect", np.vstack([one.values[:-1] for one in self._effects])),
        }

    def frame(self, *, level: float = 0.95) -> Any:
        """The table of coefficients as a pandas data frame, with the terms as its index."""
        return data_frame(self.table(level=level), "term")

    def summary(self) -> dict[str, Any]:
        """Standard errors that are yet to be computed are None. A complex number is a pair."""
        known = self._errors.known
        return {
            "shape": [self.rows, len(self.coef)],
            "dtype": str(self.coef.dtype),
            "rank": self.report.rank,
            "coef": _plain(self.coef),
            "intercept": _plain(self.intercept),
            "labels": self.labels and list(map(str, _shown(self.labels) or ())),
            "standard_errors": known and _plain(self.standard_errors),
            "intercept_error": known and _plain(self.intercept_error),
            "degrees_of_freedom": known and known.degrees_of_freedom,
            "r_squared": _plain(self.r_squared),
            "adjusted_r_squared": known and _plain(self.adjusted_r_squared),
            "within_r_squared": _plain(self.within_r_squared),
            "dependent": _shown(self.dependent),
            "errors": self.error_kind,
            "clusters": self.clusters,
            "absorbed": {one.name: len(one.levels[0]) for one in self._effects} or None,
            "singletons": self.singletons if self._effects else None,
        }

    def printed(self) -> list[list[str]]:
        """The rows of the table that the command prints. A large category has one in all."""
        table, (shown, large) = self._table(self._errors.known), self._of_interest()
        styles = {"target": "d", "estimate": ".6g", "standard_error": ".4g", "t": ".2f", "p": ".2g"}
        keys = [key for key in styles if key in table]
        dependent = set(self.dependent or ())
        if self.labels is None:
            dependent = {self._terms()[j] for j in dependent}
        is_shown = np.resize(np.append([True][: self.has_intercept], shown), len(table["term"]))
        rows = [
            [
                label_text(table["term"][i])
                if not isinstance(table["term"][i], str)
                else table["term"][i],
                *(format(table[key][i], styles[key]) for key in keys),
                "dependent" if table["term"][i] in dependent else "",
            ]
            for i in np.flatnonzero(is_shown)
        ]
        rows += [[name, *[""] * len(keys), f"{count:,} levels"] for name, count in large.items()]
        return [["", *(">" + key.replace("_", " ") for key in keys), ""], *rows]

    def charts(self) -> list[dict[str, Any]]:
        """The first target's clearest terms, by t where that is known. A large category's levels
        are shown only if there is nothing else."""
        table, (shown, _) = self._table(self._errors.known), self._of_interest()
        places = np.flatnonzero(shown if shown.any() else ~shown) + self.has_intercept
        has_t = "t" in table and np.isfinite(table["t"][places]).any()
        places = places[np.isfinite(table["t"][places])] if has_t else places
        values = table["t" if has_t else "estimate"][places]
        values = np.abs(values) if values.dtype.kind == "c" else values
        top, count = np.sort(np.argsort(-np.abs(values), kind="stable")[:_CHARTED]), len(self.coef)
        return [
            {
                "title": "Coefficients"
                if count == len(top)
                else f"{len(top)} of {count:,} coefficients",
                "detail": f"R squared {np.ravel(self.r_squared)[0]:.4g}; {self.error_kind} errors",
                "x": values[top],
                "points": {"": np.arange(len(top))},
                "labels": table["term"][places][top],
                "xlabel": "estimate / standard error" if has_t else "estimate",
                "ylabel": "term",
            }
        ]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        figures = "coef", "intercept", "r_squared", "within_r_squared"
        arrays = {key: np.asarray(x) for key in figures if (x := getattr(self, key)) is not None}
        arrays |= {f"path_{key}": values for key, values in (self.path or {}).items()}
        header: dict[str, Any] = {
            key: labels_to_json(getattr(self, key)) for key in ("labels", "dependent")
        }
        plain = "has_intercept", "rows", "singletons", "error_kind", "clusters"
        header |= {key: getattr(self, key) for key in plain} | {"effects": []}
        for place, one in enumerate(self._effects):
            about, own = one.to_saved(f"effects_{place}")
            header["effects"].append(about)
            arrays |= own
        if known := self._errors.for_saving():
            arrays |= known.to_saved()
        if self._formula:
            header["formula"] = [self._formula[0], state_to_json(self._formula[1])]
        places = {"indicators": self._indicators, "places": self._places, "unseen": self._unseen}
        return header | places, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "LinearModel":
        text, state = header.get("formula") or (None, None)
        return cls(
            coef=arrays["coef"],
            intercept=arrays["intercept"][()],
            r_squared=arrays["r_squared"][()],
            within_r_squared=arrays.get("within_r_squared", np.array(None))[()],
            has_intercept=bool(header["has_intercept"]),
            rows=int(header["rows"]),
            singletons=int(header.get("singletons", 0)),
            error_kind=str(header.get("error_kind", "classical")),
            clusters=dict(header.get("clusters") or {}) or None,
            labels=labels_from_json(header["labels"]),
            dependent=labels_from_json(header["dependent"]),
            indicators=tuple(map(int, header["indicators"])),
            unseen=tuple(map(int, header.get("unseen", ()))),
            errors=Deferred(Errors.from_saved(arrays) if "errors" in arrays else None),
            places=labels_from_json(header.get("places")),
            effects=tuple(Effects.from_saved(one, arrays) for one in header.get("effects", ())),
            formula=None if text is None else (str(text), dict(state_from_json(state))),
            path={key[5:]: arrays[key] for key in arrays if key.startswith("path_")} or None,
            report=report,
        )

    def __repr__(self) -> str:
        fit = ", ".join(f"{value:.4g}" for value in np.ravel(self.r_squared)[:3])
        return f"<LinearModel {self.rows} x {len(self.coef)}, rank {self.report.rank}, R^2 {fit}>"

    def _terms(self) -> tuple[Any, ...]:
        return self.labels or tuple(map(str, self._places or range(len(self.coef))))

    def _known(self) -> Errors:
        if (errors := self._errors.get()) is None:
            raise InputError("This model was saved without its errors. Give standard_errors=True.")
        return errors

    def _categories(self) -> dict[str, list[int]]:
        """Those of `categorical`, whose effects sum to 0."""
        return categories(self.labels, self._indicators)

    def _of_interest(self) -> tuple[Array, dict[str, int]]:
        """Which columns are no levels of a large category; and those categories' sizes."""
        found, shown = self._categories(), np.ones(len(self.coef), bool)
        for j, label in enumerate(self.labels or () if self._formula else ()):
            found.setdefault(inference.term_of(label), []).append(j)
        large = {name: own for name, own in found.items() if len(own) > _LISTED}
        shown[[j for own in large.values() for j in own]] = False
        return shown, {name: len(own) for name, own in large.items()}

    def _by_target(self, name: str, values: Array) -> dict[str, Array]:
        if self.coef.ndim == 1:
            return {name: values[:, 0]}
        return {f"{name} {place}": column for place, column in enumerate(values.T)}

    def _new_rows(self, X: object, unseen: str, reading: Mapping[str, Any]) -> NewRows:
        layout = Layout(
            self.labels, self._places, self._indicators, self._unseen, self._effects, self._formula
        )
        coef = self.coef.reshape(len(self.coef), -1)
        return NewRows(layout, coef, self.intercept, X, unseen, dict(reading))

    def _table(self, errors: Errors | None, level: float = 0.95) -> dict[str, Array]:
        d = len(self.coef)
        order = np.arange(-self.has_intercept, d)  # the intercept, which is kept last, comes first
        names = np.fromiter([*self._terms(), "(intercept)"], object)[order]
        values = np.vstack([self.coef.reshape(d, -1), np.ravel(self.intercept)])[order]
        table = {"term": np.tile(names, values.shape[1])}
        if values.shape[1] > 1:
            table["target"] = np.repeat(np.arange(values.shape[1]), len(names))
        table["estimate"] = values.ravel("F")
        if errors is not None:
            table["standard_error"] = errors.values[order].ravel("F")
        if errors is not None and values.dtype.kind != "c":
            with np.errstate(divide="ignore", invalid="ignore"):
                table["t"] = table["estimate"] / table["standard_error"]
            if errors.is_free is not None:
                table["t"][np.tile(errors.is_free[order], values.shape[1])] = np.nan
            table["p"] = 2 * scipy.special.stdtr(errors.freedom, -np.abs(table["t"]))
            reach = inference.reach(errors, level) * table["standard_error"]
            table |= {"lower": table["estimate"] - reach, "upper": table["estimate"] + reach}
        return table
