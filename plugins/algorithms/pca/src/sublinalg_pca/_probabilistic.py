"""Probabilistic PCA (Tipping and Bishop) of the entries that are present, in streamed passes.

A row is z W + offset + noise, where z is standard normal. Each pass is a step of EM: it finds the
distribution of each row's z from the entries that it has, and then each column of W from the rows
that have it. Unlike refilling, this counts the uncertainty of z, and so does not overfit.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from sublinalg import InputError, Matrix, linalg, passes
from sublinalg.protocols import Array

_BAND_ENTRIES = 2**18  # with their few copies they stay in cache
_SHARES = 4  # runs of rows; fixed, so that sums do not depend on the number of threads
_OVERSAMPLING, _POWER_STEPS = 10, 3  # for the start, which EM refines
_NOISE_FLOOR = 16 * float(np.finfo(float).eps)  # of the largest variance
MARKS = 2**16  # each row and column has a random one, and an entry has their sum


@attrs.frozen(eq=False)
class Model:
    loadings: Array
    """W, with a row for each component."""
    offset: Array
    noise: float = attrs.field(converter=float)
    """Its variance in each entry."""
    unevenness: Array | float = 0.0
    """By how much each column's own noise was seen to exceed that."""

    @staticmethod
    def of(
        loadings: Array, offset: Array, noise: float, unevenness: Array | float = 0.0
    ) -> "Model":
        """With some noise at least, so that a row of few entries has a solution."""
        largest = float((linalg.column_norms(loadings.T) ** 2).max(initial=0))
        return Model(loadings, offset, max(noise, _NOISE_FLOOR * largest) or 1.0, unevenness)

    @property
    def variances(self) -> Array:
        return np.asarray(linalg.column_norms(self.loadings.T) ** 2 + self.noise)

    @functools.cached_property
    def _pairs(self) -> Array:
        return _upper(self.loadings.T[:, :, None] * self.loadings.T[:, None].conj())

    def precisions(self, mask: Array) -> Array:
        """For each row, W W^H over the columns that it has, plus the noise."""
        count = len(self.loadings)
        return np.asarray(_whole(mask @ self._pairs, count) + self.noise * np.eye(count))

    def posterior(self, x: Array, mask: Array) -> tuple[Array, Array]:
        """The mean and the covariance of each row's z. `x` is 0 where the mask is."""
        covariances = np.linalg.solve(
            self.precisions(mask), self.noise * np.eye(len(self.loadings))[None]
        )
        return (self.projected(x, mask)[:, None] @ covariances)[:, 0] / self.noise, covariances

    def projected(self, x: Array, mask: Array) -> Array:
        dual = self.loadings.conj().T
        return np.asarray(x @ dual - mask @ (self.offset[:, None] * dual))

    def completed(self, x: Array, mask: Array) -> Array:
        """`x` with its expected values in the gaps."""
        return np.where(mask, x, self.posterior(x, mask)[0] @ self.loadings + self.offset)


def _upper(matrices: Array) -> Array:
    return np.asarray(matrices[(slice(None), *np.triu_indices(matrices.shape[1]))])


def _whole(upper: Array, size: int) -> Array:
    """The Hermitian matrices with these upper triangles."""
    down, across = np.triu_indices(size)
    places = np.empty((size, size), np.intp)
    places[across, down] = places[down, across] = np.arange(len(down))
    whole = upper.take(places, axis=1)
    if whole.dtype.kind == "c":
        whole.imag *= np.sign(np.arange(size) - np.arange(size)[:, None])
    return whole


class Band(NamedTuple):
    x: Array
    """The standardized entries that are fitted, and 0 for the others."""
    mask: Array
    weights: Array
    held: tuple[Array, ...]
    """The rows, columns and values of those that are held out, if `Entries.lists_held`."""


