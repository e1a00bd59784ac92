"""The compiled products, and sparse matrices read in place, against NumPy's products."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg import passes
from sublinalg_adaptive._gram import GramSolver
from sublinalg_products import _dense, _simd, _sparse

from support import DTYPES, FORMS, gaussian

SHAPES = st.tuples(st.integers(1, 90), st.integers(1, 90))


@pytest.fixture
def compiled(monkeypatch):
    """Small matrices get the compiled loops too, on three threads."""
    monkeypatch.setattr(sla.threads, "available", lambda: 3)
    monkeypatch.setattr("sublinalg.sources._products._OFFERED_FROM", 1)
    monkeypatch.setattr("sublinalg.passes.BLOCK_ENTRIES", 2**14)
    monkeypatch.setattr("sublinalg_adaptive._krylov._SMALL_BLOCK", 0)
    monkeypatch.setattr("sublinalg_adaptive._lanczos._SINGLE_FROM", 0)
    monkeypatch.setattr("sublinalg_adaptive._to_values._SINGLE_FROM", 0)
    for name in ("_LEAST_ENTRIES", "_LEAST_NONZEROS", "_LEAST_WITHOUT_BLAS"):
        monkeypatch.setattr(f"sublinalg_products._hooks.{name}", 1)


def assert_close(found, exact):
    assert_allclose(found, exact, atol=200 * np.finfo(found.dtype).eps * np.abs(exact).max())


def untidy(shape, layout, dtype="float64"):
    """With unsorted and repeated entries, and empty lines."""
    rng, lines = np.random.default_rng(0), shape[layout == "csc"]
    starts = np.append(0, np.cumsum(rng.integers(12, size=lines)))
    indices = rng.integers(shape[layout == "csr"], size=starts[-1])
    form = getattr(scipy.sparse, f"{layout}_array")
    return form((gaussian(starts[-1], dtype), indices, starts), shape)


@given(SHAPES, st.sampled_from([5, 12, 16]), st.sampled_from("CF"), st.sampled_from("fd"))
def test_dense(shape, count, order, dtype):
    a, x = np.array(gaussian(shape, dtype), order=order), gaussian((shape[1], count), dtype, 1)
    assert_close(_dense.multiply(a, x), a.astype(float) @ x)


@given(SHAPES, st.integers(1, 40), st.sampled_from(["csr", "csc"]), st.sampled_from("fd"))
def test_sparse(shape, count, layout, dtype):
    a, x = untidy(shape, layout), gaussian((shape[1], count), dtype, 1)
    dense = a.toarray()
    assert_close(_sparse.multiply(a, x), dense @ x)
    assert_close(_sparse.multiply_gram(a, x), dense.T @ dense @ x)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("shape", [(2500, 300), (300, 2500)])
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("scale", [1, 1e-60])
def test_lanczos_in_single_precision_meets_the_tolerance_of_double(shape, layout, scale):
    a = untidy(shape, layout) * scale
    result = sla.approximate(a, rank=12, rng=0)
    assert (result.dtype, result.report.converged) == (np.float64, True)
    assert_allclose(result.svd()[1], np.linalg.svdvals(a.toarray())[:12], rtol=1e-6)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("offset", [0, 300])
def test_the_gram_matrix_in_single_precision_is_safe_from_a_mean(dtype, wide, offset, monkeypatch):
    original, in_single = GramSolver._in_single, []
    monkeypatch.setattr(GramSolver, "_in_single", lambda *a: in_single.append(1) or original(*a))
    dense = gaussian((1500, 260), dtype) + offset * gaussian(260, dtype, 1)
    result = sla.approximate(dense.T.copy() if wide else dense, rank=8, rng=0)
    exact = np.linalg.svdvals(dense.astype(complex))[:8]
    rounding = 10 * np.finfo(dtype).eps * exact[0]
    assert_allclose(result.svd()[1], exact, rtol=result.report.value_tol, atol=rounding)
    assert (result.report.method, result.report.converged) == ("gram", True)
    assert result.report.reads.passes == 3
    assert len(in_single) == 1


@pytest.mark.usefixtures("compiled")
def test_a_nan_is_named_and_blas_gets_its_threads_back():
    def blas_threads():
        return [
            lib["num_threads"] for lib in threadpoolctl.threadpool_info() if "blas" in lib["prefix"]
        ]

    dense = gaussian((500, 60))
    dense[333, 44] = np.nan
    matrix, inside, leave = sla.as_matrix(dense), threading.Event(), threading.Event()

    def hold():
        with passes.iterating(matrix):
            inside.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(2):
        other = threading.Thread(target=hold)
        with passes.iterating(matrix) as held:
            other.start()
            inside.wait()
            during = blas_threads()
        leave.set()
        other.join()
        for algorithm in ("gram", "lanczos"):
            with pytest.raises(sla.InputError, match=r"Entry \(333, 44\)"):
                sla.approximate(matrix, rank=2, algorithm=algorithm)
        assert (held, set(during), set(blas_threads())) == (True, {1}, {2})


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("shape", [(70, 30), (30, 70)])
def test_passes_see_the_tall_one_of_a_matrix_and_its_transpose(form, shape):
    dense, x = gaussian(shape, "complex128"), gaussian((30, 4), "complex128", 1)
    matrix, tall = sla.as_matrix(form(dense)), dense if shape[0] > shape[1] else dense.T
    assert_close(passes.product(matrix, x), tall @ x)
    assert_close(passes.gram_product(matrix, x, 0.5), tall.conj().T @ tall @ x / 4)
    if passes.has_bands(matrix):
        assert_array_equal(np.vstack([band for _, band in passes.bands(matrix)]), tall)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_matrix_is_read_in_place_and_left_as_it_is(layout):
    a = untidy((60, 50), layout)
    dense, before = a.toarray(), [part.copy() for part in (a.data, a.indices)]
    matrix = sla.as_matrix(a)
    assert np.shares_memory(matrix._source.matrix.data, a.data)
    assert np.shares_memory(matrix._source.matrix.indices, a.indices)
    for rows, cols in ((slice(5, 30), slice(None)), ([7, 2, 7], [1, 49]), (slice(None), [3])):
        assert_allclose(matrix.block(rows, cols), dense[rows][:, cols])
    assert_allclose(matrix.diagonal(), dense.diagonal())
    skeleton = sla.cur(a, rank=5, rng=0)
    assert_allclose(skeleton.C, dense[:, skeleton.cols])
    assert_allclose(sla.lstsq(a, dense[:, 0]).x, np.linalg.lstsq(dense, dense[:, 0])[0], atol=1e-9)
    np.testing.assert_equal([a.data, a.indices], before)


@pytest.mark.parametrize("index", [-1, 50])
def test_indices_outside_a_sparse_matrix_are_refused(index):
    a = untidy((60, 50), "csr")
    a.indices[9] = index
    with pytest.raises(sla.InputError, match="outside its shape"):
        sla.as_matrix(a)


def test_a_loop_compiles_where_it_cannot_be_cached():
    namespace = {}
    exec("def double(x):\n    x *= 2", namespace)  # numba finds no folder for code without a file
    x = np.ones(2)
    _simd.compiled(namespace["double"])(x)
    assert_array_equal(x, [2, 2])


def test_small_problems_do_not_import_numba():
    code = (
        "import sys, numpy, scipy.sparse, sublinalg as sla\n"
        "a = numpy.random.default_rng(0).random((1000, 400)) ** 40\n"
        "for source in (a, scipy.sparse.csr_array(a)): sla.approximate(source, rank=3)\n"
        "print('sublinalg_products' in sys.modules, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True False\n"


def test_a_deferred_loop_gives_the_same_bits_whether_python_runs_it_or_numba():
    rng = np.random.default_rng(0)
    x, levels = rng.standard_normal((600, 2)), rng.integers(100, size=(600, 2))
    call = f"""
import sys, numpy as np, sublinalg as sla
from sublinalg_products import _deferred
from sublinalg_regression import regress
_deferred._MOST_SECONDS = float(sys.argv[1])
x, levels = np.array({x.tolist()}), np.array({levels.tolist()})
fit = regress(x[:, :1], x[:, 1], absorb=levels, rng=0)
smooth = sla.Matrix.from_function(lambda i, j: 1 / (1 + abs(i[:, None] - j)), (600, 600))
print("numba" in sys.modules, fit.coef.tolist(), sla.hierarchical(smooth, rng=0).norm())
"""
    interpreted, compiled = (
        subprocess.check_output([sys.executable, "-c", call, seconds], text=True).split(" ", 1)
        for seconds in ("inf", "-1")
    )
    assert (interpreted[0], compiled[0]) == ("False", "True")
    assert interpreted[1] == compiled[1]
