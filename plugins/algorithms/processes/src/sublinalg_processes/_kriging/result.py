"""`Kriging`, the result of `krige`."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self, Unpack, overload

import attrs
import numpy as np

from sublinalg import InputError, Report, memory_limit, options, registry
from sublinalg.protocols import Array
from sublinalg.results import Result
from sublinalg.tasks import Argument, TableOptions
from sublinalg_kernels import kernels
from sublinalg_processes._kriging import charts
from sublinalg_processes._kriging.data import Columns, Data, as_dates
from sublinalg_processes._kriging.field import Field
from sublinalg_processes._protocols import covariances

_USUAL_GRID, _MOST_GRID = 40_000, 2**26  # points: about a plot's pixels; half a gigabyte a column


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class KrigingReport(Report):
    """Its `error` is the relative residual of the weights, in rows of the exact covariance."""

    _METHOD_FIELD = "kernel"

    kernel: dict[str, Any] | None = None
    likelihood_error: float | None = None
    """About how far the log likelihood may be off."""
    shortfall: float | None = None
    """About how much higher it is at the true optimum. One standard error is a fall of 0.5."""

    def __repr__(self) -> str:
        return self._brief("error", "likelihood_error", "shortfall", "converged", "method")


@attrs.frozen(kw_only=True, eq=False)
class Estimates:
    """What a fit found, besides the parameters themselves."""

    log_likelihood: float
    covariance: Array
    """Of the model's `theta`."""
    coef: Array
    coef_errors: Array
    bounded: list[str]


