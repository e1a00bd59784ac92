import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sublinalg import linalg

from support import DTYPES, gaussian, skew, with_spectrum

dtypes, sizes = st.sampled_from(DTYPES), st.integers(0, 7)
layouts = st.sampled_from([np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1].copy()[::-1]])


@given(sizes, sizes, sizes, dtypes, dtypes, layouts, layouts, layouts)
def test_products(m, k, n, left_dtype, right_dtype, left_layout, right_layout, layout):
    a, b = left_layout(gaussian((m, k), left_dtype)), right_layout(gaussian((k, n), right_dtype))
    assert_allclose(linalg.multiply(a, b), a @ b, atol=1e-5, strict=True)
    assert_allclose(linalg.adjoint_multiply(left_layout(a.conj().T), b), a @ b, atol=1e-5)
    target = layout(np.ones((m, n), (a @ b).dtype))
    linalg.subtract_product(target, a, b)
    assert_allclose(target, 1 - a @ b, atol=1e-5)


@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1e300), ("complex64", 1e30)])
def test_norms_of_any_magnitude(dtype, scale):
    a = gaussian((400, 4), dtype)
    scales = np.array([scale, 1, 1 / scale, 0])
    scaled = (a * scales).astype(dtype)
    assert_allclose(linalg.column_norms(scaled), np.linalg.norm(a, axis=0) * scales, rtol=1e-5)
    assert linalg.norm(scaled[:, 2]) == pytest.approx(
        float(np.linalg.norm(a[:, 2])) / scale, 1e-5, 0
    )


def test_truncation():
    values = np.array([12.0, 4, 3])
    assert_allclose(linalg.tail_norms(values), [13, 5, 3, 0])
    assert [linalg.truncation_rank(values, e) for e in (13, 12.9, 5, 3, 2.9, 0)] == [
        0,
        1,
        1,
        2,
        3,
        3,
    ]


@given(
    shape=st.sampled_from([(500, 20), (9000, 12), (30, 20), (10, 20)]),
    digits=st.integers(0, 20),
    grading=st.integers(0, 25),
    zero_column=st.booleans(),
    dtype=dtypes,
)
def test_tall_qr_at_any_condition(shape, digits, grading, zero_column, dtype):
    a = with_spectrum(shape, np.logspace(0, -digits, min(shape)), dtype)
    a *= np.logspace(-grading, grading, shape[1])
    a[:, 3] *= not zero_column
    before = a.copy()
    q, r = linalg.tall_qr(a)
    rounding = 100 * np.finfo(dtype).eps
    assert_array_equal(a, before)
    assert_array_equal(r, np.triu(r))
    assert skew(q) < rounding
    assert np.all(
        np.abs(q @ r - a).max(axis=0) <= rounding * np.sqrt(shape[0]) * np.abs(a).max(axis=0)
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(6000, 15, 200), (200, 15, 6000), (8, 15, 200)])
def test_product_svd(dtype, shape):
    m, k, n = shape
    # Each factor is graded against the other, so neither may be truncated on its own.
    grades = np.logspace(-6, 6, k).astype(dtype)
    left, right = gaussian((m, k), dtype) * grades, gaussian((k, n), dtype) / grades[:, None]
    core = np.diag(gaussian(k, dtype))
    dense = left @ core @ right
    u, s, vh = linalg.product_svd(left, right, core=core)
    rounding = 100 * np.finfo(dtype).eps
    assert_allclose(s, np.linalg.svd(dense, compute_uv=False)[: len(s)], atol=rounding * s[0])
    assert np.linalg.norm((u * s) @ vh - dense) < rounding * s[0]
    assert max(skew(u), skew(vh.T)) < rounding


def test_product_svd_in_place_keeps_its_accuracy_for_graded_factors():
    mixing = np.triu(np.ones((40, 40))) * np.logspace(0, -9, 40)[np.argsort(gaussian(40))]
    left, right = np.asfortranarray(gaussian((5000, 40)) @ mixing), gaussian((40, 5000))
    dense = left[:50] @ right
    u, s, vh = linalg.product_svd(left, right, overwrite=True, accuracy=1e-9)
    assert np.shares_memory(u, left)
    assert np.shares_memory(vh, right)
    assert skew(u) < 1e-11
    assert_allclose((u[:50] * s) @ vh, dense, atol=1e-12 * np.abs(dense).max())


def test_least_squares_with_dependent_and_tiny_columns():
    a = gaussian((30, 4)) * [1, 1e-30, 0, 1e20]
    b = a @ np.array([[2], [3e30], [5], [1e-20]])
    assert_allclose(linalg.least_squares(a, b), [[2], [3e30], [0], [1e-20]])


def test_pivot_rows_are_lapack_s():
    a = gaussian((300, 12))
    assert_array_equal(linalg.pivot_rows(a), np.argsort(scipy.linalg.lu(a, p_indices=True)[0])[:12])


def test_pivot_rows_of_a_very_tall_array():
    a, hidden = 1e-9 * gaussian((100_003, 5)), [7, 31_000, 62_345, 99_000, 100_002]
    a[hidden] = np.eye(5)
    assert list(linalg.pivot_rows(a)) == hidden


@pytest.mark.parametrize("dtype", DTYPES)
def test_maxvol_is_dominant(dtype):
    a = gaussian((500, 12), dtype)
    assert np.abs(np.linalg.solve(a[linalg.pivot_rows(a)].T, a.T)).max() > 1.1
    assert np.abs(np.linalg.solve(a[linalg.maxvol(a, bound=1.01)].T, a.T)).max() <= 1.0101


@pytest.mark.parametrize("guide", [None, np.exp(-np.arange(200.0) / 9)[:, None]])
def test_stratified_sample_is_unbiased(guide):
    values, exclude = 1 / np.arange(1, 201), np.array([0, 1, 50, 199])
    rng, sums = np.random.default_rng(0), []
    for _ in range(2000):
        indices, weights = linalg.stratified_sample(200, 8, rng, exclude=exclude, guide=guide)
        assert (indices[0], indices[-1]) == (2, 198)
        assert 50 not in indices
        sums.append(weights @ values[indices])
    exact = np.delete(values, exclude).sum()
    assert np.mean(sums) == pytest.approx(exact, abs=4 * np.std(sums) / np.sqrt(len(sums)))


def test_stratified_sample_leaves_no_wide_gap():
    for seed in range(50):
        indices, _ = linalg.stratified_sample(1000, 12, np.random.default_rng(seed))
        assert np.diff(indices).max() <= 200
