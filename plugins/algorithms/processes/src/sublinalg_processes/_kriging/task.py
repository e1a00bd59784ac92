"""`krige`: gather the data, find the most likely parameters, and check the weights."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Unpack, cast

import numpy as np

from sublinalg import InputError, Matrix, linalg, memory_limit, options, registry
from sublinalg.protocols import ReadOptions
from sublinalg.tasks import Argument, Check, TableOptions, Task, opened
from sublinalg_kernels import kernel_matrix, kernels
from sublinalg_processes._kriging.data import as_columns, gathered, with_index
from sublinalg_processes._kriging.field import Field
from sublinalg_processes._kriging.result import Estimates, Kriging
from sublinalg_processes._kriging.stationary import require_covariance
from sublinalg_processes._protocols import covariances, sampled_residuals
from sublinalg_processes._search import Optimum, maximize

_MOST_RESIDUAL = 1e-4  # relative; it bounds the error of the means at the data
_MOST_LENGTHS = 32  # each has a loop to be compiled


def krige(
    points: object,
    values: object = None,
    *,
    kernel: Any = "matern32",
    trend: Literal["constant", "linear", "none"] | None = "constant",
    covariates: Any = None,
    noise: Any = None,
    metric: Literal["euclidean", "haversine"] = "euclidean",
    anisotropic: bool = False,
    coordinates: Sequence[int | str] | str | None = None,
    target: int | str | None = None,
    grid: int | None = None,
    method: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> Kriging:
    """Fit values = trend + a Gaussian process + noise, by maximum likelihood.

    The process has the covariance `variance * kernel(distance / length_scale)`, and the noise the
    variance `nugget`. The trend is estimated by generalized least squares. Fisher scoring climbs
    Vecchia's likelihood from several starts, at about 400 entries a point for each parameter and
    step. An accurate method then gives the likelihood and its gradient, and goes on if that
    promises a gain. The optimum is a local one. Time is about linear in the points in up to three
    dimensions, and cubic in more.

    Args:
        points: A row for each point, or a vector of numbers or dates; or a table.
        values: One for each point. Without them, the table's column `target`.
        kernel: "exponential", "matern32", "matern52" or "gaussian", from rough to smooth; or any
            correlation that `kernel_matrix` compiles.
        trend: A "constant", one that is "linear" in the coordinates, or None for a mean of 0.
        covariates: Further columns of the trend: an array, or the names of the table's columns.
        noise: Its variance, if it is known: a number, one for each point, or a column's name.
        metric: "haversine" takes latitude and longitude in degrees, and gives a length in km.
        anisotropic: Whether each axis has its own length, as space and time need.
        coordinates: The table's columns that hold them; by default all that have no other part,
            or else the dates that label its rows. Dates count in days.
        target: The table's column of values; by default the last.
        grid: The points along each axis for the table "predictions"; by default 40,000 in all.
        method: The accurate method, as for `GaussianProcess`.
        check: None skips the test of the weights against the exact covariance, and all warnings.
        rng: Anything `numpy.random.default_rng` takes.
        memory: The budget of a factorization. By default half of the machine's.
        **reading: The options of `as_matrix`.

    Warns:
        AccuracyWarning: The likelihood or the weights are inaccurate, or the search ended more than
            a standard error from the optimum.
    """
    is_named = isinstance(covariates, str) or (
        isinstance(covariates, list | tuple) and all(isinstance(one, str) for one in covariates)
    )
    keys = {
        "values": as_columns(values),
        "covariates" if is_named else "covariate_values": covariates,
        "noise" if isinstance(noise, numbers.Real) else "point_noise": noise,
        "trend": trend or "none",
    }
    keys |= {"kernel": kernel, "metric": metric, "anisotropic": anisotropic, "grid": grid}
    keys |= {"coordinates": coordinates, "target": target, "method": method}
    is_series = values is None and hasattr(points, "iloc")  # whose index has the dates
    table = points if is_series else as_columns(points)
    table = with_index(table, _listed(coordinates or ()))
    return cast(Kriging, Krige.run(table, check=check, rng=rng, memory=memory, **keys, **reading))


def _listed(columns: Any) -> list[int | str]:
    """A command gives several in one text, and an index as text."""
    if isinstance(columns, str):
        names = [name.strip() for name in columns.split(",")]
        return [int(name) if re.fullmatch(r"-?[0-9]{1,3}", name) else name for name in names]
    return list(ReadOptions(columns=columns).columns or ())


def _column(column: Any) -> int | str:
    if len(found := ReadOptions(columns=column).columns or ()) != 1:
        raise InputError(f"target must be one column, not {column!r}.")
    return found[0]


def _method(spec: Any) -> Any:
    return registry.describe(covariances.resolve(spec))


class _Verdict(NamedTuple):
    error: float


class Krige(Task):
    """Fit a Gaussian process to values at points, and predict with deviations."""

    result = Kriging
    arguments: ClassVar[Mapping[str, Argument]] = {
        "coordinates": Argument(
            str, "Their columns, as x,y; by default all the others.", converter=_listed
        ),
        "target": Argument(
            str,
            "The column of values; by default the last.",
            converter=_column,
            names_column=True,
            excludes=("values",),
        ),
        "values": Argument(Matrix, "Or the values, as a second SOURCE."),
        "trend": Argument(
            str,
            "none, constant or linear.",
            options.choice(("none", "constant", "linear")),
            default="constant",
        ),
        "covariates": Argument(str, "Further columns of the trend, as a,b.", converter=_listed),
        "covariate_values": Argument(Matrix, "Or those, as a second SOURCE."),
        "noise": Argument(
            float, "The variance of the noise, if it is known.", excludes=("point_noise",)
        ),
        "point_noise": Argument(
            Matrix, "Or one for each point: a column, or a second SOURCE.", names_column=True
        ),
        "metric": Argument(
            str,
            "euclidean, or haversine for latitude and longitude.",
            options.choice(("euclidean", "haversine")),
            default="euclidean",
        ),
        "anisotropic": Argument(bool, "Give each axis its own length.", default=False),
        "grid": Argument(int, "The points along each axis, for predictions.", options.integer(2)),
        "method": Argument(str, "The accurate method; by default auto.", converter=_method),
    }
    methods, method_key, default_method = kernels, "kernel", "matern32"

    @classmethod
    def table_options(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """If all parts have names, other columns are not read: they may hold text or gaps."""
        names = [*(arguments.get("coordinates") or [0]), *(arguments.get("covariates") or ())]
        names += [] if arguments.get("target") is None else [arguments["target"]]
        has_values = any(arguments.get(key) is not None for key in ("target", "values"))
        is_named = all(isinstance(one, str) and not one.lstrip("+-").isdecimal() for one in names)
        if isinstance(noise := arguments.get("point_noise"), str):
            names.append(noise)
        return {"dates": True} | ({"columns": names} if is_named and has_values else {})

    def open(self, A: object) -> Any:
        if not isinstance(A, Matrix):
            A = opened(A, None, ReadOptions(**self.table_options(self.given)))
        return super().open(A)

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        require_covariance(self.method)
        if 8 * math.prod(A.shape) > (self.memory or memory_limit()):
            raise InputError("The table does not fit in `memory`. Choose its `columns`.")
        self._data = data = gathered(self.matrix, self.given)
        dimension, is_apart = data.columns.dimension, self.given["anisotropic"]
        if self.given["metric"] == "haversine":
            if is_apart or dimension != 2 or 0 in data.columns.dates or 1 in data.columns.dates:
                raise InputError(
                    'metric="haversine" takes two `coordinates`, latitude and then longitude, and '
                    "has one length."
                )
            kernel_matrix(data.points, metric="haversine")  # which names a wrong latitude
        elif is_apart and dimension > _MOST_LENGTHS:
            raise InputError(f"At most {_MOST_LENGTHS} axes have their own lengths. Take fewer.")
        elif not is_apart and 0 < sum(k < dimension for k in data.columns.dates) < dimension:
            raise InputError(
                "Dates and other coordinates have no common unit. Give anisotropic=True."
            )

    def solve(self, check: Check | None, rng: np.random.Generator) -> tuple[Field, Optimum]:
        field = Field(
            self._data,
            self.given["trend"],
            kernel=self.method,
            logarithms=np.zeros(0),
            metric=self.given["metric"],
            memory=self.memory or memory_limit(),
            seed=int(rng.integers(2**31)),
        )
        starts, self._bounds = field.model.ranges(anisotropic=self.given["anisotropic"])
        method = covariances.resolve(self.given["method"] or "auto")
        try:
            optimum = maximize(field.model, method, starts, self._bounds)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The covariance is not positive definite: points may repeat without noise. Raise "
                "`noise` or leave it out, or choose a rougher `kernel`."
            ) from error
        field.model, field.posterior = field.model.at(optimum.theta), optimum.posterior
        return field, optimum

    def examine(self, check: Check, answer: tuple[Field, Optimum]) -> _Verdict:
        posterior = answer[0].posterior
        y = posterior.residuals
        rows, residuals = sampled_residuals(posterior.model, posterior.weights, y)
        return _Verdict(linalg.norm(residuals) * math.sqrt(len(y) / len(rows)) / linalg.norm(y))

    def describe(self, answer: tuple[Field, Optimum], estimate: Any) -> dict[str, Any]:
        posterior, shortfall = answer[1].posterior, answer[1].shortfall
        found = {
            "method": posterior.method,
            "likelihood_error": posterior.error,
            "shortfall": shortfall,
        }
        if estimate is None:
            return found
        is_sound = posterior.is_accurate and estimate.error <= _MOST_RESIDUAL
        return found | {"converged": bool(is_sound and answer[1].is_reached)}

    def complaint(self, check: Check, answer: Any, report: Any) -> str | None:
        if report.converged:
            return None
        return (
            f"The log likelihood may be {report.likelihood_error:.2g} off, and about "
            f"{report.shortfall:.2g} below its optimum; the weights leave a relative residual of "
            f"{report.error:.1e}. The covariance is nearly singular: raise `noise`, or choose a "
            "rougher `kernel`."
        )

    def finish(self, answer: tuple[Field, Optimum], report: Any) -> Kriging:
        field, optimum = answer
        coef, errors = field.coefficients()
        is_bounded = np.isclose(self._bounds, optimum.theta[:, None], rtol=0).any(axis=1)
        shift = len(field.data.values) * math.log(field.scale)
        estimates = Estimates(
            log_likelihood=optimum.posterior.log_likelihood - shift,
            covariance=optimum.covariance,
            coef=coef,
            coef_errors=errors,
            bounded=[field.parameter_names()[k] for k in np.flatnonzero(is_bounded)],
        )
        return Kriging(field, estimates, report)
