"""`KernelRidge` and `KernelPCA` agree with scikit-learn's, also where they iterate."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import decomposition, kernel_ridge
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils import estimator_checks

import sublinalg as sla
from sublinalg_sklearn import KernelPCA, KernelRidge

DIGITS = load_digits()
X, NEW, Y = DIGITS.data[:700] / 16, DIGITS.data[700:750] / 16, np.eye(10)[DIGITS.target[:700]]
RBF = {"kernel": "rbf", "gamma": 0.05}


@pytest.fixture
def large(monkeypatch):
    """700 samples then take the ways of 70,000."""
    for module in ("tiles", "ridge", "pca"):
        monkeypatch.setattr(f"sublinalg_sklearn._kernel_{module}.SMALL", 300)
    monkeypatch.setattr("sublinalg_sklearn._kernel_tiles._SIDE", 128)


@pytest.mark.parametrize(
    "estimator",
    [KernelRidge(), KernelRidge(kernel="rbf"), KernelPCA(), KernelPCA(2, kernel="rbf")],
    ids=repr,
)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert len(results) > 40
    assert unpassed <= {"check_array_api_input"}  # skipped unless SCIPY_ARRAY_API is set


@pytest.mark.parametrize(
    ("options", "data", "method"),
    [
        (RBF, X, "conjugate-gradients"),
        (RBF | {"alpha": np.repeat([0.1, 3], 5)}, X + 1000, "conjugate-gradients"),
        ({"kernel": "poly"}, scipy.sparse.csr_array(X), "conjugate-gradients"),
        ({}, X, "conjugate-gradients"),
        ({"kernel": "precomputed"}, rbf_kernel(X), "conjugate-gradients"),
        ({"kernel": "sigmoid", "gamma": 0.1}, X, "dense"),
    ],
    ids=["rbf", "alphas", "sparse", "linear", "precomputed", "indefinite"],
)
@pytest.mark.filterwarnings("ignore:Singular matrix")
def test_ridge(options, data, method, large):
    weights = np.random.default_rng(0).integers(3, size=700)
    ours, theirs = (
        make(**options).fit(data, Y, weights) for make in (KernelRidge, kernel_ridge.KernelRidge)
    )
    assert (ours.report_.method, ours.report_.converged) == (method, True)
    assert_allclose(ours.predict(data[:50]), theirs.predict(data[:50]), atol=1e-3)


@pytest.mark.parametrize(("alpha", "tol"), [(0.1, 1e-4), (0.1, 1e-10), (1e-4, 1e-5)])
def test_the_residual_is_as_stated(alpha, tol, large):
    model = KernelRidge(alpha, tol=tol, **RBF).fit(X, Y)
    missed = Y - rbf_kernel(X, gamma=0.05) @ model.dual_coef_ - alpha * model.dual_coef_
    residual = (np.linalg.norm(missed, axis=0) / np.linalg.norm(Y, axis=0)).max()
    assert residual <= tol
    assert_allclose(model.report_.error, residual, rtol=0.1)


def test_a_system_with_no_solution_warns():
    with pytest.warns(sla.AccuracyWarning, match="residual"):
        KernelRidge(0).fit(X[:100], Y[:100])


@pytest.mark.parametrize(
    "make", [lambda **more: KernelRidge(0.1, **more), lambda **more: KernelPCA(2, **more)]
)
def test_the_kernel_is_held_only_if_memory_allows(make, large):
    data, y = DIGITS.data / 16, DIGITS.target
    held = make(random_state=0, **RBF).fit(data, y)
    tracemalloc.start()
    streamed = make(memory="2MB", random_state=0, **RBF).fit(data, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert held.report_.entries_read < len(y) ** 2 < streamed.report_.entries_read / 2
    assert peak < (3e6 if hasattr(held, "predict") else 8e6)
    one, other = (getattr(m, "predict", None) or m.transform for m in (held, streamed))
    assert_allclose(one(NEW), other(NEW), atol=5e-3)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("options", [RBF, {}, {"kernel": "cosine"}])
def test_components(options, is_large, request):
    if is_large:
        request.getfixturevalue("large")
    ours = KernelPCA(5, random_state=0, **options)
    theirs = decomposition.KernelPCA(5, eigen_solver="dense", **options)
    scores, truth = ours.fit_transform(X), theirs.fit_transform(X)
    error = np.linalg.norm(scores - truth) / np.linalg.norm(truth)
    assert error < max(2 * ours.report_.error, 1e-12) < (2e-4 if is_large else 2e-9)
    assert_allclose(ours.eigenvalues_, theirs.eigenvalues_, rtol=1e-6)
    assert_allclose(ours.transform(NEW), theirs.transform(NEW), atol=1e-3 if is_large else 1e-8)


def test_all_components_and_the_inverse():
    pair = [
        make(fit_inverse_transform=True, alpha=0.1) for make in (KernelPCA, decomposition.KernelPCA)
    ]
    ours, theirs = (one.fit(X[:90, 10:30]) for one in pair)
    assert_allclose(ours.eigenvalues_, theirs.eigenvalues_)
    assert_allclose(
        *(one.inverse_transform(one.transform(NEW[:, 10:30])) for one in pair), atol=1e-8
    )


@pytest.mark.parametrize("make", [KernelRidge, KernelPCA])
def test_a_kernel_that_is_not_symmetric_is_refused(make):
    with pytest.raises(sla.InputError, match="not symmetric"):
        make(kernel="precomputed").fit(np.tri(20), np.ones(20))
