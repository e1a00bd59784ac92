"""`regress`, against statsmodels, dense algebra and closed forms."""

import json
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla
from sublinalg_regression import regress
from sublinalg_sklearn import SketchedRegression


def function_of(X):
    return sla.Matrix.from_function(lambda i, j: X[np.ix_(i, j)], X.shape)


def chunks_of(X):
    return sla.Matrix.from_chunks(
        lambda i, j: (X[i, j], 8), X.shape, dtype=X.dtype, chunks=(700, 9)
    )


def on_dask(X):
    return dask.array.from_array(X, chunks=(len(X) // 3, 16))


FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator, function_of, chunks_of, on_dask]


def assert_agrees(model, peer, rel=1e-8):
    table = model.table()
    assert table["estimate"] == pytest.approx(np.asarray(peer.params), rel=rel)
    assert table["standard_error"] == pytest.approx(np.asarray(peer.bse), rel=rel)
    assert table["p"] == pytest.approx(np.asarray(peer.pvalues), rel=1e3 * rel, abs=1e-30)
    assert model.r_squared == pytest.approx(peer.rsquared, rel=rel)
    assert model.degrees_of_freedom == peer.df_resid


@pytest.mark.parametrize("name", ["longley", "stackloss", "ccard", "randhie"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_real_tables_agree_with_statsmodels(name, weighted, intercept):
    data = getattr(sm.datasets, name).load_pandas()
    X, y = data.exog, data.endog
    weights = 1 + np.arange(len(y)) % 5 * weighted
    peer = sm.WLS(y, sm.add_constant(X) if intercept else X, weights).fit()
    model = regress(X, y, weights=weights if weighted else None, intercept=intercept)
    assert_agrees(model, peer, 1e-7)
    assert model.labels == tuple(X)
    assert model.dependent == ()
    assert model.predict(X[X.columns[::-1]]) == pytest.approx(peer.predict(), rel=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [90, 12_000])
def test_each_source_agrees_with_statsmodels(form, rows):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 40)) * (rng.random((rows, 40)) < 0.5) + 5 * (np.arange(40) < 2)
    y, weights = 3 + X[:, 0] + rng.standard_normal(rows), rng.random(rows)
    model = regress(form(X), y, weights=weights, rng=0)
    assert_agrees(model, sm.WLS(y, sm.add_constant(X), weights).fit())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("shape", [(70, 6), (9000, 50), (20, 20), (15, 40), (200, 600)])
def test_a_ridge_spares_the_intercept_and_has_the_sandwich_errors(form, shape):
    rng = np.random.default_rng(0)
    X, y, w = rng.random(shape) + 2, rng.random((shape[0], 2)) + 100, rng.random(shape[0]) + 0.1
    a = sm.add_constant(X) * np.sqrt(w)[:, None]
    to_x = np.linalg.solve(a.T @ a + np.diag([0] + [3] * shape[1]), a.T)
    x, freedom = to_x @ (y * np.sqrt(w)[:, None]), len(y) - np.trace(to_x @ a)
    noise = np.linalg.norm(y * np.sqrt(w)[:, None] - a @ x, axis=0) / np.sqrt(freedom)
    errors = np.outer(np.linalg.norm(to_x, axis=1), noise)
    model = regress(form(X), y, weights=w, ridge=3, rng=0)
    assert np.vstack([model.intercept, model.coef]) == pytest.approx(x, abs=1e-6)
    assert np.vstack([model.intercept_error, model.standard_errors]) == pytest.approx(
        errors, rel=1e-6
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, function_of, on_dask])
def test_a_huge_mean_costs_no_digits(form):
    t = np.arange(200.0) % 17
    model = regress(form(np.column_stack([1e12 + t, t**2])), 1e9 + 3 * t - t**2 / 4)
    assert model.coef == pytest.approx([3, -0.25], rel=1e-12)


def test_an_offset_does_not_swamp_a_column_in_single_precision():
    y = np.repeat(np.arange(13) / 4, 50).astype(np.float32)
    X = (2460000 + y)[:, None]
    estimator = SketchedRegression().fit(X, y)
    assert (estimator.coef_, estimator.intercept_, estimator.rank_) == (1, -2460000, 1)
    noisy = y + np.random.default_rng(0).standard_normal(650)
    error = sm.OLS(noisy, sm.add_constant(y.astype(float))).fit().bse[1]
    assert regress(X, noisy).standard_errors == pytest.approx([error])


