"""The defaults plan in entries: they read few, keep to a budget, and state their error."""

import collections
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import sublinalg as sla
from sublinalg_eigen import eigh
from sublinalg_pairwise import remembered, sweep
from sublinalg_pca import pca

DIGITS = load_digits().data[:500]
TABLE = cdist(DIGITS, DIGITS, "cityblock")  # indefinite, with a slow decay
PAIRS = 500 * 499 // 2
X = np.linspace(0, 1, 500)


def costly(A=TABLE, **options):
    """The matrix, and how often each entry was computed."""
    asked, hermitian = np.zeros(A.shape, int), np.array_equal(A, A.conj().T)

    def block(i, j):
        asked[np.ix_(i, j)] += 1
        return A[np.ix_(i, j)]

    plain = sla.Matrix.from_function(block, A.shape, dtype=A.dtype, hermitian=hermitian)
    return remembered(plain, **options), asked


def error_of(found, A=TABLE):
    if hasattr(found, "components"):
        A = A - A.mean(axis=0)
        return distance(found.scores @ found.components, A)
    is_pairs = hasattr(found, "vectors")
    return distance(
        (found.vectors * found.values) @ found.vectors.T if is_pairs else found.to_dense(), A
    )


def distance(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("task", [sla.approximate, sla.cur, eigh])
def test_a_tolerance_is_met_from_a_share_and_then_for_nothing(task):
    D, asked = costly()
    found = task(D, tol=0.1, rng=0)
    assert (found.report.check, found.report.converged) == ("sampled", True)
    assert error_of(found) <= 0.1
    assert_allclose(found.report.error, error_of(found), rtol=0.15)
    assert (asked.max(), found.report.evaluations) == (1, asked.sum() - 6)
    assert asked.sum() < 0.3 * PAIRS
    assert task(D, tol=0.1, rng=0).report.entries_read == 0
    assert task(D, tol=0.2, rng=1).report.entries_read < 200  # its own check, and no column


@pytest.mark.parametrize("task", [sla.approximate, sla.cur, eigh, pca])
@pytest.mark.parametrize("A", [TABLE, TABLE[:300, 100:]], ids=["symmetric", "oblong"])
def test_a_budget_is_spent_and_never_exceeded(task, A):
    if task is eigh and A is not TABLE:
        return
    D, asked = costly(A, budget=25_000)
    with pytest.warns(sla.AccuracyWarning, match="budget"):
        found = task(D, rank=8, rng=0)
    assert 24_000 < asked.sum() <= 25_000
    assert_allclose(found.report.error, error_of(found, A), rtol=0.2)
    values = np.linalg.svd(A - A.mean(axis=0) if task is pca else A, compute_uv=False)
    assert error_of(found, A) < (3 if task is sla.cur else 1.5) * distance(
        values * (np.arange(len(values)) < 8), values
    )
    if task is sla.approximate:
        assert abs(found.svd()[1] / values[:8] - 1).max() <= found.report.value_error
    if task is sla.cur:
        assert_array_equal(found.C, A[:, found.cols])
        assert_array_equal(found.R, A[found.rows])


def test_leading_values_come_from_a_share():
    D, asked = costly()
    found = eigh(D, rank=2, rng=0)
    assert_allclose(found.values, np.linalg.eigvalsh(TABLE)[[-1, 0]], rtol=0.01)
    assert asked.sum() < 0.6 * PAIRS
    D, asked = costly(A := np.exp(-(np.subtract.outer(X, X[:400]) ** 2)) + 100)
    found, values = (
        pca(D, rank=2, scale=True, rng=0),
        np.linalg.svd((A - A.mean(0)) / A.std(0, ddof=1))[1],
    )
    assert_allclose(found.explained_variance, values[:2] ** 2 / 499, rtol=1e-3)
    assert asked.sum() < 0.2 * A.size


def test_what_needs_every_entry_gets_each_once_and_the_full_check():
    A = np.random.default_rng(0).standard_normal((150, 120))
    D, asked = costly(A)
    found = sla.approximate(D, rank=5, rng=0)
    assert_allclose(found.svd()[1], np.linalg.svd(A)[1][:5], rtol=1e-6)
    assert (found.report.check, asked.min(), asked.max()) == ("full", 1, 1)


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((500, 500)),
        np.exp(3j * np.subtract.outer(X, X) - np.subtract.outer(X, X) ** 2),
        1e150 / (1 + np.add.outer(X, X[:400])),
        (1 / (1 + np.add.outer(X, X))).astype(np.float32),
        np.exp(-(np.subtract.outer(*[np.append(X[3:], [50, 70, 90])] * 2) ** 2)),
    ],
    ids=["zero", "complex", "huge", "single", "outliers"],
)
def test_smooth_matrices(A):
    D, asked = costly(A)
    found, scale = sla.approximate(D, tol=1e-5, rng=0), abs(A).max() or 1
    assert found.dtype == A.dtype
    assert np.linalg.norm((found.to_dense() - A) / scale) <= 1e-5 * np.linalg.norm(A / scale)
    assert asked.sum() < 0.15 * A.size


@pytest.mark.parametrize("seed", range(4))
def test_a_singularity_in_a_corner_is_not_missed(seed):
    x = np.sort(np.random.default_rng(seed).random(500))
    for A in (np.log(np.add.outer(1 - x, x[:400]) + 1e-4), 1 / np.add.outer(X, X[:400] + 0.002)):
        found = sla.approximate(costly(A)[0], tol=1e-5, rng=seed)
        assert error_of(found, A) <= 1e-5
        assert found.report.evaluations < 0.3 * A.size


