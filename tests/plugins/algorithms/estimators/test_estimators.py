import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sublinalg as sla
from sublinalg import testing

from support import DTYPES, FORMS, best_errors, gaussian, hilbert, relative_error, with_spectrum

NORMS = {
    "frobenius": np.linalg.norm,
    "spectral": lambda a: np.linalg.norm(a, 2),
    "chebyshev": lambda a: np.abs(a).max(),
}


def estimate(name, source, approximation, seed=0, **options):
    estimator = sla.registry.estimators.create(name, **options)
    return estimator.estimate(sla.as_matrix(source), approximation, np.random.default_rng(seed))


def top(dense, rank):
    u, s, vh = np.linalg.svd(dense, full_matrices=False)
    return sla.LowRank(u[:, :rank] * s[:rank], vh[:rank])


def zero(shape):
    return sla.LowRank(np.zeros((shape[0], 0)), np.zeros((0, shape[1])))


@pytest.mark.parametrize(
    "spec",
    [
        {"name": "exact", "norm": "spectral"},
        {"name": "exact", "norm": "chebyshev"},
        {"name": "variance-test", "samples": 20, "confidence": 0.5},
        {"name": "norm-bound", "distance": 0},
        {"name": "norm-bound", "distance": 1e-13, "rank": 4},
    ],
    ids=str,
)
def test_conformance(spec):
    testing.check(sla.registry.estimators.resolve(spec))


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("exact", "norm", "nuclear"),
        ("variance-test", "samples", 1),
        ("variance-test", "confidence", 95),
        ("norm-bound", "distance", -1e-3),
        ("norm-bound", "distance", "small"),
        ("norm-bound", "rank", 0),
        ("norm-bound", "max_norm", 0),
    ],
)
def test_bad_options(name, option, value):
    with pytest.raises(sla.InputError, match=option):
        sla.registry.estimators.create(name, **{option: value})


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 5), "float64"), ((70, 3), "complex64"), ((600, 60), "float32"), ((55, 90), "complex128")],
)
def test_exact_agrees_with_numpy(norm, form, shape, dtype):
    dense = gaussian(shape, dtype)
    fit = sla.LowRank(gaussian((shape[0], 2), dtype, 1) / 9, gaussian((2, shape[1]), dtype, 2))
    truth = NORMS[norm](dense - fit.to_dense()) / NORMS[norm](dense)
    seen = estimate("exact", FORMS[form](dense), fit, norm=norm)
    assert seen.error == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_exact_at_the_extremes(norm):
    nothing, ones = np.zeros((60, 70)), sla.LowRank(np.ones((60, 1)), np.ones((1, 70)))
    assert estimate("exact", nothing, zero((60, 70)), norm=norm).error == 0
    assert estimate("exact", nothing, ones, norm=norm).error == np.inf
    assert estimate("exact", nothing + 1, ones, norm=norm).error < 1e-14


