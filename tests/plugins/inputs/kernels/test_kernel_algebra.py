"""Metrics, sums, outside kernels and fused products, against NumPy and scikit-learn."""

import datetime
import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as peer
from sklearn.metrics.pairwise import haversine_distances

import sublinalg as sla
from sublinalg.sources import Blocks
from sublinalg_kernels import _loops, kernel_matrix, kernels

RNG = np.random.default_rng(0)
X, Y = RNG.random((301, 2)) * 3, RNG.random((77, 2)) * 3
R = cdist(X, Y)


@pytest.fixture(params=["this processor", "a plain one"])
def processor(request, monkeypatch):
    if request.param == "a plain one":
        _loops._processor()
        monkeypatch.setattr(_loops, "_processor", lambda: ("", ""))
        monkeypatch.setattr("sublinalg_kernels._compiled.compiled", _loops.compiled.__wrapped__)


@pytest.mark.parametrize("name", kernels.names())
@pytest.mark.parametrize("other", [None, Y])
def test_a_fused_product_is_that_of_the_entries(name, other):
    K = kernel_matrix(X, other, name, 0.7, nugget=np.arange(301.0) * (other is None), variance=2)
    dense = K.to_dense()
    for x in (RNG.random(K.shape[1]), RNG.random((K.shape[1], 3)) * (1 + 2j)):
        assert_allclose(K @ x, dense @ x, atol=1e-14 * np.abs(dense).sum(axis=1).max())
    y = RNG.random(301) * (1 - 1j)
    assert_allclose(K.rmatmat(y), dense.conj().T @ y, atol=1e-14 * np.abs(dense).sum(axis=0).max())


def test_a_large_product_on_threads_and_with_many_vectors():
    K = kernel_matrix(RNG.random((1500, 3)), kernel="coulomb", threads=3)
    for count in (1, 11, 40):
        x = RNG.random((1500, count))
        assert_allclose(K @ x, K.to_dense() @ x, rtol=1e-13)


@attrs.frozen
class Formula:
    function: object

    def profile(self, r):
        return self.function(r)


@pytest.mark.parametrize(
    ("function", "span", "atol"),
    [
        (lambda r: np.exp(-r), (1e-9, 700), 0),
        (lambda r: np.exp(r), (1e-9, 700), 0),
        (lambda r: np.log(1 * r), (1e-140, 1e140), 1e-16),
        (lambda r: np.sin(r) + 1j * np.cos(-r), (1e-9, 1e5), 3e-16),
        (lambda r: np.arctan(r), (1e-9, 1e9), 0),
        (lambda r: r**-3 + r**0.5 + r**1.3 + 2**-r, (1e-2, 1e2), 0),
        (lambda r: np.maximum(1 - r, 0) ** 4 * np.minimum(abs(r - 2), 3), (1e-2, 1e2), 0),
    ],
)
def test_the_compiled_functions_are_accurate_to_rounding(function, span, atol, processor):
    r = np.geomspace(*span, 1001)
    K = kernel_matrix(r, [0], Formula(function))
    assert_allclose(K.to_dense()[:, 0], function(r), rtol=2e-15, atol=atol)
    assert_allclose(K @ [1], function(r), rtol=1e-12, atol=1e6 * atol)


def test_the_exponential_underflows_to_zero():
    assert not kernel_matrix([800, 1e9, 1e150], [0], "exponential").to_dense().any()


def test_an_outside_kernel_has_a_name_options_and_a_place_in_stacks(request):
    @attrs.frozen
    class RationalQuadratic:
        alpha: float = 1.0

        def profile(self, r):
            return (1 + r**2 / (2 * self.alpha)) ** -self.alpha

    kernels.register("rational-quadratic", RationalQuadratic)
    request.addfinalizer(lambda: kernels.unregister("rational-quadratic"))
    K = kernel_matrix(X, Y, {"name": "rational-quadratic", "alpha": 0.3}, 2)
    assert K.traits.compiled
    assert_allclose(K.to_dense(), peer.RationalQuadratic(2, 0.3)(X, Y))
    cloud = sla.registry.inputs.create("kernel", n=2, kernel="rational-quadratic")
    assert cloud.generate(0).diagonal().tolist() == [1.01, 1.01]


@pytest.mark.parametrize(
    "function", [lambda r: np.tanh(r), lambda r: 1 if r else 0, lambda r: np.log(1j * r)]
)
def test_what_cannot_be_compiled_is_named(function):
    with pytest.raises(sla.PluginError, match="compiled kernel"):
        kernel_matrix(X, kernel=Formula(function))


def test_the_radial_basis_functions():
    assert_allclose(kernel_matrix(X, Y, "multiquadric", 2).to_dense(), np.hypot(1, R / 2))
    assert_allclose(kernel_matrix(X, Y, "thin-plate").to_dense(), R**2 * np.log(R), atol=1e-15)
    assert kernel_matrix([1, 1], kernel="thin-plate").to_dense().tolist() == [[0, 0], [0, 0]]


