"""A process that is conditioned on the data: its means, deviations and draws."""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg

from sublinalg import InputError, linalg
from sublinalg.linalg import Rounding
from sublinalg.protocols import Array
from sublinalg_processes._kriging.data import Data
from sublinalg_processes._kriging.design import Design
from sublinalg_processes._kriging.stationary import Stationary
from sublinalg_processes._protocols import Posterior
from sublinalg_vecchia import draws, groups_of

_MOST_JOINT = 2000  # points whose covariance is factored whole, in a tenth of a second
_NEIGHBOURS = 96  # of a group in a draw; variances then come out within about a percent
_SMOOTHING, _LEAST_SMOOTHING = 0.01, 1e-12  # of the noise and of the variance; see `_prior_draws`
_COPIES = 6  # of the draws, that are held at a time


class Field:
    """It works on what least squares leave of the values, in units of its size, `scale`."""

    posterior: Posterior
    """To be set, with `model`, at the fitted parameters."""

    def __init__(self, data: Data, trend: str, **settings: Any) -> None:
        self.data, self.trend, self.design = data, trend, Design(data, trend, settings["metric"])
        basis, n = self.design.rows(data.table), len(data.values)
        self._ordinary = np.linalg.lstsq(basis, data.values)[0]
        left = data.values - basis @ self._ordinary
        self.scale = linalg.norm(left) / math.sqrt(n)
        if self.scale <= Rounding.USUAL * np.finfo(float).eps * np.abs(data.values).max():
            raise InputError("The values lie on the trend, so nothing is left to krige.")
        if not 1e-140 < self.scale < 1e140:
            raise InputError("The variance of the values is beyond floating point. Scale them.")
        if not np.ptp(data.points, axis=0).any():
            raise InputError("All the points coincide. Check the `coordinates`.")
        self.model = Stationary(
            X=np.ascontiguousarray(data.points),
            y=left[:, None] / self.scale,
            trend=basis if basis.size else None,
            known=None if data.noise is None else data.noise / self.scale**2,
            **settings,
        )

    @functools.cached_property
    def nugget(self) -> float:
        """That of a new point. Where each point had its own noise, a new one has none."""
        known = self.model.known
        return self.model.nugget if known is None else 0.0 if np.ptp(known) else float(known[0])

    def parameter_names(self) -> list[str]:
        axes = self.data.columns.names[: len(self.model.lengths)]
        lengths = [f"length_scale {axis}" for axis in axes] if len(axes) > 1 else ["length_scale"]
        return ["variance", *lengths, "nugget"]

    def coefficients(self) -> tuple[Array, Array]:
        """Of the trend, and their standard errors."""
        rows, trend = self.design.coefficients(), self.posterior.trend
        if trend is None:
            return np.zeros((2, len(rows)))  # type: ignore[return-value]
        coef = rows @ (self._ordinary + self.scale * trend.coef[:, 0])
        return coef, self.scale * np.sqrt(trend.variances(rows))

    def predict(self, table: Array, *, deviations: bool) -> tuple[Array, Array | None]:
        """Universal kriging: a variance includes that of the estimated trend."""
        new, rows = table[:, : self.model.dimension], self.design.rows(table)
        posterior, trend = self.posterior, self.posterior.trend
        sides, solved = posterior.residuals, posterior.weights
        if deviations and trend is not None:
            sides, solved = np.hstack([sides, trend.columns]), np.hstack([solved, trend.solved])
        found = posterior.interpolate(new, sides, solved)
        means = found[:, 0] if trend is None else found[:, 0] + rows @ trend.coef[:, 0]
        means = self.scale * means + rows @ self._ordinary
        if not deviations:
            return means, None
        prior = np.full(len(table), self.model.variance + self.nugget)
        cross = self.model.between(new, self.model.X)
        variances = np.maximum(posterior.variances(cross, prior), self.nugget)
        if trend is not None:
            variances += trend.variances(rows - found[:, 1:])
        return means, self.scale * np.sqrt(variances)

    def leave_one_out(self) -> tuple[Array, Array]:
        """As in Dubrule (1983), the trend is estimated anew without each point."""
        posterior = self.posterior
        precisions = whole = posterior.precisions()
        if posterior.trend is not None:
            precisions = whole - posterior.trend.variances(posterior.trend.solved)
        # The others cannot predict a point that alone determines a coefficient.
        is_known = precisions > math.sqrt(np.finfo(float).eps) * whole
        precisions = np.where(is_known, precisions, np.nan)
        means = self.data.values - self.scale * posterior.weights[:, 0] / precisions
        return means, np.where(is_known, self.scale / np.sqrt(precisions), np.inf)

    def sample(self, table: Array, size: int, rng: np.random.Generator) -> Array:
        """A draw from the prior, corrected by kriging what it misses of the data (Matheron)."""
        new, rows, n = table[:, : self.model.dimension], self.design.rows(table), len(self.model.y)
        if (needed := 8 * _COPIES * (n + len(table)) * min(size, len(table))) > self.model.memory:
            raise InputError(f"So many draws need {needed / 2**20:,.0f} MiB. Take fewer at a time.")
        if len(table) <= min(size, _MOST_JOINT):  # a solve for each point is then the less work
            errors = self._root(new, rows) @ rng.standard_normal((len(table), size))
        else:
            at_data, at_new = np.split(self._prior_draws(new, size, rng), [n])
            errors = at_new - self._kriged(new, rows, at_data)
        return np.asarray(self.predict(table, deviations=False)[0] + self.scale * errors.T)

    def _kriged(self, new: Array, rows: Array, values: Array) -> Array:
        solved, trend = self.posterior.solve(values), self.posterior.trend
        if trend is None:
            return self.posterior.interpolate(new, values, solved)
        coef = scipy.linalg.cho_solve((trend.lower, True), trend.columns.T @ solved)
        sides = values - trend.columns @ coef, solved - trend.solved @ coef
        return np.asarray(self.posterior.interpolate(new, *sides) + rows @ coef)

    def _root(self, new: Array, rows: Array) -> Array:
        """A square root of the covariance of the predictions' errors."""
        model, trend = self.model, self.posterior.trend
        block = model.between(new, model.X).to_dense()
        left, right = self.posterior.halves(block.T)
        prior = model.of_kernel(model.kernel, new, None, self.nugget)
        covariance = prior.to_dense() - left.T @ right
        if trend is not None:
            missed = rows - block @ trend.solved
            covariance += missed @ scipy.linalg.cho_solve((trend.lower, True), missed.T)
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))

    def _prior_draws(self, new: Array, size: int, rng: np.random.Generator) -> Array:
        """At the data and then at the new points, by Vecchia's approximation.

        Neighbours tell most of a signal without noise, so that is added afterwards, but for a small
        share which keeps the blocks definite.
        """
        model = self.model
        points = np.vstack([model.X, new])
        noise = np.append(model.noise + model.nugget, np.full(len(new), self.nugget))
        share = np.maximum(_SMOOTHING * noise, _LEAST_SMOOTHING * model.variance)
        signal = model.of_kernel(model.kernel, points, None, share)
        assert signal.points is not None
        count = len(points) if len(points) <= _MOST_JOINT else _NEIGHBOURS
        shape = len(points), size
        found = draws(signal, groups_of(signal.points, count, rng), rng.standard_normal(shape))
        rest = np.sqrt(np.maximum(noise - share, 0))
        return np.asarray(found + rest[:, None] * rng.standard_normal(shape))