@attrs.frozen(eq=False, kw_only=True)
class Entries:
    """`(matrix - origin) * factors`, where NaN is a gap."""

    matrix: Matrix
    origin: Array
    factors: Array
    weights: Array
    marks: tuple[Array, Array] | None = None
    held_share: float = 0.0
    lists_held: bool = False

    def reduced(self, function: Callable[[Band], Any], rank: int = 0, combine: Any = None) -> Any:
        """One pass. By default `function` gives a list of arrays, which are summed."""
        n, limit = self.matrix.shape[1], round(self.held_share * MARKS)
        rows, cols = self.marks or (self.weights, None)
        own = functools.partial(
            _of_band, function, self.origin, self.factors, (cols, limit, self.lists_held)
        )
        # A band's sums have n rank^2 numbers, so it needs some rows to outweigh them.
        height = max(_BAND_ENTRIES // (n + 2 * rank**2), min(4 * rank**2, 512))
        how: dict[str, Any] = {"entries": height * n, "shares": _SHARES, "gaps": True}
        return passes.reduce_rows(self.matrix, own, combine or added, self.weights, rows, **how)


def require_no_inf(band: Array) -> None:
    if np.isinf(band).any():
        raise InputError("The data holds inf. Replace it, by NaN if it is missing.")


def added(first: list[Any], second: list[Any]) -> list[Any]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _of_band(
    function: Any,
    origin: Array,
    factors: Array,
    marks: tuple[Any, int, bool],
    band: Array,
    *beside: Array,
) -> Any:
    cols, limit, lists_held = marks
    x = np.subtract(band, origin, order="C")
    x *= factors
    is_used, (weights, rows), held = ~np.isnan(x), beside, tuple[Array, ...]()
    if limit:
        is_held = is_used & (rows[:, None] + cols < limit)
        is_used ^= is_held
        places = np.flatnonzero(is_held if lists_held else ())
        held = *np.divmod(places, x.shape[1]), x.take(places)
    bits = x.view(np.int64).reshape(*x.shape, -1)
    bits *= is_used[:, :, None]  # a choice for each entry would be several times slower
    return function(Band(x, is_used.astype(float), weights, held))


def started(
    entries: Entries, counts: Array, variances: Array, rank: int, rng: np.random.Generator
) -> Model:
    """From the covariance of the pairs that are present, by a few steps of subspace iteration.

    `counts` are the weights that the columns have, and `variances` those of their entries.
    """
    (m, n), total = entries.matrix.shape, entries.weights.sum()

    def image(basis: Array, band: Band) -> list[Array]:
        return [band.x.conj().T @ (band.weights[:, None] * (band.x @ basis))]

    shares = np.maximum(counts * (1 - entries.held_share) / total, 1 / m)[:, None]
    variances = variances[:, None]
    found = rng.standard_normal((n, min(rank + _OVERSAMPLING, n)))
    for _ in range(1 + _POWER_STEPS):
        basis = linalg.tall_qr(found)[0]
        (found,) = entries.reduced(functools.partial(image, basis / shares))
        # A column is present with itself more often than with another.
        found = found / shares / total - (1 / shares - 1) * variances * basis
    values, vectors = np.linalg.eigh(basis.conj().T @ found)
    values, vectors = np.abs(values[: -rank - 1 : -1]), basis @ vectors[:, : -rank - 1 : -1]
    noise = max(variances.sum() - values.sum(), 0.01 * variances.sum()) / (n - rank)
    loadings = (vectors * np.sqrt(np.maximum(values - noise, 0.1 * noise))).conj().T
    return Model.of(loadings, np.zeros(n, loadings.dtype), noise)


def _statistics(model: Model, band: Band) -> list[Any]:
    """Of z with a 1 appended: its second moments for each column and in all, and its products."""
    z, covariances = model.posterior(band.x, band.mask)
    z = np.column_stack([z, np.ones(len(z))])
    weighted = z.conj() * band.weights[:, None]
    moments = weighted[:, :, None] * z[:, None]
    moments[:, :-1, :-1] += covariances * band.weights[:, None, None]
    squares = np.einsum("i,ij,ij->j", band.weights, band.x, band.x.conj()).real
    return [band.mask.T @ _upper(moments), moments.sum(axis=0), band.x.T @ weighted, squares]


def stepped(entries: Entries, model: Model, is_scarce: Array, *, center: bool) -> Model:
    """One step of EM, after which z is made standard again (Liu, Rubin and Wu), which is quicker.

    A column that `is_scarce` has too few entries for its own fit, and is drawn toward 0.
    """
    rank = len(model.loadings)
    upper, whole, products, squares = entries.reduced(functools.partial(_statistics, model), rank)
    grams, size = _whole(upper, rank + 1), rank + center
    counts, whole = grams[:, -1, -1].real.copy(), whole / whole[-1, -1]
    priors = np.append(model.noise * len(is_scarce) / model.variances, 1) * entries.weights.mean()
    grams[is_scarce] += np.diag(priors)
    fitted = np.linalg.solve(grams[:, :size, :size], products[:, :size, None])[:, :, 0]
    left = squares - np.einsum("ja,ja->j", fitted.conj(), products[:, :size]).real
    left[is_scarce] -= np.abs(fitted[is_scarce]) ** 2 @ priors[:size]
    loadings, offset, spread = fitted.T[:rank], model.offset, whole[:rank, :rank]
    if center:
        level = whole[-1, :rank]
        offset, spread = fitted[:, -1] + level @ loadings, spread - np.outer(level.conj(), level)
    values, vectors = np.linalg.eigh(spread)
    _, lengths, vh = linalg.svd((vectors * np.sqrt(np.abs(values))).conj().T @ loadings)
    noise = left.sum() / counts.sum()
    unevenness = np.where(is_scarce, 0, left / np.where(counts > 0, counts, np.inf) - noise)
    return Model.of(lengths[:, None] * vh, offset, noise, unevenness)


def held_out_errors(fits: Iterable[tuple[Entries, Model]]) -> tuple[Array, Array]:
    """From 0 components up to all, the relative error at the entries that are held out.

    And for each component, its gain in units of that gain's standard error.
    """
    squares, scatter = functools.reduce(added, itertools.starmap(_held_out_sums, fits))
    gains = -np.diff(squares) / np.sqrt(np.maximum(scatter, np.finfo(float).tiny))
    return np.sqrt(squares / (squares[0] or math.inf)), gains


def _held_out_sums(entries: Entries, model: Model) -> Any:
    """One Cholesky factor for each row serves all ranks, since its corners are their factors."""
    rank, loadings = len(model.loadings), model.loadings.T

    def sums(band: Band) -> list[Array]:
        rows, cols, values = band.held
        terms = np.linalg.solve(np.linalg.cholesky(model.precisions(band.mask)), np.eye(rank)[None])
        terms *= np.einsum("ib,iab->ia", model.projected(band.x, band.mask), terms.conj())[
            ..., None
        ]
        missed, own = values - model.offset[cols], loadings[cols]
        squares = [np.abs(missed) ** 2]
        for k in range(rank):
            missed = missed - np.einsum("ea,ea->e", terms[rows, k, : k + 1], own[:, : k + 1])
            squares.append(np.abs(missed) ** 2)
        weighted = np.array(squares) * band.weights[rows]
        return [weighted.sum(axis=1), (np.diff(weighted, axis=0) ** 2).sum(axis=1)]

    return attrs.evolve(entries, lists_held=True).reduced(sums, rank)
