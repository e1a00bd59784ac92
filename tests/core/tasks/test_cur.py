import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

from support import (
    DTYPES,
    FORMS,
    INTEGRAL_AND_KERNEL,
    best_errors,
    best_rank,
    hilbert,
    relative_error,
    with_spectrum,
)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_factors_are_columns_and_rows(form, dtype):
    dense = with_spectrum((240, 180), 0.5 ** np.arange(40), dtype)
    result = sla.cur(form(dense), rank=8, rng=0)
    assert isinstance(result, sla.LowRank)
    assert result.rank == len(set(result.rows)) == len(set(result.cols)) == 8
    assert result.dtype == result.C.dtype == result.U.dtype == dtype
    assert_array_equal(result.C, dense[:, result.cols])
    assert_array_equal(result.R, dense[result.rows])
    assert_allclose(result.C @ result.U @ result.R, result.to_dense(), atol=1e-5)
    assert relative_error(dense, result) <= 5 * best_errors(dense)[8]


@pytest.mark.parametrize("name", INTEGRAL_AND_KERNEL)
@pytest.mark.parametrize("check", ["sampled", "full", None])
def test_tolerances_far_below_the_square_root_of_eps(name, check):
    lazy = sla.registry.inputs.create(name, n=500).generate(rng=0)
    dense = lazy.to_dense()
    for tol in (1e-3, 1e-8, 1e-12):
        result = sla.cur(lazy, tol=tol, check=check, rng=0)
        assert relative_error(dense, result) <= tol
        assert result.rank <= 1.4 * best_rank(dense, tol) + 3


def test_the_nucleus_is_the_best_for_its_columns_and_rows():
    dense = hilbert()
    result = sla.cur(dense, rank=4, rng=0)
    best = np.linalg.pinv(result.C) @ dense @ np.linalg.pinv(result.R)
    assert_allclose(result.U, best, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_matrix_on_which_lu_pivots_grow(dtype):
    i, j = np.ogrid[:200, :200]
    dense = ((np.eye(200) - 0.3 * (j > i)) * 0.8**i).astype(dtype)
    assert relative_error(dense, sla.cur(dense, rank=116, rng=0)) <= 20 * best_errors(dense)[116]
    for seed in range(10):
        assert relative_error(dense, sla.cur(dense, tol=1e-10, rng=seed)) <= 1e-10


def test_slow_decay():
    pixels = skimage.data.coins()
    assert relative_error(pixels, sla.cur(pixels, tol=0.1, rng=0)) <= 0.1
    assert relative_error(pixels, sla.cur(pixels, rank=30, rng=0)) <= 2 * best_errors(pixels)[30]


def test_repeated_and_zero_columns_are_not_chosen():
    dense = np.hstack([np.zeros((300, 100)), np.tile(hilbert(300, 4), 30)])
    result = sla.cur(dense, rank=10, rng=0)
    assert sorted((result.cols - 100) % 4) == [0, 1, 2, 3]
    assert relative_error(dense, result) < 1e-13


@pytest.mark.parametrize("algorithm", ["adaptive-cross", "subspace-iteration"])
def test_the_result_of_any_algorithm_is_converted_and_checked(algorithm):
    result = sla.cur(hilbert(), tol=1e-7, algorithm=algorithm, rng=0)
    assert_array_equal(result.C, hilbert()[:, result.cols])
    assert result.report.algorithm["name"] == algorithm
    error = relative_error(hilbert(), result)
    assert error <= 1e-7
    assert error / 3 < result.report.error < 3 * error


def test_a_rank_cap_warns_once():
    with pytest.warns(sla.AccuracyWarning, match="rank cap") as caught:
        result = sla.cur(hilbert(), rank=3, tol=1e-9, rng=0)
    assert (len(caught), result.rank, result.report.converged) == (1, 3, False)


def test_indices_must_match_the_factors():
    one = np.ones((1, 1))
    with pytest.raises(sla.InputError, match="one index for each"):
        sla.CUR(rows=[0, 1], cols=[0], C=np.ones((3, 1)), nucleus=(one, one), R=np.ones((1, 3)))
