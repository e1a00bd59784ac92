import itertools

import numpy as np
import pytest
import scipy.stats

import sublinalg as sla
from sublinalg import testing
from sublinalg.protocols import Goal
from sublinalg_cholesky import PartialCholesky, PivotedCholesky
from sublinalg_kernels import kernel_matrix

from support import DTYPES, FORMS, as_function, gaussian, hilbert, relative_error


def run(source, rng=0, **arguments):
    return sla.approximate(source, algorithm="pivoted-cholesky", rng=rng, **arguments)


def semidefinite(n, values, dtype="float64"):
    basis = np.linalg.qr(gaussian((n, len(values)), np.result_type(dtype, "float64")))[0]
    return ((basis * values) @ basis.conj().T).astype(dtype)


@pytest.mark.parametrize("block_size", [1, 500])
def test_conformance(block_size):
    testing.check(PivotedCholesky(block_size=block_size))


@pytest.mark.parametrize("dtype", DTYPES)
def test_is_the_nystrom_approximation_on_its_pivots(dtype):
    dense = semidefinite(150, 0.8 ** np.arange(100), dtype)
    result = run(dense, rank=20)
    wide, pivots, factor = dense.astype("complex128"), result.pivots, result.factor
    nystrom = wide[:, pivots] @ np.linalg.solve(wide[np.ix_(pivots, pivots)], wide[pivots])
    eps = float(np.finfo(dtype).eps)
    assert isinstance(result, PartialCholesky)
    assert (factor.shape, factor.dtype) == ((150, 20), dtype)
    assert np.abs(factor @ factor.conj().T - nystrom).max() < 100 * eps
    assert np.abs(result.to_dense() - nystrom).max() < 100 * eps
    assert result.trace_error == pytest.approx(np.trace(wide - nystrom).real, abs=100 * eps)
    assert not np.triu(factor[pivots], 1).any()


@pytest.mark.parametrize("block_size", [1, 4])
def test_pivots_are_distributed_as_if_drawn_one_by_one(block_size):
    dense = np.array([[4, 3, 1, 0], [3, 3, 1, 0], [1, 1, 2, 1], [0, 0, 1, 1.0]])
    pairs = list(itertools.permutations(range(4), 2))
    left = [np.diag(dense) - dense[i] ** 2 / dense[i, i] for i in range(4)]
    chances = np.array([dense[i, i] / 10 * left[i][j] / left[i].sum() for i, j in pairs])
    algorithm, rng = PivotedCholesky(block_size=block_size), np.random.default_rng(0)
    matrix, goal = sla.as_matrix(dense), Goal(rank=2, tol=None, max_rank=4)
    drawn = [tuple(algorithm.approximate(matrix, goal, rng).pivots) for _ in range(1000)]
    assert scipy.stats.chisquare(list(map(drawn.count, pairs)), 1000 * chances).pvalue > 0.001


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("tol", [0.3, 1e-3, 1e-10])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_stops_at_the_first_column_that_proves_tol(dtype, tol, scale):
    dense = semidefinite(200, 0.8 ** np.arange(200), dtype)
    result = run(dense * scale, tol=tol)
    assert relative_error(dense * scale, result) <= tol

    def proven(factor):
        kept = factor @ factor.conj().T / scale
        return np.trace(dense - kept).real / np.linalg.norm(kept)

    assert proven(result.factor) <= tol < proven(result.factor[:, :-1])
    assert result.trace_error / scale == pytest.approx(
        np.trace(dense - result.to_dense() / scale).real, rel=1e-3, abs=0
    )


def test_rank_and_memory_cap_a_tolerance():
    with pytest.warns(sla.AccuracyWarning, match="rank cap"):
        assert run(np.eye(100), rank=7, tol=1e-3).trace_error == 93
    with pytest.warns(sla.AccuracyWarning, match="memory budget"):
        assert run(np.eye(100), tol=1e-3, memory=48_000).rank == 10
    assert run(np.eye(100), tol=1e-3).rank == 100


@pytest.mark.parametrize("form", FORMS)
def test_every_form(form):
    dense = hilbert(70, 70)
    assert relative_error(dense, run(FORMS[form](dense), tol=1e-9)) <= 1e-9


RAMP = np.maximum(np.arange(400) - 199, 0)


@pytest.mark.parametrize(
    ("dense", "values"),
    [
        ([[7]], [7]),
        (np.outer(np.arange(1, 41), np.arange(1, 41)).astype("int16"), [22140]),
        (np.outer(RAMP, RAMP), [2686700]),
        (np.zeros((30, 30)), []),
        (np.diag(np.arange(999) == 777), [1]),
    ],
)
def test_known_singular_values(dense, values):
    for result in (run(dense), run(dense, rank=min(len(dense), 5))):
        assert result.svd()[1] == pytest.approx(values)
        assert result.dtype == "float64"
        assert result.trace_error <= 1e-14 * sum(values)


def test_single_precision():
    dense = hilbert(200, 200).astype("float32")
    assert run(dense, tol=1e-4).report.converged
    for seed in range(10):
        with pytest.warns(sla.AccuracyWarning, match="rounding level"):
            assert run(dense, seed, tol=1e-12).rank < 20


def changed(row, col, value):
    dense = hilbert(100, 100)
    dense[row, col] = value
    return dense


@pytest.mark.parametrize(
    ("dense", "message"),
    [
        ([[2, 3, 6, 0, 0]], "square"),
        (hilbert(), "square"),
        (changed(3, 5, 0), "mirror"),
        (np.eye(3) * (1 + 1j), "mirror"),
        (changed(99, 99, -0.01), "negative eigenvalue"),
        ([[0, 1], [1, 0]], "negative eigenvalue"),
        (1.9 * np.eye(3) - 0.9, "elimination leaves"),
        (np.eye(80) + 2 * np.eye(80, k=40) + 2 * np.eye(80, k=-40), "semidefinite"),
        (changed(17, 4, np.nan), r"\(17, 4\)"),
        (as_function(changed(17, 4, np.inf)), r"\(17, 4\)"),
        (np.eye(50) * 1e308, "Scale it down"),
    ],
)
def test_refusals(dense, message):
    with pytest.raises(sla.InputError, match=message):
        run(dense, check=None)


def test_a_large_kernel_is_read_sparingly():
    n = 100_000
    matrix = kernel_matrix(np.random.default_rng(0).random((n, 2)), threads=1)
    result = run(matrix, tol=1e-6, check=None)
    assert result.report.entries_read < (32 + 1.5 * result.rank) * n
    assert 0 < result.trace_error < 1e-6 * n
    some = np.arange(0, n, 200)
    assert np.linalg.norm(matrix.block(some, some) - result.block(some, some)) < 1e-6 * len(some)


def test_saving_stores_a_plain_low_rank(tmp_path):
    result = run(semidefinite(40, [3, 2, 1], "complex128"), rank=3)
    result.save(tmp_path / "a.npz")
    loaded = sla.load(tmp_path / "a.npz")
    assert type(loaded) is sla.LowRank
    assert np.array_equal(loaded.to_dense(), result.to_dense())
    assert not result.factor.flags.writeable
