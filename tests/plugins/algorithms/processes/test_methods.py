"""Each method's likelihood, gradient and predictions, against scikit-learn's dense ones."""

import pickle

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k

import sublinalg as sla
from sublinalg_processes import _auto, _iterative
from sublinalg_sklearn import GaussianProcess


def data(n, dimension, targets=()):
    g = np.random.default_rng(0)
    x = g.random((n, dimension))
    return x, (np.sin(7 * x.sum(axis=1)) + 0.1 * g.standard_normal((*targets, n))).T


@pytest.mark.parametrize(
    ("method", "n", "dimension", "kernel", "accuracy"),
    [
        ("dense", 660, 4, 2 * k.RBF([1, 2, 3, 0.5]), 1e-7),
        ("dense", 100, 2, k.Matern(0.3, nu=0.8), 1e-7),
        ("hss", 700, 1, 2 * k.Matern(0.1), 1e-5),
        (
            "state-space",
            200,
            1,
            2 * k.Matern(0.1, nu=2.5) + 0.3 * (k.Matern(0.2, nu=0.5) + k.Matern()) + 1,
            1e-7,
        ),
        ("low-rank", 300, 1, 2 * k.RBF(0.1), 1e-5),
        ("low-rank", 300, 2, k.RBF(0.5) + k.DotProduct(), 1e-5),
        ("iterative", 600, 2, 2 * k.Matern(0.2), 0.05),
        ("iterative", 700, 3, k.RBF([0.2, 0.4, 1]), 0.05),
    ],
    ids=str,
)
def test_a_method_agrees_with_scikit_learn(method, n, dimension, kernel, accuracy):
    x, y = data(n, dimension, (2,))
    x[5] = x[9]
    noise = np.random.default_rng(1).uniform(0.005, 0.02, len(x))
    given = {"kernel": kernel + k.WhiteKernel(0.003), "alpha": noise, "optimizer": None}
    ours = GaussianProcess(**given, method=method).fit(x, y)
    theirs = GaussianProcessRegressor(**given).fit(x, y)
    value, slopes = ours.log_marginal_likelihood(ours.kernel_.theta, eval_gradient=True)
    exact, exact_slopes = theirs.log_marginal_likelihood(ours.kernel_.theta, eval_gradient=True)
    assert ours.method_ == method
    assert abs(value - exact) <= max(ours.likelihood_error_, 1e-8) <= 10 * accuracy
    assert slopes == pytest.approx(exact_slopes, abs=10 * accuracy, rel=1e-5)
    new, ours = (
        np.random.default_rng(2).uniform(-0.1, 1.1, (50, dimension)),
        pickle.loads(pickle.dumps(ours)),
    )
    for found, true in zip(ours.predict(new, True), theirs.predict(new, True), strict=True):
        assert found == pytest.approx(true, rel=5e-3 if method == "iterative" else 1e-6, abs=1e-5)
    assert ours.predict(new[:5], return_cov=True)[1] == pytest.approx(
        theirs.predict(new[:5], return_cov=True)[1], abs=1e-7
    )


@pytest.mark.parametrize(
    ("dimension", "kernel", "method"),
    [
        (1, k.RBF(0.02), "low-rank"),
        (1, k.Matern(0.1), "state-space"),
        (1, k.Matern(0.1) * k.RBF(), "hss"),
        (2, k.RBF(0.5), "low-rank"),
        (2, k.Matern(0.1), "dense"),
        (6, k.RBF(0.5), "dense"),
    ],
)
def test_auto_chooses_by_what_it_sees(dimension, kernel, method, monkeypatch):
    monkeypatch.setattr(_auto, "_ALWAYS_DENSE", 1000)
    x, y = data(1400, dimension)
    found, exact = (
        GaussianProcess(kernel, alpha=0.01, optimizer=None, method=name).fit(x, y)
        for name in ("auto", "dense")
    )
    assert found.method_ == method
    assert found.log_marginal_likelihood_value_ == pytest.approx(
        exact.log_marginal_likelihood_value_, abs=1e-5
    )