def test_a_length_for_each_axis():
    for kernel in ("matern32", lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)):
        K = kernel_matrix(X, kernel=kernel, length_scale=[0.5, 40])
        assert_allclose(K.to_dense(), peer.Matern([0.5, 40])(X))
        assert_allclose(K.points, X / [0.5, 40])


def test_a_period():
    K = kernel_matrix(X[:, 0], length_scale=1.3, period=0.7)
    assert_allclose(K.to_dense(), peer.ExpSineSquared(1.3, 0.7)(X[:, :1]))
    mixed = kernel_matrix(X, length_scale=[1.3, 2], period=[0.7, np.inf])
    assert_allclose(mixed.to_dense(), K.to_dense() * peer.RBF(2)(X[:, 1:]))


def test_distances_on_the_earth():
    places = np.vstack(
        [RNG.uniform([-90, -180], [90, 180], (50, 2)), [[0, 0], [0, 180], [0, 1e-6]]]
    )
    km = 6371.0088 * haversine_distances(np.radians(places))
    K = kernel_matrix(places, kernel="exponential", length_scale=5000, metric="haversine")
    assert_allclose(-5000 * np.log(K.to_dense()), km, rtol=1e-7, atol=1e-11)


def test_dates():
    days = np.array([0, 3, 10])
    expected = kernel_matrix(days, length_scale=7).to_dense()
    dates = np.datetime64("2020-02-27") + days
    assert_allclose(kernel_matrix(dates, length_scale=7).to_dense(), expected)
    for length in (np.timedelta64(1, "W"), datetime.timedelta(hours=168)):
        assert_allclose(
            kernel_matrix(dates.astype("M8[ns]"), dates, "gaussian", length).to_dense(), expected
        )


@pytest.mark.parametrize("last", ["exponential", lambda r: np.exp(-r)])
def test_sums_products_and_multiples(last):
    t = X[:, :1]
    K = (
        np.float64(4) * kernel_matrix(t, length_scale=2, nugget=0.1)
        + kernel_matrix(t, length_scale=9) * kernel_matrix(t, period=1) * 3
        - kernel_matrix(t, kernel=last)
    )
    dense = 4 * (peer.RBF(2) + peer.WhiteKernel(0.1))(t) - peer.Matern(nu=0.5)(t)
    dense += 3 * (peer.RBF(9) * peer.ExpSineSquared())(t)
    assert_allclose(K.to_dense(), dense)
    assert_allclose(K.diagonal(), dense.diagonal())
    assert_allclose(K @ Y[:1, 0].repeat(301), dense.sum(axis=1) * Y[0, 0])
    assert (K.traits.compiled, K.traits.hermitian) == (last == "exponential", True)
    assert np.array_equal(K.points, t)


def test_a_sum_is_pickled():
    K = kernel_matrix(X) + kernel_matrix(X, kernel="log")
    assert np.array_equal(pickle.loads(pickle.dumps(K)).to_dense(), K.to_dense())


def test_a_kernel_objects_own_noise_is_kept():
    t, kernel = np.linspace(0, 50, 500), peer.Matern(1.0, nu=1.5) + peer.WhiteKernel(0.1)
    H = sla.hierarchical(kernel_matrix(t, kernel=kernel), rng=0)
    assert H.slogdet()[1] == pytest.approx(-828.771625, abs=1e-6)


def test_coincident_pairs_can_be_left_out():
    for attempt in (sla.Matrix.to_dense, lambda K: K @ np.ones(301)):
        with pytest.raises(sla.InputError, match="skip_coincident=True"):
            attempt(kernel_matrix(X, X.copy(), "helmholtz"))
    for kernel in ("helmholtz", lambda r: np.exp(1j * r) / r):
        K = kernel_matrix(X, X.copy(), kernel, skip_coincident=True)
        assert_allclose(K @ X, kernel_matrix(X, kernel="helmholtz").to_dense() @ X)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: kernel_matrix(X) * kernel_matrix(X + 1), "same x and y"),
        (lambda: kernel_matrix(X) * np.inf, "finite"),
        (lambda: kernel_matrix(X, length_scale=[1, 2, 3]), "each of 2 axes"),
        (lambda: kernel_matrix(X, length_scale=[1, 0]), "above 0"),
        (lambda: kernel_matrix(X, nugget=[1, 2]), "each of 301 points"),
        (lambda: kernel_matrix([[100, 0]], metric="haversine"), "latitude 100"),
        (lambda: kernel_matrix([1, 2], metric="haversine"), "latitude and longitude"),
        (lambda: kernel_matrix(np.zeros(2, "M8[s]")), "needs a unit"),
        (lambda: kernel_matrix(np.array(["2020", "NaT"], "M8[D]")), "Point 1"),
        (
            lambda: kernel_matrix(X).block_product(
                Blocks(np.arange(3), np.arange(3), np.array([[0, 4, 0, 3]])), np.ones((3, 1))
            ),
            "spans",
        ),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(sla.InputError, match=message):
        attempt()
