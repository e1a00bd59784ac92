import numpy as np
import pytest

import sublinalg as sla

from support import (
    DTYPES,
    FORMS,
    HILBERT_VALUES,
    as_function,
    best_errors,
    best_rank,
    hilbert,
    relative_error,
    with_spectrum,
)


def run(source, **arguments):
    return sla.approximate(source, algorithm="truncated-svd", rng=0, **arguments)


@pytest.mark.parametrize("dtype", DTYPES)
def test_optimal_by_rank_tol_or_both(dtype):
    dense = with_spectrum((60, 45), 0.7 ** np.arange(45), dtype)
    result = run(dense, rank=7)
    assert (result.rank, result.dtype) == (7, dtype)
    assert relative_error(dense, result) == pytest.approx(best_errors(dense)[7], rel=1e-4)
    assert run(dense, tol=1e-3).rank == run(dense, tol=1e-3, rank=40).rank == best_rank(dense, 1e-3)
    with pytest.warns(sla.AccuracyWarning, match="rank cap"):
        assert run(dense, tol=1e-3, rank=5).rank == 5


@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_its_transpose(form):
    for dense in (hilbert(), hilbert().T):
        assert run(FORMS[form](dense), rank=5).svd()[1] == pytest.approx(HILBERT_VALUES)


ROW = np.array([[2, 3, 6, 0, 0]])
RAMP = np.maximum(np.arange(400) - 199, 0)
WAVES = np.subtract.outer(np.arange(64) / 64, np.arange(48) / 48)


@pytest.mark.parametrize(
    ("dense", "values"),
    [
        (ROW, [7]),
        (ROW.T, [7]),
        (np.outer(np.arange(1, 41), np.arange(1, 31)).astype("int16"), [14468.368947]),
        (np.outer(RAMP, RAMP), [2686700]),
        (np.zeros((30, 20)), []),
        (sum((4 - p) * np.exp(2j * np.pi * p * WAVES) for p in (1, 2, 3)) / 3072**0.5, [3, 2, 1]),
    ],
)
def test_known_singular_values(dense, values):
    for result in (run(dense), run(dense, rank=min(*dense.shape, 5))):
        assert result.svd()[1] == pytest.approx(values)
        assert result.dtype == np.result_type(dense, "float64")
        assert result.report.error < 1e-14


def test_single_precision():
    dense = hilbert().astype("float32")
    assert run(dense, tol=1e-4).report.converged
    with pytest.warns(sla.AccuracyWarning, match="rounding level"):
        assert run(dense, tol=1e-12).report.converged is False


@pytest.mark.parametrize("form", [np.asarray, as_function])
def test_nan_is_named(form):
    dense = hilbert()
    dense[17, 4] = np.nan
    with pytest.raises(sla.InputError, match=r"\(17, 4\)"):
        run(form(dense), rank=3)


def test_refuses_unread_what_exceeds_the_budget_and_the_remedy_works():
    matrix = sla.as_matrix(hilbert())
    with pytest.raises(sla.InputError, match="Raise `memory` 4 times"):
        run(matrix, rank=3, memory=600_000)
    assert matrix.entries_read == 0
    assert run(matrix, rank=3, memory=2_400_000, check=None).report.entries_read == 300 * 200