def test_low_rank_finds_a_few_points_that_lie_apart():
    x, y = data(9000, 1)
    x[[17, 5000, 8900], 0] = 3, 5, 7
    found, other = (
        GaussianProcess(k.RBF(0.01), alpha=0.01, optimizer=None, method=name).fit(x, y)
        for name in ("low-rank", "hss")
    )
    assert found.log_marginal_likelihood_value_ == pytest.approx(
        other.log_marginal_likelihood_value_, abs=1e-5
    )
    assert found.alpha_ == pytest.approx(other.alpha_, abs=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_multipole_products_leave_a_small_true_residual(dimension, monkeypatch):
    monkeypatch.setitem(_iterative._FEWEST_FOR_MULTIPOLE, dimension, 0)
    (x, y), kernel = data(2600, dimension), k.Matern(0.2)
    x[:650] *= 0.01  # a tight cluster
    found = GaussianProcess(kernel, alpha=0.01, optimizer=None, memory="50MB").fit(x, y)
    exact = GaussianProcess(kernel, alpha=0.01, optimizer=None).fit(x, y)
    assert (found.method_, exact.method_) == ("iterative", "dense")
    residual = kernel(x) @ found.alpha_ + 0.01 * found.alpha_ - y
    assert np.linalg.norm(residual) < 1e-6 * np.linalg.norm(y)
    error = abs(found.log_marginal_likelihood_value_ - exact.log_marginal_likelihood_value_)
    assert error < found.likelihood_error_ < 0.5


def test_the_stated_error_covers_a_weak_preconditioners():
    (x, y), given = data(300, 3), {"kernel": k.Matern(0.3), "alpha": 0.01, "optimizer": None}
    exact = GaussianProcess(**given).fit(x, y).log_marginal_likelihood_value_
    method = {"name": "iterative", "neighbours": 4, "probes": 4}
    with pytest.warns(sla.AccuracyWarning, match="off"):
        fits = [GaussianProcess(**given, method=method, random_state=s).fit(x, y) for s in range(6)]
    shares = [abs(f.log_marginal_likelihood_value_ - exact) / f.likelihood_error_ for f in fits]
    assert 0.1 < np.mean(shares) < 0.8


def test_a_solve_that_is_cut_short_warns():
    method = {"name": "iterative", "neighbours": 5, "max_steps": 3}
    with pytest.warns(sla.AccuracyWarning):
        GaussianProcess(k.RBF(0.3), alpha=0.01, optimizer=None, method=method).fit(*data(900, 2))


@pytest.mark.parametrize(("method", "dimension"), [("iterative", 2), ("hss", 1)])
def test_the_search_reaches_the_dense_optimum(method, dimension):
    (x, y), kernel = data(400, dimension), k.Matern(0.5) + k.WhiteKernel(0.1)
    found, exact = (GaussianProcess(kernel, method=name).fit(x, y) for name in (method, "dense"))
    reached = exact.log_marginal_likelihood(found.kernel_.theta)
    assert reached == pytest.approx(exact.log_marginal_likelihood_value_, abs=0.05)


@pytest.mark.parametrize("method", ["dense", "hss", "iterative", "auto"])
def test_a_singular_covariance_names_the_remedy(method):
    with pytest.raises(np.linalg.LinAlgError, match="Raise `alpha`"):
        GaussianProcess(alpha=0, optimizer=None, method=method).fit(*data(400, 1))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "dense", "memory": "1MB"}, "Raise `memory`"),
        ({"method": "iterative", "memory": "1MB"}, "Raise `memory`"),
        ({"method": {"name": "low-rank", "max_rank": 3}}, "max_rank"),
        ({"method": "state-space"}, "on a line"),
    ],
)
def test_a_named_method_that_cannot_serve_says_so(given, message):
    with pytest.raises(sla.InputError, match=message):
        GaussianProcess(alpha=0.01, optimizer=None, **given).fit(*data(600, 2))


def test_a_covariance_that_underflows_explains_nothing():
    x = np.array([[0.0, 0], [1, 0], [0, 1]])
    model = GaussianProcess(k.RBF(1), alpha=0.1, optimizer=None, method="iterative")
    assert model.fit(x, [1, 2, 3]).predict([[31, 0]], return_std=True)[1] == [1]


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_kernel_that_is_symmetric_only_to_rounding_is_taken(offset):
    x = 10 * np.random.default_rng(0).random((300, 1))
    given = {"kernel": k.PairwiseKernel(metric="rbf"), "alpha": 0.1, "optimizer": None}
    found = GaussianProcess(**given, method="hss").fit(x + offset, np.sin(x[:, 0]))
    assert found.log_marginal_likelihood_value_ == pytest.approx(31.47824, abs=1e-5)


def test_times_that_repeat_without_noise_are_singular():
    x, y = data(600, 1)
    x[7] = x[300]
    with pytest.raises(np.linalg.LinAlgError, match="Raise `alpha`"):
        GaussianProcess(k.Matern(0.01), alpha=0, optimizer=None).fit(x, y)
