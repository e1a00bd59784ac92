"""Boundary kernels and derivatives, against SciPy and central differences."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.gaussian_process.kernels import RBF, DotProduct

import sublinalg as sla
from sublinalg_kernels import kernel_matrix

from boundaries import star

RNG = np.random.default_rng(0)
X, Y, NORMALS, WEIGHTS = (
    RNG.random((9, 2)) + 1,
    RNG.random((11, 2)),
    RNG.random((11, 2)),
    RNG.random(11),
)


@pytest.mark.parametrize("k", [2.0, 2 + 0.5j, 2j, 2 - 1j])
def test_the_hankel_function_and_its_derivative(k):
    r = np.append(np.geomspace(1e-9, 1, 40), np.linspace(1, 40, 200))
    K, slope = kernel_matrix(r, [0], "hankel", 1 / k).fields(gradient=True)
    np.testing.assert_allclose(K.to_dense()[:, 0], scipy.special.hankel1(0, k * r), 1e-13)
    np.testing.assert_allclose(slope.to_dense()[:, 0], -k * scipy.special.hankel1(1, k * r), 1e-13)


def test_a_damped_wave_in_space():
    r, k = np.linspace(0.1, 9, 30), 3 + 1j
    found = kernel_matrix(r, [0], "helmholtz", 1 / k).to_dense()[:, 0]
    np.testing.assert_allclose(found, np.exp(1j * k * r) / (k * r), 1e-13)


class Everything:
    def profile(self, r):
        wave = np.sin(r) * np.cos(2 * r) - np.arctan(r) / (1 + r) + np.abs(1 - r) ** 1.3
        return np.maximum(wave, 0.3) + np.minimum(r, 1.5) * np.log(1 + r) * np.exp(-r)


MATRICES = {
    "profile": lambda x, y, **more: kernel_matrix(x, y, Everything(), [1, 2], **more),
    "hankel": lambda x, y, **more: kernel_matrix(x, y, "hankel", 0.3, weights=WEIGHTS, **more),
    "cauchy": lambda x, y, **more: kernel_matrix(x, y, "cauchy", variance=3, **more),
    "periodic": lambda x, y, **more: kernel_matrix(x, y, "matern32", period=[3, np.inf], **more),
    "sphere": lambda x, y, **more: kernel_matrix(
        x, y, length_scale=150, metric="haversine", **more
    ),
    "learn": lambda x, y, **more: kernel_matrix(x, y, RBF([1, 2]) * DotProduct(), 3, **more),
}


def difference(function, step=1e-5):
    return (function(step).to_dense() - function(-step).to_dense()) / (2 * step)


@pytest.mark.parametrize("name", MATRICES)
def test_double_layers_and_their_gradients(name):
    make = MATRICES[name]
    layer, *slopes = make(Y, Y + 0, normals=NORMALS).fields(X, gradient=True)
    expected = difference(lambda h: make(X, Y + h * NORMALS))
    np.testing.assert_allclose(layer.to_dense(), expected, 1e-6, 1e-8)
    for axis, slope in zip(np.eye(2), slopes, strict=True):
        expected = difference(lambda h, axis=axis: make(X + h * axis, Y, normals=NORMALS))
        np.testing.assert_allclose(slope.to_dense(), expected, 1e-6, 1e-8)


def test_fields_follow_sums_products_and_views():
    def make(x, y=None):
        first, second = (kernel_matrix(x, y, name) for name in ("gaussian", "multiquadric"))
        images = kernel_matrix(x, -Y, "log")
        return ((2 * first - first * second) * 1j + images) @ scipy.sparse.csr_array(NORMALS)

    K = make(Y)
    for x, (value, slope, _) in ((X, K.fields(X, gradient=True)), (Y, K.fields(gradient=True))):
        np.testing.assert_allclose(value.to_dense(), make(x, Y).to_dense(), 1e-13)
        expected = difference(lambda h, x=x: make(x + np.array([h, 0]), Y))
        np.testing.assert_allclose(slope.to_dense(), expected, 1e-6)


def test_targets_may_be_dates():
    days = np.datetime64("2020-01-01") + np.arange(5)
    K = kernel_matrix(days, length_scale=np.timedelta64(2, "D"))
    (found,) = K.fields(np.array(["2020-01-02T12"], "datetime64[h]"))
    np.testing.assert_allclose(found.to_dense()[0], np.exp(-((np.arange(5) - 1.5) ** 2) / 8))


def test_gauss_law_holds_with_the_curvature_as_nugget():
    t = 2 * np.pi * np.arange(64) / 64
    circle, weights = np.exp(1j * t), np.full(64, 2 * np.pi / 64)
    how = {"normals": circle, "weights": weights, "nugget": weights / (4 * np.pi)}
    D = kernel_matrix(circle, kernel="log", variance=1 / (2 * np.pi), **how)
    np.testing.assert_allclose(D @ np.ones(64), 0.5)
    np.testing.assert_allclose(D.fields([0.1j, 3])[0] @ np.ones(64), [1, 0], atol=1e-14)


def test_hierarchical_takes_a_combination():
    x, normals, weights = star(1200)
    layer = kernel_matrix(x, kernel="log", normals=normals, weights=weights, variance=0.16)
    A = (scipy.sparse.eye_array(1200) / 2 + 1j * layer).T
    assert A.traits.compiled
    assert np.array_equal(A.points, x)
    b = RNG.standard_normal(1200)
    np.testing.assert_allclose(A @ sla.hierarchical(A, rng=0).solve(b), b, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normals": NORMALS[1:]}, "each of the 11 points"),
        ({"weights": WEIGHTS[1:]}, "each of the 11 columns"),
        ({"normals": NORMALS, "kernel": np.exp}, "`profile"),
        ({"length_scale": 1j}, "from -45 to 90"),
        ({"length_scale": -1j, "kernel": "log"}, "no complex length_scale"),
        ({"length_scale": -1j, "kernel": np.exp}, "real distances"),
        ({"kernel": lambda r: 1 / r}, "skip_coincident"),
        ({"kernel": lambda r: r * np.log(r)}, "skip_coincident"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sla.InputError, match=message):
        sla.approximate(kernel_matrix(Y, **options), rank=2)
