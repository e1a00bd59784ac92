"""`eigh` against LAPACK's, and against spectra that are known."""

import dask.array
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_digits
from sklearn.neighbors import kneighbors_graph

import sublinalg as sla
from sublinalg_eigen import eigh

from support import DTYPES, FORMS, Counting, as_function, gaussian, skew

SOURCES = FORMS | {
    "no adjoint": lambda a: LinearOperator(a.shape, lambda x: a @ x, dtype=a.dtype),
    "dask": lambda a: dask.array.from_array(a, 120),
}


def with_values(values, n=None, dtype="float64"):
    q = np.linalg.qr(gaussian((n or len(values), len(values)), np.result_type(dtype, float)))[0]
    dense = (q * values) @ q.conj().T
    return ((dense + dense.conj().T) / 2).astype(dtype)


def leading(values, rank, which):
    order = np.lexsort((-values, -np.abs(values).round(9))) if which == "magnitude" else None
    return (np.sort(values)[::-1] if order is None else values[order])[:rank]


def assert_pairs(found, dense, values, rtol=1e-6):
    top = np.linalg.norm(dense, 2)
    assert_allclose(found.values, values, rtol=rtol, atol=100 * np.finfo(dense.dtype).eps * top)
    assert skew(found.vectors) < rtol
    residuals = np.linalg.norm(dense @ found.vectors - found.vectors * found.values, axis=0)
    assert residuals.max() <= 3 * rtol**0.5 * top
    if found.residuals is not None:
        assert_allclose(found.residuals, residuals, atol=rtol * top)


MIXED = 0.97 ** np.arange(300) * np.tile([1, -1, -1], 100)
SPECTRA = {
    "mixed": MIXED,
    "in opposite pairs": np.repeat(0.95 ** np.arange(150), 2) * np.tile([1, -1], 150),
    "negatives lead": np.append(-np.linspace(5, 50, 200), 0.9 ** np.arange(100)),
    "negative definite": -np.linspace(1, 4, 300),
    "low rank": np.pad([3.0, -2, 1], (0, 297)),
    "zero": np.zeros(300),
}


@pytest.mark.parametrize("which", ["magnitude", "largest"])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("source", ["array", "no adjoint"])
def test_spectra(source, spectrum, which):
    dense = with_values(SPECTRA[spectrum])
    found = eigh(SOURCES[source](dense), rank=6, which=which, rng=0)
    assert_pairs(found, dense, leading(SPECTRA[spectrum], 6, which))


def test_a_rank_that_parts_a_value_from_its_negative():
    dense = with_values(SPECTRA["in opposite pairs"])
    found = eigh(scipy.sparse.csr_array(dense), rank=3, rng=0)
    assert_pairs(found, dense, [1, -1, np.copysign(0.95, found.values[2])])


@pytest.mark.parametrize("which", ["magnitude", "largest"])
@pytest.mark.parametrize(
    ("source", "dtype"), [*zip(SOURCES, DTYPES * 2, strict=False), ("sparse", "float32")]
)
def test_sources_and_dtypes(source, dtype, which):
    dense = with_values(MIXED, dtype=dtype)
    if source == "function":
        matrix = sla.Matrix.from_function(lambda i, j: dense[np.ix_(i, j)], dense.shape)
    else:
        matrix = SOURCES[source](dense)
    found = eigh(matrix, rank=5, which=which, rng=0)
    assert found.vectors.dtype == dtype
    assert_pairs(found, dense, leading(MIXED, 5, which), sla.protocols.default_value_tol(dtype))


@hypothesis.given(st.lists(st.integers(-3, 3), min_size=1, max_size=12), st.data())
def test_small_matrices_with_ties(values, data):
    values, dense = np.array(values, float), with_values(values)
    rank = data.draw(st.integers(1, len(values)))
    assert_pairs(eigh(dense, rank=rank, which="largest", rng=0), dense, -np.sort(-values)[:rank])
    found = eigh(dense, rank=rank, rng=0)
    assert_pairs(found, dense, np.copysign(-np.sort(-np.abs(values))[:rank], found.values))


@pytest.mark.parametrize("which", ["magnitude", "largest"])
@pytest.mark.parametrize("bipartite", [False, True])
def test_a_graph_of_nearest_neighbours(which, bipartite):
    links = scipy.sparse.csr_array(kneighbors_graph(load_digits().data[:600], 6))
    links = (
        scipy.sparse.block_array([[None, links], [links.T, None]]) if bipartite else links + links.T
    )
    weights = scipy.sparse.diags_array(np.maximum(links.sum(axis=0), 1) ** -0.5)
    graph = weights @ links @ weights
    dense = graph.toarray()
    found = eigh(graph, rank=20, which=which, rng=0)
    assert_pairs(found, dense, leading(np.linalg.eigvalsh(dense), 20, which))


def test_a_tolerance_chooses_the_rank():
    dense = with_values(0.7 ** np.arange(100) * np.tile([1, -1], 50), 400)
    found = eigh(dense, tol=1e-3, rng=0)
    error = np.linalg.norm(dense - (found.vectors * found.values) @ found.vectors.T)
    assert error <= 1e-3 * np.linalg.norm(dense)
    assert found.rank <= 23


@pytest.mark.parametrize("which", ["magnitude", "largest"])
def test_a_smooth_indefinite_function_is_not_read_whole(which):
    """A circulant matrix, whose eigenvalues are the Fourier transform of a row."""
    n = 40_000
    angles = 2 * np.pi * np.arange(n) / n
    row = np.exp(np.cos(angles)) - 0.7 * np.exp(np.cos(2 * angles))
    counting = Counting(lambda i, j: row[np.subtract.outer(i, j)])
    found = eigh(sla.Matrix.from_function(counting, (n, n)), rank=5, which=which, rng=0)
    assert_allclose(found.values, leading(np.fft.fft(row).real, 5, which), rtol=1e-5)
    assert found.report.entries_read == counting.entries < 0.02 * n**2


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("fault", ["one entry", "complex symmetric"])
def test_what_is_not_hermitian_is_refused(source, fault):
    dense = with_values(MIXED) * (1 if fault == "one entry" else 1j)
    dense[200, 17] += 0.01
    with pytest.raises(sla.InputError, match="not Hermitian"):
        eigh(SOURCES[source](dense), rank=3, rng=0)


def test_a_sampled_check_refuses_it_too():
    x = np.linspace(0, 1, 900)
    with pytest.raises(sla.InputError, match="not Hermitian"):
        eigh(as_function(np.exp(np.outer(x, x**2))), rank=3, check="sampled", rng=0)


def test_a_matrix_that_is_not_square():
    with pytest.raises(sla.InputError, match="this is 3 x 4"):
        eigh(np.ones((3, 4)))
