"""The estimators keep scikit-learn's conventions, and agree with its exact counterparts."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_digits
from sklearn.decomposition import TruncatedSVD
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import sublinalg as sla
from sublinalg_sklearn import PCA, CURSelector, KernelFeatures, LowRankSVD, SketchedRegression

TRANSFORMERS = [LowRankSVD, CURSelector, KernelFeatures]
ESTIMATORS = [*TRANSFORMERS, SketchedRegression]
CONTAINERS = [np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix]
DIGITS = load_digits().data[:600]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def peak_bytes(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "estimator",
    [
        *(make() for make in ESTIMATORS),
        PCA(),
        KernelFeatures("chi2"),
        SketchedRegression(1.0, tol=0.1),
        SketchedRegression(fit_intercept=False),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert len(results) > 40
    assert unpassed <= {"check_array_api_input"}  # skipped unless SCIPY_ARRAY_API is set


@pytest.mark.parametrize("make", TRANSFORMERS)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_checks_that_scikit_learn_runs_only_on_its_own(make, check):
    getattr(estimator_checks, check)(make.__name__, make())


@pytest.mark.parametrize("make", ESTIMATORS)
def test_seeds_and_pickles(make):
    X, y = normal(900, 130), normal(900)

    def fitted(state):
        return make(random_state=state).fit(X, y)

    def output(model):
        return (getattr(model, "predict", None) or model.transform)(X)

    model = fitted(7)
    restored = pickle.loads(pickle.dumps(model))
    assert restored.report_ == model.report_
    assert model.report_.seed == 7
    assert np.array_equal(output(restored), output(clone(model).fit(X, y)))
    assert len(pickle.dumps(model)) < X.nbytes / 2
    for state in (np.random.RandomState, np.random.default_rng):
        shared = state(1)
        first, second, again = (fitted(s).report_.seed for s in (shared, shared, state(1)))
        assert first == again != second


@pytest.mark.parametrize("make", ESTIMATORS)
def test_single_precision_is_kept_and_the_input_untouched(make):
    X, y = DIGITS.astype(np.float32), normal(len(DIGITS))
    X.flags.writeable = y.flags.writeable = False
    model = make(random_state=0).fit(X, y)
    assert (getattr(model, "predict", None) or model.transform)(X).dtype == np.float32


def test_a_parallel_search_agrees_with_a_serial_one():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    steps = CURSelector(), LowRankSVD(4), KernelFeatures(gamma=5, n_components=30)
    pipeline = make_pipeline(*steps, SketchedRegression()).set_output(transform="pandas")
    for _, step in pipeline.steps:
        step.set_params(random_state=0)
    grid = {"curselector__n_components": [5, 10], "sketchedregression__alpha": [0.1, 1e4]}
    serial, parallel = (
        GridSearchCV(pipeline, grid, cv=2, n_jobs=jobs, error_score="raise").fit(X, y)
        for jobs in (1, 2)
    )
    scores = [search.cv_results_["mean_test_score"] for search in (serial, parallel)]
    assert np.allclose(*scores, rtol=1e-8)
    assert parallel.best_params_["sketchedregression__alpha"] == 0.1
    assert parallel.best_score_ > cross_val_score(Ridge(), X, y, cv=2).mean()
    assert parallel.best_estimator_[-1].feature_names_in_[0] == "kernelfeatures0"


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LowRankSVD(0), "n_components must be an integer"),
        (LowRankSVD(0.9), "n_components must be an integer"),
        (LowRankSVD(7), "n_features=6"),
        (LowRankSVD(tol=2), "tol must be"),
        (LowRankSVD(random_state="a"), "random_state"),
        (LowRankSVD(algorithm="arpack"), "subspace-iteration"),
        (CURSelector(7), "n_features=6"),
        (KernelFeatures("rfb"), "Did you mean 'rbf'"),
        (KernelFeatures("sigmoid"), "not positive semidefinite"),
        (KernelFeatures(lambda a, b: -a @ b), "semidefinite"),
        (KernelFeatures(Matern(), gamma=1), "kernel_params"),
        (KernelFeatures(gamma=-1), "gamma must be"),
        (KernelFeatures("precomputed"), "square"),
        (SketchedRegression(-1), "alpha must be"),
        (SketchedRegression([1, 2]), "alpha must be"),
        (SketchedRegression(fit_intercept="no"), "fit_intercept"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_bad_parameters(estimator, message):
    with pytest.raises(sla.InputError, match=message):
        estimator.fit(normal(20, 6), normal(20))


def test_a_missing_scikit_learn_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import sublinalg_sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install '.[sklearn]'" in run.stderr


@pytest.mark.parametrize("container", CONTAINERS)
def test_svd_agrees_with_arpack(container):
    X = (normal(500, 40) * 0.5 ** np.arange(40)) @ normal(40, 150, seed=1)
    exact = TruncatedSVD(6, algorithm="arpack", random_state=0).fit(X)
    model = LowRankSVD(6, random_state=0).fit(container(X))
    for name in ("components_", "singular_values_", "explained_variance_ratio_"):
        assert distance(getattr(model, name), getattr(exact, name)) < 1e-4
    assert distance(model.transform(container(X)), exact.transform(X)) < 1e-4


@pytest.mark.parametrize("container", [np.float32, scipy.sparse.csr_array])
def test_svd_of_a_flat_spectrum_explains_as_much_as_truncated_svd(container):
    X = container(normal(600, 400) * (normal(600, 400, seed=1) > 2))
    model, peer = (make(5, random_state=0).fit(X) for make in (LowRankSVD, TruncatedSVD))
    assert model.explained_variance_.sum() > 0.97 * peer.explained_variance_.sum()
    assert distance(model.singular_values_, np.linalg.norm(model.transform(X), axis=0)) < 0.01
    assert model.components_.dtype == X.dtype


@pytest.mark.parametrize("container", CONTAINERS)
def test_svd_to_a_tolerance(container):
    model = LowRankSVD(tol=0.2, random_state=0)
    error = distance(model.inverse_transform(model.fit_transform(container(DIGITS))), DIGITS)
    tails = sla.linalg.tail_norms(np.linalg.svdvals(DIGITS))
    assert error <= 0.2
    assert error == pytest.approx(model.report_.error, rel=0.05)
    assert model.n_components_ <= np.count_nonzero(tails > 0.2 * tails[0]) + 1
    with pytest.warns(sla.AccuracyWarning, match="cap"):
        assert not model.set_params(n_components=3).fit(DIGITS).report_.converged


@pytest.mark.parametrize("X", [np.zeros((9, 7)), np.ones((9, 7)), np.eye(2, 7)])
def test_the_width_does_not_depend_on_the_rank(X):
    for make in TRANSFORMERS:
        width = min(5, len(X)) if make is KernelFeatures else 5
        model = make(n_components=5).fit(X)
        assert model.transform(X).shape[1] == len(model.get_feature_names_out()) == width
        assert make(tol=0.1).fit(X).transform(X).shape[1] == max(np.linalg.matrix_rank(X), 1)
    svd = LowRankSVD(5).fit(X)
    assert np.allclose(svd.components_ @ svd.components_.T, np.eye(5))
    assert np.allclose(svd.singular_values_, np.pad(np.linalg.svdvals(X), (0, 3))[:5])
    assert not KernelFeatures("linear").fit(0 * X).transform(X).any()


def test_variances_of_a_sparse_matrix_with_repeated_entries():
    X = scipy.sparse.csr_array(([1.0, 2, 5, 1], [0, 0, 1, 0], [0, 2, 3, 4]), shape=(3, 2))
    assert LowRankSVD(2).fit(X).explained_variance_ratio_.sum() == pytest.approx(1)
    assert X.nnz == 4


@pytest.mark.parametrize("container", CONTAINERS)
def test_selected_features_rebuild_the_rest(container):
    model = CURSelector(tol=0.25, random_state=0).fit(container(DIGITS))
    kept = model.transform(DIGITS)
    assert distance(kept @ np.linalg.lstsq(kept, DIGITS)[0], DIGITS) <= 0.25
    assert kept.shape[1] < 40
    assert sorted(model.columns_) == list(model.get_support(indices=True))
    assert scipy.sparse.issparse(model.transform(container(DIGITS))) == (
        container in CONTAINERS[2:]
    )


def test_the_selector_takes_one_of_each_group_of_copies():
    names = [f"{group}{copy}" for group in "abc" for copy in range(4)]
    frame = pd.DataFrame(normal(50, 3).repeat(4, axis=1), columns=names)
    kept = CURSelector(3, random_state=0).set_output(transform="pandas").fit_transform(frame)
    assert [name[0] for name in kept.columns] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("kernel", "keywords"),
    [
        ("rbf", {"gamma": 0.3}),
        ("laplacian", {}),
        ("poly", {"degree": 2, "coef0": 0.5}),
        ("linear", {}),
        ("cosine", {}),
        ("chi2", {"gamma": 0.5}),
        (Matern(nu=1.5), {}),
        (lambda a, b: np.minimum(a, b).sum(), {}),
    ],
)
def test_all_landmarks_give_the_exact_kernel(kernel, keywords):
    X, new = np.abs(normal(40, 4)), np.abs(normal(9, 4, seed=1))
    model = KernelFeatures(kernel, **keywords, random_state=0)
    features = model.fit_transform(X)
    assert distance(features @ features.T, pairwise_kernels(X, X, kernel, **keywords)) < 1e-10
    crossed = model.transform(new) @ features.T
    assert distance(crossed, pairwise_kernels(new, X, kernel, **keywords)) < 1e-10


@pytest.mark.parametrize("container", CONTAINERS)
def test_features_are_nystroems_on_the_same_landmarks(container):
    X = normal(300, 3)
    model = KernelFeatures(n_components=25, random_state=0).fit(container(X))
    ours = model.transform(container(X))
    theirs = Nystroem(n_components=25).fit(X[model.component_indices_]).transform(X)
    assert distance(ours @ ours.T, theirs @ theirs.T) < 1e-10
    assert np.allclose(model.transform(X), model.transform(scipy.sparse.csr_array(X)))
    assert model.trace_error_ == pytest.approx(300 - np.sum(ours**2))
    assert model.report_.error == pytest.approx(distance(ours @ ours.T, rbf_kernel(X)), rel=0.5)


def test_features_with_ridge_are_kernel_ridge():
    X, new = normal(400, 2), normal(50, 2, seed=1) / 2
    y = np.sin(X.sum(axis=1))
    exact = KernelRidge(0.1, kernel="rbf").fit(X, y).predict(new)
    for kernel, train, test in [
        ("rbf", X, new),
        ("precomputed", rbf_kernel(X), rbf_kernel(new, X)),
    ]:
        features = KernelFeatures(kernel, tol=1e-9, random_state=0)
        model = make_pipeline(features, SketchedRegression(0.1, fit_intercept=False)).fit(train, y)
        assert distance(model.predict(test), exact) < 1e-6
        assert features.n_components_ < 250
    assert cross_val_score(model, train, y, cv=2, error_score="raise").min() > 0.9


@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 1e9), (np.float32, 1e3)])
def test_samples_far_from_the_origin(dtype, offset):
    X = (normal(200, 2) + offset).astype(dtype)
    features = KernelFeatures(tol=1e-6, random_state=0).fit(X).transform(X)
    assert distance(features @ features.T, rbf_kernel(X.astype(float) - offset)) < 1e-6


def test_a_small_cluster_gets_a_landmark_from_few_entries():
    X = normal(6000, 2) / 10
    X[1234:1237] += 20
    model = KernelFeatures(n_components=20, random_state=0, n_jobs=2).fit(X)
    assert model.components_.max() > 10
    assert model.report_.check == "sampled"
    assert model.report_.entries_read < 100 * len(X)


@pytest.mark.parametrize("container", CONTAINERS[::2])
@pytest.mark.parametrize("shape", [(200, 8), (13, 12), (12, 12), (9, 30)])
@pytest.mark.parametrize("alpha", [0, 3.0])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_regression_agrees_with_lapack(container, shape, alpha, intercept, weighted):
    X, y = normal(*shape) + 5, normal(shape[0], 3, seed=1) + 100
    weights = np.arange(shape[0]) % 4 if weighted else None
    exact = Ridge(alpha, solver="svd") if alpha else LinearRegression()
    exact.set_params(fit_intercept=intercept).fit(X, y, weights)
    model = SketchedRegression(alpha, fit_intercept=intercept).fit(container(X), y, weights)
    assert distance(model.coef_, exact.coef_) < 1e-9
    assert np.allclose(model.intercept_, exact.intercept_, rtol=1e-9)
    assert model.report_.converged
    assert alpha or model.rank_ == exact.rank_


@pytest.mark.parametrize("shape", [(30,), (30, 1), (30, 2)])
def test_shapes_are_linear_regressions(shape):
    X, y = normal(30, 4), normal(*shape, seed=1)
    ours, theirs = SketchedRegression().fit(X, y), LinearRegression().fit(X, y)
    assert ours.coef_.shape == theirs.coef_.shape
    assert ours.intercept_.shape == theirs.intercept_.shape
    assert ours.predict(X).shape == shape


@pytest.mark.parametrize(
    ("dtype", "rows", "tol"),
    [
        (np.float64, 3000, None),
        (np.float32, 3000, None),
        (np.float32, 400_000, 0.01),
        (np.float64, 30_000, None),
        (np.float64, 400_000, 0.01),
    ],
)
def test_columns_that_repeat_the_intercept(dtype, rows, tol):
    category, t = np.arange(rows) % 3, normal(rows)
    X = np.column_stack([np.eye(3)[category], np.full(rows, 0.1), t, t + 7, 0 * t]).astype(dtype)
    model = SketchedRegression(tol=tol, random_state=0).fit(X, 10 + category + 4 * t)
    assert np.allclose(model.coef_, [-1, 0, 1, 0, 2, 2, 0], atol=1e4 * np.finfo(dtype).eps)
    assert model.intercept_ == pytest.approx(11 - 14, rel=1e4 * float(np.finfo(dtype).eps))
    assert model.rank_ == 3


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_features_does_not_matter(scale):
    X, y = normal(50, 3), normal(50, seed=1) + 9
    model = SketchedRegression(2 * scale**2).fit(X * scale, y)
    assert distance(model.predict(X * scale), Ridge(2).fit(X, y).predict(X)) < 1e-12


def test_a_huge_penalty_leaves_the_mean():
    X, y = normal(50, 3), normal(50, seed=1) + 9
    assert SketchedRegression(1e40).fit(X, y).intercept_ == pytest.approx(y.mean(), rel=1e-14)


def test_a_tolerance_is_met_from_a_sample_and_a_rare_category_is_found():
    X, weights = normal(100_000, 20) + 3, np.arange(100_000) % 3
    y = X.sum(axis=1) + normal(len(X), seed=1) + 50
    model = SketchedRegression(tol=0.05, check="sampled", random_state=0)
    assert peak_bytes(lambda: model.fit(X, y, weights)) < X.nbytes / 2
    assert model.report_.entries_read < X.size / 10
    best = LinearRegression().fit(X, y, weights).score(X, y, weights)
    assert 1 - model.score(X, y, weights) <= 1.05**2 * (1 - best)

    X[:, 0] = np.arange(len(X)) == 777
    y = X.sum(axis=1) + 1e4 * X[:, 0]
    assert model.set_params(check="full").fit(X, y).coef_[0] == pytest.approx(10_001)


def test_an_intercept_leaves_a_sparse_matrix_sparse():
    X = scipy.sparse.random_array((100_000, 200), density=0.005, random_state=0, format="csr")
    coef = normal(200)
    model = SketchedRegression(random_state=0).fit(X, X @ coef + 3)  # loads the compiled loops
    assert peak_bytes(lambda: model.fit(X, X @ coef + 3)) < 8 * np.prod(X.shape) / 3
    assert distance(model.coef_, coef) < 1e-12
    assert model.intercept_ == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("solver", ["auto", "sketch-and-solve"])
def test_a_memory_map(solver, tmp_path):
    X = normal(5000, 5)
    np.save(tmp_path / "x.npy", X)
    model = SketchedRegression(solver=solver, tol=None if solver == "auto" else 0.1, random_state=0)
    model.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), X.sum(axis=1) + 2, np.abs(X[:, 0]))
    assert np.allclose([*model.coef_, model.intercept_], [1, 1, 1, 1, 1, 2])


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1, 1], "negative"), ([1, 1], "shape"), ([1, np.nan, 1], "NaN")]
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        SketchedRegression().fit(np.eye(3), np.ones(3), weights)


@pytest.mark.parametrize("kind", [LowRankSVD, CURSelector, KernelFeatures, SketchedRegression])
def test_what_lies_under_a_mask_is_not_taken_for_data(kind):
    X, y = np.ma.masked_equal(np.arange(600.0).reshape(200, 3), 4), np.ones(200)
    for masked in (X, list(X)):
        with pytest.raises(sla.InputError, match="masked"):
            kind().fit(masked, y)


@pytest.mark.parametrize("digits", [lambda K: K.astype(np.float32), lambda K: K.round(7)])
@pytest.mark.parametrize("seed", range(4))
def test_a_precomputed_kernel_may_have_been_rounded(digits, seed):
    x = np.random.default_rng(seed).random(600)
    K = digits(np.exp(-(np.subtract.outer(x, x) ** 2) / 0.02)).astype(float)
    Z = KernelFeatures("precomputed", random_state=seed).fit_transform(K)
    assert np.abs(Z @ Z.T - K).max() < 1e-4


def test_a_function_of_two_samples_is_called_about_as_often_as_by_nystroem():
    calls = []

    def kernel(a, b):
        calls.append(1)
        return np.exp(-((a - b) ** 2).sum())

    x, nystroems = np.random.default_rng(0).random((600, 3)), 600 * 20 + 210
    KernelFeatures(kernel, n_components=20, check=None, random_state=0).fit(x)
    assert (fitting := len(calls)) < 1.3 * nystroems
    KernelFeatures(kernel, n_components=20, random_state=0).fit(x)
    assert len(calls) - 2 * fitting < 2 * nystroems  # those of the check
