"""No column is lost in silence, and no dependent one raises a false alarm."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla

YEARS = np.arange(2020, 2025)
HEAVY = np.array([[1e16, 1e16], [1, 0], [0, 1]]), np.array([0.0, 1, -1])


def years():
    return np.vander(YEARS, 3).astype(np.float32), ((YEARS - 2022) ** 2).astype(np.float32)


def test_a_column_that_single_precision_barely_resolves_is_recovered():
    solution = sla.lstsq(*years())
    assert solution.x.tolist() == [1, -4044, 4088484]
    assert solution.report.rank == 3
    assert solution.report.converged


def test_a_named_solver_is_not_repaired_but_the_warning_names_the_columns():
    a, b = years()
    named = sla.as_matrix(a).with_metadata(col_labels=["square", "year", "one"])
    with pytest.warns(sla.AccuracyWarning, match="columns 'square', 'year', 'one' cancel"):
        solution = sla.lstsq(named, b, solver="direct")
    assert solution.report.converged is False
    assert solution.report.error > 1


@pytest.mark.parametrize("rows", [650, 130_000])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_an_offset_does_not_swamp_a_noisy_column(rows, form):
    rng = np.random.default_rng(0)
    t = rng.integers(13, size=rows) / 4
    a = np.column_stack([2460000 + t, t**0, rng.standard_normal((rows, 12))]).astype(np.float32)
    b = t + rng.standard_normal(rows) / 10
    exact = np.linalg.lstsq(np.column_stack([t, a[:, 1:]]), b)[0]
    assert sla.lstsq(form(a), b, rng=0).x[0] == pytest.approx(exact[0], rel=1e-6)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("weight", [1e13, 1e16, 1e100])
def test_light_rows_settle_what_heavy_ones_leave_open(order, weight):
    a, b = np.array([[weight, weight], [1, 0], [0, 1]])[list(order)], HEAVY[1][list(order)]
    solution = sla.lstsq(a, b)
    assert solution.x == pytest.approx([1, -1], rel=1e-7)
    assert solution.report.rank == 2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weight", [1e24, 1e40])
def test_a_constraint_imposed_by_a_huge_weight(form, weight):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((50_000, 20)), rng.standard_normal(50_000)
    a[777], b[777], weights = 1, 3, np.where(np.arange(50_000) == 777, weight, 1)
    free = a[:, 1:] - a[:, :1]  # with the first unknown eliminated
    rest = np.linalg.lstsq(free, b - 3 * a[:, 0])[0]
    x = sla.lstsq(form(a), b, weights=weights, rng=0).x
    assert x == pytest.approx(np.append(3 - rest.sum(), rest), abs=1e-8)


def test_a_named_solver_warns_of_heavy_rows():
    with pytest.warns(sla.AccuracyWarning, match="heavier.*columns 0, 1 apart"):
        sla.lstsq(*HEAVY, solver="direct")


def test_heavy_rows_of_a_wide_matrix():
    a, b = np.array([[1e18, 1e18, 1e18], [1, -1, 0]]), np.array([0.0, 2])
    assert sla.lstsq(a, b).x == pytest.approx([1, -1, 0], abs=1e-14)
    with pytest.warns(sla.AccuracyWarning, match="cut"):
        sla.lstsq(a, b, solver="direct")


@pytest.mark.parametrize(("rows", "columns"), [(20, 20), (30, 36)])
def test_a_cut_through_a_steady_decay_warns_unless_rcond_asks_for_it(rows, columns):
    t = np.linspace(0, 1, rows)
    a, b = np.vander(t, columns), abs(t - 0.5)
    with pytest.warns(sla.AccuracyWarning, match="cut.*rcond"):
        sla.lstsq(a, b)
    assert sla.lstsq(a, b, rcond=1e-10).report.converged
    assert sla.lstsq(a, np.exp(t)).report.converged  # which has nothing there


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [12, 300, 60_000])
@pytest.mark.parametrize("seed", range(3))
def test_dependent_columns_raise_no_alarm_even_if_b_follows_their_rounding(dtype, rows, seed):
    rng = np.random.default_rng(seed)
    g, h = np.arange(rows) % 3, np.arange(rows) // 3 % 3
    u, v = rng.random((2, 3, 3))[:, g, h]
    a = np.column_stack([np.eye(3)[g], np.eye(3)[h], u, v, 0.3 * u + 0.7 * v]).astype(dtype)
    b = (rng.standard_normal((3, 3))[g, h] + rng.standard_normal(rows) / 100).astype(dtype)
    solution = sla.lstsq(a, b)
    assert solution.report.rank == 7
    exact = np.linalg.lstsq(a.astype(float), b, rcond=1e-6)[0]
    assert solution.x == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("shape", [(300, 12), (12, 300), (40_000, 30)])
@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("dtype", [float, complex])
def test_rcond_solves_the_truncated_problem(shape, ridge, dtype):
    rng, k = np.random.default_rng(0), min(shape)
    u, v = (np.linalg.qr(rng.standard_normal((n, k)))[0] for n in shape)
    a = u * np.geomspace(1, 1e-6, k) @ v.T * (rng.uniform(1, 5, shape[1]) + (dtype is complex) * 1j)
    a, b = (a if dtype is complex else a.real), rng.standard_normal(shape[0])
    lengths = np.linalg.norm(a, axis=0)
    left, values, right = np.linalg.svd(a / lengths, full_matrices=False)
    kept = values > 1e-3 * values[0]
    left, values, right = np.linalg.svd(
        left[:, kept] * values[kept] @ right[kept] * lengths, full_matrices=False
    )
    exact = right.conj().T @ (left.conj().T @ b * kept * values / (values**2 + ridge + ~kept))
    solution = sla.lstsq(a, b, rcond=1e-3, ridge=ridge)
    assert solution.report.rank == kept.sum()
    assert solution.report.converged
    assert np.linalg.norm(solution.x - exact) <= 1e-9 * np.linalg.norm(exact)
    assert solution.report.residual_norm == pytest.approx(np.linalg.norm(a @ exact - b))


@pytest.mark.parametrize("seed", range(20))
def test_a_square_matrix_with_a_repeated_column_and_an_empty_row_gets_the_shortest_x(seed):
    a = np.random.default_rng(seed).standard_normal((5, 5))
    a[:, 4], a[2] = 2 * a[:, 0], 0
    assert sla.lstsq(a, a @ [1, 1, 1, 1, 2]).x == pytest.approx([1, 1, 1, 1, 2])


def test_a_small_rcond_keeps_what_the_default_cuts():
    assert sla.lstsq(*years(), rcond=0, solver="direct").x.tolist() == [1, -4044, 4088484]


def rare_categories(m):
    """As flights by destination: a few are common, and some have one row."""
    counts = np.maximum((m / 9 * 0.88 ** np.arange(104)).astype(int), 1)
    codes = np.random.default_rng(0).permutation(np.repeat(np.arange(104), counts))
    a = sla.Matrix.from_function(lambda i, j: 1.0 * (codes[i, None] == j), (len(codes), 104))
    return a, codes


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_that_lost_columns_is_not_trusted(seed):
    a, codes = rare_categories(60_000)
    distances = np.random.default_rng(1).uniform(100, 5000, 104)
    assert sla.lstsq(a, distances[codes], tol=0.1, rng=seed).x == pytest.approx(distances)


def test_where_all_rows_are_too_many_a_sample_that_lost_columns_warns():
    a = sla.Matrix.from_function(
        lambda i, j: 1.0 * (i[:, None] % [[2, 3, 10**9]] == 0)[:, j], (10**9, 3)
    )
    with pytest.warns(sla.AccuracyWarning, match="rank 2 in 3 columns. It cannot settle column 2"):
        assert sla.lstsq(a, np.sin, tol=0.1, rng=0).report.entries_read < 10**6


@pytest.mark.parametrize("solver", ["auto", "sketch-and-precondition"])
def test_an_operators_own_rounding_is_no_alarm(solver):
    m = 2_000_000
    codes = np.arange(m) * 4 // m
    a = scipy.sparse.csr_array((np.ones(m), codes, np.arange(m + 1)))
    b = codes + 0.1 * (np.arange(m) * 8 // m % 2)
    solution = sla.lstsq(aslinearoperator(a), b, solver=solver, rng=0)
    assert solution.x == pytest.approx(np.arange(4) + 0.05, abs=1e-11)
