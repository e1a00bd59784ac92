"""The Gram matrix as a preconditioner, and weights."""

import attrs
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import sublinalg as sla


def conditioned(shape, condition, dtype=float, seed=0):
    rng, k = np.random.default_rng(seed), min(shape)
    parts = [rng.standard_normal((n, k, 2)) @ [1, 1j if dtype is complex else 0] for n in shape]
    u, v = (np.linalg.qr(part)[0] for part in parts)
    return u * np.geomspace(1, 1 / condition, k) @ v.conj().T


def relative(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("condition", [1, 3e2, 1e5])
@pytest.mark.parametrize(
    ("dtype", "order", "count"), [(float, "C", 1), (float, "F", 5), (complex, "C", 2)]
)
def test_it_has_the_accuracy_of_qr_and_not_of_the_normal_equations(condition, dtype, order, count):
    a = np.asarray(conditioned((6000, 90), condition, dtype), order=order)
    x = np.random.default_rng(1).standard_normal((90, count))
    solution = sla.lstsq(a * np.geomspace(1e-6, 1e6, 90), a @ x, rng=0)
    assert solution.report.method == "gram"
    assert solution.report.backward_error < 1e-15
    assert relative(solution.x * np.geomspace(1e-6, 1e6, 90)[:, None], x) < 2e-15 * condition


def test_an_ordinary_matrix_is_read_a_few_times_and_the_check_shares_a_pass():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((20_000, 30)), rng.standard_normal(20_000)
    checked, unchecked = (sla.lstsq(a, b, check=check, rng=0).report for check in ("full", None))
    assert checked.entries_read == unchecked.entries_read < 3.2 * a.size


def test_an_ill_conditioned_matrix_costs_no_pass_before_it_is_turned_away():
    a = conditioned((20_000, 30), 1e9)
    b = a @ np.ones(30)
    chosen, direct = (sla.lstsq(a, b, solver=name, rng=0).report for name in ("auto", "direct"))
    assert chosen.method == "direct"
    assert chosen.entries_read < direct.entries_read + a.size / 10


@pytest.mark.parametrize("scale", [1e-200, 1e-25, 1e25, 1e200])
@pytest.mark.parametrize("shape", [(8000, 50), (50, 400)])
def test_squares_beyond_the_range_do_no_harm(scale, shape):
    a, b = conditioned(shape, 10), np.cos(np.arange(shape[0]))
    exact = scipy.linalg.lstsq(a, b)[0]
    assert relative(sla.lstsq(a * scale, b, rng=0).x * scale, exact) < 1e-13
    assert relative(sla.lstsq(a, b * scale, rng=0).x / scale, exact) < 1e-13


@pytest.mark.parametrize("shape", [(8000, 50), (50, 400)])
@pytest.mark.parametrize("ridge", [0, 1e-6, 10.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_tall_and_wide_with_a_ridge_match_the_svd(shape, ridge, dtype):
    a = conditioned(shape, 100, complex if dtype is np.complex128 else float).astype(dtype)
    b = np.cos(np.arange(2 * shape[0])).reshape(-1, 2).astype(dtype)
    u, values, vh = np.linalg.svd(a.astype(complex), full_matrices=False)
    exact = vh.conj().T * (values / (values**2 + ridge)) @ (u.conj().T @ b)
    solution = sla.lstsq(a, b, ridge=ridge, rng=0)
    assert solution.report.method == "gram"
    assert solution.x.dtype == dtype
    assert relative(solution.x, exact) < 3000 * np.finfo(dtype).eps


def test_the_check_does_not_take_a_changed_fit_on_trust():
    class Spoiled:
        def solve(self, problem, rng):
            fit = sla.registry.solvers.create(self.name).solve(problem, rng)
            return attrs.evolve(fit, x=fit.x * (1 + 1e-7))

    for Spoiled.name, shape in (("gram", (900, 30)), ("gram", (30, 900)), ("krylov", (900, 30))):
        with pytest.warns(sla.AccuracyWarning, match="backward error"):
            sla.lstsq(conditioned(shape, 3), np.ones(shape[0]), solver=Spoiled())


@pytest.mark.parametrize("shape", [(8000, 50), (50, 400)])
def test_a_bad_entry_is_named(shape):
    a = conditioned(shape, 1)
    a[17, 3] = np.nan
    with pytest.raises(sla.InputError, match=r"Entry \(17, 3\)"):
        sla.lstsq(a, np.ones(len(a)), rng=0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("rows", [60, 30_000])
def test_a_weight_of_k_is_k_copies_of_the_row(form, rows):
    rng = np.random.default_rng(0)
    a, b, weights = rng.random((rows, 25)), rng.random((rows, 2)), rng.integers(4, size=rows)
    exact, squares = np.linalg.lstsq(*(np.repeat(one, weights, axis=0) for one in (a, b)))[:2]
    solution = sla.lstsq(form(a), b, weights=weights, rng=0)
    assert relative(solution.x, exact) < 1e-12
    assert solution.report.residual_norm == pytest.approx(np.sqrt(squares.sum()))


def test_weights_come_as_a_column_or_a_file_and_the_stack_repeats_the_run(tmp_path, command):
    table = pd.DataFrame({"x": [1.0, 1, 1], "y": [1.0, 2, 7], "w": [1.0, 3, 0]})
    table.to_csv(tmp_path / "t.csv", index=False)
    np.save(tmp_path / "w.npy", table["w"])
    for keys in (
        {"weights": "w"},
        {"weights": "w", "columns": ["x"], "target": "y"},
        {"weights": tmp_path / "w.npy", "drop": ["w"]},
    ):
        solution = sla.Stack("lstsq", tmp_path / "t.csv", **keys).run()
        assert solution.x == pytest.approx([1.75])
        assert solution.labels == ("x",)
        assert solution.report.stack.run().x == solution.x
    assert sla.lstsq(table[["x", "w"]], table["y"], weights="w").x == pytest.approx([1.75])
    for weights in (["w"], [tmp_path / "w.npy", "--drop", "w"]):
        assert "x   1.75" in command("lstsq", tmp_path / "t.csv", "--weights", *weights)[1]
    with pytest.raises(sla.InputError, match="was given weights"):
        sla.lstsq([[1.0]], [1.0], weights=[2]).report.stack.run([[1.0]], [1.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -1, 1]}, r"weights\[1\] is negative"),
        ({"weights": [0, 0, 0]}, "Every weight is zero"),
        ({"weights": [1, np.nan, 1]}, "In weights"),
        ({"weights": [1, 1]}, "3 rows and weights has 2"),
        ({"weights": np.ones((3, 2))}, "one real number for each row"),
        ({"weights": "w"}, "no names"),
        ({"rcond": 1}, "below 1"),
        ({"rcond": 0.1, "solver": "krylov"}, "no singular values"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sla.InputError, match=message):
        sla.lstsq(np.eye(3), np.ones(3), **arguments)
