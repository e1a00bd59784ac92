"""The columns' means and spreads, where entries are the cost."""

import math

import numpy as np

from sublinalg import Matrix, linalg, memory_limit
from sublinalg.protocols import Array
from sublinalg_columns import Moments, moments_of
from sublinalg_pairwise.models import Model, Stage, stages
from sublinalg_pca._spreads import Spreads

_ENOUGH = 0.009  # just under the error of the moments, and of a value, at which `pca` warns
_BYTES_PER_ENTRY = 48  # of a row and a column: the entries, their basis, and a model or two


def costly_spreads(matrix: Matrix, rank: int, *, each: bool, rng: np.random.Generator) -> Spreads:
    """Those of a model that gives the leading `rank` values too, so that no more need be read."""
    most, spreads = memory_limit() // (_BYTES_PER_ENTRY * sum(matrix.shape)), None
    for stage in stages(matrix, rank + 1, most, rng):
        if stage is None:
            return Spreads.of(moments_of(matrix))
        spreads, value_error = _of_stage(stage, rank, each)
        if max(spreads.error, value_error) <= _ENOUGH and matrix.ledger.account.budget == math.inf:
            break
    assert spreads is not None
    return spreads


def _moments(model: Model, rank: int) -> tuple[Array, Array, Array]:
    """The means, the centred columns' lengths and the leading singular values."""
    level = model.basis.mean(axis=0)
    small = linalg.multiply(linalg.tall_qr(model.basis - level)[1], model.coefficients)
    values = np.pad(linalg.singular_values(small), (0, rank))[:rank]
    return level @ model.coefficients, linalg.column_norms(small), values


def _of_stage(stage: Stage, rank: int, each: bool) -> tuple[Spreads, float]:
    held_out, (m, n) = stage.held_out, stage.held_out.shape
    mean, lengths, values = _moments(stage.model, rank)
    missed = held_out.missed(*stage.model[:2])
    size, total = held_out.norm(missed), linalg.norm(lengths) or 1.0
    # What the model leaves is shared evenly among the columns, and may point along them.
    centred = (held_out.entries - missed - mean[held_out.cols]) / total
    along = 2 * np.vdot(centred, held_out.weights * missed).real / total
    norms = np.hypot(lengths * math.sqrt(max(1 + along, 0)), size / math.sqrt(n))
    scales = norms if each else np.full(n, linalg.norm(norms) / math.sqrt(n))
    scales = np.where(scales > 0, scales, 1) * math.sqrt(n)

    def distance(model: Model) -> Array:
        other, other_lengths, other_values = _moments(model, rank)
        spread = (
            (other_lengths - lengths) if each else (linalg.norm(other_lengths) / total - 1) * norms
        )
        moved = linalg.norm(np.hypot(math.sqrt(m) * np.abs(other - mean), spread) / scales)
        return np.append(np.abs(other_values - values), moved)

    if stage.refit is None:
        bound = held_out.margin * max(size, stage.least_error * held_out.norm(held_out.entries))
        errors = np.append(np.full(rank, bound), bound / scales.min())
    else:
        errors = stage.jackknife(distance)
    rounding = linalg.Rounding.STALLED * float(np.finfo(mean.dtype).eps) * total
    value_error = (errors[:-1] / np.maximum(values, rounding))[errors[:-1] > rounding]
    mean = mean.astype(np.result_type(mean, float))
    moments = Moments(m, mean, norms, np.zeros_like(mean))
    return Spreads.of(moments, float(errors[-1])), float(value_error.max(initial=0))
