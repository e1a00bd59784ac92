"""`LinearModel`, the result of `regress`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Unpack

import attrs
import numpy as np
import scipy.special

from sublinalg import InputError, options, storage
from sublinalg.protocols import Array
from sublinalg.results import Result, SolutionReport, label_text, labels_from_json, labels_to_json
from sublinalg.tasks import TableOptions
from sublinalg_columns import data_frame, like_fitted

_CHARTED = 30  # terms, whose names can still be read in one panel


@attrs.frozen(eq=False)
class Errors:
    values: Array
    """(d + 1) x p: the standard errors, with the intercept's last."""
    degrees_of_freedom: float


class Deferred:
    """`Errors` that are computed when first asked for. Until then it keeps the data alive."""

    def __init__(self, known: Errors | None, compute: Callable[[], Errors] | None = None) -> None:
        self.known, self._compute = known, compute

    def get(self) -> Errors | None:
        if (compute := self._compute) is not None:
            self.known, self._compute = compute(), None
        return self.known

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self.known,)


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
    tables: ClassVar[Mapping[str, str]] = {"coefficients": "the table of coefficients"}

    coef: Array
    """One for each column of X. Of several that fit equally well, the shortest."""
    intercept: Any
    """0 if none was fitted."""
    has_intercept: bool
    r_squared: Any
    """The share that is explained of y's weighted sum of squares: about its mean if there is an
    intercept, and otherwise about 0. NaN if that sum is 0."""
    rows: int
    """How many have a weight above 0."""
    labels: tuple[Any, ...] | None
    """The labels of the columns, if they had any. An indicator's is `column=level`."""
    dependent: tuple[Any, ...] | None
    """The columns, by name or index, whose coefficients the data does not settle: each is a
    combination of others or of the intercept. None if the solver could not tell."""
    report: SolutionReport
    _indicators: tuple[int, ...] = ()
    _errors: Deferred = Deferred(None)
    _places: tuple[int, ...] | None = None
    """Where columns without labels stood in the source, which names their terms."""

    def __attrs_post_init__(self) -> None:
        d, targets, known = len(self.coef), self.coef.shape[1:], self._errors.known
        figures = self.coef, np.asarray(self.intercept), np.asarray(self.r_squared)
        if len(targets) > 1 or any(one.dtype.kind not in "fc" for one in figures):
            raise ValueError("its arrays do not hold numbers")
        shapes = figures[1].shape, figures[2].shape, known.values.shape if known else None
        if shapes != (targets, targets, known and (d + 1, *(targets or [1]))):
            raise ValueError("its arrays do not suit each other")
        if len(self.labels or self._places or self.coef) != d or not all(
            0 <= j < d for j in self._indicators
        ):
            raise ValueError(f"it does not have {d} labels")

    @property
    def standard_errors(self) -> Array | None:
        """Of `coef`, for independent noise whose variance goes as 1 / weight.

        With `tol` they include what sampling adds. With a ridge they leave out its bias. They are
        NaN if no degree of freedom is left. From 1000 columns they are computed on first use, from
        X as it is then, in d^3 flops; a model that was saved before that has None.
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

    def predict(self, X: object, **reading: Unpack[TableOptions]) -> Array:
        """`X @ coef + intercept`, in one pass.

        A table's columns are matched by name, and others are ignored. Its categories may be any of
        those that were fitted. `reading` has the options of `as_matrix`.
        """
        matrix, used = like_fitted(X, self.labels, len(self.coef), self._indicators, reading)
        return np.asarray(matrix.matmat(self.coef[used]) + self.intercept)

    def table(self, name: str = "coefficients") -> dict[str, Array]:
        """By columns: term, estimate, standard_error, t and p; for several targets, target too."""
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. {options.suggest(name, self.tables)}")
        return self._table(self._errors.get())

    def frame(self) -> Any:
        """That table as a pandas data frame, with the terms as its index."""
        return data_frame(self.table(), "term")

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
            "dependent": _shown(self.dependent),
        }

    def printed(self) -> list[list[str]]:
        """The rows of the table that the command prints."""
        table = self._table(self._errors.known)
        styles = {"target": "d", "estimate": ".6g", "standard_error": ".4g", "t": ".2f", "p": ".2g"}
        shown = [key for key in styles if key in table]
        dependent = set(self.dependent or ())
        if self.labels is None:
            dependent = {self._terms()[j] for j in dependent}
        rows = [
            [
                term if isinstance(term, str) else label_text(term),
                *(format(table[key][i], styles[key]) for key in shown),
                "dependent" if term in dependent else "",
            ]
            for i, term in enumerate(table["term"])
        ]
        return [["", *(">" + key.replace("_", " ") for key in shown), ""], *rows]

    def charts(self) -> list[dict[str, Any]]:
        """The first target's clearest terms, by t where that is known."""
        table, count = self._table(self._errors.known), len(self.coef)
        terms = slice(self.has_intercept, self.has_intercept + count)
        has_t = "t" in table and np.isfinite(table["t"][terms]).all()
        values = table["t" if has_t else "estimate"][terms]
        values = np.abs(values) if values.dtype.kind == "c" else values
        top = np.sort(np.argsort(-np.abs(values), kind="stable")[:_CHARTED])
        return [
            {
                "title": "Coefficients"
                if count <= _CHARTED
                else f"{_CHARTED} of {count:,} coefficients",
                "detail": f"R squared {np.ravel(self.r_squared)[0]:.4g}",
                "x": values[top],
                "points": {"": top},
                "labels": table["term"][terms][top],
                "xlabel": "estimate / standard error" if has_t else "estimate",
                "ylabel": "column",
            }
        ]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {key: np.asarray(getattr(self, key)) for key in ("coef", "intercept", "r_squared")}
        header = {key: labels_to_json(getattr(self, key)) for key in ("labels", "dependent")}
        header |= {key: getattr(self, key) for key in ("has_intercept", "rows")}
        if known := self._errors.known:
            arrays |= {"errors": known.values, "freedom": np.array(known.degrees_of_freedom)}
        return header | {"indicators": self._indicators, "places": self._places}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "LinearModel":
        known = None
        if "errors" in arrays:
            known = Errors(arrays["errors"].astype(float), float(arrays["freedom"]))
        return cls(
            coef=arrays["coef"],
            intercept=arrays["intercept"][()],
            r_squared=arrays["r_squared"][()],
            has_intercept=bool(header["has_intercept"]),
            rows=int(header["rows"]),
            labels=labels_from_json(header["labels"]),
            dependent=labels_from_json(header["dependent"]),
            indicators=tuple(map(int, header["indicators"])),
            errors=Deferred(known),
            places=labels_from_json(header.get("places")),
            report=report,
        )

    def __repr__(self) -> str:
        fit = ", ".join(f"{value:.4g}" for value in np.ravel(self.r_squared)[:3])
        return f"<LinearModel {self.rows} x {len(self.coef)}, rank {self.report.rank}, R^2 {fit}>"

    def _terms(self) -> tuple[Any, ...]:
        return self.labels or tuple(map(str, self._places or range(len(self.coef))))

    def _table(self, errors: Errors | None) -> dict[str, Array]:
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
            table["p"] = 2 * scipy.special.stdtr(errors.degrees_of_freedom, -np.abs(table["t"]))
        return table
