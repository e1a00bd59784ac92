"""Least squares where scale, rank and rounding meet, and reports that must not claim too much."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg.regression import Fit

from support import gaussian

precise = pytest.mark.parametrize("solver", ["direct", "sketch-and-precondition"])


def residual(a, b, x):
    return np.linalg.norm(a.astype(float) @ x - b)


@precise
@pytest.mark.parametrize("scale", [1e-8, 1e-30, 1e30])
def test_repeated_columns_of_different_scales_share_equally(solver, scale):
    a, b = gaussian((1200, 4)), gaussian(1200, seed=1)
    columns, scales = [0, 1, 2, 3, 0, 1, 1], np.array([1, scale, 1, 1, 1, scale, scale])
    expected = (np.linalg.lstsq(a, b)[0] / np.bincount(columns))[columns] / scales
    found = sla.lstsq(a[:, columns] * scales, b, solver=solver, rng=0)
    assert_allclose(found.x, expected, rtol=1e-10)


@precise
@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_empty_columns_get_zero_at_any_scale(solver, scale):
    a, b = gaussian((1200, 3)) @ gaussian((3, 9), seed=1), gaussian(1200, seed=2)
    a[:, ::3] = 0
    found = sla.lstsq(a * scale, b * scale, solver=solver, rng=0)
    assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=1e-13)
    assert not found.x[::3].any()


@pytest.mark.parametrize("shape", [(40, 30), (30, 40)])
def test_the_fit_is_not_given_up_for_a_shorter_x(shape):
    a = gaussian((shape[0], 3), "float32") @ gaussian((3, shape[1]), "float32", seed=1)
    a[:, -1] = gaussian(shape[0], seed=2)
    a[:, 0] += a[:, -1]
    b = a[:, -1].copy()
    a[:, -1] *= 1e-7
    assert residual(a, b, sla.lstsq(a, b).x) < 1e-4 * np.linalg.norm(b)


@precise
@pytest.mark.parametrize("shape", [(1200, 6), (6, 30)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("ridge", [1e-10, 1e-16, 1e-24])
def test_a_tiny_ridge_gives_the_shortest_solution(solver, shape, dtype, ridge):
    a, b = gaussian((shape[0], 3)) @ gaussian((3, shape[1]), seed=1), gaussian(shape[0], seed=2)
    found = sla.lstsq(a.astype(dtype), b.astype(dtype), ridge=ridge, solver=solver, rng=0)
    assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=max(np.finfo(dtype).eps * 10, 1e-10))
    assert found.report.converged


def test_a_long_wide_matrix_in_single_precision_keeps_its_rank():
    a = (gaussian((10, 20_000)) * np.logspace(0, -3, 10)[:, None]).astype("float32")
    b = gaussian(10, "float32", seed=1)
    found, expected = sla.lstsq(a, b), np.linalg.lstsq(a, b)[0]
    assert_allclose(found.x, expected, atol=1e-6 * np.abs(expected).max())
    assert (found.report.rank, found.report.converged) == (10, True)


def test_badly_scaled_columns_of_a_wide_matrix_lose_nothing():
    a, b = gaussian((5, 8)) * np.repeat([1e-20, 1], [5, 3]), gaussian(5, seed=1)
    found = sla.lstsq(a, b)
    assert residual(a, b, found.x) < 1e-13
    assert (found.report.rank, found.report.converged) == (5, True)


def test_the_check_does_not_share_the_blind_spots_of_a_thin_sketch():
    a = np.eye(4000, 100)
    b = 100 * a @ gaussian(100) + gaussian(4000, seed=1)
    solver = {"name": "sketch-and-precondition", "nonzeros": 1, "oversampling": 2}
    with pytest.warns(sla.AccuracyWarning):
        found = sla.lstsq(a, b, tol=0.1, solver=solver, rng=0)
    truth = residual(a, b, found.x) / np.linalg.norm(b[100:]) - 1
    assert found.report.error == pytest.approx(truth, rel=0.01)


def test_single_precision_forgives_only_its_own_rounding():
    a = gaussian((2000, 20), "float32")
    b = (a @ gaussian(20, seed=1) + 3e-6 * gaussian(2000, seed=2)).astype("float32")
    with pytest.warns(sla.AccuracyWarning):
        found = sla.lstsq(a, b, tol=0.1, solver={"name": "sketch-and-solve", "rows": 25}, rng=0)
    assert residual(a, b, found.x) > 1.5 * residual(a, b, np.linalg.lstsq(a, b)[0])


def test_a_small_backward_error_does_not_excuse_a_large_residual():
    a, b = gaussian((200, 2), "float32"), gaussian(200, "float32", seed=1)
    a[:, 1] = a[:, 0] + 1e-5 * a[:, 1]

    class Astray:
        def solve(self, problem, rng):
            return Fit(x=np.array([[1e5], [-1e5]], "float32"), rank=2)

    with pytest.warns(sla.AccuracyWarning, match="above the least"):
        report = sla.lstsq(a, b, solver=Astray()).report
    assert report.backward_error < 100 * np.finfo("float32").eps


def test_the_sampled_check_finds_a_missed_category_in_any_units():
    a = gaussian((400_000, 8))
    a[:, 3] = 1e-12 * (np.arange(400_000) % 250 == 0)
    b = 1e14 * a[:, 3] + gaussian(400_000, seed=1)
    for seed in range(10):
        assert sla.lstsq(a, b, tol=0.1, check="sampled", rng=seed).report.rank == 8


@pytest.mark.parametrize("check", ["full", "sampled"])
def test_a_tolerance_below_rounding_means_every_row(check):
    a, b = gaussian((20_000, 30)), gaussian(20_000, seed=1)
    found = sla.lstsq(a, b, tol=1e-300, check=check, rng=0)
    assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=1e-15)


def test_an_operator_as_b_is_a_matrix_and_not_a_function_of_rows():
    a = gaussian((40, 3))
    assert_allclose(sla.lstsq(a, aslinearoperator(a)).x, np.eye(3), atol=1e-14)


@pytest.mark.parametrize("multiplier", ["srft", "inverse-bidiagonal", "gaussian"])
def test_a_sketch_of_single_precision_data_adds_no_rank(multiplier):
    a = np.outer(1 + gaussian(3000), [1, 0.3]).astype("float32")
    solver = {"name": "sketch-and-solve", "multiplier": multiplier}
    for seed in range(10):
        assert sla.lstsq(a, a[:, 0], solver=solver, check=None, rng=seed).report.rank == 1


@pytest.mark.parametrize("solver", ["direct", "sketch-and-precondition"])
@pytest.mark.parametrize("categories", [2, 7, 20])
def test_long_sums_of_equal_terms_add_no_rank(solver, categories):
    category = np.arange(100_000) % categories
    A = np.column_stack([np.full(len(category), 0.1), np.eye(categories)[category]])
    S = sla.lstsq(A, category, solver=solver, rng=0)
    assert S.report.rank == categories
    assert np.allclose(S.x, np.linalg.lstsq(A[:categories], category[:categories])[0])


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_sorted_categories_leave_no_false_backward_error(container, unit):
    rank = np.arange(400_000)
    A = unit * np.column_stack([np.full(len(rank), 0.1), rank >= 200_000])
    S = sla.lstsq(container(A), np.column_stack([rank < 120_000, rank < 30_000]), rng=0)
    assert S.report.converged
    assert np.allclose(unit * S.x, [[6, 1.5], [-0.6, -0.15]], rtol=1e-13, atol=0)
