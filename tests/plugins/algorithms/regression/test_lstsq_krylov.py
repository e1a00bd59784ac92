"""Sparse matrices and operators, against dense LAPACK and closed forms."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla

FORMS = [scipy.sparse.csr_array, scipy.sparse.csc_array, aslinearoperator]


def indicators(*factors):
    m = len(factors[0])
    blocks = [scipy.sparse.csr_array((np.ones(m), codes, np.arange(m + 1))) for codes in factors]
    return scipy.sparse.hstack(blocks, format="csr")


def shortest(a, b, ridge=0.0):
    u, values, vh = np.linalg.svd(a.toarray().astype(np.result_type(a.dtype, float)), False)
    kept = values > 1e-11 * values[0]
    x = vh[kept].conj().T * (values / (values**2 + ridge + ~kept))[kept] @ (u[:, kept].conj().T @ b)
    return x, kept.sum()


def assert_near(x, exact, level=1e-11):
    assert np.linalg.norm(x - exact) <= level * np.linalg.norm(exact)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ridge", [0, 1e-9, 1e-4, 3.0])
@pytest.mark.parametrize("factors", [1, 2, 6])
def test_crossed_factors_get_the_shortest_solution_and_their_rank(form, ridge, factors):
    rng = np.random.default_rng(0)
    a = indicators(*(rng.geometric(0.2, 2000) for _ in range(factors)))  # level 0 is empty
    a = scipy.sparse.hstack([a, 1e3 * rng.random((2000, 1))], format="csr")
    b = rng.standard_normal((2000, 2))
    exact, rank = shortest(a, b, ridge)
    solution = sla.lstsq(form(a), b, ridge=ridge, solver="krylov", rng=0)
    assert_near(solution.x, exact, 1e-9)
    report = solution.report
    assert (report.rank, report.rank_is_bound, report.method) == (rank, False, "krylov")
    assert report.backward_error < 1e-14


@pytest.mark.parametrize("form", FORMS[::2])
@pytest.mark.parametrize("shape", [(900, 150), (150, 900), (300, 310)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_each_shape_and_dtype(form, shape, dtype):
    rng = np.random.default_rng(0)
    a = scipy.sparse.random_array(shape, density=0.05, dtype=dtype, random_state=rng).tocsr()
    b = rng.standard_normal(shape[0]).astype(dtype)
    solution = sla.lstsq(form(a), b, solver="krylov", rng=0)
    assert solution.x.dtype == dtype
    assert solution.report.rank == min(shape)
    assert_near(solution.x, shortest(a, b)[0], 1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    a = indicators(np.arange(600) % 7, np.arange(600) % 11)
    b = np.cos(np.arange(600))
    assert_near(sla.lstsq(a * scale, b, solver="krylov").x * scale, shortest(a, b)[0])
    assert_near(sla.lstsq(a, b * scale, solver="krylov").x / scale, shortest(a, b)[0])


def test_thousands_of_indicators_give_the_group_means_in_memory_like_the_nonzeros():
    rng = np.random.default_rng(0)
    codes = np.append(np.arange(4037), rng.zipf(1.3, 330_000) % 4037)
    a, b = indicators(codes), rng.standard_normal(len(codes))
    sla.lstsq(a, b)  # compiles
    tracemalloc.start()
    solution = sla.lstsq(a, b, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_near(solution.x, np.bincount(codes, b) / np.bincount(codes), 1e-13)
    assert solution.report.rank == 4037
    assert peak < 40 * a.nnz


def test_a_large_null_space_still_gives_the_shortest_solution_and_bounds_the_rank():
    rng = np.random.default_rng(0)
    fine = rng.integers(1200, size=30_000)
    a, b = indicators(fine, fine // 12), rng.standard_normal(30_000)
    means = (np.bincount(fine, b) / np.bincount(fine)).reshape(100, 12)
    coarse = means.sum(axis=1) / 13
    solution = sla.lstsq(a, b, rng=0, memory="20MB")
    assert_near(solution.x, np.append(means - coarse[:, None], coarse))
    assert solution.report.rank_is_bound
    assert solution.report.rank >= 1200


def test_where_unscaled_columns_converge_too_slowly_the_report_says_which_solution_it_is():
    lengths = np.geomspace(1, 1e6, 200)
    a = scipy.sparse.hstack([scipy.sparse.diags_array(lengths * k) for k in (1, 2)])
    solution = sla.lstsq(a, lengths, solver={"name": "krylov", "max_steps": 50}, rng=0)
    assert solution.report.method == "krylov, shortest once columns are scaled"
    assert_near(solution.x, np.repeat([1 / 2, 1 / 4], 200))


def nearly_dependent():
    rng = np.random.default_rng(0)
    a = indicators(rng.integers(100, size=5000))
    twin = a[:, [0]] + 1e-10 * a[:, [1]].multiply(rng.standard_normal((5000, 1)))
    a = scipy.sparse.hstack([a, twin], format="csr")
    return a, rng.standard_normal(5000) + 1e10 * (twin - a[:, [0]]).toarray()[:, 0]


def test_nearly_dependent_columns_warn_and_the_default_turns_to_a_factor():
    a, b = nearly_dependent()
    with pytest.warns(sla.AccuracyWarning, match="nearly dependent"):
        sla.lstsq(a, b, solver="krylov", rng=0)
    solution = sla.lstsq(a, b, rng=0)
    assert solution.report.rank == 101
    assert solution.x[-1] == pytest.approx(
        np.linalg.lstsq(a.toarray(), b, rcond=0)[0][-1], rel=1e-4
    )


def test_running_out_of_steps_warns():
    a = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(2001, 2000))
    with pytest.warns(sla.AccuracyWarning, match="stopped at a backward error"):
        sla.lstsq(a, np.arange(2001.0), solver={"name": "krylov", "max_steps": 20})


def test_another_solvers_fit_is_checked_with_no_dense_factor():
    rng = np.random.default_rng(0)
    codes = np.arange(40_000) % 3000
    b = rng.standard_normal(40_000)
    means = np.bincount(codes, b) / np.bincount(codes)

    class Halved:
        def solve(self, problem, rng):
            return sla.regression.Fit(x=means[:, None] / 2, rank=3000)

    report = sla.lstsq(indicators(codes), b, tol=0.5, solver=Halved(), memory="5MB").report
    ratio = np.linalg.norm(b - means[codes] / 2) / np.linalg.norm(b - means[codes])
    assert report.error == pytest.approx(ratio - 1)
