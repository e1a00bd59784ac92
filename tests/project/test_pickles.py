"""What earlier releases saved still opens and works. These files must never be written again."""

import pickle
import shutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import InconsistentVersionWarning

import sublinalg as sla
from sublinalg_studies import Study

from support import ROOT

TABLE = np.add.outer(np.arange(1.0, 7), np.arange(1.0, 6) ** 2)


def opened(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # of scikit-learn itself
        return pickle.loads((ROOT / "tests" / "saved" / "pickles" / f"{name}.pickle").read_bytes())


def assert_whole(report):
    assert (report.seed, report.check, report.converged) == (5, "full", True)
    assert type(report)(**report.to_dict()) == report
    assert report.stack.to_dict()["rng"] == 5
    assert "seed=5" in repr(report)


@pytest.mark.parametrize(
    "name", ["svd", "cur", "factors", "partial-cholesky", "remote-svd", "remote-cur"]
)
def test_low_rank_results(name, tmp_path):
    result = opened(name)
    dense = TABLE @ TABLE.T if name == "partial-cholesky" else TABLE
    assert_allclose(result.to_dense(), dense)
    assert_allclose(result.svd()[1], np.linalg.svdvals(dense)[:2])
    result.save(tmp_path / "again.npz")
    assert sla.load(tmp_path / "again.npz").report == result.report
    if name != "factors":
        assert_whole(result.report)


def test_a_solution():
    solution = opened("solution")
    assert_allclose(solution.x, [2, 3])
    assert_whole(solution.report)


def test_a_hierarchical_matrix():
    result, x = opened("hss"), np.linspace(0, 1, 80)
    assert_allclose(result.solve(np.exp(-abs(np.subtract.outer(x, x))) @ x), x, atol=1e-8)
    assert_whole(result.report)


def test_a_stack_and_a_study():
    dense = sla.registry.inputs.create("shaw", n=40).generate().to_dense()
    values = np.linalg.svdvals(dense)
    assert_allclose(opened("stack").run().svd()[1], values[:3])
    (cell,) = opened("study-results").cells
    assert cell.rank == 3


def test_estimators():
    names = "low-rank-svd", "cur-selector", "kernel-features", "sketched-regression"
    svd, selector, features, regression = fitted = list(map(opened, names))
    assert_allclose(svd.inverse_transform(svd.transform(TABLE)), TABLE)
    assert_allclose(selector.transform(TABLE), TABLE[:, np.sort(selector.columns_)])
    z, distances = features.transform(TABLE), np.subtract.outer(range(6), range(6)) ** 2 * 5
    assert_allclose(z @ z.T, np.exp(-0.1 * distances), atol=1e-12)
    y = TABLE @ np.arange(5.0) + 3
    assert_allclose(regression.predict(TABLE), y)
    for estimator in fitted:
        assert_whole(estimator.report_)
        assert repr(estimator).startswith(type(estimator).__name__)
        assert_whole(estimator.fit(TABLE, y).report_)


def test_matrices_and_multipliers():
    labelled, sparse, function = opened("matrices")
    assert list(labelled.col_labels) == list("abcde")
    for multiplier in opened("multipliers"):
        sketch = TABLE[:, multiplier.support] @ multiplier.to_dense()
        assert_allclose(labelled.sketch_columns(multiplier), sketch)
    assert_allclose(sla.approximate(sparse, rank=2, rng=0).to_dense(), TABLE)
    shaw = sla.registry.inputs.create("shaw", n=6).generate()
    assert_allclose(sla.approximate(function, rank=6, rng=0).to_dense(), shaw.to_dense())


def test_functions_and_a_study_that_has_not_run():
    *functions, error, describe, progress = opened("functions")
    names = "approximate", "cur", "lstsq", "hierarchical", "as_matrix", "load", "memory_limit"
    assert functions == [getattr(sla, name) for name in names]
    assert (type(error), describe) == (sla.InputError, sla.registry.describe)
    assert progress == sla.hooks.Progress(stage="a")
    (cell,) = opened("study").run().cells
    assert cell.rank == 2


X = np.cos(np.outer(np.arange(1.0, 13), np.arange(1.0, 4)))
Y = X @ [1, 2, 3] + 4 + np.sin(np.arange(12.0) ** 2) / 10
FIT = np.linalg.lstsq(np.column_stack([X, np.ones(12)]), Y)[0]


@pytest.mark.parametrize(
    "read",
    [opened, lambda name: sla.load(ROOT / "tests" / "saved" / f"version-1-{name}.npz")],
    ids=["pickled", "saved"],
)
def test_the_results_of_plugins(read):
    model, components, pairs, form = map(read, ("regression", "pca", "eigenpairs", "multipole"))
    assert_allclose(model.predict(X), X @ FIT[:3] + FIT[3])
    assert_allclose(model.table()["standard_error"][1:], standard_errors())
    assert_allclose(components.explained_variance, np.linalg.eigvalsh(np.cov(X.T))[:0:-1])
    assert_allclose(components.transform(X), components.scores)
    assert_allclose(pairs.values, np.linalg.eigvalsh(X.T @ X)[:0:-1])
    x = np.linspace(0, 1, 40)
    assert_allclose(form @ x, np.exp(-abs(np.subtract.outer(x, x))) @ x)
    for result in (model, components, pairs, form):
        assert_whole(result.report)


def standard_errors():
    noise = np.sum((Y - X @ FIT[:3] - FIT[3]) ** 2) / 8
    return np.sqrt(noise * np.linalg.inv(11 * np.cov(X.T)).diagonal())


def test_solvers_and_later_estimators():
    found = opened("solvers")
    for solver in found[:5]:
        assert_allclose(sla.lstsq(X, Y, solver=solver, check=found[6]).x, np.linalg.lstsq(X, Y)[0])
    assert found[3].max_steps == 99
    components, regression = opened("later-estimators")
    assert_allclose(components.transform(X).var(axis=0, ddof=1), components.explained_variance_)
    assert_allclose(regression.coef_, FIT[:3])
    assert_allclose(regression.fit(X, Y).coef_, FIT[:3])


def test_gaussian_processes():
    x = np.column_stack([np.linspace(0, 1, 70), np.cos(np.arange(70.0))])
    for process in opened("processes"):
        kernel, new = process.kernel_, x[:5] + 0.1
        weights = np.linalg.solve(kernel(x) + 0.1 * np.eye(70), kernel(x, new))
        mean, deviation = process.predict(new, return_std=True)
        assert_allclose(mean, (np.sin(3 * x[:, 0]) + x[:, 1]) @ weights, rtol=1e-5)
        assert_allclose(deviation**2, 1 - (kernel(x, new) * weights).sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("release", ["first", "second"])
def test_a_journal_keeps_its_trials(release, tmp_path):
    saved = ROOT / "tests" / "saved"
    journal = shutil.copy(saved / f"{release}.journal", tmp_path)
    results = Study.from_toml(saved / "study.toml").run(journal=journal)
    assert (results.reused, results.outdated) == (6, 0)
