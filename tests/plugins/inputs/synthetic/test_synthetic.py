"""The random and hard inputs, against their definitions and their distributions."""

import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.stats

import sublinalg as sla
import sublinalg.testing

SIDES = ["left", "right", "two-sided"]


def generate(name, seed=0, **options):
    return sla.registry.inputs.create(name, **options).generate(rng=seed)


def noise(rows, cols, n, seed=0):
    clean, noisy = (generate("factor-gaussian", seed, n=n, perturbation=size) for size in (0, 2))
    return (noisy.block(rows, cols) - clean.block(rows, cols)) / 2


def assert_independent_normal(table):
    p, q = table.shape
    assert scipy.stats.kstest(table.ravel(), "norm").pvalue > 1e-4
    assert abs(np.mean(table**4) - 3) < 4.5 * np.sqrt(96 / table.size)
    # Dependence at any lag, of the values or of their squares, would stand out of these.
    for centred in (table, (table**2 - 1) / np.sqrt(2)):
        correlations = scipy.fft.ifft2(np.abs(scipy.fft.fft2(centred)) ** 2).real
        assert np.abs(correlations.ravel()[1:]).max() < 6 * np.sqrt(table.size)
    values = np.linalg.svd(table, compute_uv=False)
    assert abs(values[0] - (np.sqrt(p) + np.sqrt(q))) < 2
    assert abs(values[-1] - abs(np.sqrt(p) - np.sqrt(q))) < 2


