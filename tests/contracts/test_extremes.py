"""Extreme sizes, scales and settings give the answer or a clear refusal, and no bare exception."""

import os
import subprocess
import sys

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer

import sublinalg as sla
import sublinalg_sklearn
from sublinalg_pca import pca
from sublinalg_regression import regress

from support import gaussian


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("dtype", "count"), [("f4", 15), ("f4", 4), ("f8", 28)])
def test_a_small_noise_variance_is_measured(dtype, count, form):
    X = load_breast_cancer().data.astype(dtype)
    values = np.linalg.svd(X - X.mean(axis=0, dtype=float), compute_uv=False)
    found = sublinalg_sklearn.PCA(count, random_state=0).fit(form(X)).noise_variance_
    assert_allclose(found, np.mean(values[count:] ** 2) / (len(X) - 1), rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("x", "y"), [(1e-160, 1), (1e160, 1), (1, 1e-170), (1, 1e170), (1e-160, 1e-160)]
)
def test_a_regression_at_any_scale(x, y, form):
    X, b = gaussian((40, 3)), gaussian(40, seed=1)
    design = np.c_[X, np.ones(40)]
    coef, squares = np.linalg.lstsq(design, b)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 36)
    fit = regress(form(X * x), b * y)
    assert_allclose(fit.coef * x / y, coef[:3])
    assert_allclose(fit.standard_errors * x / y, errors[:3])


@pytest.mark.parametrize("task", [sla.approximate, sla.cur, sla.hierarchical, pca, regress])
def test_a_sparse_matrix_too_large_for_one_vector(task):
    with pytest.raises(sla.InputError, match="empty rows and columns"):
        task(scipy.sparse.coo_array(([1.0], ([0], [0])), (10**12, 10**12)))


def test_a_task_that_runs_out_of_memory():
    with pytest.raises(sla.InputError, match="Out of memory"):
        pca(np.broadcast_to(1.0, (10**16, 3)))


def test_a_covariance_too_large_to_form():
    process = sublinalg_sklearn.GaussianProcess().fit(np.arange(3.0)[:, None], np.arange(3.0))
    with pytest.raises(sla.InputError, match="return_std"):
        process.predict(np.zeros((10**6, 1)), return_cov=True)


def test_an_estimator_warns_of_other_indices():
    X, y = pd.DataFrame({"x": [1.0, 2, 4]}), pd.Series([1.0, 2, 3], [1, 2, 3])
    for estimator in (sublinalg_sklearn.SketchedRegression(), sublinalg_sklearn.GaussianProcess()):
        with pytest.warns(sla.InputWarning, match="different indices"):
            estimator.fit(X, y)


def test_rows_are_dropped_from_sparse_chunks():
    values = np.array([[1, 0], [np.nan, 2], [0, 3], [4, 0]])
    chunks = dask.array.from_array(values, 2).map_blocks(scipy.sparse.csr_matrix)
    assert_array_equal(sla.as_matrix(chunks, missing="drop").to_dense(), values[[0, 2, 3]])


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )


def test_the_plain_products_serve_without_the_compiler():
    code = """
import numpy as np, scipy.sparse, sublinalg as sla, sublinalg_products
a, x = scipy.sparse.csr_array(np.ones((1024, 600))), np.ones((600, 4))
gram, norms = sublinalg_products.sparse_gram_product(a, x, [slice(0, 1024)])
value = sla.approximate(a, rank=1).svd()[1][0]
print((sla.as_matrix(a) @ x)[0, 0], gram[0, 0], norms[0], round(value**2))
"""
    done = python(code, NUMBA_DISABLE_JIT="1")
    assert done.stdout.split() == ["600.0", "614400.0", "19200.0", "614400"], done.stderr


def test_an_interrupt_while_the_command_starts():
    code = """
import signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
from sublinalg_cli import main
main(["approximate", "shaw"])
"""
    done = python(code)
    assert (done.returncode, done.stderr) == (130, "")
