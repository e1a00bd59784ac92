"""The design that is left once the effects of factors are absorbed."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from sublinalg import InputError, Matrix, as_matrix
from sublinalg.protocols import Array
from sublinalg_regression._effects import loops
from sublinalg_regression._effects.factors import Factor, stacked
from sublinalg_regression._model.design import Design
from sublinalg_regression._model.effects import Effects
from sublinalg_regression._model.variables import Column
from sublinalg_regression._problem.basics import DOUBLE_EPS, inverse_powers, ratio
from sublinalg_regression._problem.rows import BAND_ENTRIES, pieces

_MOST_ROUNDS = 4  # each gains 13 digits, or does not converge
_HELD_SHARE = 1 / 3  # of the memory budget, for the columns; the solver needs the rest
_RANK_MARGIN = 8  # the cut, some 30 eps of the offsets, is then four times a column's error


@attrs.frozen(kw_only=True, eq=False)
class Absorbed(Design):
    factors: Sequence[Factor]
    effects: Sequence[Array]
    """Of each factor, on the columns of X and then of y."""
    totals: Sequence[Array]
    """The weight of each level."""
    bounds: Array
    """For those columns, the most that is left of the effects in each, as a norm."""
    is_settled: bool
    total_norms: Array
    """Of y about its mean."""

    def effects_for(self, coef: Array, columns: Sequence[list[Column]]) -> Iterator[Effects]:
        """Each factor's average 0 over the rows, but for the first, which has the constant."""
        found = [one[:, len(coef) :] - one[:, : len(coef)] @ coef for one in self.effects]
        means = [total @ one / total.sum() for one, total in zip(found, self.totals, strict=True)]
        for place, factor in enumerate(self.factors):
            is_seen, shift = self.totals[place] > 0, sum(means[1:]) if place == 0 else -means[place]
            values = np.vstack([found[place][is_seen], means[place]]) + shift
            levels = tuple(part[is_seen] for part in factor.levels)
            yield Effects(factor.name, columns[place], levels, values)

    def error(self, coef: Array, units: Array, residual: Array) -> float:
        """A bound on what the effects that are left do to a coefficient or a standard error.

        Those effects E are orthogonal to the true residuals. So a coefficient moves by at most
        norm(E P) norm(e_y - E coef) of its standard error for noise of variance 1, and P P^H and
        the residuals by their own shares. `units` are the lengths of the rows of P.
        """
        d = len(coef)
        in_columns = float(self.bounds[:d] @ units)
        in_fit = self.bounds[d:] + self.bounds[:d] @ np.abs(coef)
        assert self.rhs_norms is not None
        sizes = np.maximum(residual, np.maximum(self.rhs_norms, DOUBLE_EPS**0.5 * self.total_norms))
        return in_columns + float(ratio(in_fit, sizes).max())


def absorb(
    X: Matrix,
    y: Matrix,
    roots: Array | None,
    factors: Sequence[Factor],
    memory: int,
    rng: np.random.Generator,
) -> Absorbed:
    """X and y are read once if they fit in `memory`, and otherwise three times or so."""
    from sublinalg_regression._effects.schur import FLOOR, Schur

    d, order = X.shape[1], np.argsort([-one.size for one in factors], kind="stable")
    codes, ends = stacked([factors[i] for i in order])
    weights = np.zeros(0) if roots is None else roots.astype(float) ** 2
    columns = _Columns(X, y, codes, weights, int(ends[-1]), memory)
    sums, raw = columns.sweep(columns.effects)
    schur = Schur(codes, ends, weights, rng)
    first, norms = slice(ends[1]), raw
    means = sums[first].sum(axis=0) / schur.totals[first].sum()
    total = np.sqrt(np.maximum(raw**2 - schur.totals[first].sum() * means**2, 0))
    for _ in range(_MOST_ROUNDS):
        sums, norms = columns.sweep(schur.solve(sums, norms))
        seen, bounds = schur.distances(sums)
        # What is left of a column that the effects explain is rounding, and need not be solved for.
        if is_settled := bool((seen <= 10 * FLOOR * norms + DOUBLE_EPS * raw).all()):
            break
    eps = float(np.finfo(X.dtype).eps)
    sizes = np.hypot(raw, np.abs(columns.origin) * np.sqrt(schur.totals[first].sum()))
    norms, bounds, sizes, total = map(columns.per_column, (norms, bounds, sizes, total))
    offsets = np.hypot(
        sizes * max(eps / DOUBLE_EPS / _RANK_MARGIN, 1), bounds / (_RANK_MARGIN * DOUBLE_EPS)
    )
    matrix, rhs = columns.matrices(roots)
    spans = [slice(ends[place], ends[place + 1]) for place in np.argsort(order)]
    effects = columns.all_effects(first)
    return Absorbed(
        matrix=matrix.with_metadata(col_labels=X.col_labels),
        rhs=rhs,
        absorbed=int(np.count_nonzero(schur.totals)) - len(factors) + 1,
        offsets=offsets[:d],
        rhs_norms=norms[d:],
        leverages=None if len(factors) > 1 else _leverages(codes[0], weights, schur.totals),
        factors=factors,
        effects=[effects[span] for span in spans],
        totals=[schur.totals[span] for span in spans],
        bounds=bounds,
        is_settled=is_settled,
        total_norms=total[d:],
    )


