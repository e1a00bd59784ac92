"""Ever better models of a costly matrix, for a task that judges them by an error of its own."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, Matrix, linalg
from sublinalg.protocols import Array
from sublinalg_pairwise._held_out import HeldOut

__all__ = ["Model", "Stage", "stages"]

_FIRST, _GROWTH = 16, 1.3  # columns; the last step then buys a sixth too many, on average
_RUN_GROWTH = 1.2  # a sweep's error falls far faster
_FEWEST = 4  # columns, of which a jackknife can spare one
# Terms for each column. Noisy and indefinite matrices need the first, and smooth ones allow more.
_TERM_SHARES = 0.4, 0.8
_MOST_LEVERAGE = 0.9  # beyond it, a prediction from the other entries is mostly noise
_OUTLIER = 3  # times the median; a diagonal entry that is further off is a feature to be fitted
_GROUPS = 8  # a jackknife of so many gives an error that lies along one direction to 27%


class Model(NamedTuple):
    """A is near `basis @ coefficients`. A further column x is near `basis @ solver @ x[rows]`."""

    basis: Array
    """Orthonormal columns."""
    coefficients: Array
    solver: Array


@attrs.frozen(kw_only=True, eq=False)
class Stage:
    """A model from whole `rows` and `cols`; of a sweep, from columns alone."""

    model: Model
    rows: Array
    cols: Array
    held_out: HeldOut
    refit: Callable[[Array, Array], Model] | None = None
    """The model from these masks of its rows and columns; None for a sweep."""
    least_error: float = 0.0
    """For a sweep, the relative error that these columns leave in the coarse model."""

    def jackknife(self, distance: Callable[[Model], Any], *, signed: bool = False) -> Any:
        """The likely error of a statistic, given how far each other model moves it.

        A model is of second order in its sample, which gives both the basis and the fit in it.
        The jackknife counts the variance of such a term twice (Efron and Stein, 1981). Moves
        that are `signed` also show a bias.
        """
        assert self.refit is not None
        count = min(_GROUPS, len(self.cols))
        rows, cols = (np.arange(len(chosen)) % count for chosen in (self.rows, self.cols))
        moves = [distance(self.refit(rows != group, cols != group)) for group in range(count)]
        bias = (count - 1) * np.mean(moves, axis=0) if signed else 0
        return np.hypot(np.hypot.reduce(moves) * math.sqrt((count - 1) / count / 2), bias)


def stages(
    matrix: Matrix, rank: int, most: int, rng: np.random.Generator
) -> Iterator[Stage | None]:
    """Models from more and more columns, until the budget is spent or there are `most`.

    The last is None if by then it is best to read every entry, which the budget allows.
    """
    ledger = matrix.ledger
    ledger.account.limit = None
    if ledger.affords_pass:
        return iter([None])
    return (
        _of_runs(matrix, most) if ledger.source.by_columns else _of_lines(matrix, rank, most, rng)
    )


def _of_lines(matrix: Matrix, rank: int, most: int, rng: np.random.Generator) -> Iterator[Any]:
    """With U the leading left singular vectors of the columns, A ~ U pinv(U[rows]) A[rows].

    Fewer vectors than rows make that a least-squares fit, which is stable where the inverse of an
    indefinite corner is not. Half of the new columns are drawn evenly, and the others where the
    model extrapolates most or misses the diagonal. Those that are known already come first.
    """
    ledger, (m, n), hermitian = matrix.ledger, matrix.shape, matrix.traits.hermitian
    axes = [1] if hermitian or ledger.is_mirrored else [0, 1]
    chosen, odds = {axis: np.arange(0) for axis in axes}, [np.ones(m), np.ones(n)]
    count, held_out = max(_FIRST, 2 * rank), None
    while True:
        have, fits = len(chosen[1]), min(m, n) <= most and ledger.can_complete()
        count = min(count, m, n, max(most, _FEWEST))
        if fits and held_out is None and 2 * count >= min(m, n):
            yield None
            return
        held_out = held_out or HeldOut(matrix)  # first, so that the budget has room for it
        prices = {axis: ledger.prices(axis) for axis in axes}
        new = {
            axis: _drawn(odds[axis], chosen[axis], prices[axis], count - have, rng) for axis in axes
        }
        costs = np.sum([prices[axis][new[axis]] for axis in axes], axis=0)
        if ledger.is_mirrored:  # new columns share the entries where they cross
            costs = np.maximum(costs - _shared(ledger, new[1]), 0)
        if fits and 2 * costs.sum() >= ledger.missing():
            yield None
            return
        bought = int(
            np.count_nonzero(np.cumsum(costs) <= max(ledger.account.left - held_out.reserve, 0))
        )
        if bought < len(costs) or bought == 0:
            ledger.account.limit = "budget" if len(costs) else "memory"
        if have + bought < min(_FEWEST, m, n):
            raise _too_small(ledger, costs[:_FEWEST].sum())
        if bought == 0:
            return
        chosen = {axis: np.append(chosen[axis], new[axis][:bought]) for axis in axes}
        stage = _fitted(matrix, chosen[axes[0]], chosen[1], rank, held_out)
        yield stage
        if ledger.account.limit:
            return
        odds, count = _odds(stage), math.ceil(_GROWTH * count)


def _too_small(ledger: Any, price: float) -> InputError:
    account = ledger.account
    return InputError(
        f"The budget of {account.budget:,.0f} {account.unit} has {account.left:,.0f} left after "
        f"the check, and the smallest model needs {price:,.0f}. Raise `budget`."
    )


def _drawn(odds: Array, used: Array, prices: Array, count: int, rng: np.random.Generator) -> Array:
    """A draw in which known ones replace the unknown. So a seed replays an interrupted run."""
    keys = rng.exponential(size=len(odds)) / odds
    keys[used] = np.inf
    order = np.argsort(keys)[: len(odds) - len(used)]
    drawn, rest = order[:count], order[count:]
    spare, unknown = rest[prices[rest] == 0], np.flatnonzero(prices[drawn] > 0)
    drawn[unknown[: len(spare)]] = spare[: len(unknown)]
    return drawn


def _shared(ledger: Any, new: Array) -> Array:
    """For each new column, at least how many unknown entries it has in common with earlier ones."""
    known = len(new) - ledger.part(new, new).prices(1)
    is_distinct = len(np.unique(ledger.cols[new])) == len(new)
    return np.asarray(np.maximum(np.arange(len(new)) - known, 0) * is_distinct)


def _fitted(matrix: Matrix, rows: Array, cols: Array, rank: int, held_out: HeldOut) -> Stage:
    hermitian, columns = matrix.traits.hermitian, matrix.block(slice(None), cols)
    lines = columns.conj().T if hermitian else matrix.block(rows, slice(None))
    outside, diagonal = np.setdiff1d(np.arange(len(columns)), rows), held_out.diagonal
    q, triangle = scipy.linalg.qr(columns[outside], mode="economic")
    vh = linalg.svd(triangle)[2] if rows is cols else None

    def fit(terms: int, down: Array, across: Array) -> Model:
        corner = columns[rows]
        nugget = 0 if vh is None else _nugget(corner, vh[:terms])
        corner[np.diag_indices(len(rows))] -= nugget
        u, values, _ = linalg.svd(np.vstack([triangle, corner])[:, across])
        u = u[:, : min(terms, linalg.significant(values))]
        basis = np.empty((len(columns), u.shape[1]), u.dtype, order="F")
        basis[outside], basis[rows] = linalg.multiply(q, u[: len(triangle)]), u[len(triangle) :]
        solver = linalg.least_squares(basis[rows[down]], np.eye(len(rows), dtype=u.dtype)[down])
        coefficients = linalg.multiply(solver, lines)
        coefficients[:, cols] -= solver * nugget
        if len(diagonal):  # at its true weight
            modelled = np.einsum("ij,ji->i", basis, coefficients)
            coefficients += basis.conj().T * (held_out.entries[diagonal] - modelled)
        if hermitian:
            core = linalg.multiply(coefficients, basis) / 2
            coefficients = linalg.multiply(core + core.conj().T, basis.conj().T)
        return Model(basis, coefficients, solver)

    few, many = (max(int(share * len(cols)), 1) for share in _TERM_SHARES)
    everything, choices = np.full(len(cols), True), sorted({min(max(few, rank), many), many})
    models = {terms: fit(terms, everything, everything) for terms in choices}
    best = min(models, key=lambda terms: held_out.norm(held_out.missed(*models[terms][:2])))
    refit = functools.partial(fit, best)
    return Stage(model=models[best], rows=rows, cols=cols, held_out=held_out, refit=refit)


def _nugget(corner: Array, vh: Array) -> Array:
    """How far each diagonal entry is from what the rest of its row predicts, in the span of `vh`.

    The corner has n / len(corner) times its share of the diagonal. A zero distance or a kernel's
    noise would weigh so much more in the fit, and bias every value.
    """
    missed = corner.diagonal() - np.einsum("ij,ji->i", corner @ vh.conj().T, vh)
    nugget = missed / (1 - np.minimum(linalg.column_norms(vh) ** 2, _MOST_LEVERAGE))
    limit = _OUTLIER * np.median(sizes := np.abs(nugget))
    return np.asarray(np.sign(nugget) * np.minimum(sizes, limit), corner.dtype)


def _odds(stage: Stage) -> list[Array]:
    """For each row and each column, its chance to be drawn next."""
    basis, coefficients, _ = stage.model
    right = linalg.tall_qr(coefficients.T)[0] if len(coefficients) else coefficients.T
    missed = np.abs(stage.held_out.missed(basis, coefficients)[: len(stage.held_out.diagonal)])
    odds = []
    for vectors, used in ((basis, stage.rows), (right, stage.cols)):
        weights = linalg.least_squares(vectors[used].T, vectors.T)
        signs = [linalg.column_norms(weights) ** 2, *([missed.copy()] if len(missed) else [])]
        total = np.full(len(vectors), len(signs) / len(vectors))
        for sizes in signs:
            sizes[used] = 0
            total += (sizes / (linalg.norm(sizes) or 1)) ** 2
        odds.append(total)
    return odds


def _of_runs(matrix: Matrix, most: int) -> Iterator[Any]:
    """A ~ A[:, cols] T, where G ~ G[:, cols] T for the guide G, whose pivots the columns are."""
    ledger, n = matrix.ledger, matrix.shape[1]
    if ledger.can_complete() and not (ledger.source.has_coarse and n > 2 * _FIRST):
        yield None
        return
    guide, held_out = ledger.source.guide[:, ledger.cols], HeldOut(matrix)
    free = np.setdiff1d(np.arange(n), held_out.runs)
    cols, count = free[ledger.prices(1)[free] == 0][:most], _FEWEST
    while True:
        wanted = min(count, most, len(free)) - len(cols)
        if 2 * count > n and ledger.can_complete():
            yield None
            return
        if wanted >= ledger.account.left or count >= most:
            ledger.account.limit = "budget" if wanted >= ledger.account.left else "memory"
        if (bought := int(min(wanted, ledger.account.left))) > 0:
            others = np.setdiff1d(free, cols)
            rest = guide[:, others] - guide[:, cols] @ _weights(guide, cols)[:, others]
            cols = np.append(
                cols, others[scipy.linalg.qr(rest, mode="r", pivoting=True)[1][:bought]]
            )
        if len(cols) == 0:
            raise _too_small(ledger, 1)
        weights = _weights(guide, cols)
        q, triangle = scipy.linalg.qr(matrix.block(slice(None), cols), mode="economic")
        left = linalg.norm(guide - guide[:, cols] @ weights) / (linalg.norm(guide) or 1)
        model = Model(q, (triangle @ weights).astype(q.dtype), np.zeros((q.shape[1], 0)))
        yield Stage(model=model, rows=cols[:0], cols=cols, held_out=held_out, least_error=left)
        if ledger.account.limit or len(cols) == len(free):
            return
        count = math.ceil(_RUN_GROWTH * len(cols))


def _weights(guide: Array, cols: Array) -> Array:
    weights = linalg.least_squares(guide[:, cols], guide)
    weights[:, cols] = np.eye(len(cols))
    return weights
