"""CUR by leverage scores, after Drineas, Mahoney and Muthukrishnan."""

import attrs
import numpy as np

from sublinalg import CUR, InputError, Matrix, options, registry
from sublinalg.protocols import Array, Goal, LRAAlgorithm, Sampler
from sublinalg_skeleton._choice import Choice, counts_within_budget, skeleton, top_directions


def _by_scores(
    matrix: Matrix,
    goal: Goal,
    vectors: Array,
    rank: int,
    *,
    sampler: Sampler,
    expansion: int,
    rng: np.random.Generator,
) -> CUR:
    """Columns by the scores of `vectors`, then rows by the scores of those columns."""
    row_count, col_count = counts_within_budget(max(expansion * rank, 1), matrix, goal)
    if vectors.shape[1] == 0:
        vectors = np.ones((matrix.shape[1], 1))
    cols = Choice.chosen(sampler, vectors, col_count, rng)
    c = matrix.block(slice(None), cols.indices)
    rows = Choice.chosen(sampler, top_directions(c, cols, max(rank, 1), rng), row_count, rng)
    return skeleton(matrix, rows, cols, rank, c)


def _default_source(algorithm: "LeverageCUR") -> str | None:
    return "subspace-iteration" if algorithm.scores == "exact" else None


@attrs.frozen(kw_only=True)
class LeverageCUR:
    """CUR from columns and rows that are sampled by their leverage scores.

    The `sampler` draws and rescales `expansion` rank columns. Their `scores` are "uniform", or
    "exact": those of the top right singular vectors, which the algorithm `svd` computes. As many
    rows are then drawn by the scores of these columns. The nucleus is the pseudo-inverse of the
    rescaled intersection, cut to `rank`.

    Reads at most expansion rank (m + n) entries, and for exact scores every entry several times. It
    needs a `rank`. Uniform scores miss columns that stand alone. See Drineas et al. (2008).
    """

    scores: str = attrs.field(default="exact", validator=options.choice(("exact", "uniform")))
    sampler: Sampler = registry.samplers.field("leverage-exactly")
    expansion: int = attrs.field(default=4, validator=options.integer(1))
    svd: LRAAlgorithm | None = registry.algorithms.field(
        attrs.Factory(_default_source, takes_self=True)
    )

    def __attrs_post_init__(self) -> None:
        if (self.svd is None) != (self.scores == "uniform"):
            raise InputError("svd computes exact scores, and only those. Leave it out.")

    @property
    def sublinear(self) -> bool:
        return self.svd is None or bool(getattr(self.svd, "sublinear", False))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        rank = goal.fixed_rank("leverage-cur")
        vectors: Array = np.zeros((matrix.shape[1], 0))
        if self.svd is not None:
            top = self.svd.approximate(matrix, attrs.evolve(goal, tol=None, check=None), rng)
            vectors = top.svd(copy=False)[2][:rank].T
        return _by_scores(
            matrix, goal, vectors, rank, sampler=self.sampler, expansion=self.expansion, rng=rng
        )


@attrs.frozen(kw_only=True)
class Refine:
    """Improve a crude approximation by sampling with its leverage scores.

    The scores of the `inner` algorithm's result stand in for the matrix's own in `leverage-cur`,
    with the same `sampler` and `expansion`. Each of the `steps` takes its scores from the last.
    The rank is the goal's, or else the crude result's.

    Reads what `inner` reads, and at most steps expansion rank (m + n) entries more. The result is
    typically within twice the optimum, so it worsens an approximation that is better than that, and
    it cannot find a direction that the crude one has no trace of. See Pan et al., Section 7.2.
    """

    inner: LRAAlgorithm = registry.algorithms.field("primitive")
    sampler: Sampler = registry.samplers.field("leverage-exactly")
    expansion: int = attrs.field(default=4, validator=options.integer(1))
    steps: int = attrs.field(default=1, validator=options.integer(1))

    @property
    def sublinear(self) -> bool:
        return bool(getattr(self.inner, "sublinear", False))

    def approximate(self, matrix: Matrix, goal: Goal, rng: np.random.Generator) -> CUR:
        crude = self.inner.approximate(matrix, attrs.evolve(goal, check=None), rng)
        rank = crude.rank if goal.rank is None else goal.rank
        for _ in range(self.steps):
            vectors = crude.svd(copy=False)[2][:rank].T
            crude = result = _by_scores(
                matrix, goal, vectors, rank, sampler=self.sampler, expansion=self.expansion, rng=rng
            )
        return result