class Kriging(Result):
    """A Gaussian process with its most likely parameters, conditioned on the data.

    Predictions take the parameters as known. A saved one holds the data, and factors their
    covariance again when it is first asked.
    """

    kind: ClassVar[str] = "kriging"
    report_type = KrigingReport
    tables: ClassVar[dict[str, str]] = {
        "predictions": "the means and deviations on the grid",
        "residuals": "each value with its prediction from the others",
    }

    def __init__(self, _field: Field, _estimates: Estimates, _report: KrigingReport) -> None:
        self._field, self._estimates, self._report = _field, _estimates, _report

    @property
    def report(self) -> KrigingReport:
        return self._report

    def with_report(self, report: Any) -> Self:
        other = copy.copy(self)
        other._report = report
        return other

    @property
    def parameters(self) -> dict[str, Any]:
        """The `variance`, the `length_scale` or an array of them, and the `nugget`.

        A length is in the unit of the coordinates: days for dates, and km on the sphere.
        """
        field, square = self._field, self._field.scale**2
        nugget = 0.0 if np.ptp(noise := self._noise) else noise[0] + square * field.model.nugget
        return _named(square * field.model.variance, field.model.lengths, nugget)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Of the `parameters`, from Fisher's information; 0 for a noise that was given.

        Over its parameter, each is that of the logarithm, which is nearer to normal.
        """
        covariance, found = self._estimates.covariance, self.parameters
        shares = np.sqrt(covariance.diagonal())
        lengths, nugget = self._field.model.lengths, 0.0
        if self._field.data.noise is None:
            nugget = math.sqrt(max(covariance[np.ix_([0, -1], [0, -1])].sum(), 0))
        by_lengths = lengths * shares[1 : 1 + len(lengths)]
        return _named(found["variance"] * shares[0], by_lengths, found["nugget"] * nugget)

    @property
    def coef(self) -> Array:
        """The trend's intercept, a slope for each axis if it is linear, and each covariate's."""
        return self._estimates.coef.copy()

    @property
    def coef_errors(self) -> Array:
        """The standard errors of `coef`."""
        return self._estimates.coef_errors.copy()

    @property
    def log_likelihood(self) -> float:
        """At these parameters and coefficients."""
        return self._estimates.log_likelihood

    @overload
    def predict(
        self,
        points: Any,
        return_std: Literal[False] = False,
        *,
        covariates: Any = None,
        **reading: Unpack[TableOptions],
    ) -> Array: ...

    @overload
    def predict(
        self,
        points: Any,
        return_std: Literal[True],
        *,
        covariates: Any = None,
        **reading: Unpack[TableOptions],
    ) -> tuple[Array, Array]: ...

    def predict(
        self, points: Any, return_std: bool = False, *, covariates: Any = None, **reading: Any
    ) -> Any:
        """The means at new points, and if asked for the deviations of new measurements there.

        A deviation includes the nugget, and the uncertainty of the trend. Where exact ones would
        take long they come from each point's neighbours, and are tested to half a percent.

        Args:
            points: A row for each, or dates; or a table with the fitted columns, among any others.
            return_std: Whether to give the deviations too.
            covariates: Theirs, unless they are further columns of `points`.
            **reading: The options of `as_matrix`.
        """
        table = self._field.data.columns.read(points, covariates, reading)
        found = self._fitted.predict(table, deviations=return_std)
        return found if return_std else found[0]

    def sample(
        self, points: Any, size: int = 1, *, covariates: Any = None, rng: Any = None
    ) -> Array:
        """`size` rows, each a joint draw of measurements at the `points`, given the data.

        For many points the prior's part is drawn by Vecchia's approximation, in O(points) work.
        """
        count = Argument(int, "", options.integer(1)).read("size", size)
        table = self._field.data.columns.read(points, covariates, {})
        return self._fitted.sample(table, count, np.random.default_rng(rng))

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the deviation of each value given all the others, at the same parameters.

        If the model suits the data, the misses over the deviations are standard normal.
        """
        return self._fitted.leave_one_out()

    def table(self, name: str = "predictions") -> dict[str, Array]:
        """One of `tables`, as arrays by heading."""
        data = self._field.data
        if name == "residuals":
            table, (means, deviations) = data.table, self.leave_one_out()
            more = {"value": data.values, "standardized": (data.values - means) / deviations}
        elif name == "predictions":
            if data.table.shape[1] > data.columns.dimension:
                raise InputError("A grid has no covariates. Predict at a table that has them.")
            table, more = charts.grid(self._field, self._grid_side()), {}
            means, deviations = self._fitted.predict(table, deviations=True)  # type: ignore[assignment]
        else:
            raise InputError(f"There is no table {name!r}. {options.suggest(name, self.tables)}")
        found = {"mean": means, "deviation": deviations} | more
        own = {
            label + "_" * (label in found): as_dates(column) if k in data.columns.dates else column
            for k, (label, column) in enumerate(zip(data.columns.names, table.T, strict=True))
        }
        return own | found

    def charts(self) -> list[dict[str, Any]]:
        """Maps of the mean and the deviation; on a line a band; otherwise the misses."""
        return charts.described(self._fitted)

    def printed(self) -> list[list[str]]:
        body = [[name, f"{value:.6g}", f"{error:.3g}"] for name, value, error in self._rows()]
        return [["", ">estimate", ">standard error"], *body]

    def _rows(self) -> list[tuple[str, float, float]]:
        values, errors = (
            np.hstack([*one.values()]) for one in (self.parameters, self.standard_errors)
        )
        names = self._field.parameter_names() + self._field.design.names
        values, errors = np.append(values, self.coef), np.append(errors, self.coef_errors)
        return list(zip(names, values.tolist(), errors.tolist(), strict=True))

    def summary(self) -> dict[str, Any]:
        """`estimates` and `errors` have an item for each of the `names`."""
        names, estimates, errors = map(list, zip(*self._rows(), strict=True))
        found = {
            "observations": len(self._field.data.values),
            "log_likelihood": self.log_likelihood,
            "likelihood_error": self.report.likelihood_error,
            "shortfall": self.report.shortfall,
        }
        if self._estimates.bounded:
            found["at_a_bound"] = ", ".join(self._estimates.bounded)  # type: ignore[assignment]
        return found | {"names": names, "estimates": estimates, "errors": errors}

    def __repr__(self) -> str:
        shown = (
            f"{key}={np.array2string(np.array(one), precision=4)}"
            for key, one in self.parameters.items()
        )
        return f"<Kriging of {len(self._field.data.values):,} points, {', '.join(shown)}>"

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        data, model, found = self._field.data, self._field.model, self._estimates
        header = {
            "columns": attrs.asdict(data.columns),
            "kernel": registry.describe(model.kernel),
            "trend": self._field.trend,
            "metric": model.metric,
            "seed": model.seed,
            "log_likelihood": found.log_likelihood,
            "bounded": found.bounded,
        }
        arrays = {"table": data.table, "values": data.values, "theta": model.theta}
        arrays |= {"covariance": found.covariance, "coef": found.coef, "errors": found.coef_errors}
        return header, arrays | ({} if data.noise is None else {"noise": data.noise})

    def save(self, path: Any) -> None:
        """Write it, with its data, to `path`. Its kernel must be one of the registry's."""
        try:
            kernels.resolve(registry.describe(self._field.model.kernel))
        except InputError:
            raise InputError(
                "A file holds no code, so it can only name its kernel. Register the kernel with "
                "sublinalg_kernels.kernels.register, and save again."
            ) from None
        super().save(path)

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> Self:
        own = {key: np.array(one.astype(float, casting="same_kind")) for key, one in arrays.items()}
        columns, theta, noise = Columns(**header["columns"]), own["theta"], own.get("noise")
        data = Data(columns=columns, table=own["table"], values=own["values"], noise=noise)
        (n,), (count,) = data.values.shape, theta.shape
        if (
            data.table.shape != (n, len(columns.names))
            or not all(isinstance(name, str) for name in (*columns.names, columns.target))
            or not {*columns.dates, *columns.indicators} <= set(range(len(columns.names)))
            or header["trend"] not in ("none", "constant", "linear")
            or not 0 < columns.dimension <= len(columns.names)
            or count - 1 - (noise is None) not in (1, columns.dimension)
            or own["covariance"].shape != (count, count)
            or (noise is not None and noise.shape != (n,))
            or not all(np.isfinite(one).all() for one in own.values())
        ):
            raise ValueError("its arrays do not suit each other")
        field = Field(
            data,
            header["trend"],
            kernel=kernels.resolve(header["kernel"]),
            logarithms=theta,
            metric=header["metric"],
            memory=memory_limit(),
            seed=int(header["seed"]),
        )
        estimates = Estimates(
            log_likelihood=float(header["log_likelihood"]),
            covariance=own["covariance"],
            coef=own["coef"].reshape(len(field.design.names)),
            coef_errors=own["errors"].reshape(len(field.design.names)),
            bounded=list(map(str, header["bounded"])),
        )
        return cls(field, estimates, report)

    def __reduce__(self) -> Any:
        """Without the factorization, which is far larger than the data."""
        field = copy.copy(self._field)
        vars(field).pop("posterior", None)
        field.model = field.model.at(field.model.theta)
        return type(self), (field, self._estimates, self._report)

    def __copy__(self) -> Self:
        return type(self)(self._field, self._estimates, self._report)

    @property
    def _noise(self) -> Array:
        noise = self._field.data.noise
        return np.zeros(1) if noise is None else noise

    @property
    def _fitted(self) -> Field:
        field = self._field
        if not hasattr(field, "posterior"):
            named = (self.report.options or {}).get("method", "auto")
            # As in the search, so that "auto" makes the same choice.
            field.posterior = covariances.resolve(named).factor(
                field.model.at(field.model.theta, sloped=True)
            )
        return field

    def _grid_side(self) -> int:
        dimension = self._field.model.dimension
        usual = max(round(_USUAL_GRID ** (1 / dimension)), 2)
        side: int = (self.report.options or {}).get("grid") or usual
        if side**dimension > _MOST_GRID:
            raise InputError(f"A grid has at most {_MOST_GRID:,} points. Lower `grid`.")
        return side


def _named(variance: float, lengths: Array, nugget: float) -> dict[str, Any]:
    length = float(lengths[0]) if len(lengths) == 1 else lengths
    return {"variance": float(variance), "length_scale": length, "nugget": float(nugget)}
