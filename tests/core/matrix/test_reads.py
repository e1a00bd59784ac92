"""A report's map of reads agrees with what the matrix was really asked for."""

import pickle
import tracemalloc

import attrs
import numpy as np
import pytest

import sublinalg as sla

pytestmark = pytest.mark.filterwarnings("ignore::sublinalg.AccuracyWarning")


def watched(dense, **keywords):
    """`dense` as a function, and how often each of its entries has been asked for."""
    asked = np.zeros(dense.shape)

    def block(rows, cols):
        np.add.at(asked, np.ix_(rows, cols), 1)
        return dense[np.ix_(rows, cols)]

    return sla.Matrix.from_function(block, dense.shape, **keywords), asked


def assert_maps(reads, asked):
    by_rows = np.add.reduceat(asked - reads.passes, reads.row_edges[:-1], axis=0)
    assert np.array_equal(reads.counts, np.add.reduceat(by_rows, reads.col_edges[:-1], axis=1))
    assert (reads.row_edges[-1], reads.col_edges[-1]) == asked.shape


def hilbert(m, n):
    return 1 / (np.add.outer(np.arange(m), np.arange(n)) + 1)


@pytest.mark.parametrize("algorithm", sla.registry.algorithms.names())
@pytest.mark.parametrize("check", ["sampled", "full"])
def test_every_algorithm(algorithm, check):
    matrix, asked = watched(hilbert(333, 333))
    report = sla.approximate(matrix, rank=4, algorithm=algorithm, check=check, rng=0).report
    assert_maps(report.reads, asked)
    assert report.reads.counts.sum() + report.reads.passes * asked.size == report.entries_read


@pytest.mark.parametrize("shape", [(1, 1), (5, 1000), (129, 128), (700, 257)])
def test_any_shape_and_a_second_run(shape):
    matrix, asked = watched(hilbert(*shape), dtype=float)
    for _ in range(2):
        asked[...] = 0
        assert_maps(sla.cur(matrix, tol=1e-3, check="sampled", rng=0).report.reads, asked)


def test_a_hierarchical_map_is_in_the_order_of_the_tree():
    x = np.random.default_rng(0).random(700)
    matrix, asked = watched(np.exp(-np.abs(np.subtract.outer(x, x))), dtype=float)
    reads = sla.hierarchical(matrix, points=x, check="sampled", rng=0).report.reads
    assert_maps(reads, asked[np.ix_(x.argsort(), x.argsort())])


@attrs.frozen
class Scattered:
    """Reads more blocks than wait in the log, and the diagonal, and runs a task of its own."""

    def approximate(self, matrix, goal, rng):
        for start in range(300):
            matrix.block(slice(start, start + 9), rng.integers(-200, 200, 3))
        matrix.blocks(*rng.integers(200, size=(2, 300, 4)))
        matrix.diagonal()
        return sla.approximate(matrix, rank=2, check="sampled", rng=rng)


def test_blocks_stacks_diagonals_and_nested_runs():
    dense = hilbert(1000, 301)

    def diagonal():
        asked[np.diag_indices(301)] += 1
        return dense.diagonal()

    matrix, asked = watched(dense, diagonal=diagonal)
    assert_maps(sla.approximate(matrix, rank=2, algorithm=Scattered(), rng=0).report.reads, asked)


def test_a_billion_rows_take_little_memory():
    m = 10**9
    A = sla.Matrix.from_function(lambda i, j: np.cos(np.outer(i / m, j)), (m, 3), dtype=float)
    sla.registry.solvers.create("auto")
    tracemalloc.start()
    try:
        reads = sla.lstsq(A, lambda i: np.sin(1.0 * i), tol=0.1, rng=0).report.reads
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
    assert reads.counts.shape == (128, 3)
    assert (reads.counts.sum(), reads.passes) == (A.entries_read, 0)


def test_the_map_is_no_part_of_the_saved_report(tmp_path):
    result = sla.approximate(hilbert(300, 200), rank=3, rng=0)
    result.save(tmp_path / "result.npz")
    loaded = sla.load(tmp_path / "result.npz").report
    assert loaded == result.report
    assert loaded.reads is None
    assert "reads" not in result.report.to_dict()
    copied = pickle.loads(pickle.dumps(result.report))
    assert np.array_equal(copied.reads.counts, result.report.reads.counts)
