import threading

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import sublinalg as sla
from sublinalg_kernels import kernel_matrix

from support import gaussian


def matern(order):
    def profile(r):
        z = np.sqrt(2 * order) * r
        return 2 ** (1 - order) / scipy.special.gamma(order) * z**order * scipy.special.kv(order, z)

    return profile


PROFILES = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "exponential": matern(0.5),
    "matern32": matern(1.5),
    "matern52": matern(2.5),
    "coulomb": lambda r: 1 / r,
    "log": np.log,
    "helmholtz": lambda r: 1j * scipy.special.spherical_jn(0, r) - scipy.special.spherical_yn(0, r),
}


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("dimension", [1, 3, 11])
@pytest.mark.parametrize("shape", [(700, 150), (20, 5000)])
def test_against_closed_forms(name, dimension, shape):
    x, y = gaussian((shape[0], dimension)), gaussian((shape[1], dimension), seed=1)
    expected = PROFILES[name](cdist(x, y) / 1.7)
    ours = kernel_matrix(x, y, kernel=name, length_scale=1.7, threads=3).to_dense()
    assert_allclose(ours, expected, rtol=1e-12, atol=1e-15, strict=True)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_cauchy(dtype):
    x, y = gaussian(30, dtype), gaussian(20, dtype, seed=1)
    for a, b in ((x, y), (y, x)):
        ours = kernel_matrix(a, b, kernel="cauchy").to_dense()
        assert_allclose(ours, 1 / np.subtract.outer(a, b), strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda r: 1 / (1 + r**2),
        lambda r, power=2: 1 / (1 + r**power),
        lambda x, y: 1 / (1 + cdist(x, y) ** 2),
        lambda X, Y=None, eval_gradient=False: 1 / (1 + cdist(X, Y) ** 2),
    ],
)
def test_a_user_s_function(function):
    x = gaussian((400, 2))
    ours = kernel_matrix(x, kernel=function, length_scale=2, nugget=0.5).to_dense()
    assert_allclose(ours, 1 / (1 + cdist(x, x) ** 2 / 4) + 0.5 * np.eye(400))


def test_threads_share_the_work_and_pass_on_errors():
    meeting = threading.Barrier(2, timeout=60)

    def fails_off_the_main_thread(r):
        if r.size > 1:
            meeting.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError
        return r

    two_tiles = kernel_matrix(np.arange(128), np.arange(1024), fails_off_the_main_thread, threads=2)
    with pytest.raises(ZeroDivisionError):
        two_tiles.to_dense()


def test_the_nugget_follows_the_index_not_the_point():
    block = kernel_matrix([0.0, 0.0, 50.0], nugget=0.25).block([1, 0, 1], [0, 1, 2])
    assert_array_equal(block, [[1, 1.25, 0], [1.25, 1, 0], [1, 1.25, 0]])


@pytest.mark.parametrize("name", ["coulomb", "log", "cauchy", "helmholtz"])
def test_singular_kernels(name):
    dense = kernel_matrix([0, 1, 3], kernel=name, nugget=2).to_dense()
    assert_array_equal(dense.diagonal(), [2, 2, 2])
    assert_array_equal(kernel_matrix([0, 1, 3], kernel=name, nugget=2).diagonal(), [2, 2, 2])
    with pytest.raises(sla.InputError, match=r"Entry \(0, 2\).*coincide"):
        kernel_matrix([0, 1, 0], kernel=name).to_dense()


def test_points_far_from_the_origin_lose_nothing():
    x = np.arange(8) / 4
    near, far = (kernel_matrix(x + shift, length_scale=0.3).to_dense() for shift in (0, 2.0**40))
    assert_array_equal(near, far)


def test_single_precision_points():
    x = gaussian((9, 2), "float32")
    assert kernel_matrix(x).dtype == np.float32
    assert kernel_matrix(x, x + 9, kernel="helmholtz").dtype == np.complex64
    assert kernel_matrix(x, x.astype(float)).dtype == np.float64


def test_the_points_are_copied():
    x = np.array([0.0, 1.0])
    matrix = kernel_matrix(x, kernel="exponential")
    x[1] = 5
    assert matrix.block([0], [1]) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [0, np.nan]}, "Point 1 of x"),
        ({"x": np.ma.masked_equal([0, 1], 1)}, "Point 1 of x"),
        ({"x": []}, "nonempty"),
        ({"x": [[0, 1], [2]]}, "ragged"),
        ({"y": np.ones((4, 2))}, "same dimension"),
        ({"kernel": "matern"}, "Did you mean 'matern52' or 'matern32'"),
        ({"kernel": "cauchy"}, "line or in the plane"),
        ({"kernel": lambda r: 1.0}, "whole block"),
        ({"length_scale": 0}, "length_scale must be"),
        ({"nugget": np.inf}, "nugget must be"),
        ({"y": np.ones((4, 3)), "nugget": 1}, "Leave out y"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sla.InputError, match=message):
        kernel_matrix(**{"x": np.ones((4, 3))} | arguments)
