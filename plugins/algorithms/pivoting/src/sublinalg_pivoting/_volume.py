"""Raising the volume of a set of rows, the product of its singular values.

A long array is searched through a pool of its most promising rows. Steps are taken within the
pool, in cache, and a few passes over the whole array refill it and confirm the result.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg

from sublinalg import linalg
from sublinalg.protocols import Array

POOL_ROWS = 1024  # the most promising rows; exchanges among so many stay in cache
_BAND_ROWS = 4096  # so that a band stays in cache

_Gains: TypeAlias = Callable[[Array], Array]
"""From p rows to the p x c squared factors by which each, put in each place, changes the volume."""


def _squares(a: Array) -> Array:
    squares: Array = a.real**2 + a.imag**2 if np.iscomplexobj(a) else a * a
    return squares


def _by_bands(function: Callable[[Array], Array], a: Array) -> Array:
    starts = range(0, len(a), _BAND_ROWS)
    return np.concatenate([function(a[start : start + _BAND_ROWS]) for start in starts])


def _pool(promise: Array) -> Array:
    """The best rows, and others of every grade: in a smooth array the best are all alike."""
    if len(promise) <= POOL_ROWS:
        return np.arange(len(promise))
    places = np.geomspace(1, len(promise), 2 * POOL_ROWS).astype(np.intp)
    pool: Array = np.argsort(promise)[-np.unique(places)]
    return pool


def _log_volume(triangle: Array) -> float:
    return float(np.log(np.abs(triangle.diagonal()), dtype=np.float64).sum())


def _whiten(a: Array, triangle: Array) -> Array:
    """`a triangle^-1`."""
    whitened: Array = scipy.linalg.get_blas_funcs("trsm", (a,))(1, triangle, a, side=1)
    return whitened


def _wide_gains(chosen: Array) -> tuple[float, _Gains]:
    """For c <= k rows, Gu and Eisenstat's |R11^-1 R12|^2 + (gamma / omega)^2."""
    count = len(chosen)
    q, r = scipy.linalg.qr(chosen.T, check_finite=False)
    dual = scipy.linalg.solve_triangular(r[:count], q[:, :count].conj().T, check_finite=False).T
    directions = np.hstack([dual, q[:, count:].conj()])
    weights = _squares(dual).sum(axis=0)

    def gains(rows: Array) -> Array:
        squares = _squares(linalg.multiply(rows, directions))
        if count < len(q):
            squares[:, :count] += np.outer(weights, squares[:, count:].sum(axis=1)).T
        return squares[:, :count]

    return _log_volume(r), gains


def _tall_gains(chosen: Array, least: float) -> tuple[float, _Gains]:
    """For c > k rows, |C_ij|^2 + (1 + l_i) (1 - l_j); 0 for rows that cannot exceed `least`.

    C holds the least-norm coefficients of rows in the chosen ones, and l its squared row norms.
    """
    q, r = scipy.linalg.qr(chosen, mode="economic", check_finite=False)
    slack = 1 - _squares(q).sum(axis=1)

    def gains(rows: Array) -> Array:
        whitened = _whiten(rows, r)
        lengths = _squares(whitened).sum(axis=1)
        # Cauchy-Schwarz bounds a gain by 1 + l_i - l_j, which rules out most rows in O(k^2).
        hopeful = lengths + slack.max() > least
        if not hopeful.any():
            return np.zeros((len(rows), 1))
        result = np.zeros((len(rows), len(q)), lengths.dtype, order="F")
        coefficients = linalg.multiply(whitened[hopeful], q.conj().T)
        result[hopeful] = _squares(coefficients) + np.outer(1 + lengths[hopeful], slack)
        return result

    return _log_volume(r), gains


def _measure(chosen: Array, least: float) -> tuple[float, _Gains]:
    return _wide_gains(chosen) if len(chosen) <= chosen.shape[1] else _tall_gains(chosen, least)


def _best_gains(a: Array, gains: _Gains) -> Array:
    return _by_bands(lambda band: gains(band).max(axis=1), a)


def exchange(a: Array, rows: Array, bound: float) -> Array:
    """Swap `rows`, of full rank, for others until no swap multiplies their volume by `bound`."""
    least = bound**2
    volume, gains = _measure(a[rows], least)
    while True:
        best = _best_gains(a, gains)
        best[rows] = 0
        if not best.max() > least:
            return rows
        pool = _pool(best)
        candidates = np.asfortranarray(a[pool])
        before = volume
        while True:
            table = gains(candidates)
            table[np.isin(pool, rows)] = 0
            row = table.max(axis=1).argmax()
            place = table[row].argmax()
            if not table[row, place] > least:
                break
            trial = rows.copy()
            trial[place] = pool[row]
            trial_volume, trial_gains = _measure(a[trial], least)
            if not trial_volume > volume:  # the gain was rounding error, and swaps could cycle
                break
            rows, volume, gains = trial, trial_volume, trial_gains
        if volume == before:
            return rows


def _lengths(a: Array, triangle: Array) -> Array:
    return _by_bands(lambda band: _squares(_whiten(band, triangle)).sum(axis=1), a)


def extend(a: Array, rows: Array, count: int) -> Array:
    """Grow `rows`, which span `a`, to `count`; each new one has half the best leverage or more."""
    chosen = rows.tolist()
    while len(chosen) < count:
        triangle = linalg.tall_qr(a[chosen])[1]
        lengths = _lengths(a, triangle)
        lengths[chosen] = -np.inf
        pool = _pool(lengths)
        whitened, taken = _whiten(a[pool], triangle), np.isinf(lengths[pool])
        # Lengths only shrink, so the outsiders' old ones bound what the pool lacks.
        lengths[pool] = -np.inf
        rival = lengths.max()
        for step in range(min(count - len(chosen), int((~taken).sum()))):
            inside = np.where(taken, -np.inf, _squares(whitened).sum(axis=1))
            best = inside.argmax()
            if step and inside[best] < rival / 2:
                break
            chosen.append(pool[best])
            taken[best] = True
            row, root = whitened[[best]], math.sqrt(1 + inside[best])
            overlaps = linalg.multiply(whitened, row.conj().T)
            linalg.subtract_product(whitened, overlaps, row / (root * (1 + root)))
    return np.array(chosen, np.intp)
