"""Absorbed effects, robust errors, formulas and predictions, against statsmodels on dummies."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV

import sublinalg as sla
from sublinalg import testing
from sublinalg_cli import main
from sublinalg_pca import pca
from sublinalg_regression import regress

from support import as_function, gaussian


def panel(rows=1200):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "person": np.arange(rows) // 10,
            "year": np.arange(rows) % 10,
            "firm": [f"f{one}" for one in rng.integers(40, size=rows)],
            "region": rng.choice(["east", "north", "west"], rows),
            "z": rng.uniform(1, 3, rows),
            "w": rng.uniform(0.5, 2, rows),
        }
    )
    effect = rng.standard_normal(rows // 10)[table.person] + table.firm.str[1:].astype(int) / 9
    table["x"] = rng.standard_normal(rows) + effect
    table["y"] = table.x - 2 * table.z + effect + rng.standard_normal(rows) * table.z
    return table


TABLE = panel()
FIRMS = pd.factorize(TABLE.firm)[0]
XZ = {"target": "y", "columns": ["x", "z"]}


def assert_agrees(model, peer, terms=("x", "z"), factor=1.0):
    found, terms = model.frame(), list(terms)
    assert_allclose(found.estimate[terms], peer.params[terms], rtol=1e-8)
    assert_allclose(found.standard_error[terms], factor * peer.bse[terms], rtol=1e-7)


def peer_errors(kind):
    if kind in ("classical", "HC1", "HC3"):
        return {"errors": kind}, {"cov_type": kind.replace("classical", "nonrobust"), "use_t": True}
    return {"cluster": kind}, {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS}, "use_t": True}


@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3", "firm"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_each_kind_of_errors(kind, weights):
    ours, theirs = peer_errors(kind)
    model = regress(TABLE, **XZ, weights=weights, **ours)
    roots = np.sqrt(TABLE.w if weights else 1)
    X = sm.add_constant(TABLE[["x", "z"]]).mul(roots, axis=0)
    peer = sm.OLS(TABLE.y * roots, X).fit(**theirs)
    assert_agrees(model, peer)
    assert_allclose(model.covariance, peer.cov_params().iloc[1:, 1:], rtol=1e-7)
    assert_allclose(model.frame(level=0.9)[["lower", "upper"]], peer.conf_int(0.1), rtol=1e-7)
    assert_allclose(model.frame().p, peer.pvalues, rtol=1e-5)
    test = peer.f_test("x = 0, z = 0")
    assert model.joint_test()[:2] == pytest.approx((test.fvalue, test.pvalue), rel=1e-5)
    assert_allclose(model.residuals, peer.resid / roots, atol=1e-9)
    weighted = smf.wls("y ~ x + z", TABLE, weights=roots**2).fit()
    assert model.adjusted_r_squared == pytest.approx(weighted.rsquared_adj)
    testing.check(model)


def test_clustering_two_ways():
    model, X = regress(TABLE, **XZ, cluster=["firm", "person"]), sm.add_constant(TABLE[["x", "z"]])
    both = pd.factorize(FIRMS * 1000 + TABLE.person)[0]
    parts = [
        sm.OLS(TABLE.y, X)
        .fit(cov_type="cluster", cov_kwds={"groups": one, "use_correction": False})
        .cov_params()
        for one in (FIRMS, TABLE.person, both)
    ]
    expected = (parts[0] + parts[1] - parts[2]) * 1199 / 1197 * 40 / 39
    assert_allclose(model.covariance, expected.iloc[1:, 1:], rtol=1e-8)
    with pytest.warns(sla.AccuracyWarning, match="only 10 clusters"):
        regress(TABLE, **XZ, cluster="year")


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, as_function, lambda x: dask.array.from_array(x, 500)]
)
@pytest.mark.parametrize(
    "how",
    [
        {"errors": "HC3"},
        {"cluster": FIRMS},
        {"absorb": [TABLE.person.values, FIRMS], "cluster": FIRMS},
    ],
)
def test_every_source(form, how):
    X, y = TABLE[["x", "z"]].to_numpy(), TABLE.y.to_numpy()
    found, expected = regress(form(X), y, **how, rng=0), regress(X, y, **how, rng=0)
    assert_allclose(found.coef, expected.coef, rtol=1e-9)
    assert_allclose(found.standard_errors, expected.standard_errors, rtol=1e-8)


@pytest.mark.parametrize("memory", [None, "64KiB"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_loaded_and_streamed(suffix, memory, tmp_path):
    table = panel(12_000).assign(person=lambda x: x.person // 10)
    getattr(table, f"to_{suffix}")(tmp_path / f"a.{suffix}", index=False)
    how = XZ | {"absorb": ["person", "year"], "cluster": "firm", "rng": 0}
    found = regress(tmp_path / f"a.{suffix}", **how, memory=memory)
    assert_allclose(found.frame(), regress(table, **how).frame(), rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        (["person"], "C(person)"),
        (["year", "person", "firm"], "C(person) + C(year) + C(firm)"),
        (["region:year", "firm"], "C(region):C(year) + C(firm)"),
    ],
)
def test_absorbed_effects_are_dummies(absorb, dummies, weights, tmp_path):
    table = TABLE.assign(one=1.0)
    model = regress(table, **XZ, absorb=absorb, weights=weights, rng=0)
    peer, bare = (
        smf.wls(f"y ~ {terms}", table, weights=table[weights or "one"]).fit()
        for terms in (f"x + z + {dummies}", dummies)
    )
    assert_agrees(model, peer)
    assert model.degrees_of_freedom == peer.df_resid
    assert model.r_squared == pytest.approx(peer.rsquared)
    assert model.within_r_squared == pytest.approx(1 - peer.ssr / bare.ssr)
    assert_allclose(model.residuals, peer.resid, atol=1e-8)
    model.save(tmp_path / "model")
    for one in (sla.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(one.predict(table[::-1]), peer.fittedvalues[::-1], atol=1e-8)
        with pytest.raises(sla.InputError, match="no residuals"):
            _ = one.residuals
    assert list(model.effects) == absorb


def test_effects_within_clusters_and_singletons_cost_no_freedom():
    lonely = TABLE[:2].assign(person=[900, 901])
    model = regress(
        pd.concat([TABLE, lonely], ignore_index=True),
        **XZ,
        absorb=["person", "year"],
        cluster="person",
    )
    peer = smf.ols("y ~ x + z + C(person) + C(year)", TABLE).fit(
        cov_type="cluster", cov_kwds={"groups": TABLE.person}
    )
    assert (model.singletons, model.rows) == (2, 1200)
    assert_agrees(model, peer, factor=np.sqrt(peer.df_resid / (peer.df_resid + 119)))


def test_barely_connected_factors():
    """Persons on a ring of firms, on which alternating means would take thousands of sweeps."""
    number = np.arange(3000)
    person, firm, (x, noise) = number // 3, number // 2 % 750, gaussian((2, 3000))
    x = x + np.cumsum(gaussian(1000))[person]
    y = 2 * x + np.cumsum(gaussian(750, seed=1))[firm] + noise
    dummies = np.hstack([np.eye(1000)[person], np.eye(750)[firm]])
    left = np.column_stack([x, y])
    left -= dummies @ scipy.linalg.lstsq(dummies, left, cond=1e-9, lapack_driver="gelsy")[0]
    model = regress(x[:, None], y, absorb=[person, firm], rng=0)
    assert model.coef[0] == pytest.approx(
        left[:, 0] @ left[:, 1] / (left[:, 0] @ left[:, 0]), rel=1e-9
    )


@pytest.mark.parametrize(
    "how", [{}, {"errors": "HC1"}, {"errors": "HC3"}, {"cluster": "firm", "absorb": "person"}]
)
def test_frequencies_are_repeated_rows(how):
    table = TABLE.assign(n=np.arange(1200) % 4)
    repeated = table.loc[table.index.repeat(table.n)].reset_index(drop=True)
    found, expected = regress(table, **XZ, frequencies="n", **how), regress(repeated, **XZ, **how)
    assert_allclose(found.frame(), expected.frame(), rtol=1e-7)
    assert found.rows == len(repeated)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ x + I(x**2) + log(z)", "y ~ x + I(x**2) + np.log(z)"),
        ("y ~ x * C(region, Treatment('north')) - 1", None),
        ("log(z) ~ center(x) + x:w + region", "np.log(z) ~ center(x) + x:w + region"),
        ("y ~ bs(x, df=4) + I(z > 2)", None),
        ("y ~ x + region | person + year", "y ~ x + region + C(person) + C(year)"),
    ],
)
def test_formulas(ours, theirs, tmp_path):
    regress(TABLE, formula=ours, rng=0).save(tmp_path / "model")
    model, peer = sla.load(tmp_path / "model"), smf.ols(theirs or ours, TABLE).fit()
    assert_allclose(model.predict(TABLE[:7]), peer.fittedvalues[:7], atol=1e-8)
    assert model.degrees_of_freedom == peer.df_resid
    assert np.isclose(model.standard_errors[:, None], peer.bse.values, rtol=1e-6).any(axis=1).all()


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "{x.tofile('made')}",
        "np.save('made', x)",
        "poly(x, _state=1)",
        "I([k for k in x])",
        "(x + z + w + year)**30",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sla.InputError, match="formula"):
        sla.Stack("regress", formula=f"y ~ {term}").run(TABLE)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_intervals(interval):
    model, new = regress(TABLE, formula="y ~ x + region"), TABLE[5:9].set_axis(list("abcd"))
    expected = smf.ols("y ~ x + region", TABLE).fit().get_prediction(new)
    found = model.predict(new, interval=interval, level=0.9)
    assert list(found.index) == list("abcd")
    assert_allclose(found[["lower", "upper"]], expected.conf_int(interval == "prediction", 0.1))


@pytest.mark.parametrize("how", [{"absorb": "region"}, {"categorical": "region"}])
def test_unseen_levels(how):
    model, new = regress(TABLE, **XZ, **how), TABLE[:2].assign(region=["south", "west"])
    with pytest.raises(sla.InputError, match=r"south.*unseen="):
        model.predict(new)
    assert list(np.isnan(model.predict(new, unseen="nan"))) == [True, False]
    each = [model.predict(new.assign(region=name))[0] for name in TABLE.region.unique()]
    assert min(each) < model.predict(new, unseen="average")[0] < max(each)


def test_the_command_predicts_with_any_saved_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("a.csv", index=False)
    (components := pca(TABLE[["x", "z", "w"]], rank=2)).save("components")
    for line in (
        "regress a.csv --formula y~x+region --errors HC1 --output model",
        "predict model a.csv --interval prediction --output p.parquet",
        "predict components a.csv --output s.csv",
        "regress a.csv --formula y~x|person --cluster firm",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
    assert "clustered by firm (40 clusters)" in capsys.readouterr().out
    expected = smf.ols("y ~ x + region", TABLE).fit().fittedvalues
    assert_allclose(pd.read_parquet("p.parquet").prediction, expected, atol=1e-9)
    assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], components.scores, atol=1e-9)


def test_the_ridge_that_predicts_best():
    X, ridges = gaussian((80, 30)), np.logspace(-2, 3, 12)
    y = X[:, 0] + gaussian(80, seed=1) + 3
    model, peer = regress(X, y, ridge=ridges, rng=0), RidgeCV(ridges).fit(X, y)
    assert model.report.ridge == peer.alpha_
    assert_allclose(model.coef, peer.coef_)
    assert 0.5 < regress(X, y, ridge="cv", rng=0).report.ridge / peer.alpha_ < 2


def years(groups, span, degree):
    t = np.tile(np.arange(2010.0, 2010 + span), groups)
    table = pd.DataFrame({f"t{k}": t**k for k in range(1, degree + 1)})
    table = table.assign(g=np.arange(len(t)) // span, y=gaussian(len(t)))
    within = np.vander(t - t.mean(), degree + 1)[:, :-1]
    within -= within.mean(axis=0)
    peer = sm.OLS(table.y - table.groupby("g").y.transform("mean"), within).fit()
    return (
        table,
        peer.params.iloc[0],
        peer.bse.iloc[0] * np.sqrt(peer.df_resid / (peer.df_resid - groups)),
    )


@pytest.mark.parametrize("how", [{"categorical": "g"}, {"absorb": "g"}])
@pytest.mark.parametrize(("groups", "span", "degree"), [(1200, 11, 3), (1100, 16, 4)])
def test_powers_of_years_beside_many_levels(how, groups, span, degree):
    table, estimate, error = years(groups, span, degree)
    model = regress(table, target="y", **how, rng=0)
    found = model.frame().loc[f"t{degree}"]
    assert found.standard_error == pytest.approx(error, rel=1e-3)
    assert found.estimate == pytest.approx(estimate, abs=1e-3 * error)
    assert "t1" not in model.dependent


def test_estimates_need_no_errors():
    table = pd.DataFrame({"g": np.arange(57_000) // 3, "y": gaussian(57_000)})
    found = regress(table, categorical="g", standard_errors=False, rng=0).frame()
    means = table.groupby("g").y.mean()
    assert_allclose(np.sort(found.estimate[1:]), np.sort(means - means.mean()), atol=1e-9)


def test_many_targets_keep_to_the_budget():
    X, y = gaussian((500, 10)), gaussian((500, 5000), seed=1)
    tracemalloc.start()
    model = regress(X, y, memory="64MiB", rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * 2**20
    assert_allclose(
        model.standard_errors[:, -1], sm.OLS(y[:, -1], sm.add_constant(X)).fit().bse[1:]
    )


@pytest.mark.parametrize("how", [{"categorical": "g"}, {"absorb": "g"}])
def test_a_coefficient_that_the_data_cannot_give(how):
    table = pd.DataFrame(
        {"g": list("aabbcc"), "size": [1, 1, 2, 2, 4, 4], "y": [1, 1.1, 5, 5.1, 6, 6.1]}
    )
    with pytest.warns(sla.AccuracyWarning, match=r"'size'.*('g'|absorbed effects)"):
        model = regress(table, **how)
    assert model.frame().loc["size", ["t", "p"]].isna().all()


def test_a_level_without_weight_was_not_in_the_fit():
    table = pd.DataFrame({"g": list("aabbcc"), "y": [1, 1.1, 5, 5.1, 9, 9.1]})
    model = regress(table, categorical="g", weights=[1, 1, 1, 1, 0, 0])
    assert_allclose(model.predict(table[:4]), [1.05, 1.05, 5.05, 5.05])
    with pytest.raises(sla.InputError, match="g=c"):
        model.predict(table)


def test_a_summary_shows_the_terms_of_interest():
    model = regress(TABLE, **XZ, categorical="person")
    assert [row[0] for row in model.printed()[1:]] == ["(intercept)", "x", "z", "person"]
    assert len(model.charts()[0]["x"]) == 2


@pytest.mark.parametrize(
    ("how", "text"),
    [
        (XZ | {"cluster": ["firm", "person", "year"]}, "one or two"),
        (XZ | {"cluster": "firm", "errors": "HC1"}, "Keep one"),
        (XZ | {"absorb": "firms"}, "firm"),
        (XZ | {"absorb": ["firm", "year"], "errors": "HC3"}, "HC1"),
        (XZ | {"frequencies": "w"}, "whole number"),
        (XZ | {"absorb": "person:year"}, "alone in a level"),
        ({"formula": "y ~ log(x)"}, "not finite"),
        ({"formula": "region ~ x"}, "no column of numbers"),
    ],
)
def test_refusals(how, text):
    with pytest.raises(sla.InputError, match=text):
        regress(TABLE, **how)