@pytest.mark.parametrize("norm", NORMS)
def test_exact_finds_one_entry_in_little_memory(norm):
    m, n = 2500, 2000
    matrix = sla.Matrix.from_function(lambda i, j: 1.0 + np.outer(i == 2499, j == 1234), (m, n))
    tracemalloc.start()
    seen = estimate("exact", matrix, sla.LowRank(np.ones((m, 1)), np.ones((1, n))), norm=norm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seen.error == pytest.approx(0.5 if norm == "chebyshev" else (m * n) ** -0.5, rel=1e-6)
    assert seen.cols[0] == 1234
    assert peak < 8 * m * n / 3


def test_spectral_on_a_clustered_spectrum():
    values = np.linspace(1, 0, 1500, endpoint=False)
    lead = sla.LowRank(np.eye(1500, 1), np.eye(1, 1500))
    seen = estimate("exact", scipy.sparse.diags_array(values), lead, norm="spectral")
    assert seen.error == pytest.approx(values[1], rel=1e-4)


def test_spectral_warns_of_an_inexact_operator():
    dense = hilbert(60, 50)
    rounded = LinearOperator(
        dense.shape, lambda x: (dense @ x).round(6), lambda y: (dense.T @ y).round(6), dtype=float
    )
    with pytest.warns(sla.AccuracyWarning, match="not settled"):
        estimate("exact", rounded, top(dense, 20), norm="spectral")


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("noise", [1, 1e-11])
def test_sparse_frobenius_keeps_small_errors(dtype, noise):
    left, right = gaussian((900, 3), dtype), gaussian((3, 700), dtype, 1)
    left[np.arange(900) % 50 > 0], right[:, np.arange(700) % 30 > 0] = 0, 0
    dense = left @ right + noise * np.eye(900, 700, -100)
    dense[[5, 6], 7] = noise, -noise
    fit = sla.LowRank(left + noise * gaussian(left.shape, dtype, 2) / 10, right)
    seen = estimate("exact", scipy.sparse.csr_array(dense), fit)
    assert seen.error == pytest.approx(relative_error(dense, fit), rel=1e-4, abs=0)


def test_an_operator_pays_for_its_shorter_side():
    dense, calls = hilbert(40, 3000), []

    def adjoint(y):
        calls.append(1)
        return dense.T @ y

    operator = LinearOperator(
        dense.shape, lambda x: calls.append(1) or dense @ x, adjoint, dtype=float
    )
    assert estimate("exact", operator, top(dense, 3)).error == pytest.approx(best_errors(dense)[3])
    assert len(calls) <= 40 + 2  # and the dot test


def test_exact_guides_a_repair():
    dense = np.ones((900, 900))
    dense[123, 456] += 1
    assert sla.approximate(dense, tol=1e-8, check="exact", rng=0).rank == 2


NOISES = {
    "gaussian": lambda: gaussian((300, 200), seed=5),
    "biased": lambda: 3 + gaussian((300, 200), "complex128", 5),
    "rank one": lambda: np.outer(gaussian(300, seed=5), gaussian(200, seed=6)),
}


@pytest.mark.parametrize(
    ("noise", "confidence"), [("gaussian", 0.95), ("biased", 0.6), ("rank one", 0.9)]
)
def test_variance_test_coverage(noise, confidence):
    fit = sla.LowRank(gaussian((300, 3)), gaussian((3, 200), seed=1))
    dense = fit.to_dense() + 0.01 * NOISES[noise]()
    truth, trials = relative_error(dense, fit), 200
    seen = [
        estimate("variance-test", dense, fit, seed, samples=40, confidence=confidence)
        for seed in range(trials)
    ]
    covered = np.mean([one.interval[0] <= truth <= one.interval[1] for one in seen])
    assert abs(covered - confidence) < 3 * np.sqrt(confidence * (1 - confidence) / trials)
    assert np.median([one.error for one in seen]) == pytest.approx(truth, rel=0.03)


def test_variance_test_needs_no_even_matrix_only_an_even_error():
    fit = top(hilbert(), 8)
    dense = fit.to_dense() + 1e-6 * gaussian(fit.shape)
    for seed in range(5):
        seen = estimate("variance-test", dense, fit, seed)
        assert seen.error == pytest.approx(relative_error(dense, fit), rel=0.03)


def test_variance_test_reads_a_fixed_count_and_misses_an_isolated_entry():
    n = 100_000
    matrix = sla.Matrix.from_function(lambda i, j: np.outer(i == 5, j == 7), (n, n), dtype=float)
    seen = estimate("variance-test", matrix, zero((n, n)))
    assert (seen.error, seen.interval, matrix.entries_read) == (0, None, 64 * 200)


def test_variance_test_is_exact_on_a_small_matrix():
    dense = hilbert(50, 40)
    report = sla.approximate(dense, rank=3, algorithm="truncated-svd", check="variance-test").report
    assert report.interval == pytest.approx([best_errors(dense)[3]] * 2)


def perturbed(kind, dtype, seed, size):
    """A matrix of rank 4, and one that is a relative `size` from it."""
    shape = 130, 110
    low = with_spectrum(shape, [1, 0.8, 0.5, 0.3], dtype, seed)
    noise = gaussian(shape, dtype, seed + 50)
    if kind == "entry":
        noise[np.abs(noise) < np.abs(noise).max()] = 0
    elif kind == "on the pivots":  # where the skeleton amplifies it most
        noise[np.abs(low) < np.quantile(np.abs(low), 0.995)] = 0
    elif kind == "coherent":
        low *= (np.arange(1, 131, dtype=low.real.dtype) ** -1)[:, None]
    return low, low + noise * (size * np.linalg.norm(low) / np.linalg.norm(noise))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["spread", "entry", "on the pivots", "coherent"])