@pytest.mark.parametrize("rows", [50, 900_000])
def test_a_column_that_is_constant_but_for_rounding_is_dependent(rows):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, rows, 3))
    with pytest.warns(sla.AccuracyWarning, match="coefficients of column 3, the intercept"):
        model = regress(np.column_stack([x, rng.choice([0.3, 0.1 + 0.2], rows)]), y[:, 0])
    assert model.dependent == (3,)
    assert abs(model.coef[3]) < 1e-9
    assert model.coef[:3] == pytest.approx(regress(x, y[:, 0]).coef)


@pytest.fixture
def firms():
    return sm.datasets.grunfeld.load_pandas().data


def test_categories_get_effects_that_sum_to_zero_and_are_predicted_by_name(firms):
    model = regress(firms, target="invest", categorical=["firm"])
    peer = sm.formula.ols("invest ~ value + capital + C(firm, Sum) + year", firms).fit()
    table = model.frame()
    for ours, theirs in [
        ("(intercept)", "Intercept"),
        ("value", "value"),
        ("firm=IBM", "C(firm, Sum)[S.IBM]"),
    ]:
        assert table.loc[ours, "estimate"] == pytest.approx(peer.params[theirs])
        assert table.loc[ours, "standard_error"] == pytest.approx(peer.bse[theirs])
    assert set(model.dependent) == {f"firm={name}" for name in firms["firm"]}
    some = firms.iloc[[30, 200], ::-1].assign(invest=np.nan, remark="new")
    assert model.predict(some) == pytest.approx(peer.predict(some).to_numpy())
    with pytest.raises(sla.InputError, match="'firm=Other' was not in the fit"):
        model.predict(some.assign(firm="Other"))
    for name in ("value", "firm"):
        with pytest.raises(sla.InputError, match=name):
            model.predict(some.drop(columns=name))


def test_missing_cells_and_zero_weights_are_not_counted(firms):
    table = firms.drop(columns="firm").assign(w=np.arange(len(firms)) % 3.0)
    table.loc[[4, 50], "value"] = table.loc[7, "invest"] = table.loc[8, "w"] = np.nan
    with pytest.raises(sla.InputError, match="drop"):
        regress(table, target="invest", weights="w")
    model = regress(table, target="invest", weights="w", missing="drop")
    kept = table.dropna().query("w > 0")
    assert_agrees(
        model, sm.formula.wls("invest ~ value + capital + year", kept, weights=kept["w"]).fit()
    )
    assert model.rows == len(kept)
    assert model.report.reading["dropped_rows"] == 4


def test_many_levels_have_their_errors_on_demand(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"g": np.arange(9000) % 1100, "x": rng.random(9000), "y": rng.random(9000)}
    )
    model = regress(table, categorical=["g"], rng=0)
    within = table[["x", "y"]] - table.groupby("g").transform("mean")
    peer = sm.OLS(within["y"], within["x"]).fit()
    assert model.report.method == "krylov"
    assert len(model.dependent) == 1100
    assert model.coef[-1] == pytest.approx(peer.params["x"])
    assert abs(model.coef[:-1].sum()) < 1e-9
    assert model.summary()["standard_errors"] is None
    error = peer.bse["x"] * np.sqrt(8999 / (9000 - 1101))
    assert pickle.loads(pickle.dumps(model)).standard_errors[-1] == pytest.approx(error)
    assert model.standard_errors[-1] == pytest.approx(error)
    model.save(tmp_path / "model")
    loaded = sla.load(tmp_path / "model")
    assert loaded.summary() == model.summary()
    assert np.array_equal(loaded.predict(table[:5]), model.predict(table[:5]))


