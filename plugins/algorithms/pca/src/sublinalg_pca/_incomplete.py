"""The fit to data with gaps: what is present, which rank, when to stop, and the check."""

import functools
import math
import operator
from typing import Any, Self

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from sublinalg import InputError, LowRank, Matrix, hooks, linalg, memory_limit, passes, registry
from sublinalg.protocols import Array, ErrorEstimate
from sublinalg.tasks import Check, Task
from sublinalg_pca._answer import completed, shortfall
from sublinalg_pca._gaps import Present, spread
from sublinalg_pca._probabilistic import (
    MARKS,
    Band,
    Entries,
    Model,
    added,
    held_out_errors,
    require_no_inf,
    started,
    stepped,
)
from sublinalg_pca._standardize import are_constant
from sublinalg_pca._weights import Metric, Totals

_FIRST_RANK, _MOST_RANK = 16, 100  # of a search; a step's work grows with the square
_HELD_SHARE = 0.1  # of the entries; less would make the checks noisy, and more pessimistic
_ENOUGH_HELD = 500  # entries; they give an error to a few percent
_MOST_INFLATION = 0.15  # of a variance, by an estimate that is as a rule up to twice the truth
_SETTLED, _ROUGHLY = 3e-4, 3e-3  # the change of a variance in a step: to end, and to judge a rank
_MOST_STEPS = 200  # 70% of gaps take about 20
_SIGNIFICANT = 2  # standard errors, by which a component must lower the held-out error
_COPIES = 8  # of the n rank^2 numbers that a pass sums
_NEGLIGIBLE = 1e-7  # a relative error that is the noise floor's


@attrs.frozen(eq=False)
class Survey:
    """What one pass shows of the entries that are present."""

    in_rows: Array
    in_cols: Array
    groups: int
    """Of columns that no row connects with each other."""

    @staticmethod
    def of(matrix: Matrix) -> "Survey":
        rows, in_cols, links = passes.reduce_rows(matrix, _counts, added, gaps=True)
        if not in_cols.any():
            raise InputError("Every entry is missing. Give some data.")
        names = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        return Survey(np.concatenate(rows), in_cols, len(np.unique(names[in_cols > 0])))

    @property
    def present(self) -> Present:
        return Present(self.in_rows > 0, self.in_cols > 0)

    @property
    def gaps(self) -> int:
        """Outside the rows and columns that are wholly missing."""
        whole = np.count_nonzero(self.in_rows) * np.count_nonzero(self.in_cols)
        return int(whole - self.in_cols.sum())

    def complaint(self, rank: int) -> str | None:
        if self.groups > 1:
            return (
                f"The columns fall into {self.groups} groups that share no row, so nothing shows "
                "how the groups vary together. Fit each by itself."
            )
        sides = ("row", self.in_rows, self.in_cols), ("column", self.in_cols, self.in_rows)
        for name, counts, others in sides:
            needed = min(rank + (name == "column"), np.count_nonzero(others))
            if len(few := np.flatnonzero((counts > 0) & (counts < needed))):
                return (
                    f"{len(few):,} {name}{'s have' if len(few) > 1 else ' has'} too few entries "
                    f"for {rank} components, first {name} {few[0]}, so that the gaps there are "
                    f"drawn toward the mean. Lower `rank`, or leave those {name}s out."
                )
        return None


def _counts(band: Array) -> list[Any]:
    """And a graph in which each row's first column is linked to its others."""
    require_no_inf(band)
    mask, (m, n) = ~np.isnan(band), band.shape
    firsts, which = np.unique(mask.argmax(axis=1), return_inverse=True)
    members = scipy.sparse.csr_array((np.ones(m, bool), (which, np.arange(m))))
    down, across = np.nonzero(members @ mask)
    links = scipy.sparse.csr_array((np.ones(len(down), bool), (firsts[down], across)), (n, n))
    return [[mask.sum(axis=1)], mask.sum(axis=0), links]