def test_a_higher_rank_pays_only_for_what_is_new(tmp_path):
    (first, before), path = costly(cache=tmp_path / "c"), tmp_path / "c"
    sla.approximate(first, tol=0.15, rng=0)
    second, after = costly(cache=path)
    assert sla.approximate(second, tol=0.06, rng=1).report.converged
    sla.approximate(fresh := costly()[0], tol=0.06, rng=1)
    assert after.sum() == second.evaluations - first.evaluations + 6
    assert after.sum() < fresh.evaluations - before.sum() / 2


def test_memory_limits_the_columns():
    with pytest.warns(sla.AccuracyWarning, match="Raise `memory`"):
        sla.approximate(costly()[0], tol=1e-3, memory="1MB", rng=0)


def test_a_budget_that_buys_nothing_is_refused():
    with pytest.raises(sla.InputError, match="smallest model needs"):
        sla.approximate(costly(budget=900)[0], rank=2)


@pytest.mark.parametrize(
    ("tol", "budget"), [(0.05, None), (None, 3000), (1e-4, 3000), (None, None)]
)
def test_least_squares(tol, budget):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6000, 6)) * rng.lognormal(0, 0.3, (6000, 1))
    b, (D, asked) = A.sum(axis=1) + rng.standard_normal(6000), costly(A, budget=budget)
    with warnings.catch_warnings(record=True, action="always") as warned:
        found = sla.lstsq(D, b, tol=tol, rng=0)
    excess = np.linalg.norm(A @ found.x - b) / np.sqrt(np.linalg.lstsq(A, b)[1][0]) - 1
    assert (asked.max(), len(warned), found.report.converged) == (1, bool(budget), not budget)
    if tol or budget:
        assert asked.sum() <= 3000
        assert found.report.error / 5 < excess < min(3 * found.report.error, 0.05)
    else:
        assert excess < 1e-12


def test_a_target_column_is_paid_from_the_same_budget():
    D, asked = costly(np.random.default_rng(0).random((3000, 5)), budget=2000)
    assert sla.Stack("lstsq", tol=0.01).run(D).report.converged
    with pytest.warns(sla.AccuracyWarning, match="budget"):
        sla.Stack("lstsq", tol=1e-4).run(D)
    assert asked.sum() == 2000


def test_a_named_algorithm_is_remembered_and_checked():
    D, asked = costly(A := np.exp(-TABLE / 2000))
    found = sla.approximate(D, rank=20, algorithm="pivoted-cholesky", rng=0)
    assert_allclose(found.report.error, error_of(found, A), rtol=0.2)
    assert (asked.max(), found.report.method) == (1, "pivoted-cholesky")


def test_least_squares_on_a_budget_doubts_a_column_that_it_did_not_see():
    A = np.column_stack([np.ones(6000), np.arange(6000) == 17])
    with pytest.warns(sla.AccuracyWarning, match="do not settle"):
        sla.lstsq(costly(A, budget=500)[0], A.sum(axis=1), tol=0.1)


def pulse(points):
    x, runs = np.linspace(0, 1, points), collections.Counter()

    def simulate(p):
        runs[p] += 1
        return np.exp(-((x - p) ** 2) * 5)

    return simulate, runs


SNAPSHOTS = np.column_stack([pulse(90)[0](p) for p in X])


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_a_coarse_model_chooses_the_runs(task, tmp_path):
    fine, runs = pulse(90)
    found = task(sweep(fine, X, coarse=pulse(20)[0], cache=tmp_path / "c"), tol=1e-5, rng=0)
    assert found.report.error / 3 < error_of(found, SNAPSHOTS) < min(3 * found.report.error, 1e-5)
    assert (max(runs.values()), found.report.evaluations) == (1, len(runs))
    assert len(runs) <= 25
    again = task(sweep(fine, X, coarse=pulse(20)[0], cache=tmp_path / "c"), tol=1e-5)
    assert (again.report.evaluations, runs.total()) == (len(runs), len(runs) + 1)
    with pytest.raises(sla.InputError, match="another function"):
        sweep(lambda p: 2 * fine(p), X, cache=tmp_path / "c")


@pytest.mark.parametrize("coarse", [None, lambda p: [1, p]], ids=["none", "poor"])
def test_without_a_good_coarse_model_each_run_is_made_once(coarse):
    fine, runs = pulse(90)
    found = sla.approximate(sweep(fine, X, coarse=coarse), tol=1e-6, rng=0)
    assert error_of(found, SNAPSHOTS) <= 1e-6
    assert (runs.total(), found.report.evaluations) == (500, 500)


@pytest.mark.parametrize("coarse", [None, lambda p: [1, p]], ids=["none", "poor"])
def test_a_sweep_keeps_to_its_budget(coarse):
    fine, runs = pulse(90)
    with pytest.warns(sla.AccuracyWarning, match="budget of 30 runs"):
        found = sla.approximate(sweep(fine, X, coarse=coarse, budget=30), tol=1e-9, rng=0)
    assert runs.total() == 30
    assert found.report.error / 3 < error_of(found, SNAPSHOTS) < 3 * found.report.error
    assert coarse or found.report.error < 1e-3


def test_principal_components_of_a_sweep():
    fine, runs = pulse(90)
    found = pca(sweep(fine, X, coarse=pulse(20)[0]), rank=3, rng=0)
    values = np.linalg.svd(SNAPSHOTS - SNAPSHOTS.mean(axis=0))[1]
    assert_allclose(found.explained_variance, values[:3] ** 2 / 89, rtol=0.02)
    assert runs.total() <= 25
