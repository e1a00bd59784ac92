"""`GaussianProcess` in place of `GaussianProcessRegressor`."""

import warnings

import attrs
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k
from sklearn.metrics.pairwise import haversine_distances
from sklearn.utils.estimator_checks import parametrize_with_checks

import sublinalg as sla
from sublinalg_sklearn import GaussianProcess, KernelFeatures
from sublinalg_sklearn.kernels import ProfileKernel

X = np.random.default_rng(0).random((60, 2))
Y = np.sin(5 * X) + 0.1 * np.random.default_rng(1).standard_normal((60, 2)) + 7


def both(*data, **given):
    return [kind(**given).fit(*data) for kind in (GaussianProcess, GaussianProcessRegressor)]


@pytest.mark.filterwarnings("ignore::sublinalg.AccuracyWarning")  # their data has noise; alpha not
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([GaussianProcess()])
def test_it_is_an_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize("y", [Y, Y[:, 0], Y[:, :1]])
def test_fits_predictions_and_draws_are_scikit_learns(y):
    kernel = 1 * k.RBF([1, 1], (0.05, 1e3)) + k.WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        ours, theirs = both(
            X, y, kernel=kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0
        )
    assert ours.log_marginal_likelihood() == pytest.approx(theirs.log_marginal_likelihood())
    assert ours.alpha_ == pytest.approx(theirs.alpha_, abs=1e-2)
    for asked in ({"return_std": True}, {"return_cov": True}):
        for found, true in zip(
            *(one.predict(X[:9] / 2, **asked) for one in (ours, theirs)), strict=True
        ):
            assert found == pytest.approx(true, abs=1e-4)
    assert ours.sample_y(X[:3], 4) == pytest.approx(theirs.sample_y(X[:3], 4), abs=1e-3)


def test_interpolation_without_noise_finds_the_same_optimum():
    x = np.array([[1.0], [3], [5], [6], [7], [8]])
    ours, theirs = both(x, (x * np.sin(x)).ravel(), kernel=1 * k.RBF(1.0, (1e-2, 1e2)))
    assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=1e-4)


def test_co2_is_fitted_to_the_same_optimum(co2):
    x, y = co2[0][::8, None], co2[1][::8]
    seasons = 0.01 * k.RBF(100.0) * k.ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
    kernel = 9 * k.RBF(50.0) + seasons + 1e-3 * k.Matern(1.0) + k.WhiteKernel(1e-3)
    ours, theirs = both(x, y, kernel=kernel, normalize_y=True)
    assert ours.log_marginal_likelihood() == pytest.approx(
        theirs.log_marginal_likelihood(), abs=0.01
    )


def test_before_a_fit_it_is_the_prior():
    ours, theirs = (
        kind(2 * k.Matern(), n_targets=2) for kind in (GaussianProcess, GaussianProcessRegressor)
    )
    assert ours.predict(X, True)[1] == pytest.approx(theirs.predict(X, True)[1])
    assert ours.sample_y(X[:4], 3) == pytest.approx(theirs.sample_y(X[:4], 3))


class SharedLetters(k.GenericKernelMixin, k.Kernel):
    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        K = np.array([[len(set(a) & set(b)) for b in (X if Y is None else Y)] for a in X], float)
        return (K, np.zeros((*K.shape, 0))) if eval_gradient else K

    def diag(self, X):
        return self(X).diagonal()

    def is_stationary(self):
        return False


def test_a_kernel_may_take_strings():
    words, y = np.array(["abc", "bcd", "a", "dde", "cab"]), np.array([1.0, 2, 0, 3, 1.1])
    ours, theirs = both(words, y, kernel=1 * SharedLetters(), alpha=0.1)
    new = np.array(["ad", "e"])
    assert np.array(ours.predict(new, True)) == pytest.approx(np.array(theirs.predict(new, True)))


def test_an_optimizer_of_ones_own_is_called_as_scikit_learn_does():
    def simplex(objective, start, bounds):
        found = scipy.optimize.minimize(objective, start, (False,), "Nelder-Mead", bounds=bounds)
        return found.x, found.fun

    ours, theirs = both(X, Y[:, 0] - 7, kernel=k.RBF(), alpha=0.01, optimizer=simplex)
    assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=1e-3)


