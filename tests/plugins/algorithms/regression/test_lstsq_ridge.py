"""Ridges through low rank, their choice, and penalties, against LAPACK on the whole matrix."""

import json

import dask.array
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg_plots import plot


def equation(name, n):
    return sla.registry.inputs.create(name, n=n).generate()


def measured(a, noise=1e-3, seed=0):
    t = (np.arange(a.shape[1]) + 0.5) / a.shape[1]
    x = np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2
    return x, a @ x + noise * np.random.default_rng(seed).standard_normal(a.shape[0])


def differences(n, order):
    return scipy.sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def blur(n, width=3):
    offsets = np.arange(-4 * width, 4 * width + 1)
    weights = np.exp(-((offsets / width) ** 2) / 2)
    return scipy.sparse.diags_array(weights / weights.sum(), offsets=offsets, shape=(n, n)).tocsr()


def to_solution(a, ridge, penalty=None):
    """The matrix that takes b to x."""
    rows = np.eye(a.shape[1]) if penalty is None else penalty.toarray()
    q, r = np.linalg.qr(np.vstack([a, np.sqrt(ridge) * rows]))
    return np.linalg.solve(r, q[: len(a)].conj().T)


def distance(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def function_of(a):
    return sla.Matrix.from_function(lambda i, j: a[np.ix_(i, j)], a.shape)


@pytest.mark.parametrize(
    ("name", "change", "accuracy"),
    [
        ("shaw", lambda a: a, 1e-11),
        ("gravity", lambda a: a[::2], 1e-11),
        ("foxgood", lambda a: a[:, ::2] * np.exp(3j * np.arange(300)), 1e-11),
        ("shaw", lambda a: a.astype("f4"), 1e-3),
    ],
)
def test_low_rank_is_noticed_and_checked_in_one_pass(name, change, accuracy):
    a = change(equation(name, 600).to_dense())
    b = np.column_stack([measured(a)[1], np.ones(len(a))]).astype(a.dtype)
    found = sla.lstsq(function_of(a), b, ridge=1e-4, rng=0)
    assert (found.report.method, found.report.converged) == ("low-rank", True)
    assert found.report.entries_read < 1.7 * a.size
    assert distance(found.x, to_solution(a.astype(complex), 1e-4) @ b) < accuracy
    assert found.report.residual_norm == pytest.approx(np.linalg.norm(b - a @ found.x), rel=1e-4)


def test_a_huge_function_is_solved_from_a_few_rows_and_columns():
    n, coarse = 40_000, equation("shaw", 400).to_dense()
    found = sla.lstsq(equation("shaw", n), np.ones(n), ridge=1e-4, rng=0)
    assert (found.report.check, found.report.converged) == ("sampled", True)
    assert found.report.entries_read <= 5 * 2 * n * found.report.rank
    assert distance(found.x.reshape(400, -1).mean(axis=1), to_solution(coarse, 1e-4).sum(1)) < 1e-3


@pytest.mark.parametrize("ridge", [1e-4, "cv"])
def test_an_entry_that_the_cross_misses_is_repaired(ridge):
    a = equation("shaw", 500).to_dense()
    a[123, 321] += 0.5
    b = measured(a)[1]
    found = sla.lstsq(a, b, ridge=ridge, rng=0)
    assert distance(found.x, to_solution(a, found.report.ridge) @ b) < 1e-9
    assert distance(sla.lstsq(a, b, ridge=ridge, rng=0, check=None).x, found.x) > 1e-3


def test_the_sampled_check_sees_factors_that_are_too_narrow():
    a = equation("shaw", 600).to_dense()
    a += 1e-9 * np.random.default_rng(0).standard_normal(a.shape) * (np.arange(600) < 30)[:, None]
    found = sla.lstsq(a, measured(a)[1], ridge=1e-8, rng=0, check="sampled")
    assert distance(found.x, to_solution(a, 1e-8) @ measured(a)[1]) < 1e-8


def test_short_columns_beside_long_ones_are_not_taken_for_rounding():
    rng = np.random.default_rng(0)
    a = 1e15 * rng.random((400, 3)) @ rng.random((3, 300))
    a[:, :5], b = rng.random((400, 5)), rng.random(400)
    found, direct = (sla.lstsq(a, b, ridge=1e4, solver=name, rng=0) for name in ("auto", "direct"))
    assert distance(found.x[:5], direct.x[:5]) < 1e-2


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
@pytest.mark.parametrize("ridge", [0, 1e-4])
def test_a_result_is_solved_from_its_factors(task, ridge):
    given = task(equation("gravity", 500), tol=1e-5, rng=0)
    a, roots = given.to_dense(), np.linspace(1, 2, 500)
    b = measured(a)[1]
    found = sla.lstsq(given, b, ridge=ridge, weights=roots**2)
    a, b = a * roots[:, None], b * roots
    exact = to_solution(a, ridge) @ b if ridge else np.linalg.lstsq(a, b, rcond=1e-10)[0]
    assert distance(found.x, exact) < 1e-8
    assert (found.report.rank, found.report.converged) == (given.rank, True)
    assert found.report.entries_read < 3 * a.size


MATRICES = {
    "low rank": lambda: equation("shaw", 260).to_dense(),
    "square": lambda: blur(80).toarray(),
    "tall": lambda: np.random.default_rng(0).random((200, 12)),
    "tall and ill-posed": lambda: equation("gravity", 200).to_dense()[:, ::5],
    "wide": lambda: blur(80).toarray()[::3],
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("order", [None, 2])
def test_the_path_is_that_of_separate_solutions(name, order):
    a, ridges = MATRICES[name](), [1e-2, 1e-7, 1.0, 1e-4]
    (m, d), b = a.shape, measured(a, 1e-2)[1]
    penalty = order and differences(d, order)
    maps = [to_solution(a, ridge, penalty) for ridge in ridges]
    x = np.array([one @ b for one in maps])
    residuals = np.linalg.norm(x @ a.T - b, axis=1)
    scores = m * (residuals / [m - np.trace(a @ one) for one in maps]) ** 2
    found = sla.lstsq(a, b, ridge=ridges, penalty=penalty, rng=0)
    assert max(map(distance, found.path["x"], x)) < 1e-7
    assert found.path["score"] == pytest.approx(scores, rel=1e-6)
    sizes = np.linalg.norm(np.diff(x, order or 0), axis=1)
    assert found.path["solution_norm"] == pytest.approx(sizes, rel=1e-6)
    assert found.report.ridge == ridges[scores.argmin()]
    assert distance(found.x, x[scores.argmin()]) < 1e-9
    assert found.report.residual_norm == pytest.approx(residuals[scores.argmin()])
    assert found.report.converged


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, aslinearoperator, function_of, dask.array.from_array]
)
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_each_source_and_solver_takes_a_choice_and_a_penalty(form, solver):
    a = MATRICES["tall"]()
    b = measured(a, 0.1)[1] * (1 + 2j)
    for penalty in (None, differences(12, 1)):
        found = sla.lstsq(form(a), b, ridge="cv", penalty=penalty, solver=solver)
        assert found.report.ridge == sla.lstsq(a, b, ridge="cv", penalty=penalty).report.ridge
        assert distance(found.x, to_solution(a, found.report.ridge, penalty) @ b) < 1e-10