@attrs.frozen(kw_only=True)
class Goal:
    rank: int | None
    """With a `share` or a `tol`, a cap. With none of the three, it is cross-validated."""
    share: float | None = None
    tol: float | None = None
    value_tol: float | None = None
    center: bool = True
    scale: bool = False
    is_checked: bool = True
    memory: int | None = None
    named_method: str | None = None

    @staticmethod
    def of(task: Task, check: Check | None, **own: Any) -> "Goal":
        name = registry.describe(task.method)["name"]
        return Goal(
            value_tol=task.given["value_tol"],
            is_checked=check is not None,
            memory=task.memory,
            named_method=None if name == task.default_method else name,
            **own,
        )


class Fit:
    """Each step of EM reads every entry, with m n rank^2 work."""

    curve: Array | None = None
    """The held-out error at each rank from 0, if that chose the rank."""
    gap_error: float | None = None
    miss = ""
    """What the search for a rank, or the fit, fell short of."""
    _inflation: Array | None = None

    def __init__(
        self,
        matrix: Matrix,
        survey: Survey,
        goal: Goal,
        rng: np.random.Generator,
        weights: Array | None = None,
        metric: Metric | None = None,
    ) -> None:
        """The `weights` and the `metric` are those of the rows and columns that have data."""
        if metric is not None and not metric.is_diagonal:
            raise InputError("A mass matrix needs complete data and a rank. Give its row sums.")
        if goal.named_method and survey.gaps:
            raise InputError(f"{goal.named_method!r} cannot fit gaps. Leave out `algorithm`.")
        self.present, self._survey, self._goal, self._rng = survey.present, survey, goal, rng
        data = self.present.part_of(matrix)
        (m, n), self._dtype = data.shape, data.dtype
        self._totals = Totals.of(weights, m)
        weights = np.ones(m) if weights is None else weights / weights.mean()
        origin = np.zeros(n, np.result_type(data.dtype, float))
        entries = Entries(matrix=data, origin=origin, factors=np.ones(n), weights=weights)
        counts, sums = entries.reduced(functools.partial(_weighted_sums, 1))
        self._counts = np.maximum(counts, weights.max() / m)
        entries = attrs.evolve(entries, origin=sums / self._counts if goal.center else origin)
        norms = np.sqrt(entries.reduced(functools.partial(_weighted_sums, 2))[1])
        self._is_constant = are_constant(norms, entries.origin, self._counts)
        freedom = np.maximum(self._counts - weights @ weights / m, self._counts / 2)
        self._scale = np.where(self._is_constant | (not goal.scale), 1, norms / np.sqrt(freedom))
        self._roots = np.ones(n) if metric is None else np.sqrt(metric.diagonal)
        # The loadings' squares are multiplied with each other, and so must be near 1.
        self._unit = linalg.norm(norms * self._roots / self._scale) / math.sqrt(counts.sum()) or 1.0
        self._all = attrs.evolve(entries, factors=self._roots / self._scale / self._unit)
        self._spreads = (norms * self._all.factors) ** 2 / self._counts
        down, across = (rng.integers(MARKS, size=size, dtype=np.uint16) for size in (m, n))
        # Of small data, further tenths are held out in turn.
        count = math.ceil(min(_ENOUGH_HELD / survey.in_cols.sum(), 1) / _HELD_SHARE)
        self._folds = [
            attrs.evolve(self._all, marks=(down + shift, across), held_share=_HELD_SHARE)
            for shift in np.arange(count, dtype=np.uint16) * round(_HELD_SHARE * MARKS)
        ]

    def chosen_rank(self) -> int:
        goal, (m, n) = self._goal, self._all.matrix.shape
        most = min(goal.rank or _MOST_RANK, m, n)
        if goal.rank and not (goal.share or goal.tol):
            return most
        width = min(_FIRST_RANK, most)
        while True:
            fits = self._without_folds(width, _ROUGHLY)
            model, (errors, gains) = fits[0][1], held_out_errors(fits)
            is_gain = (gains > _SIGNIFICANT) & (errors[:-1] > _NEGLIGIBLE)
            is_gain &= errors[1:] < np.minimum.accumulate(errors)[:-1]
            rank = int(np.flatnonzero(is_gain).max(initial=0)) + 1
            is_found = rank <= 0.75 * width  # so that a few more were seen to add nothing
            if goal.share:
                reached = np.cumsum(self._variances(model, width)) >= goal.share * self._total(
                    model
                )
                rank, is_found = int(np.argmax(np.append(reached, True))) + 1, bool(reached.any())
            elif goal.tol and (errors[1:] <= goal.tol).any():
                rank, is_found = int(np.argmax(errors[1:] <= goal.tol)) + 1, True
            if is_found or width == most:
                break
            width = min(2 * width, most)
        if rank >= width and not is_found and width < min(m, n):
            self.miss = f"The search for a rank ended at {width}. Give a higher `rank`."
        self.curve = None if goal.share else errors
        return min(rank, width)

    def finished(self) -> Self:
        """The check's fit lacks the entries that it holds out, and the last steps take them in.

        Where the model is too simple for the data, gaps inflate the variances, about in proportion
        to the odds that an entry is missing. So what the further gaps of the check add to a
        variance shows what the true ones have added (Cook and Stefanski's extrapolation).
        """
        goal, rank, tol = self._goal, self.chosen_rank(), self._goal.value_tol or _SETTLED
        fits = self._without_folds(rank, tol) if goal.is_checked else []
        model = fits[0][1] if fits else self._started(self._all, rank)
        self._model, change = self._settled(self._all, model, tol)
        self._rank = rank
        if fits:
            self.gap_error = float(held_out_errors(fits)[0][-1])
            others = [self._variances(one, rank, 1 - _HELD_SHARE) for _, one in fits]
            rise = np.mean(others, axis=0) / self._variances(self._model, rank)
            missing = self._survey.gaps / math.prod(self._all.matrix.shape)
            self._inflation = (rise - 1) * missing * (1 / _HELD_SHARE - 1)
        if change > tol:
            self.miss = (
                f"After {_MOST_STEPS} steps the variances still change by {change:.1e} in each. "
                "Lower `rank`."
            )
        elif goal.tol and (self.gap_error or 0) > goal.tol:
            self.miss = (
                f"Entries that were held out are predicted to {self.gap_error:.2e} at rank {rank}, "
                f"above tol={goal.tol:g}. Raise `tol`."
            )
        elif goal.share and rank == goal.rank and self._share < goal.share:
            self.miss = shortfall(rank, self._share, goal.share)
        return self

    @property
    def gap_complaint(self) -> str | None:
        """That of a fit whose variances nobody reads."""
        found = self._survey.complaint(self._rank) or self.miss
        if not found and (self.gap_error or 0) > 1:
            remedy = "Lower `rank`" if self._rank > 1 else 'Give more rows, or missing="drop"'
            return f"The fit predicts gaps worse than no component at all does. {remedy}."
        return found or None

    @property
    def complaint(self) -> str | None:
        most = 0 if self._inflation is None else self._inflation.max()
        if (found := self.gap_complaint) or most <= _MOST_INFLATION:
            return found
        return (
            f"With so many gaps, the variances may be up to {most:.0%} too large. Lower `rank`, or "
            "leave out the rows and columns that have the most gaps."
        )

    @property
    def estimate(self) -> ErrorEstimate:
        assert self._inflation is not None
        value_error = float(np.abs(self._inflation).max()) / 2
        return ErrorEstimate(error=math.sqrt(max(1 - self._share, 0)), value_error=value_error)

    @property
    def described(self) -> dict[str, Any]:
        return {
            "method": "em",
            "check": "held-out" if self._goal.is_checked else None,
            "constant_columns": int(np.count_nonzero(self._is_constant)),
            "gaps": self._survey.gaps,
            "gap_error": self.gap_error,
        }

    def fields(self) -> dict[str, Any]:
        """Of the result: estimates for the complete data, in the rows and columns that have any."""
        model, totals = self._model, self._totals
        axes = completed(np.linalg.qr(model.loadings.T)[0].T, self._rank)
        components = axes / self._roots
        axes = axes * linalg.fix_signs(components).conj()[:, None]
        bands = self._all.reduced(functools.partial(_scores, model, axes), self._rank, operator.add)
        unit = 0 if self._is_constant.all() else self._unit**2 * totals.weight / totals.freedom
        return {
            "components": components.astype(self._dtype),
            "scores": (np.concatenate(bands) * self._unit).astype(self._dtype),
            "explained_variance": self._variances(model, self._rank) * unit,
            "total_variance": self._total(model) * unit,
            "mean": self._all.origin + model.offset / self._all.factors,
            "scale": self._scale,
            "totals": totals,
            "curve": self.curve,
        }

    def approximation(self) -> LowRank:
        """With 0 in the rows and columns that are wholly missing."""
        found, (rows, cols) = self.fields(), attrs.astuple(self.present)
        factors = spread(found["scores"], rows, 0), spread(found["components"], cols, 1)
        if not (rows.all() and cols.all()):
            self.miss = "Some rows or columns are wholly missing, and are 0. Leave them out."
        return LowRank(*map(np.nan_to_num, factors)).truncate(rank=self._rank)

    @property
    def _share(self) -> float:
        return float(self._variances(self._model, self._rank).sum() / self._total(self._model))

    def _without_folds(self, rank: int, tol: float) -> list[tuple[Entries, Model]]:
        return [(x, self._settled(x, self._started(x, rank), tol)[0]) for x in self._folds]

    def _started(self, entries: Entries, rank: int) -> Model:
        n = len(self._roots)
        if n < 2:
            raise InputError("One column has no others to predict it from. Give more.")
        if (size := _COPIES * 8 * n * (rank + 1) ** 2) > (self._goal.memory or memory_limit()):
            raise InputError(
                f"With gaps, rank {rank} needs {size / 2**20:,.0f} MiB. Lower `rank`, or raise "
                "`memory`."
            )
        rank = min(rank, n - 1)  # the noise stands for the last
        return started(entries, self._counts, self._spreads, rank, self._rng)

    def _settled(self, entries: Entries, model: Model, tol: float) -> tuple[Model, float]:
        counts = self._survey.in_cols[self.present.cols]
        is_scarce = (counts < 2 * len(model.loadings) + 2) & (counts < len(entries.weights))
        for step in range(_MOST_STEPS):
            before = np.append(model.variances, model.noise)
            model = stepped(entries, model, is_scarce, center=self._goal.center)
            moved = np.abs(np.append(model.variances, model.noise) - before)
            change = float((moved / (before + _NEGLIGIBLE**2 / tol * before[0])).max())
            hooks.notify(hooks.Progress(stage=f"fitting gaps, step {step + 1}", error=change))
            if change <= tol:
                break
        return model, change

    def _variances(self, model: Model, rank: int, used: float = 1.0) -> Array:
        """Of a model that has `used` this share of the entries.

        Its loadings take up more noise than those of complete data would, since their columns have
        fewer rows, and more still where they lie in columns whose noise is above the average.
        """
        weights, squares = self._all.weights, np.abs(model.loadings) ** 2
        odds, signal = len(weights) / (used * self._counts) - 1, squares.sum(axis=1)
        excess = model.noise * odds.sum() * (weights @ weights) / len(weights) ** 2
        excess += squares @ (odds * model.unevenness) / np.where(signal > 0, signal, 1)
        kept = np.minimum.accumulate(np.maximum(signal - excess, 0))
        return np.asarray(np.append(kept, np.zeros(rank - len(kept))) + model.noise)

    def _total(self, model: Model) -> float:
        return float((model.variances - model.noise).sum() + len(self._roots) * model.noise)


def _weighted_sums(power: int, band: Band) -> list[Array]:
    terms = band.x if power == 1 else np.abs(band.x) ** 2
    return [band.weights @ band.mask, band.weights @ terms]


def _scores(model: Model, axes: Array, band: Band) -> list[Array]:
    return [(model.completed(band.x, band.mask) - model.offset) @ axes.conj().T]
