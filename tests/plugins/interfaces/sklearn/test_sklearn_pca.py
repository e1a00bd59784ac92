"""`PCA` against scikit-learn's exact solver."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits, load_wine

from sublinalg_sklearn import PCA

DIGITS = load_digits().data[:, 1:32]
ATTRIBUTES = (
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "mean_",
    "n_components_",
    "noise_variance_",
    "n_samples_",
)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    "options",
    [{}, {"n_components": 5, "whiten": True}, {"n_components": 0.8}, {"n_components": "mle"}],
)
def test_it_stands_in(form, options):
    theirs = sklearn.decomposition.PCA(**options, svd_solver="full").fit(DIGITS)
    ours = PCA(**options, random_state=0)
    scores = ours.fit_transform(form(DIGITS))
    ours = pickle.loads(pickle.dumps(ours))
    for name in ATTRIBUTES:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-8)
    assert_allclose(scores, theirs.transform(DIGITS), atol=1e-7)
    assert_allclose(ours.transform(form(DIGITS[:9])), scores[:9], atol=1e-9)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-7)
    assert ours.score(DIGITS) == pytest.approx(theirs.score(DIGITS))


def test_frames_in_and_out():
    wine = load_wine(as_frame=True).data.iloc[::-1]
    scores = PCA(2).set_output(transform="pandas").fit_transform(wine)
    assert scores.columns.tolist() == ["pca0", "pca1"]
    assert scores.index.equals(wine.index)


def test_a_large_mean_in_single_precision():
    moved = (DIGITS + 1e7).astype("float32")
    ours = PCA(3, random_state=0).fit(moved)
    theirs = sklearn.decomposition.PCA(3, svd_solver="full").fit(DIGITS)
    assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=1e-5)
    assert_allclose(ours.transform(moved), theirs.transform(DIGITS), atol=1e-3)
