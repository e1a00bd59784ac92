"""Variances, determinants and gradients of `hierarchical`, against dense Cholesky."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from sklearn.gaussian_process.kernels import RBF

import sublinalg as sla
from sublinalg_kernels import kernel_matrix


def logdet(K):
    return 2 * np.log(scipy.linalg.cholesky(K).diagonal()).sum()


def test_a_distant_entry_counts_in_the_determinant():
    def block(i, j):
        i = i[:, None]
        pair = ((i == 1234) & (j == 3700)) | ((i == 3700) & (j == 1234))
        return np.exp(-np.abs(i - j) / 10) + (i == j) + pair

    H = sla.hierarchical(sla.Matrix.from_function(block, (4200, 4200)), rng=0)
    assert H.slogdet()[1] == pytest.approx(1489.301972, abs=1e-5)


def test_a_few_points_in_later_periods_count_too():
    g = np.random.default_rng(0)
    t = np.append(g.uniform(0, 1, 4200), g.uniform(1, 5, 3))
    K = kernel_matrix(
        t, kernel=lambda r: np.exp(-2 * np.sin(np.pi * r) ** 2 / 0.002**2), nugget=0.01
    )
    assert sla.hierarchical(K, rng=0).slogdet()[1] == pytest.approx(-8066.478013, abs=1e-4)


@pytest.mark.parametrize("stored", [False, True])
def test_one_huge_noise_does_not_set_the_scale(stored):
    x, noise = np.linspace(0, 10, 1500), np.where(np.arange(1500) == 700, 1e10, 0.01)
    K = kernel_matrix(x, nugget=noise)
    H = sla.hierarchical(K.to_dense() if stored else K, rng=0)
    assert H.slogdet()[1] == pytest.approx(-6765.377564, abs=1e-5)
    assert H.solve(np.sin(x)) == pytest.approx(np.linalg.solve(K.to_dense(), np.sin(x)), abs=1e-6)


def test_a_tiny_variance_is_right():
    x = np.linspace(0, 10, 2000)
    k, H = np.exp(-((x - 5.0025) ** 2) / 2), sla.hierarchical(kernel_matrix(x, nugget=1e-8), rng=0)
    assert 1 - k @ H.solve(k) == pytest.approx(1.1243e-10, rel=1e-3)


def test_a_crude_tolerance_warns_where_it_is_read_and_the_estimates_cover_the_errors():
    x = np.linspace(0, 10, 2000)
    K = kernel_matrix(x, nugget=1e-8)
    H = sla.hierarchical(K, tol=1e-11, rng=0)
    assert abs(H.slogdet()[1] - logdet(K.to_dense())) < H.logdet_error
    b = np.random.default_rng(0).standard_normal(2000)
    with pytest.warns(sla.AccuracyWarning, match="solution"):
        found = H.solve(b)
    exact = np.linalg.solve(K.to_dense(), b)
    assert np.linalg.norm(found - exact) < H.solve_error * np.linalg.norm(exact)
    with pytest.warns(sla.AccuracyWarning, match="determinant"):
        H.shift(-7e-9).slogdet()


def test_differences_of_the_likelihood_give_its_gradient(co2):
    t, y = co2[0], co2[1] - co2[1].mean()

    def loss(a, length, s):
        K = 66**2 * kernel_matrix(t, length_scale=67)
        K += (
            2.4**2
            * kernel_matrix(t, length_scale=90)
            * kernel_matrix(t, None, "gaussian", 1.3, period=1)
        )
        H = sla.hierarchical(
            K + kernel_matrix(t, None, "gaussian", length, s**2, variance=a**2), rng=0
        )
        return (y @ H.solve(y) + H.slogdet()[1]) / 2

    at, steps = np.array([0.5, 0.3, 0.3]), np.exp(1e-5 * np.eye(3))
    slopes = [(loss(*at * step) - loss(*at / step)) / 2e-5 for step in steps]
    assert slopes == pytest.approx([6.5, 42.9, -565], abs=0.3)


def test_a_kernel_whose_ranks_will_be_large_is_read_once_and_kept_dense():
    K = kernel_matrix(np.random.default_rng(0).random((2500, 5)), length_scale=0.3, nugget=0.01)
    H = sla.hierarchical(K, check=None, rng=0)
    assert (H.report.method, H.ranks) == ("dense", [])
    assert H.report.entries_read < 1.1 * 2500**2
    assert H.slogdet()[1] == pytest.approx(logdet(K.to_dense()), abs=1e-8)


@pytest.mark.parametrize("n", [512, 1000])
def test_the_ranks_of_a_small_kernel_are_foreseen_too(n):
    x = np.random.default_rng(0).random((n, 3))
    line, cube = (kernel_matrix(one, length_scale=0.2, nugget=0.01) for one in (x[:, 0], x))
    for K, method in ((line, "hss"), (cube, "dense")):
        H = sla.hierarchical(K, rng=0)
        assert H.report.method == method
        assert H.slogdet()[1] == pytest.approx(logdet(K.to_dense()), abs=1e-6)


def test_points_are_ordered_by_the_lengths_of_a_kernel_object():
    x = np.random.default_rng(0).random((4200, 2)) * [1e4, 10]
    H = sla.hierarchical(kernel_matrix(x, kernel=RBF([1e4, 0.02]), nugget=0.01), rng=0)
    assert 0 < max(map(max, H.ranks)) < 350


def test_the_budget_bounds_the_peak():
    t = np.random.default_rng(0).uniform(0, 30, 10_000)  # the dense matrix would take 800 MB
    K = kernel_matrix(t, kernel=lambda r: 1 / (1 + ((r - np.rint(r)) / 0.005) ** 2), nugget=0.01)
    sla.hierarchical(kernel_matrix(t[:9000], nugget=0.01), rng=0)  # the imports are not its own
    tracemalloc.start()
    try:
        with pytest.warns(sla.AccuracyWarning, match="multipole"):
            sla.hierarchical(K, memory="50MB", rng=0)
        assert tracemalloc.get_traced_memory()[1] < 65e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("n", "dimension"), [(40, 1), (300, 1), (1100, 6)])
def test_shifts_multiples_and_samples(n, dimension):
    g = np.random.default_rng(0)
    K = kernel_matrix(g.random((n, dimension)), length_scale=0.3, nugget=0.1)
    noise = g.random(n) * np.where(np.arange(n) == 3, 1e9, 1)
    H = (3 * sla.hierarchical(K, rng=0) / 2).shift(noise)
    C = 1.5 * K.to_dense() + np.diag(noise)
    assert H.slogdet()[1] == pytest.approx(logdet(C), abs=1e-6)
    white = scipy.linalg.solve_triangular(np.linalg.cholesky(C), H.sample(4000, 1).T, lower=True)
    assert np.abs(white @ white.T / 4000 - np.eye(n)).max() < 0.11
    with pytest.raises(sla.InputError, match="positive definite"):
        (-H).sample(1)
    with pytest.raises(sla.InputError, match="one for each"):
        H.shift(noise[1:])