def test_norm_bound_is_never_below_the_truth(dtype, kind):
    useful = 0
    for seed, size in enumerate([0, 1e-12, 1e-6, 1e-4, 1e-3, 0.02, 0.3]):
        low, dense = perturbed(kind, dtype, seed, size)
        given = {"distance": best_errors(dense)[4], "max_norm": 1.5 * float(np.linalg.norm(dense))}
        unrelated = top(gaussian(dense.shape, dtype), 4)
        for fit in (top(low, 4), top(dense, 2), top(dense, 9), unrelated, zero(dense.shape)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                seen = estimate("norm-bound", dense, fit, seed, rank=4, **given)
            assert not any("contradict" in str(warning.message) for warning in caught)
            assert (seen.interval or [0])[0] <= relative_error(dense, fit) <= seen.error
            useful += seen.error < 0.9
    assert useful >= 12


def test_norm_bound_allows_for_an_error_on_the_very_lines_it_reads():
    n, shift = 400, 1e-3
    read = []

    def ones(rows, cols):
        read.append((rows, cols))
        return np.ones((len(rows), len(cols)))

    fit = sla.LowRank(np.ones((n, 1)), np.ones((1, n)))
    estimate("norm-bound", sla.Matrix.from_function(ones, (n, n), dtype=float), fit, distance=1e-6)
    # Equal to the approximation on all those lines, and nearly of rank 1 with another interior.
    rows, cols = np.isin(np.arange(n), read[1][0]), np.isin(np.arange(n), read[0][1])
    dense = 1 + shift * np.outer(~rows, ~cols)
    truth, distance = relative_error(dense, fit), best_errors(dense)[1]
    assert truth > 30 * distance
    assert truth <= estimate("norm-bound", dense, fit, distance=distance).error < 1.5 * truth


def test_norm_bound_is_sublinear_and_sharp_above_its_slack():
    n = 20_000
    left, right = gaussian((n, 5)), gaussian((5, n), seed=1)
    matrix = sla.Matrix.from_function(lambda i, j: left[i] @ right[:, j], (n, n), dtype=float)
    seen = estimate("norm-bound", matrix, sla.LowRank(0.999 * left, right), distance=1e-10)
    assert 0.999e-3 < seen.interval[0] <= 1e-3 <= seen.error < 1.001e-3
    assert matrix.entries_read <= 18 * 2 * n


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": 1e-9}, "contradict"),
        ({"distance": 0.5, "max_norm": 1e-3}, "contradict"),
        ({"distance": 0.02}, "do not show rank 4"),
    ],
)
def test_norm_bound_says_when_it_proves_nothing(options, message):
    with pytest.warns(sla.AccuracyWarning, match=message):
        assert estimate("norm-bound", hilbert(), top(hilbert(), 4), **options).error > 1


def test_norm_bound_is_not_fooled_by_a_hidden_entry():
    dense = np.zeros((300, 300))
    dense[123, 45] = 1
    with pytest.warns(sla.AccuracyWarning):
        assert estimate("norm-bound", dense, zero(dense.shape), distance=0).error >= 1
    # A huge entry makes any matrix relatively close to rank 1; only `max_norm` tells.
    dense, ones = 1 + 1e9 * dense, top(np.ones_like(dense), 1)
    assert best_errors(dense)[1] < 1e-6
    with pytest.warns(sla.AccuracyWarning):
        assert estimate("norm-bound", dense, ones, distance=1e-6, max_norm=2e9).error >= 1


def test_norm_bound_without_a_distance_is_exact():
    dense = hilbert()
    assert not sla.registry.estimators.create("norm-bound").sublinear
    assert estimate("norm-bound", dense, top(dense, 4)).error == pytest.approx(
        best_errors(dense)[4]
    )
    with pytest.raises(sla.InputError, match="LowRank only"):
        estimate("norm-bound", dense, aslinearoperator(dense), distance=0.1)
