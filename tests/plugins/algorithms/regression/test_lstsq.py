"""Least squares against LAPACK, closed forms and the published figures."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg import testing
from sublinalg.regression import Fit

from least_squares import backward_error, gels, problem
from support import DTYPES, FORMS, Counting, as_function, gaussian

PRECISE = ["auto", "direct", "sketch-and-precondition"]
precise = pytest.mark.parametrize("solver", PRECISE)


def excess(a, b, x):
    return np.linalg.norm(a @ x - b) / np.linalg.norm(a @ np.linalg.lstsq(a, b)[0] - b) - 1


@precise
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ridge", [0, 700.0])
def test_full_precision(solver, form, dtype, ridge):
    a, b = gaussian((2000, 12), dtype), gaussian((2000, 2), dtype, seed=1)
    wide = a.astype(np.result_type(dtype, float))
    expected = np.linalg.solve(wide.conj().T @ wide + ridge * np.eye(12), wide.conj().T @ b)
    found = sla.lstsq(form(a), b, ridge=ridge, solver=solver, rng=0)
    assert found.x.dtype == dtype
    assert_allclose(found.x, expected, atol=10 * np.finfo(dtype).eps)
    report = found.report
    assert (report.rank, report.converged, report.check) == (12, True, "full")
    assert report.residual_norm == pytest.approx(np.linalg.norm(wide @ expected - b))


@pytest.mark.parametrize("order", ["C", "F", "strided"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_compiled_loops_work_in_place(order, dtype):
    a, b = gaussian((70_001, 61), dtype), gaussian((70_001, 2), dtype, seed=1)
    source = np.repeat(a, 2, axis=1)[:, ::2] if order == "strided" else np.array(a, order=order)
    sla.lstsq(source, b, solver="sketch-and-precondition", rng=0)  # compiles
    tracemalloc.start()
    found = sla.lstsq(source, b, solver="sketch-and-precondition", rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=np.finfo(dtype).eps)
    assert_array_equal(source, a)
    assert peak < a.nbytes / 2


@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    rank=st.integers(0, 40),
    dtype=st.sampled_from(["float64", "complex128"]),
    rhs_dtype=st.sampled_from(["float64", "complex128"]),
)
def test_any_shape_and_rank_agrees_with_numpy(shape, rank, dtype, rhs_dtype):
    rank = min(rank, *shape)
    a = gaussian((shape[0], rank), dtype) @ gaussian((rank, shape[1]), dtype, seed=1)
    b = gaussian(shape[0], rhs_dtype, seed=2)
    found, expected = sla.lstsq(a, b), np.linalg.lstsq(a, b)[0]
    assert_allclose(found.x, expected, atol=1e-9 * np.abs(expected).max(), strict=True)
    assert (found.report.rank, found.report.converged) == (rank, True)


def test_a_wide_problem_with_a_ridge():
    a, b = gaussian((20, 300)), gaussian(20, seed=1)
    expected = a.T @ np.linalg.solve(a @ a.T + 50 * np.eye(20), b)
    assert_allclose(sla.lstsq(a, b, ridge=50).x, expected)


@pytest.mark.parametrize("solver", [*PRECISE, "sketch-and-solve"])
@pytest.mark.parametrize("tol", [None, 0.1])
@pytest.mark.parametrize("check", ["full", "sampled"])
def test_repeated_column(solver, tol, check):
    t = np.linspace(-1, 1, 5000)
    a = np.column_stack([np.ones(5000), t, t])
    found = sla.lstsq(a, 1 + 4 * t, tol=tol, solver=solver, check=check, rng=0)
    assert_allclose(found.x, [1, 2, 2])
    assert (found.report.rank, found.report.error) == (2, 0)


@pytest.mark.parametrize("tol", [None, 0.1, 0.01])
@pytest.mark.parametrize("form", ["array", "function", "sparse"])
@pytest.mark.parametrize("effect", [1e4, 30])
def test_rare_category(tol, form, effect):
    a = gaussian((100_000, 15))
    a[:, 7] = np.arange(100_000) == 54_321
    b = a @ np.where(np.arange(15) == 7, effect, 1) + gaussian(100_000, seed=1)
    found = sla.lstsq(FORMS[form](a), b, tol=tol, check="full", rng=0)
    assert found.x[7] == pytest.approx(effect, rel=0.5 if effect == 30 else 0.01)
    assert excess(a, b, found.x) <= (tol or 1e-14)
    assert (found.report.rank, found.report.converged) == (15, True)


def test_a_named_solver_that_misses_the_rare_category_is_reported_not_repaired():
    a = gaussian((100_000, 15))
    a[:, 7] = np.arange(100_000) == 54_321
    b = 1e4 * a[:, 7] + gaussian(100_000, seed=1)
    with pytest.warns(sla.AccuracyWarning, match="default solver"):
        found = sla.lstsq(a, b, tol=0.1, solver="sketch-and-solve", rng=0)
    assert abs(found.x[7]) < 1e-15
    assert (found.report.rank, found.report.converged) == (14, False)
    assert found.report.error == pytest.approx(excess(a, b, found.x), rel=0.05)


def test_the_sampled_check_finds_a_category_that_its_own_rows_show():
    a = gaussian((400_000, 8))
    a[:, 3] = np.arange(400_000) % 250 == 0
    b = 100 * a[:, 3] + gaussian(400_000, seed=1)
    plain, checked = (
        [excess(a, b, sla.lstsq(a, b, tol=0.1, check=check, rng=seed).x) for seed in range(10)]
        for check in (None, "sampled")
    )
    assert max(plain) > 1
    assert max(checked) <= 0.1


@precise
@pytest.mark.parametrize("duplicate", [False, True])
def test_badly_scaled_columns_lose_nothing(solver, duplicate):
    scales = np.logspace(-120, 120, 9)
    a, b = gaussian((3000, 9)), gaussian(3000, seed=1)
    expected = np.linalg.lstsq(a, b)[0] / scales
    a = a * scales
    if duplicate:
        a, expected = np.column_stack([a, a[:, 4]]), np.append(expected, expected[4] / 2)
        expected[4] /= 2
    assert_allclose(sla.lstsq(a, b, solver=solver, rng=0).x, expected, rtol=1e-10)


@pytest.mark.parametrize("condition", [1, 1e6, 1e12])
@pytest.mark.parametrize("residual", [1e-12, 1e-6, 1])
def test_backward_stability(condition, residual):
    a, b = problem(4000, 50, condition, residual)
    found = sla.lstsq(a, b, solver="sketch-and-precondition", rng=0)
    assert backward_error(a, b, found.x) <= 10 * backward_error(a, b, gels(a, b))
    assert (found.report.rank, found.report.converged) == (50, True)


@pytest.mark.parametrize("check", ["full", "sampled"])
@pytest.mark.parametrize("ridge", [0, 3e4])
@pytest.mark.parametrize("tol", [0.3, 0.03])
def test_tolerances(check, ridge, tol):
    a = gaussian((60_000, 30))
    b = a.sum(axis=1) + gaussian(60_000, seed=1)
    stacked, padded = np.vstack([a, np.sqrt(ridge) * np.eye(30)]), np.append(b, np.zeros(30))
    for seed in range(5):
        found = sla.lstsq(a, b, tol=tol, ridge=ridge, check=check, rng=seed)
        truth = excess(stacked, padded, found.x)
        assert truth <= tol
        assert found.report.error == pytest.approx(
            truth, abs=tol / (2 if check == "sampled" else 10)
        )
        assert found.report.residual_norm == pytest.approx(
            np.linalg.norm(a @ found.x - b), rel=0.15
        )
        assert check == "full" or found.report.entries_read < a.size / 5


def test_a_billion_rows_cost_what_a_million_do():
    reads = []
    for m, seed in itertools.product((10**6, 10**9), range(5)):
        block = Counting(lambda rows, cols, m=m: np.cos(np.pi * np.outer((rows + 0.5) / m, cols)))
        a = sla.Matrix.from_function(block, (m, 50))
        # The columns are orthogonal, and sin(row) is all but orthogonal to them.
        found = sla.lstsq(a, lambda rows: 3 + np.sin(rows), tol=0.1, rng=seed)
        assert np.sum((found.x - 3 * np.eye(50)[0]) ** 2) <= 1.1**2 - 1
        assert found.report.residual_norm == pytest.approx(np.sqrt(m / 2), rel=0.2)
        reads.append(block.entries)
    assert np.median(reads[:5]) == np.median(reads[5:]) < 50 * 2500
    assert max(reads) < 4 * 50 * 2500  # a close call takes a larger sample


def test_sketch_and_solve_reads_only_its_support():
    block, asked = Counting(lambda rows, cols: np.cos(np.outer(rows, cols))), []
    a = sla.Matrix.from_function(block, (10**9, 10), dtype=float)

    def b(rows):
        asked.append(len(rows))
        return np.cos(2 * rows)

    found = sla.lstsq(a, b, solver={"name": "sketch-and-solve", "rows": 60}, check=None, rng=0)
    assert_allclose(found.x, np.eye(10)[2], atol=1e-12)
    assert block.entries == 8 * 60 * 10
    assert sum(asked) <= 8 * 60 + 2


def mean_ratio(name, multiplier, trials, **options):
    ratios = []
    for seed in range(trials):
        a, b = (
            sla.registry.inputs.create(name).generate(seed).to_dense(),
            gaussian(4096, seed=99 + seed),
        )
        solver = {"name": "sketch-and-solve", "multiplier": multiplier, "rows": 600, **options}
        x = sla.lstsq(a, b, solver=solver, check=None, rng=seed).x
        ratios.append(
            np.linalg.norm(a @ x - b) / np.linalg.norm(a @ np.linalg.lstsq(a, b, -1)[0] - b)
        )
    return np.mean(ratios)


@pytest.mark.parametrize(
    ("multiplier", "published", "deviation"),
    [
        ("gaussian", 1.098, 0.0153),
        ("hadamard", 1.084, 0.0113),
        ({"name": "circulant", "entries": "signs"}, 1.096, 0.0142),
        ("inverse-bidiagonal", 1.460, 0.0787),
        ({"name": "householder", "reflections": 300}, 1.085, 0.0121),
    ],
    ids=str,
)
def test_the_published_ratios(multiplier, published, deviation):
    assert mean_ratio("gaussian", multiplier, 9) == pytest.approx(published, abs=deviation)


def test_the_published_ratio_on_the_ill_conditioned_input():
    assert mean_ratio("ill-conditioned", "hadamard", 9) == pytest.approx(1.082, abs=0.012)


@pytest.mark.parametrize("name", ["semi-coherent", "coherent"])
def test_the_best_of_three_on_coherent_inputs(name):
    asph = {"name": "hadamard", "depth": 6, "permuted": False, "columns": "random"}
    for multiplier in ("gaussian", asph):
        assert mean_ratio(name, multiplier, 5, draws=3, judge="full") == pytest.approx(
            1.08, abs=0.015
        )


def test_fresh_multipliers_until_the_check_accepts():
    a = gaussian((20_000, 4))
    a[:, 3] = np.arange(20_000) % 1000 == 0
    b = 1e3 * a[:, 3] + gaussian(20_000, seed=1)
    once = {"name": "sketch-and-solve", "multiplier": "sub-identity", "rows": 400}
    again = once | {"draws": 30, "until_accepted": True, "judge": "full"}
    single, repeated = (
        [
            excess(a, b, sla.lstsq(a, b, tol=0.1, solver=solver, check=None, rng=s).x)
            for s in range(8)
        ]
        for solver in (once, again)
    )
    assert np.median(single) > 1
    assert max(repeated) <= 0.1


def test_without_a_tolerance_a_sketched_solution_is_not_called_precise():
    a, b = gaussian((3000, 10)), gaussian(3000, seed=1)
    with pytest.warns(sla.AccuracyWarning, match="short of full precision"):
        assert sla.lstsq(a, b, solver="sketch-and-solve", rng=0).report.converged is False


def test_a_large_sparse_problem():
    rng = np.random.default_rng(0)
    groups, b = rng.integers(300, size=200_000), rng.standard_normal(200_000)
    a = scipy.sparse.csr_array((np.ones(200_000), (np.arange(200_000), groups)))
    means = np.bincount(groups, b) / np.bincount(groups)
    assert_allclose(sla.lstsq(a, b, rng=0).x, means, atol=1e-14)


@precise
def test_zero_problems(solver):
    a, b = gaussian((900, 3)), gaussian(900)
    for found in (sla.lstsq(0 * a, b, solver=solver), sla.lstsq(a, 0 * b, solver=solver)):
        assert_array_equal(found.x, np.zeros(3))
        assert found.report.converged


@pytest.mark.parametrize("solver", [*PRECISE, "sketch-and-solve"])
@pytest.mark.parametrize("form", [np.asarray, as_function, scipy.sparse.csr_array])
def test_non_finite_values_are_named(solver, form):
    a, b = gaussian((900, 3)), gaussian(900)
    b[400] = np.inf
    with pytest.raises(sla.InputError, match=r"In b: Entry \(400, 0\)"):
        sla.lstsq(form(a), b, solver=solver, rng=0)
    a[500, 2] = np.nan
    with pytest.raises(sla.InputError, match=r"^Entry \(500, 2\)"):
        sla.lstsq(form(a), np.ones(900), solver=solver, rng=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": np.ones(29)}, "30 rows and b has 29"),
        ({"b": np.ones((30, 1, 1))}, "b has shape"),
        ({"b": lambda rows: 1.0}, "an entry for each row"),
        ({"tol": 0}, "tol must be"),
        ({"ridge": -1}, "ridge must be"),
        ({"solver": "sketch-and-solv"}, "Did you mean"),
        ({"check": "exact"}, "Unknown residual check"),
        ({"solver": {"name": "sketch-and-solve", "rows": 4}}, "more than 4"),
        ({"memory": 100}, "memory budget"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sla.InputError, match=message):
        sla.lstsq(**{"A": gaussian((30, 4)), "b": np.ones(30)} | arguments)


def test_a_solver_cannot_vouch_for_itself():
    class Lazy:
        def solve(self, problem, rng):
            return Fit(x=np.zeros((4, 1)), rank=4)

    a = gaussian((50_000, 4))
    for check in ("full", "sampled"):
        with pytest.warns(sla.AccuracyWarning):
            assert sla.lstsq(a, a[:, 0], tol=1, solver=Lazy(), check=check, rng=0).report.error > 1
    with pytest.raises(testing.ConformanceError, match="dense_agreement"):
        testing.check(Lazy())


def test_stacks_saving_and_repeating(tmp_path):
    a = gaussian((40_000, 25))
    np.save(tmp_path / "a.npy", a)
    np.save(tmp_path / "b.npy", a[:, 0] + gaussian(40_000, seed=1))
    (tmp_path / "s.toml").write_text('task = "lstsq"\ninput = "a.npy"\nb = "b.npy"\ntol = 0.1')
    found = sla.Stack.from_toml(tmp_path / "s.toml").run()
    assert found.x[0] == pytest.approx(1, abs=0.3)
    found.save(tmp_path / "x.npz")
    loaded = sla.load(tmp_path / "x.npz")
    assert (loaded.report, loaded.shape) == (found.report, (40_000, 25))
    assert_array_equal(loaded.report.stack.run().x, loaded.x)
    split = sla.Stack("lstsq", tmp_path / "a.npy", target=3).run()
    assert_allclose(split.x, np.linalg.lstsq(np.delete(a, 3, axis=1), a[:, 3])[0])


def test_the_inputs():
    def draw(name):
        return np.linalg.svd(
            sla.registry.inputs.create(name, m=500, n=20).generate(0).to_dense(), False
        )

    assert_allclose(
        draw("ill-conditioned")[1], np.maximum(10.0 ** (4 - np.arange(20)), 1e-10), atol=1e-11
    )
    for name, alone in (("gaussian", 0), ("semi-coherent", 10), ("coherent", 20)):
        assert np.count_nonzero(np.sum(draw(name)[0] ** 2, axis=1) > 0.999) == alone


def test_a_sparse_vector_is_a_right_hand_side():
    b = scipy.sparse.coo_array(np.array([0.0, 3, 0]))
    assert sla.lstsq(np.ones((3, 1)), b).x == pytest.approx([1])


@pytest.mark.parametrize(
    ("b", "message"), [(None, "b is None"), (lambda i: np.emath.sqrt(5.0 - i), "Return one dtype")]
)
def test_right_hand_sides_that_cannot_be(b, message):
    with pytest.raises(sla.InputError, match=message):
        sla.lstsq(np.ones((9, 1)), b)


def test_backward_stability_does_not_depend_on_luck():
    a, b = problem(4000, 50, 1e12, 1)
    fits = [sla.lstsq(a, b, solver="sketch-and-precondition", rng=seed) for seed in range(12)]
    errors = [backward_error(a, b, fit.x) for fit in fits]
    assert max(errors) <= 4 * backward_error(a, b, gels(a, b))
