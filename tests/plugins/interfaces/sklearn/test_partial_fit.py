"""`partial_fit` against scikit-learn's fits to all the samples."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LinearRegression, Ridge

import sublinalg as sla
from sublinalg_sklearn import PCA, SketchedRegression

DIGITS = load_digits().data


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_pca_is_closer_than_incremental_pca(form, first):
    exact = sklearn.decomposition.PCA(10).fit(DIGITS)
    peer = sklearn.decomposition.IncrementalPCA(10, batch_size=100).fit(DIGITS)
    model = getattr(PCA(10, random_state=0), first)(form(DIGITS[:100]))
    for top in range(100, len(DIGITS), 100):
        model = pickle.loads(pickle.dumps(model)).partial_fit(form(DIGITS[top : top + 100]))
    ours, theirs = (
        abs(x.explained_variance_ / exact.explained_variance_ - 1) for x in (model, peer)
    )
    assert ours.max() < theirs.max() / (2 if first == "fit" else 20)
    assert model.n_samples_ == len(DIGITS)
    assert_allclose(model.transform(DIGITS)[:, :3], exact.transform(DIGITS)[:, :3], atol=0.5)
    assert model.fit(DIGITS[:50]).partial_fit(DIGITS[:1]).n_samples_ == 51


@pytest.mark.parametrize("alpha", [0, 0.3])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_regression_is_exact(alpha, fit_intercept, first):
    X, y = load_diabetes(return_X_y=True)
    y, weights = np.column_stack([y, y**2]), np.append(np.linspace(1, 2, 400), np.zeros(42))
    model = SketchedRegression(alpha, fit_intercept=fit_intercept)
    getattr(model, first)(X[:3], y[:3], weights[:3])
    for rows in (slice(3, 4), slice(4, 400), slice(400, None)):
        model.partial_fit(scipy.sparse.csr_array(X[rows]), y[rows], weights[rows])
    peer = Ridge(alpha, fit_intercept=fit_intercept, solver="svd").fit(X, y, weights)
    assert_allclose(model.coef_, peer.coef_, rtol=1e-9)
    assert_allclose(model.intercept_, peer.intercept_, rtol=1e-9)


def test_regression_with_large_means_and_dependent_columns():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    wide = np.column_stack([X + 1e6, X[:, 2] + X[:, 3] + 1e6, np.full(len(X), 0.1)])
    model = SketchedRegression()
    for top in range(0, len(X), 10):
        model.partial_fit(wide[top : top + 10], y[top : top + 10])
    assert model.rank_ == 10
    assert_allclose(model.predict(wide), LinearRegression().fit(X, y).predict(X), rtol=1e-7)
    assert_allclose(model.coef_, SketchedRegression().fit(wide, y).coef_, atol=1e-6)
    with pytest.raises(sla.InputError, match="y has 2 targets"):
        model.partial_fit(wide, wide[:, :2])


def test_a_large_fit_is_not_silently_forgotten():
    X = np.random.default_rng(0).random((5000, 60))
    with pytest.raises(sla.InputError, match="partial_fit throughout"):
        SketchedRegression().fit(X, X[:, 0]).partial_fit(X, X[:, 0])