def test_a_bound_that_is_reached_warns():
    with pytest.warns(ConvergenceWarning, match="length_scale is at its lower bound"):
        GaussianProcess(k.RBF(3.0, (2, 9)), alpha=0.01).fit(X, Y[:, 0] - 7)


def test_a_likelihood_that_is_mostly_rounding_warns():
    with pytest.warns(sla.AccuracyWarning, match="raise `alpha`"):
        GaussianProcess(alpha=1e-13, optimizer=None).fit(X, Y)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"alpha": [1, 2]}, "each of 60"),
        ({"kernel": "rbf"}, "kernel must"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"method": "hs"}, "hss"),
        ({"n_targets": 3}, "n_targets"),
        ({"memory": "lots"}, "memory"),
        ({"metric": "manhattan"}, "haversine"),
        ({"metric": "haversine", "kernel": k.DotProduct()}, "kernels of distance"),
    ],
)
def test_bad_options_are_named(given, message):
    with pytest.raises(sla.InputError, match=message):
        GaussianProcess(**given).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sublinalg.AccuracyWarning")
def test_a_search_goes_on_after_a_singular_step_and_says_where_it_ends():
    """Without noise, the likelihood rises with the length until the covariance is singular."""
    x = np.linspace(0, 1, 40)[:, None]
    y, kernel = np.sin(6 * x[:, 0]), 1.0 * k.RBF(0.03)
    start = GaussianProcess(kernel, alpha=0, optimizer=None).fit(x, y)
    with pytest.warns(ConvergenceWarning, match="stopped early"):
        found = GaussianProcess(kernel, alpha=0).fit(x, y)
    assert found.log_marginal_likelihood_value_ > start.log_marginal_likelihood_value_ + 100


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # at rounding
def test_the_default_kernel_is_fitted():
    x = np.linspace(0, 100, 30)[:, None]
    found = GaussianProcess().fit(x, np.sin(x[:, 0] / 15)).kernel_
    assert found.k2.length_scale == pytest.approx(46.4, abs=0.5)


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_a_start_in_the_wrong_units_does_not_matter(method):
    y = Y[:, 0] - 7
    best = GaussianProcessRegressor(1 * k.RBF(0.3) + k.WhiteKernel(0.01)).fit(X[:, :1], y)
    found = GaussianProcess(1 * k.RBF() + k.WhiteKernel(), method=method).fit(
        1e5 * X[:, :1], 30 * y
    )
    expected = best.kernel_.theta + np.log([900, 1e5, 900])
    assert found.kernel_.theta == pytest.approx(expected, abs=0.02)


@attrs.frozen
class Wendland:
    def profile(self, r):
        return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)


def test_a_kernel_of_kernel_matrix_serves_the_estimators():
    K, y = Wendland().profile(cdist(X, X)), Y[:, 0] - 7
    model = GaussianProcess(Wendland(), alpha=0.1).fit(X, y)
    assert model.predict(X) == pytest.approx(K @ np.linalg.solve(K + 0.1 * np.eye(60), y))
    features = KernelFeatures(Wendland(), n_components=60, random_state=0).fit(X).transform(X)
    assert features @ features.T == pytest.approx(K, abs=1e-9)
    ours, theirs = both(X, y, kernel=1 * ProfileKernel(Wendland(), 2.0) + k.WhiteKernel(0.1))
    assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=1e-3)
    assert ours.log_marginal_likelihood(ours.kernel_.theta + 0.1) < ours.log_marginal_likelihood()


def test_the_haversine_metric_measures_along_the_earth():
    places, y = X * [40, 60] + [30, 150], Y[:, 0] - 7
    places[:, 1] = (places[:, 1] + 180) % 360 - 180  # across the date line
    model = GaussianProcess(1 * k.Matern(500, nu=0.5), alpha=0.01, metric="haversine").fit(
        places[9:], y[9:]
    )
    variance, length = np.exp(model.kernel_.theta)
    K = variance * np.exp(-6371.0088 * haversine_distances(np.radians(places)) / length)
    weights = np.linalg.solve(K[9:, 9:] + 0.01 * np.eye(51), K[9:, :9])
    mean, covariance = model.predict(places[:9], return_cov=True)
    assert mean == pytest.approx(y[9:] @ weights)
    assert covariance == pytest.approx(K[:9, :9] - K[:9, 9:] @ weights)
    assert model.log_marginal_likelihood(model.kernel_.theta, True)[1] == pytest.approx(
        [0, 0], abs=0.01
    )