@pytest.mark.parametrize("rule", [{"ridge": "cv"}, {"ridge": "discrepancy", "noise": 1e-3}])
def test_a_chosen_ridge_recovers_the_source_whatever_the_noise(rule):
    given = sla.approximate(equation("shaw", 500), tol=1e-13, rng=0)
    for seed in range(25):  # the least score alone is off by over 100% for some of these
        x, b = measured(given, seed=seed)
        assert distance(sla.lstsq(given, b, **rule).x, x) < 0.15


@pytest.mark.parametrize("rule", [{"ridge": "cv"}, {"ridge": "discrepancy", "noise": 1e-2}])
@pytest.mark.parametrize("order", [None, 1])
def test_a_large_sparse_matrix_is_iterated_to_the_same_choice(rule, order, monkeypatch):
    a, x = blur(300), np.sign(np.sin(np.arange(300) / 20))
    b = a @ x + 1e-2 * np.random.default_rng(0).standard_normal(300)
    rule = rule | {"penalty": order and differences(300, order), "rng": 0}
    factored = sla.lstsq(a, b, **rule)
    monkeypatch.setattr("sublinalg_regression._ridge.solve._FACTORED_SIDE", 100)
    found = sla.lstsq(a, b, **rule)
    assert len(found.path["ridge"]) < 20 < len(factored.path["ridge"])
    assert found.report.ridge == pytest.approx(factored.report.ridge, rel=0.6)
    if "noise" in rule:
        assert found.report.residual_norm == pytest.approx(1e-2 * (300 + 2 * 600**0.5) ** 0.5, 1e-3)


@pytest.mark.parametrize(("noise", "word"), [(1e-4, "less"), (10, "more")])
def test_a_noise_that_cannot_be_right_is_warned_of(noise, word):
    a = equation("shaw", 260).to_dense()
    with pytest.warns(sla.AccuracyWarning, match=f"noise={noise} is {word}"):
        found = sla.lstsq(a, measured(a)[1], ridge="discrepancy", noise=noise)
    assert distance(found.x, measured(a)[0]) < 1


def test_without_a_ridge_the_warning_advises_one():
    a = equation("shaw", 200).to_dense()
    with pytest.warns(sla.AccuracyWarning, match="ill-posed.*`ridge`") as caught:
        sla.lstsq(a, measured(a)[1])
    assert "entre" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": "best"}, "ridge must be"),
        ({"ridge": []}, "ridge must be"),
        ({"ridge": [1, np.nan]}, "ridge must be"),
        ({"ridge": "discrepancy"}, "go together"),
        ({"ridge": 1, "noise": 1}, "go together"),
        ({"penalty": np.eye(3)}, "needs a weight"),
        ({"ridge": 1, "penalty": np.eye(2)}, "3 columns"),
        ({"ridge": 1, "penalty": np.zeros((2, 3))}, "is zero"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sla.InputError, match=message):
        sla.lstsq(np.eye(3), np.ones(3), **options)


def test_the_command_chooses_saves_and_draws(tmp_path, command):
    a, penalty = blur(60).toarray(), differences(60, 1)
    b = measured(a, 0.05)[1]
    np.save(tmp_path / "a.npy", a)
    np.save(tmp_path / "b.npy", b[:, None])
    scipy.sparse.save_npz(tmp_path / "p.npz", penalty)
    _, printed = command(
        *("lstsq", tmp_path / "a.npy", "--rhs", tmp_path / "b.npy", "--ridge", "1e-9,0.1,1e3"),
        *("--penalty", tmp_path / "p.npz", "--output", tmp_path / "x", "--json"),
    )
    loaded = sla.load(tmp_path / "x")
    assert json.loads(printed)["ridge"] == 0.1
    assert distance(loaded.path["x"][2], to_solution(a, 1e3, penalty) @ b) < 1e-10
    assert distance(loaded.report.stack.run().x, loaded.x) < 1e-10
    curve = plot(loaded).axes[1]
    assert curve.get_ylabel() == "norm(P x)"
    assert curve.lines[1].get_xdata() == pytest.approx([loaded.report.residual_norm])
