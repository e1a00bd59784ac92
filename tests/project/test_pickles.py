"""What the first release pickled still opens and works. These files must never be written again."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import InconsistentVersionWarning

import sublinalg as sla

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
