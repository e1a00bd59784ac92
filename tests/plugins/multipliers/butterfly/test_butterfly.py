"""Hadamard and Fourier multipliers, against their recursions written out densely."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg

import sublinalg as sla
import sublinalg.testing

from draws import assert_is, draw, whole
from support import gaussian, skew

NAMES = ["hadamard", "fourier"]
PLAIN = {"scaled": False, "permuted": False}


def fourier_recursion(n, depth):
    if depth == 0:
        return np.eye(n)
    half = fourier_recursion(n // 2, depth - 1)
    twiddled = half * np.exp(2j * np.pi * np.arange(n // 2) / n)
    result = np.empty((n, n), complex)
    result[::2], result[1::2] = np.hstack([half, half]), np.hstack([twiddled, -twiddled])
    return result / np.sqrt(2)


def hadamard_recursion(n, depth):
    return np.kron(scipy.linalg.hadamard(2**depth), np.eye(n >> depth)) / 2 ** (depth / 2)


@pytest.mark.parametrize(("n", "depth"), [(16, 1), (16, 4), (40, 3), (96, 5), (512, 9)])
@pytest.mark.parametrize("name", NAMES)
def test_plain_forms_are_the_recursions(name, n, depth):
    truth = (hadamard_recursion if name == "hadamard" else fourier_recursion)(n, depth)
    for count in (1, 3, n):
        assert_is(draw({"name": name, "depth": depth, **PLAIN}, (n, count)), truth[:, :count])


@pytest.mark.parametrize("n", [1, 7, 64, 100])
def test_full_depth_is_the_dft_at_any_size(n):
    made = draw({"name": "fourier", "depth": 10**6, **PLAIN}, (n, n))
    assert_is(made, scipy.linalg.dft(n, "sqrtn").conj())


@pytest.mark.parametrize("recursive", [False, True])
@pytest.mark.parametrize("depth", [1, 3, 5, 99])
@pytest.mark.parametrize("name", NAMES)
def test_columns_are_orthonormal_at_every_size(name, depth, recursive):
    spec = {"name": name, "depth": depth, "recursive": recursive, "columns": "random"}
    for n in (1, 2, 3, 5, 9, 17, 31, 33, 100, 129):
        for count in {1, (n + 4) // 5, n}:
            made = draw(spec, (n, count), seed=n)
            dense = whole(made)
            assert skew(dense) < 1e-13
            assert np.count_nonzero(dense, axis=0).max() <= 2**depth
            assert_is(made, dense)
        for cols in ([count - 1], [count - 1, 0, count // 2, 0]):
            assert_is(made.columns(np.array(cols)), dense[:, cols])


@pytest.mark.parametrize("name", NAMES)
def test_scaling_and_permutation_act_on_the_rows(name):
    for count in (4, 64):
        plain = whole(draw({"name": name, **PLAIN}, (64, count)))
        scaled = whole(draw({"name": name, "permuted": False}, (64, count)))
        units = np.sum(scaled * plain.conj(), axis=1) / np.sum(abs(plain) ** 2, axis=1).clip(1e-9)
        np.testing.assert_allclose(scaled, units[:, None] * plain, atol=1e-13)
        assert np.ptp(units[plain.any(axis=1)].real) > 1.5
        permuted = whole(draw({"name": name, "scaled": False}, (64, count)))
        assert not np.allclose(permuted, plain)
        gaps = abs(permuted[:, None] - plain).max(axis=2)
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-13


@pytest.mark.parametrize("name", NAMES)
def test_the_recursive_form_is_flat_and_has_no_classes(name):
    def patterns(recursive):
        dense = whole(draw({"name": name, "recursive": recursive}, (256, 256)))
        np.testing.assert_allclose(abs(dense[dense != 0]), 8**-0.5)
        assert set(np.count_nonzero(dense, axis=0)) == set(np.count_nonzero(dense, axis=1)) == {8}
        return np.unique(dense != 0, axis=1).shape[1]

    # Partners in the first step share their rows; other columns do so only by chance.
    assert patterns(False) == 32 < patterns(True) <= 128


def test_the_recursive_form_reads_all_columns_alike():
    spec = {"name": "hadamard", "recursive": True, "depth": 2}
    supports = [draw(spec, (40, 1), seed=seed).support for seed in range(300)]
    counts = np.bincount(np.concatenate(supports), minlength=40)
    assert counts.sum() == 1200
    assert np.sum((counts - 30) ** 2 / 30) < 72  # chi-squared with 39 degrees, at 0.999


@pytest.mark.parametrize("count", [100, 800])
def test_scales_are_drawn_from_the_list_and_zeros_are_not_read(count):
    made = draw({"name": "hadamard", "scales": list(range(-4, 5))}, (800, count))
    assert set(np.round(made.to_dense() * 8**0.5, 9).ravel()) == set(range(-4, 5))
    assert made.to_dense().any(axis=1).all()
    assert 680 < len(made.support) < 740


@pytest.mark.parametrize("columns", ["leftmost", "random"])
@pytest.mark.parametrize("recursive", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_thin_draw_costs_its_support(name, recursive, columns):
    spec = {"name": name, "recursive": recursive, "columns": columns, "depth": 6}
    made = draw(spec, (10**15 + 1, 10))
    assert len(made.support) == 640
    assert skew(made.to_dense()) < 1e-13


@pytest.mark.parametrize("recursive", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_deep_square_draw_is_not_stored(name, recursive):
    n, block = 10_000, gaussian((2, 10_000))
    tracemalloc.start()
    result = draw({"name": name, "depth": 12, "recursive": recursive}, (n, n)).apply(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**12 * n / 2
    np.testing.assert_allclose(result @ result.conj().T, block @ block.T, atol=1e-8)


@pytest.mark.parametrize(("name", "n"), [("srht", 64), ("srft", 64), ("srft", 45)])
def test_subsampled_transforms_are_flat(name, n):
    dense = whole(draw(name, (n, 9)))
    np.testing.assert_allclose(abs(dense), 1 / 3)
    assert skew(dense * np.sqrt(9 / n)) < 1e-13


@pytest.mark.parametrize("n", [1024, 1025, 1500, 2047])
@pytest.mark.parametrize("name", ["srht", "srft"])
def test_subsampled_transforms_embed_coherent_subspaces(name, n):
    basis = np.eye(n)[:, [0, 1, 2, 3, -4, -3, -2, -1]]
    for seed in range(5):
        values = scipy.linalg.svdvals(
            sla.as_matrix(basis).sketch_rows(draw(name, (n, 200), seed=seed))
        )
        assert 0.4 < values.min() <= values.max() < 2.5


@pytest.mark.parametrize(
    "options",
    [
        PLAIN,
        {"depth": 30, "columns": "random"},
        {"recursive": True, "permuted": False},
        {"recursive": True, "scaled": False, "depth": 5, "columns": "random"},
        {"scales": [-4, 0, 1, 3]},
        {"scales": [-4, 0, 1, 3], "recursive": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", NAMES)
def test_conformance(name, options):
    sublinalg.testing.check(sla.registry.multipliers.create(name, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"depth": 0},
        {"recursive": 1},
        {"columns": "first"},
        {"scales": []},
        {"scales": [0]},
        {"scales": 4},
        {"scales": ["a"]},
        {"scales": [1], "scaled": False},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(sla.InputError, match=next(iter(options))):
        sla.registry.multipliers.create("hadamard", **options)
