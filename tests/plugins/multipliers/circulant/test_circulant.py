"""Circulant and Toeplitz multipliers against their definitions."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.linalg

import sublinalg as sla
from sublinalg import testing

from support import DTYPES, gaussian

create = sla.registry.multipliers.create
SIZES = [1, 2, 7, 16, 37]


def dense(name, shape, dtype="float64", seed=0, **options):
    drawn = create(name, **options).draw(shape, np.dtype(dtype), np.random.default_rng(seed))
    return sla.as_matrix(np.eye(shape[0], dtype=dtype)).sketch_columns(drawn)


def f_circulant(first, f):
    return scipy.linalg.toeplitz(first, np.append(first[0], f * first[:0:-1]))


def abridged_fourier(n, depth):
    if depth == 0:
        return np.eye(n)
    half, twiddle = abridged_fourier(n // 2, depth - 1), np.exp(2j * np.pi * np.arange(n // 2) / n)
    result = np.empty((n, n), complex)
    result[::2], result[1::2] = (
        np.hstack([half, half]),
        np.hstack([half * twiddle, -half * twiddle]),
    )
    return result / np.sqrt(2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("circulant", {"entries": "signs", "f": -1, "columns": "leftmost"}),
        ("circulant", {"f": "random"}),
        ("toeplitz", {"entries": "signs", "columns": "leftmost"}),
        ("block-circulant", {"entries": "signs", "columns": "leftmost"}),
        ("sparse-circulant", {"nonzeros": 3, "entries": "gaussian", "f": "random"}),
        ("sparse-circulant", {"nonzeros": 200, "f": -1, "columns": "leftmost"}),
        ("uniformly-sparse", {"nonzeros": 1}),
        ("abridged-circulant", {"depth": 1, "f": -1, "columns": "leftmost"}),
        ("abridged-circulant", {"depth": 8, "f": "random"}),
        ("abridged-circulant", {"depth": 100}),
    ],
)
def test_conformance(name, options):
    testing.check(create(name, **options))


@pytest.mark.parametrize("name", ["circulant", "sparse-circulant"])
@pytest.mark.parametrize("f", [1, -1])
@pytest.mark.parametrize("n", SIZES)
def test_square_draw_is_f_circulant(name, f, n):
    b = dense(name, (n, n), f=f, entries="signs")
    np.testing.assert_allclose(b, f_circulant(b[:, 0], f), atol=1e-13)
    count = n if name == "circulant" else min(n, 10)
    np.testing.assert_allclose(np.sort(abs(b[:, 0])), np.arange(n) >= n - count, atol=1e-13)


@pytest.mark.parametrize("name", ["circulant", "sparse-circulant", "abridged-circulant"])
def test_random_f_is_on_the_unit_circle(name):
    b = dense(name, (8, 8), "complex128", f="random")
    f = b[0, 1] / b[-1, 0]
    assert abs(f) == pytest.approx(1)
    assert abs(f.imag) > 1e-3
    np.testing.assert_allclose(b, f_circulant(b[:, 0], f), atol=1e-13)


def test_toeplitz_has_independent_gaussian_diagonals():
    b = dense("toeplitz", (400, 400))
    np.testing.assert_allclose(b, scipy.linalg.toeplitz(b[:, 0], b[0]), atol=1e-12)
    np.testing.assert_allclose(np.cov(b[1:, 0], b[0, :0:-1]), np.eye(2), atol=0.25)
    assert abs(b).max() > 2


@pytest.mark.parametrize("n", [6, 37, 64])
def test_block_circulant(n):
    b = dense("block-circulant", (n, n), entries="signs") * np.sqrt(n)
    half = (n + 1) // 2
    errors = []
    for last in (1, -1):  # At odd n, one entry of V's first column is cut off.
        u, v = (scipy.linalg.circulant(x[:half]) for x in (b[:, 0], np.append(b[half:, 0], last)))
        expected = np.block([[u, v], [v, -u]])[:n, :n]
        errors.append(abs(b - expected * np.sign(b[0] * expected[0])).max())
    assert min(errors) < 1e-12
    np.testing.assert_allclose(abs(b), 1)


@pytest.mark.parametrize("name", ["circulant", "toeplitz", "block-circulant", "sparse-circulant"])
def test_columns_come_from_the_square_matrix(name):
    square = dense(name, (50, 50))
    np.testing.assert_allclose(dense(name, (50, 6), columns="leftmost"), square[:, :6], atol=1e-13)
    distances = abs(dense(name, (50, 6))[:, :, None] - square[:, None]).max(axis=0)
    chosen = np.nonzero(distances < 1e-13)[1]
    assert len(set(chosen)) == 6
    assert chosen.max() > 5


@pytest.mark.parametrize(("n", "nonzeros"), [(1, 3), (7, 7), (40, 1), (40, 6)])
def test_uniformly_sparse_has_equal_counts(n, nonzeros):
    b = dense("uniformly-sparse", (n, n), nonzeros=nonzeros)
    assert set(b.ravel()) <= {-1, 0, 1}
    assert {*abs(b).sum(axis=0), *abs(b).sum(axis=1)} == {min(n, nonzeros)}


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("f", [1, -1])
@pytest.mark.parametrize("depth", [1, 3, 4])
def test_abridged_fourier_diagonalises_the_abridged_circulant(dtype, f, depth):
    b = dense("abridged-circulant", (48, 48), dtype, depth=depth, f=f)
    basis = abridged_fourier(48, depth) * complex(f) ** (np.arange(48) / 48)
    np.testing.assert_allclose(abs(basis @ b @ basis.conj().T), np.eye(48), atol=1e-13)


@pytest.mark.parametrize("dtype", DTYPES)
def test_abridged_circulant_is_unitary_at_any_size(dtype):
    for n, f in itertools.product([*SIZES, 101], [1, -1, "random"]):
        for count in (n, (n + 1) // 2):
            b = dense("abridged-circulant", (n, count), dtype, f=f)
            assert b.dtype == dtype
            assert np.count_nonzero(b, axis=0).max() <= 8
            assert abs(b.conj().T @ b - np.eye(count)).max() < 50 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("name", "width"),
    [("sparse-circulant", 10), ("uniformly-sparse", 10), ("abridged-circulant", 8)],
)
def test_sparse_draws_cost_nothing_per_zero_row(name, width):
    drawn = create(name).draw((10**12, 20), np.dtype(float), np.random.default_rng(0))
    assert len(drawn.support) == 20 * width


@pytest.mark.parametrize("name", ["circulant", "toeplitz", "block-circulant"])
def test_dense_families_are_never_formed(name):
    n, multiplier = 20_011, create(name)
    block = gaussian((2, n))
    tracemalloc.start()
    multiplier.draw((n, n), block.dtype, np.random.default_rng(0)).apply(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * block.nbytes


def test_circulant_sketch_of_least_squares():
    """The paper's mean ratio of residuals is 1.096."""
    data, ratios = gaussian((4096, 101)), []
    best = np.sqrt(np.linalg.lstsq(data[:, :-1], data[:, -1])[1][0])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        drawn = create("circulant", entries="signs").draw((4096, 600), data.dtype, rng)
        sketch = sla.as_matrix(data).sketch_rows(drawn)
        x = np.linalg.lstsq(sketch[:, :-1], sketch[:, -1])[0]
        ratios.append(np.linalg.norm(data[:, :-1] @ x - data[:, -1]) / best)
    assert np.mean(ratios) == pytest.approx(1.096, abs=0.02)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        *[("circulant", "f", value) for value in (0, 2, True, 1j, "skew", [1])],
        ("toeplitz", "entries", "normal"),
        ("block-circulant", "columns", "first"),
        ("sparse-circulant", "nonzeros", 0),
        ("uniformly-sparse", "nonzeros", 2.5),
        ("abridged-circulant", "depth", 0),
    ],
)
def test_bad_options(name, option, value):
    with pytest.raises(sla.InputError, match=f": (Unknown )?{option} "):
        create(name, **{option: value})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("circulant", {}),
        ("toeplitz", {}),
        ("block-circulant", {}),
        ("sparse-circulant", {"nonzeros": 10**13}),
        ("abridged-circulant", {"depth": 50}),
    ],
)
def test_a_draw_beyond_memory_is_refused(name, options):
    with pytest.raises(sla.InputError, match="memory"):
        create(name, **options).draw((10**14, 2), np.dtype(float), np.random.default_rng(0))