def test_nested_factors_keep_the_intercept_out_of_the_shortest_solution():
    rng = np.random.default_rng(0)
    fine = np.arange(12_000) % 1200
    table = pd.DataFrame({"fine": fine, "coarse": fine // 12, "y": 50 + rng.random(12_000)})
    model = regress(table, categorical=["fine", "coarse"], rng=0)
    means = table.groupby("fine")["y"].mean().to_numpy()
    assert model.intercept == pytest.approx(means.mean(), rel=1e-12)
    assert model.predict(table[:1200]) == pytest.approx(means, rel=1e-12)
    with pytest.warns(sla.AccuracyWarning, match="1,200 of the levels of 'fine'"):
        assert model.degrees_of_freedom == 12_000 - 1200


@pytest.mark.parametrize(
    "options",
    [
        {"check": "sampled"},
        {"check": "full"},
        {"solver": "sketch-and-solve"},
        {"solver": "sketch-and-precondition"},
        {"check": None},
    ],
)
def test_with_tol_the_errors_include_the_samplings_share(options):
    scores = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.random((45_000, 20))
        model = regress(
            X, 1 + X.sum(axis=1) + rng.standard_normal(len(X)), tol=0.1, rng=seed, **options
        )
        scores += list((model.coef - 1) / model.standard_errors)
        assert model.r_squared == pytest.approx(0.62, abs=0.08)
    assert 0.8 < np.std(scores) < 1.25


def test_with_tol_a_function_is_only_sampled():
    m = 10**10
    X = sla.Matrix.from_function(lambda i, j: np.cos(np.outer(i / m, j + 1) * np.pi), (m, 10))
    model = regress(X, lambda i: 3 + np.cos(i / m * np.pi) + np.sin(i), tol=0.01, rng=0)
    assert model.report.entries_read < 300_000
    assert model.r_squared == pytest.approx(0.5, abs=0.05)
    assert abs(model.intercept - 3) < 4 * model.intercept_error < 0.2


@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_targets(is_complex):
    rng = np.random.default_rng(0)
    X, y = rng.random((60, 3, 2)) @ [1, 1j if is_complex else 0], rng.random((60, 2)) @ [1, 1j]
    a = sm.add_constant(X)
    x, squares = np.linalg.lstsq(a, y)[:2]
    errors = np.sqrt(squares / 56 * np.linalg.inv(a.conj().T @ a).diagonal().real)
    table = regress(X, y).table()
    assert table["estimate"] == pytest.approx(x)
    assert table["standard_error"] == pytest.approx(errors)


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (3, 8)])
def test_with_no_freedom_left_the_errors_are_nan(shape):
    rng = np.random.default_rng(0)
    X, y = rng.random(shape), rng.random(shape[0])
    model = regress(X, y)
    assert model.predict(X) == pytest.approx(y)
    assert np.isnan(model.standard_errors).all()


def test_the_command_fits_an_intercept_and_lstsq_says_that_it_does_not(tmp_path, command):
    path = tmp_path / "t.csv"
    path.write_text("celsius,fahrenheit\n0,32\n10,50\n20,68\n30,86\n")
    found = json.loads(command("regress", path, "--target", "fahrenheit", "--json")[1])
    assert found["coef"] == pytest.approx([1.8])
    assert found["intercept"] == pytest.approx(32)
    assert (found["labels"], found["dependent"], found["r_squared"]) == (["celsius"], [], 1)
    assert found["standard_errors"] == pytest.approx([0], abs=1e-12)
    assert "fits no intercept" in command("lstsq", path)[1]


def test_the_command_prints_and_writes_the_table(tmp_path, command, firms):
    firms.rename(columns={"value": "=value\x1b"}).to_csv(tmp_path / "t.csv", index=False)
    status, printed = command(
        *("regress", tmp_path / "t.csv", "--target", "invest", "--categorical", "firm"),
        *("--coefficients", tmp_path / "c.csv", "--plot", tmp_path / "c.png"),
    )
    lines = [line.split() for line in printed.splitlines()]
    assert status == 0
    assert lines[0] == ["estimate", "standard", "error", "t", "p"]
    assert lines[2][0] == "=value\\x1b"
    assert lines[4][-1] == "dependent"
    written = pd.read_csv(tmp_path / "c.csv")
    assert written["term"][1] == "'=value\\x1b"
    assert written["estimate"][1] == pytest.approx(float(lines[2][1]), rel=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("reading", [{}, {"categorical": ["g"], "missing": "drop"}])
def test_a_table_larger_than_memory_is_streamed(suffix, reading, tmp_path, monkeypatch):
    rng, path = np.random.default_rng(0), tmp_path / f"t.{suffix}"
    table = pd.DataFrame(rng.random((60_000, 4)).round(3), columns=list("xzwy"))
    table.insert(1, "g", np.arange(60_000) // 7000)
    if reading:
        table.loc[table["g"] == 2, "z"] = np.nan
    table.to_csv(path, index=False) if suffix == "csv" else table.to_parquet(
        path, row_group_size=5000
    )
    loaded = regress(table, weights="w", **reading)
    if reading:
        monkeypatch.setattr("sublinalg_files._tables._assembly.memory_limit", lambda: 10**6)
    model = regress(path, weights="w", memory=None if reading else "1MB", **reading)
    assert model.report.bytes_read > 1.5 * path.stat().st_size
    assert (model.labels, model.dependent) == (loaded.labels, loaded.dependent)
    assert model.frame().to_numpy() == pytest.approx(loaded.frame().to_numpy())
    assert model.predict(path if not reading else table[:9])[:9] == pytest.approx(
        loaded.predict(table[:9])
    )
