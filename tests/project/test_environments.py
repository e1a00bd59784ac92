"""Where it runs: with no place to write, under limits on threads, and with other libraries."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import zarr
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg_kernels import kernel_matrix
from sublinalg_sklearn import LowRankSVD

from support import FORMS, ROOT, gaussian, hilbert, relative_error


def python(code, **variables):
    plain = {key: value for key, value in os.environ.items() if not key.endswith("_THREADS")}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    done = subprocess.run(command, env=plain | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


# Root may write anywhere, so the refusal is made where numba tests a folder.
READ_ONLY = """
import importlib, tempfile, numpy as np, sublinalg as sla
from sublinalg_kernels import kernel_matrix

def refuse(*_, **__):
    raise PermissionError

tempfile.TemporaryFile = refuse
for module in {modules}:
    importlib.import_module(module)
print(round(kernel_matrix([[0, 0], [3, 4]], kernel="coulomb").to_dense()[0, 1], 9))
a = np.random.default_rng(0).standard_normal((30000, 200))
print(np.allclose(sla.lstsq(a, a.sum(axis=1)).x, 1))
"""


def test_loops_compile_where_no_cache_can_be_written():
    files = ROOT.glob("plugins/*/*/src/*/*.py")
    modules = [f"{f.parent.name}.{f.stem}" for f in files if "import numba" in f.read_text("utf-8")]
    assert len(modules) >= 5
    assert python(READ_ONLY.format(modules=modules)) == ["0.2", "True"]


THREADED = """
import contextlib, io, os, threading, dask.array, numpy as np, sublinalg as sla, threadpoolctl
from sublinalg_kernels import kernel_matrix

kernel = kernel_matrix(np.linspace(0, 1, 1500))
array = dask.array.ones((400, 40), chunks=100)

def started(limit=contextlib.nullcontext):
    with limit():
        kernel.to_dense()
        sla.approximate(array, rank=1)
    print(threading.active_count() - 1)

for name, value in (("OPENBLAS", "1"), ("MKL", "1"), ("NUMBA", "1"), ("OMP", "1,1")):
    os.environ[f"{name}_NUM_THREADS"] = value
    started()
    del os.environ[f"{name}_NUM_THREADS"]
started(lambda: threadpoolctl.threadpool_limits(1))
print(sla.threads.available() > 1)
with sla.threads.serial_blas():
    print(sla.threads.available() > 1)
started()
"""


def test_no_thread_starts_under_a_limit_of_one():
    *limited, has_cores, still, free = python(THREADED)
    assert limited == ["0"] * 5
    assert has_cores == still == str(free != "0")


def test_an_old_zarr_is_blamed_and_not_the_store(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(2))
    monkeypatch.setattr(zarr, "__version__", "2.18.7")
    with pytest.raises(sla.InputError, match="upgrade zarr"):
        sla.as_matrix(tmp_path / "a.zarr")


@pytest.fixture
def without_gesdd(monkeypatch):
    """LAPACK's divide and conquer never converges."""
    svd = scipy.linalg.svd

    def failing(*arguments, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(*arguments, lapack_driver=lapack_driver, **options)

    for module in (np.linalg, scipy.linalg):
        for name in ("svd", "svdvals"):
            monkeypatch.setattr(module, name, failing)


@pytest.mark.usefixtures("without_gesdd")
class TestWhenLapackFails:
    def test_hodlr(self):
        matrix = kernel_matrix(np.linspace(0, 1, 300), nugget=1)
        result = sla.hierarchical(matrix, compressor="hodlr", tol=1e-8, rng=0)
        assert relative_error(matrix.to_dense(), result) <= 1e-8

    @pytest.mark.parametrize(
        "dense", [hilbert(700, 600), gaussian((700, 600))], ids=["smooth", "flat"]
    )
    def test_the_estimator(self, dense):
        squares = np.linalg.eigvalsh(dense.T @ dense)[:-3:-1]
        assert_allclose(LowRankSVD(random_state=0).fit(dense).singular_values_ ** 2, squares, 1e-5)

    @pytest.mark.parametrize("form", FORMS)
    def test_every_route_to_a_tolerance(self, form):
        assert relative_error(hilbert(), sla.cur(FORMS[form](hilbert()), tol=1e-6, rng=0)) <= 1e-6