def _leverages(codes: Array, weights: Array, totals: Array) -> Array:
    return ratio(weights if len(weights) else np.ones(1), totals[codes])


class _Columns:
    """[X | y] less the effects so far, as real columns near 1 in size, about one of the rows."""

    def __init__(
        self, X: Matrix, y: Matrix, codes: Array, weights: Array, levels: int, memory: int
    ) -> None:
        self._sides, self._codes, self._weights = (X, y), codes, weights
        self._dtype, m = np.result_type(X.dtype, y.dtype, float), X.shape[0]
        row = int(weights.argmax()) if len(weights) else 0
        self._first = self._read(slice(row, row + 1))[0]
        width = len(self._first)
        if 8 * width * 6 * levels > memory:
            raise InputError(
                f"The effects of {levels:,} levels on {width:,} columns exceed the memory budget. "
                "Raise `memory`, or absorb the large `categorical` columns too."
            )
        self._bands = list(pieces(m, max(BAND_ENTRIES // width, 1)))
        self._held = np.empty((m, width)) if 8 * m * width <= _HELD_SHARE * memory else None
        largest = np.abs(self._first)
        for rows in self._bands:
            band = self._read(rows, None if self._held is None else self._held[rows])
            largest = np.maximum(largest, [np.abs(column).max() for column in band.T])
        if self._dtype.kind == "c":
            largest = np.repeat(largest.reshape(-1, 2).max(axis=1), 2)
        self._scales = inverse_powers(largest)
        self.origin, self.effects = self._first * self._scales, np.zeros((levels, width))
        if self._held is not None:
            self._held *= self._scales
            self._held -= self.origin

    def _read(self, rows: slice, out: Array | None = None) -> Array:
        parts = [one.block(rows, slice(None)) for one in self._sides]
        if out is None:
            out = np.empty((len(parts[0]), sum(x.shape[1] for x in parts)), self._dtype).view(float)
        np.concatenate(parts, axis=1, out=out.view(self._dtype))
        return out

    def sweep(self, change: Array) -> tuple[Array, Array]:
        """Take more effects out. Gives what is left: its sums in each level, and its norms."""
        self.effects = self.effects + change
        sums = np.zeros((len(change) + 1, change.shape[1]))
        if self._held is not None:
            loops.sweep(self._codes, self._weights, change, self._held, sums)
        for rows in self._bands if self._held is None else ():
            band, codes = self._read(rows) * self._scales - self.origin, self._codes[:, rows].copy()
            loops.sweep(codes, self._weights[rows], self.effects, band, sums)
        return sums[:-1], np.sqrt(sums[-1])

    def per_column(self, norms: Array) -> Array:
        """From those of the real columns here to those of the data's."""
        parts = 2 if self._dtype.kind == "c" else 1
        return np.asarray(np.hypot.reduce((norms / self._scales).reshape(-1, parts), axis=1))

    def all_effects(self, first: slice) -> Array:
        effects = self.effects / self._scales
        effects[first] += self._first
        return effects.view(self._dtype)

    def matrices(self, roots: Array | None) -> tuple[Matrix, Matrix]:
        """What is left of X and of y, weighted."""
        (m, d), width = self._sides[0].shape, sum(one.shape[1] for one in self._sides)
        if self._held is not None:
            self._held /= self._scales
            if roots is not None:
                self._held *= roots[:, None]
            held = self._held.view(self._dtype)
            return as_matrix(held[:, :d]), as_matrix(held[:, d:])
        origin, effects = (
            self._first.view(self._dtype),
            (self.effects / self._scales).view(self._dtype),
        )

        def side(matrix: Matrix, own: slice) -> Matrix:
            def block(rows: Array, cols: Array) -> Array:
                left = matrix.block(rows, cols) - origin[own][cols]
                for codes in self._codes:
                    left -= effects[codes[rows], own][:, cols]
                return np.asarray(left if roots is None else left * roots[rows, None])

            shape = m, matrix.shape[1]
            return Matrix.from_function(
                block, shape, dtype=self._dtype, max_block=BAND_ENTRIES * width
            )

        return side(self._sides[0], slice(d)), side(self._sides[1], slice(d, width))
