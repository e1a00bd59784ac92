"""The default methods against the dense SVD, and what they read."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg_kernels import kernel_matrix

from support import (
    ALGORITHMS,
    DTYPES,
    FORMS,
    INTEGRAL_AND_KERNEL,
    Counting,
    as_function,
    best_errors,
    best_rank,
    gaussian,
    hilbert,
    relative_error,
    skew,
    with_spectrum,
)

SVD_ALGORITHMS = [name for name in ALGORITHMS if name != "auto-cur"]


def assert_as_promised(dense, result, tol):
    error = relative_error(dense, result)
    rounding = 50 * np.finfo(dense.dtype).eps
    assert error <= tol
    assert result.report.converged
    assert 1 / 3 <= max(result.report.error, rounding) / max(error, rounding) <= 3
    assert result.rank <= 1.2 * best_rank(dense, tol) + 2


@pytest.mark.parametrize("name", INTEGRAL_AND_KERNEL)
@pytest.mark.parametrize("check", ["sampled", "full"])
def test_tolerances_on_every_input(name, check):
    lazy = sla.registry.inputs.create(name, n=600).generate(rng=0)
    dense = lazy.to_dense()
    for seed, tol in enumerate([1e-2, 1e-5, 1e-8, 1e-12]):
        assert_as_promised(dense, sla.approximate(lazy, tol=tol, check=check, rng=seed), tol)


@pytest.mark.parametrize("algorithm", SVD_ALGORITHMS)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_dtypes(algorithm, form, dtype):
    dense = with_spectrum((260, 330), 0.7 ** np.arange(90), dtype)
    tol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-11
    result = sla.approximate(form(dense), tol=tol, algorithm=algorithm, rng=0)
    u, s, vh = result.svd()
    assert (u.dtype, s.dtype, vh.dtype) == (dtype, np.finfo(dtype).dtype, dtype)
    assert max(skew(u), skew(vh.T)) < 200 * np.finfo(dtype).eps
    assert_as_promised(dense, result, tol)


@given(
    shape=st.tuples(st.integers(1, 170), st.integers(1, 170)),
    decay=st.sampled_from([0.1, 0.5, 0.9, 1.0]),
    terms=st.integers(1, 60),
    digits=st.integers(1, 11),
    dtype=st.sampled_from(["float64", "complex128"]),
    form=st.sampled_from(list(FORMS)),
    seed=st.integers(0, 2**32),
)
def test_any_shape_and_spectrum(shape, decay, terms, digits, dtype, form, seed):
    dense = with_spectrum(shape, decay ** np.arange(min(terms, *shape)), dtype, seed)
    tol = 3 * 10.0**-digits
    assert_as_promised(dense, sla.approximate(FORMS[form](dense), tol=tol, rng=seed), tol)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("check", ["sampled", "full"])
@pytest.mark.parametrize(
    ("dtype", "scale", "tol"),
    [
        ("float64", 1e-297, 1e-9),
        ("float64", 1e250, 1e-9),
        ("float32", 1e-33, 1e-4),
        ("float32", 1e30, 1e-4),
    ],
)
def test_scale_does_not_matter(algorithm, check, dtype, scale, tol):
    dense = (hilbert() * scale).astype(dtype)
    result = sla.approximate(as_function(dense), tol=tol, algorithm=algorithm, check=check, rng=0)
    error = relative_error(dense, result)
    assert error <= tol
    assert result.rank <= best_rank(hilbert(), tol) + 2
    assert error / 3 <= result.report.error <= 3 * error


@pytest.mark.parametrize("form", ["array", "operator"])
@pytest.mark.parametrize("image", ["camera", "clock", "text", "microaneurysms"])
def test_photographs_come_near_the_optimum(form, image):
    pixels = getattr(skimage.data, image)()
    result = sla.approximate(FORMS[form](pixels), rank=50, rng=0)
    assert relative_error(pixels, result) <= 1.01 * best_errors(pixels)[50]


@pytest.mark.parametrize("goal", [{"rank": 12}, {"tol": 0.08}], ids=str)
def test_slow_decay_in_memory_is_finished_by_passes(goal):
    pixels = skimage.data.camera()
    result = sla.approximate(pixels, **goal, rng=0)
    assert relative_error(pixels, result) <= 1.01 * best_errors(pixels)[result.rank]


def test_slow_decay_in_a_function_is_oversampled_and_truncated():
    pixels = skimage.data.retina()[..., 0]
    with pytest.warns(sla.AccuracyWarning, match='check="full"'):
        result = sla.approximate(as_function(pixels), rank=20, check="sampled", rng=0)
    assert result.report.entries_read < 0.5 * pixels.size
    assert relative_error(pixels, result) <= 1.15 * best_errors(pixels)[20]


def test_noise_below_the_tolerance_is_not_chased():
    dense = gaussian((2000, 8)) @ gaussian((8, 2000), seed=1) / np.sqrt(8)
    dense += 1e-3 * gaussian(dense.shape, seed=2)
    result = sla.approximate(as_function(dense), tol=2e-3, check="sampled", rng=0)
    assert result.rank == 8
    assert relative_error(dense, result) <= 2e-3
    assert result.report.entries_read < 0.4 * dense.size


def test_a_function_of_high_rank_is_not_read_many_times():
    dense = gaussian((400, 300))
    result = sla.approximate(as_function(dense), tol=1e-8, check=None, rng=0)
    assert relative_error(dense, result) <= 1e-8
    assert result.report.entries_read <= 3 * dense.size


@pytest.mark.parametrize("law", ["lognormal", "standard_cauchy"])
def test_outlying_points_of_a_kernel_are_found_by_sampling(law):
    lazy = kernel_matrix(getattr(np.random.default_rng(0), law)(size=2000))
    dense = lazy.to_dense()
    for seed in range(6):
        result = sla.approximate(lazy, tol=1e-8, check="sampled", rng=seed)
        assert relative_error(dense, result) <= 1e-8


def test_an_operator_whose_adjoint_is_slightly_wrong_is_not_certified():
    x = np.linspace(0, 1, 300)
    dense = np.exp(-(np.subtract.outer(x, x) ** 2)) * (1 + 1e-4 * x)
    operator = scipy.sparse.linalg.LinearOperator(dense.shape, dense.dot, dense.dot)
    with pytest.warns(sla.AccuracyWarning, match="not the adjoint"):
        assert sla.approximate(operator, tol=1e-8, rng=0).report.error > 1e-6


def test_error_between_the_pivots_of_a_rough_kernel_is_found_by_sampling():
    lazy = kernel_matrix(np.random.default_rng(0).uniform(0, 10, 1500), kernel="matern52")
    dense = lazy.to_dense()
    errors = [
        relative_error(dense, sla.approximate(lazy, tol=1e-6, check="sampled", rng=seed))
        for seed in range(10)
    ]
    assert max(errors) <= 1e-6


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_entries_read_grow_linearly(task):
    constants = []
    for n in (20_000, 200_000):
        counter = Counting(sla.registry.inputs.create("two-cubes", n=n).generate(rng=0).block)
        lazy = sla.Matrix.from_function(counter, (n, n))
        result = task(lazy, tol=1e-8, rng=0)
        assert result.report.check == "sampled"
        assert result.report.entries_read == counter.entries == lazy.entries_read
        constants.append(counter.entries / (2 * n * result.rank))

        rows, cols = np.random.default_rng(1).integers(n, size=(2, 2000))
        block = lazy.block(rows, cols)
        assert np.linalg.norm(block - result.block(rows, cols)) <= 1e-8 * np.linalg.norm(block)
    assert max(constants) <= (2.5 if task is sla.approximate else 4)


def test_singular_values_of_a_large_matrix():
    # The midpoint rule converges as 1 / n^2, so n = 1000 gives the limit to six digits.
    small, large = (sla.registry.inputs.create("gravity", n=n).generate() for n in (1000, 300_000))
    u, s, vh = sla.approximate(large, tol=1e-8, rng=0).svd()
    assert_allclose(s[:5], np.linalg.svd(small.to_dense(), compute_uv=False)[:5], rtol=1e-5)
    assert max(skew(u), skew(vh.T)) < 1e-12


def test_a_large_sparse_matrix_is_used_through_products():
    n = 100_000
    values = 0.5 ** np.arange(60)
    rows, cols = np.random.default_rng(0).choice(n, (2, 60), replace=False)
    result = sla.approximate(scipy.sparse.coo_array((values, (rows, cols)), (n, n)), rank=6, rng=0)
    assert_allclose(result.svd()[1], values[:6])
    assert result.report.check == "full"
    assert result.report.entries_read <= 10 * 60


@pytest.mark.parametrize("form", [np.asarray, as_function])
@pytest.mark.parametrize("spikes", [1, 40])
def test_repair_of_isolated_entries(form, spikes):
    dense = sla.registry.inputs.create("gravity", n=1000).generate().to_dense()
    dense[tuple(np.random.default_rng(0).integers(1000, size=(2, spikes)))] += 1e-3
    assert_as_promised(dense, sla.approximate(form(dense), tol=1e-6, rng=0), 1e-6)


@pytest.mark.parametrize("form", [np.asarray, as_function])
def test_repair_at_a_fixed_rank(form):
    dense = sla.registry.inputs.create("gravity", n=1000).generate().to_dense()
    dense[234, 567] += 1
    result = sla.approximate(form(dense), rank=8, rng=0)
    assert relative_error(dense, result) <= 1.01 * best_errors(dense)[8]


def test_a_named_algorithm_is_checked_but_not_repaired():
    dense = hilbert(2000, 2000)
    dense[1234, 567] += 1
    unchecked = sla.approximate(dense, tol=1e-6, algorithm="adaptive-cross", check=None, rng=0)
    with pytest.warns(sla.AccuracyWarning, match="default algorithm"):
        checked = sla.approximate(dense, tol=1e-6, algorithm="adaptive-cross", rng=0)
    np.testing.assert_array_equal(checked.to_dense(), unchecked.to_dense())
    assert checked.report.converged is False
    assert 1 / 3 < checked.report.error / relative_error(dense, checked) < 3


def test_a_passed_check_is_made_once():
    dense = hilbert(2000, 2000)
    assert (
        dense.size < sla.approximate(dense, tol=1e-6, rng=0).report.entries_read < 1.2 * dense.size
    )


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
@pytest.mark.parametrize("form", [np.asarray, as_function, FORMS["operator"]])
def test_a_matrix_of_high_rank_stops_at_the_memory_budget(task, form):
    dense = gaussian((1600, 1600))
    source = sla.as_matrix(form(dense))
    ranks = []
    for budget in (6_500_000, 13_000_000):
        tracemalloc.start()
        with pytest.warns(sla.AccuracyWarning, match="memory budget"):
            result = task(source, tol=1e-6, memory=budget, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= 1.5 * budget < dense.nbytes
        assert result.report.converged is False
        assert result.report.error == pytest.approx(relative_error(dense, result), rel=0.2)
        ranks.append(result.rank)
    assert ranks[1] == pytest.approx(2 * ranks[0], abs=1)


def test_a_result_keeps_no_workspace():
    lazy = sla.registry.inputs.create("gravity", n=50_000).generate()
    tracemalloc.start()
    result = sla.approximate(lazy, tol=1e-4, rng=0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held <= 1.1 * 8 * sum(lazy.shape) * result.rank


@pytest.mark.parametrize(("task", "checks"), [(sla.approximate, 1), (sla.cur, 2)])
def test_a_large_smooth_matrix_seldom_needs_the_closer_look(task, checks):
    A = sla.registry.inputs.create("two-cubes", n=1500).generate(rng=0).to_dense()
    reads = [task(A, tol=tol, rng=0).report.entries_read for tol in np.geomspace(1e-8, 1e-10, 12)]
    assert np.count_nonzero(np.array(reads) > (checks + 1) * A.size) <= checks