@pytest.mark.parametrize(
    "options",
    [
        {"name": "svd-generated", "n": 40},
        {"name": "svd-generated", "n": 40, "m": 90, "rank": 40, "tail": 0},
        {"name": "factor-gaussian", "n": 40, "m": 1, "rank": 1, "side": "left"},
        {"name": "factor-gaussian", "n": 2**63 - 1, "side": "right", "perturbation": 1e-10},
        {"name": "delta", "n": 40, "m": 7, "dense": True, "row": 0},
        {"name": "delta", "n": 2**63 - 1},
    ],
    ids=str,
)
def test_conformance(options):
    sublinalg.testing.check(sla.registry.inputs.resolve(options))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("svd-generated", {"n": 5001}, "n=5001 is too large"),
        ("svd-generated", {"m": 10**6}, "m=1000000 is too large"),
        ("svd-generated", {"m": 7}, "Use rank <= 7"),
        ("svd-generated", {"tail": 0.2}, "tail must be from 0 to 1/rank"),
        ("svd-generated", {"tail": -1e-3}, "tail must be from 0 to 1/rank"),
        ("factor-gaussian", {"n": 40, "rank": 41}, "Use rank <= 40"),
        ("factor-gaussian", {"n": 2**63}, "n must be at most"),
        ("factor-gaussian", {"m": 0}, "m must be an integer"),
        ("factor-gaussian", {"perturbation": -1}, "perturbation must be 0 or more"),
        ("factor-gaussian", {"side": "both"}, "two-sided"),
        ("delta", {"m": 2**63}, "m must be at most"),
        ("delta", {"m": 5, "row": 5}, "row must be an index from 0 to 4"),
        ("delta", {"col": 1000}, "col must be an index from 0 to 999"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    with pytest.raises(sla.InputError, match=message):
        sla.registry.inputs.create(name, **options)


@pytest.mark.parametrize(
    ("options", "rank", "tail"),
    [({"m": 256}, 8, 1e-10), ({"m": 600, "rank": 32, "tail": 0}, 32, 0), ({"m": 40}, 8, 1e-10)],
)
def test_svd_generated_spectrum(options, rank, tail):
    dense = generate("svd-generated", n=256, **options).to_dense()
    expected = [1 / j if j <= rank else tail for j in range(1, min(dense.shape) + 1)]
    assert dense.shape == (options["m"], 256)
    np.testing.assert_allclose(np.linalg.svd(dense, compute_uv=False), expected, 0, 1e-14)


def test_svd_generated_vectors_have_no_preferred_sign():
    corners = [generate("svd-generated", seed, n=3, rank=1).to_dense()[0, 0] for seed in range(200)]
    assert scipy.stats.binomtest(int(np.sum(np.array(corners) > 0)), 200).pvalue > 1e-3


@pytest.mark.parametrize("side", SIDES)
def test_factor_gaussian_has_its_rank(side):
    dense = generate("factor-gaussian", m=300, n=200, rank=12, side=side).to_dense()
    values = np.linalg.svd(dense, compute_uv=False) / np.sqrt(dense.size)
    assert 0.5 < values[11] < values[0] < 1.5
    assert values[12] < 1e-14


@pytest.mark.parametrize("side", ["left", "right"])
def test_one_factor_is_gaussian_and_the_other_holds_cosines(side):
    m, n = (3000, 64) if side == "left" else (64, 3000)
    dense = generate("factor-gaussian", m=m, n=n, rank=40, side=side).to_dense()
    factor = scipy.fft.dct(dense if side == "left" else dense.T, norm="ortho") / np.sqrt(64)
    assert_independent_normal(factor[:, :40])
    assert np.abs(factor[:, 40:]).max() < 1e-5


def test_two_sided_entries_are_products_of_independent_gaussians():
    matrix = generate("factor-gaussian", n=3000, rank=2)
    pieces = np.arange(3000).reshape(-1, 100)
    diagonal = np.concatenate([matrix.block(piece, piece).diagonal() for piece in pieces])
    assert scipy.stats.kstest(diagonal, "laplace").pvalue > 1e-3  # the law of g1 g2 + g3 g4


@pytest.mark.parametrize(("n", "stride"), [(600, 1), (10**9, 2**20), (2**62, 2**52)])
def test_the_perturbation_is_white_noise(n, stride):
    assert_independent_normal(noise(np.arange(600) * stride, np.arange(300) * stride, n))


def test_noise_is_independent_of_its_transpose_and_of_other_seeds():
    lines = np.arange(200)
    first, second = (noise(lines, lines, 200, seed) for seed in (0, 1))
    above = np.triu_indices(200, 1)
    for other in (first.T, second):
        assert scipy.stats.pearsonr(first[above], other[above]).pvalue > 1e-3


@pytest.mark.parametrize("side", SIDES)
def test_an_entry_has_the_same_bits_in_every_block(side):
    matrix = generate("factor-gaussian", n=10**9, rank=150, side=side, perturbation=1e-10)
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(10**9, size=4000), rng.integers(10**9, size=50)
    block = matrix.block(rows, cols)
    assert np.array_equal(matrix.block(rows[:7], cols[::-1]), block[:7, ::-1])
    assert np.array_equal(matrix.block(rows, cols[[3]]), block[:, [3]])
    assert matrix.block(rows[[-1]], cols[[9]]) == block[-1, 9]


@pytest.mark.parametrize("name", ["factor-gaussian", "delta"])
def test_nothing_is_stored(name):
    generator = sla.registry.inputs.create(name, n=10**9)
    tracemalloc.start()
    generator.generate(rng=0).block([0, 10**9 - 1], slice(0, 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(("dense", "rank"), [(False, 1), (True, 2)])
def test_delta_families(dense, rank):
    matrix = generate("delta", m=30, n=40, row=0, col=17, dense=dense)
    expected = np.outer(np.eye(30)[0], np.eye(40)[17]) - dense / 2
    assert np.array_equal(matrix.to_dense(), expected)
    assert np.array_equal(matrix.block([0, 0], [17, 17]), np.full((2, 2), 1 - dense / 2))
    assert np.linalg.matrix_rank(matrix.to_dense()) == rank


def test_the_odd_entry_falls_anywhere():
    counts = sum(generate("delta", seed, m=2, n=3).to_dense() for seed in range(300))
    assert counts.sum() == 300
    assert scipy.stats.chisquare(counts.ravel()).pvalue > 1e-3
