"""The Cauchy-like form, the Toeplitz solver, and the paper's table of HSS approximations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_hss import solve_toeplitz

from support import gaussian


def family(letter, n=1024):
    return sla.registry.inputs.create("cauchy-like", family=letter, n=n).generate(rng=0)


@pytest.mark.parametrize("n", [1, 2, 7, 64])
def test_the_form_is_the_transformed_toeplitz_matrix(n):
    k = np.arange(n)
    fourier = np.exp(2j * np.pi * np.outer(k, k) / n) / np.sqrt(n)
    turned = fourier * np.exp(1j * np.pi * k / n)
    expected = fourier @ scipy.linalg.toeplitz(0.5**k) @ turned.conj().T
    assert_allclose(family("B", n).to_dense(), expected, atol=1e-13)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("n", [1, 2, 3, 65, 701])
def test_random_systems(n, dtype):
    c, r, b = given = gaussian((3, n), dtype)
    x, dense = solve_toeplitz((c, r), b), scipy.linalg.toeplitz(c, r)
    assert (x.dtype, x.shape) == (dtype, (n,))
    assert np.linalg.norm(dense @ x - b) <= 1e-15 * np.linalg.norm(dense) * np.linalg.norm(x)
    assert_array_equal(given, gaussian((3, n), dtype))


@pytest.mark.parametrize(
    ("c", "b"),
    [
        ([4, 1j, 0.5], [1, 2, 3]),
        (([4, 1, 0], [99, 2, 1]), [[1, 0], [2j, 0], [3, 0]]),
        (np.float32([3, 1]), np.float32([1, 1])),
        ([1e-200, 2e-201], [1e100, 0]),
    ],
)
def test_it_is_called_as_scipys_is(c, b):
    ours, theirs = solve_toeplitz(c, b, check_finite=False), scipy.linalg.solve_toeplitz(c, b)
    assert ours.dtype == theirs.dtype
    assert_allclose(ours, theirs, rtol=1e-13)


@pytest.mark.parametrize("scale", [2.0**-1040, 2.0**1022])
def test_the_ends_of_the_range(scale):
    c, b = np.array([3 + 3j, 1j]), np.array([[1, 0], [2j, 0]])
    expected = np.linalg.solve(scipy.linalg.toeplitz(c), b)
    assert_allclose(solve_toeplitz(c * scale, b * scale), expected, rtol=1e-14)


def test_batches():
    columns, b = gaussian((2, 1, 5)), gaussian((3, 5, 2), seed=1)
    dense = np.array([[scipy.linalg.toeplitz(c)] for (c,) in columns])
    assert_allclose(solve_toeplitz(columns, b), np.linalg.solve(dense, b))
    assert solve_toeplitz([], []).shape == (0,)


def test_a_leading_minor_of_zero():
    c, r, b = gaussian((3, 400))
    c[:2] = r[:2] = 0
    with pytest.raises(np.linalg.LinAlgError):
        scipy.linalg.solve_toeplitz((c, r), b)
    expected = np.linalg.solve(scipy.linalg.toeplitz(c, r), b)
    assert_allclose(solve_toeplitz((c, r), b), expected, atol=1e-11)


@pytest.mark.parametrize("nugget", [1e-4, 1e-8, 1e-12])
def test_ill_conditioned_systems(nugget):
    c, b = np.sinc(np.arange(500) / 2) / 2, gaussian(500)
    c[0] += nugget
    x = solve_toeplitz(c, b)
    assert np.linalg.norm(scipy.linalg.toeplitz(c) @ x - b) <= 2e-15 * np.linalg.norm(x)


@pytest.mark.parametrize("c", [np.zeros(9), np.ones(300), np.eye(301)[1], np.cos(np.arange(300))])
def test_singular_systems_even_if_consistent(c):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        solve_toeplitz(c, scipy.linalg.toeplitz(c) @ np.ones(len(c)))


@pytest.mark.parametrize(
    ("c", "b", "message"),
    [
        ([1, 2], [1, 2, 3], "shapes"),
        (np.ones((2, 4)), np.ones((3, 4, 1)), "broadcast"),
        ((1, 2, 3), [1, 2, 3], "tuple"),
        ([1, np.nan], [1, 2], "c holds inf"),
        ([1, 0], ["a", "b"], "b holds"),
        ([1e-300, 0], [1e300, 0], "overflows"),
    ],
)
def test_bad_input(c, b, message):
    with pytest.raises(sla.InputError, match=message):
        solve_toeplitz(c, b)


# The paper's rank; the mean and deviation of the spectral error after one loop, and after five.
TABLE = {
    "C": (16, (5.62e-3, 8.99e-3), (3.37e-5, 1.78e-5)),
    "D": (13, (1.12e-7, 8.99e-8), (1.50e-7, 1.82e-7)),
    "E": (14, (5.35e-4, 6.14e-4), (1.90e-5, 1.04e-5)),
    "F": (37, (1.14e-5, 4.49e-5), (4.92e-7, 8.19e-7)),
}


@pytest.mark.parametrize("letter", TABLE)
def test_the_papers_table(letter):
    matrix = family(letter)
    dense = matrix.to_dense()
    tol = 1e-6 * 2 * np.sqrt(30) / np.linalg.norm(dense)  # 1e-6 for each of the 30 blocks
    start = gaussian(1024, "complex128")

    def spectral(a):
        return scipy.sparse.linalg.svds(a, 1, tol=1e-2, v0=start)[1][0]

    rank, *published = TABLE[letter]
    for loops, (mean, deviation) in zip((1, 5), published, strict=True):
        compressor = {
            "name": "hodlr",
            "algorithm": {"name": "cross", "loops": loops},
            "rank_finder": "auto",
        }
        result = sla.hierarchical(matrix, tol=tol, compressor=compressor, check=None, rng=0)
        assert abs(result.rank - rank) <= 1
        assert spectral(dense - result.to_dense()) <= (mean + 3 * deviation) * spectral(dense)
