"""scikit-learn's kernels as compiled formulas, against their own values and derivatives."""

import numpy as np
import pytest
from sklearn.gaussian_process import kernels as k
from sklearn.metrics.pairwise import haversine_distances

from sublinalg import InputError
from sublinalg_kernels import (
    derivative_blocks,
    derivative_matrices,
    kernel_matrix,
    kernels,
    length_derivative,
)

STANDARD = [
    k.RBF(0.7),
    k.RBF([0.3, 2.0]),
    *(k.Matern(length, nu=nu) for nu in (0.5, 1.5, 2.5, np.inf) for length in (0.4, [0.5, 3.0])),
    k.RationalQuadratic(0.6, 1.7),
    k.RationalQuadratic(0.6, 1.7, alpha_bounds="fixed"),
    k.ExpSineSquared(0.8, 0.3),
    k.DotProduct(0.5) ** 2,
    k.RBF(0.5) ** 1.7,
    k.ConstantKernel(2.0),
    k.WhiteKernel(0.3),
    (k.WhiteKernel(0.3) + 2 * k.RBF()) * (k.DotProduct() + k.Matern(2.0, "fixed")) + 0.1,
]


@pytest.mark.parametrize("kernel", STANDARD, ids=str)
def test_values_and_derivatives_are_the_kernels_own(kernel):
    x, y = np.random.default_rng(0).random((2, 37, 2))
    x[5] = x[4]
    values, slopes = kernel(x, eval_gradient=True)
    K, lines = kernel_matrix(x, kernel=kernel), np.arange(37)
    assert K.traits.compiled
    assert K.to_dense() == pytest.approx(values, abs=1e-13)
    assert K @ y == pytest.approx(values @ y, abs=1e-11)
    assert kernel_matrix(x, y, kernel).to_dense() == pytest.approx(kernel(x, y), abs=1e-13)
    found = [block(lines, lines) for block in derivative_blocks(kernel, x)]
    assert np.dstack(found) == pytest.approx(slopes, abs=1e-11)


class Squashed(k.RBF):
    def __call__(self, X, Y=None):
        return np.tanh(super().__call__(X, Y))

    def diag(self, X):
        return np.full(len(X), np.tanh(1))


@pytest.mark.parametrize("kernel", [Squashed(), k.Matern(nu=0.8) + k.WhiteKernel(), k.RBF() ** 0.5])
def test_any_other_is_called(kernel):
    x = np.random.default_rng(0).random((20, 2))
    K = kernel_matrix(x, kernel=kernel)
    assert not K.traits.compiled
    assert K.to_dense() == pytest.approx(kernel(x), abs=1e-14)


def test_the_other_arguments_apply():
    x, kernel = np.random.default_rng(0).random((20, 1)), k.RBF() + k.WhiteKernel(0.5)
    K = kernel_matrix(x, None, kernel, 0.2, np.arange(20), variance=3)
    assert K.to_dense() == pytest.approx(3 * kernel(x / 0.2) + np.diag(np.arange(20)))


def test_a_periodic_kernel_puts_points_a_period_apart_together():
    points = kernel_matrix([0.1, 0.6, 7.1], kernel=2 * k.ExpSineSquared(1.0, 1.0)).points
    assert points[0] == pytest.approx(points[2])
    assert points[0] == pytest.approx(-points[1])


def test_standard_kernels_and_their_derivatives_take_the_haversine_metric():
    x = np.random.default_rng(0).uniform([-80, -180], [80, 180], (30, 2))
    km = 6371.0088 * haversine_distances(np.radians(x))
    kernel = 2 * k.Matern(3000, nu=0.5) + k.WhiteKernel(0.3)
    signal, noise = 2 * np.exp(-km / 3000), 0.3 * np.eye(30)
    found = kernel_matrix(x, kernel=kernel, metric="haversine").to_dense()
    assert found == pytest.approx(signal + noise, abs=1e-12)
    slopes = [one.to_dense() for one in derivative_matrices(kernel, x, metric="haversine")]
    assert np.array(slopes) == pytest.approx(np.array([signal, signal * km / 3000, noise]))
    for other in (k.DotProduct(), k.RBF([1, 2]), k.Matern(nu=0.8)):
        with pytest.raises(InputError, match="one length each"):
            kernel_matrix(x, kernel=other, metric="haversine")


@pytest.mark.parametrize(("lengths", "axis"), [(0.7, None), (np.array([0.7, 2]), 1)])
def test_any_radial_kernel_has_a_derivative_by_its_length(lengths, axis):
    x = np.random.default_rng(0).random((20, 2))
    squares = ((x[:, None] - x) / lengths) ** 2
    along = squares.sum(axis=2) if axis is None else squares[..., axis]
    slope = length_derivative(kernels.create("multiquadric"), axis)
    exact = -along / np.sqrt(1 + squares.sum(axis=2))
    assert kernel_matrix(x, None, slope, lengths).to_dense() == pytest.approx(exact, abs=1e-9)
