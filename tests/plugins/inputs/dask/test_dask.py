"""Dask arrays and functions, without a client and on a cluster of two processes."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import dask.array as da
import distributed
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_cli import main
from sublinalg_dask import distribute

from support import DTYPES, gaussian, hilbert, with_spectrum

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
WORKER_BYTES = 450e6
VALUES = 0.5 ** np.arange(6)


@pytest.fixture(scope="module")
def cluster():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=WORKER_BYTES,
            **LOOPBACK,
        ) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=60)
    with cluster.as_current():
        yield cluster


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return invoke


class Log:
    """A line for each call that any process makes, with that process's id."""

    def __init__(self, path):
        self.path = path
        path.touch()

    @property
    def write(self):
        name = str(self.path)

        def write(what):  # a closure is pickled whole, so that no worker imports this module
            with Path(name).open("a") as file:
                file.write(f"{os.getpid()} {what}\n")

        return write

    def take(self):
        """How often each thing was logged since the last time, and by which processes."""
        lines = [line.split(" ", 1) for line in self.path.read_text().splitlines()]
        self.path.write_text("")
        return Counter(what for _, what in lines), {int(pid) for pid, _ in lines}


@pytest.fixture
def log(tmp_path):
    return Log(tmp_path / "calls")


def waves(shape, chunks, log, pause=0.0):
    """A lazy array with the singular values VALUES, and its singular vectors: cosines."""
    write, values = log.write, VALUES

    def vectors(size, start=0, stop=None):
        angles = np.outer(np.arange(start, stop or size) + 0.5, 97 * np.arange(1, len(values) + 1))
        return np.cos(np.pi * angles / size) * (2 / size) ** 0.5

    def chunk(block_info=None):
        rows, cols = block_info[None]["array-location"]
        write(block_info[None]["chunk-location"])
        time.sleep(pause)
        return vectors(shape[0], *rows) * values @ vectors(shape[1], *cols).T

    sizes = da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(chunk, chunks=sizes, meta=np.zeros((0, 0))), *map(vectors, shape)


def assert_is_svd(result, u, v):
    left, values, right = map(np.asarray, result.svd())
    assert_allclose(values, VALUES, rtol=1e-12)
    assert_allclose(abs(left.T @ u), np.eye(len(VALUES)), atol=1e-11)
    assert_allclose((left.T @ u) * (right @ v), np.eye(len(VALUES)), atol=1e-11)


def error_of(result, dense):
    return np.linalg.norm(dense - result.to_dense()) / np.linalg.norm(dense)


def worker_ids(client):
    return set(client.run(os.getpid).values())


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


# Without a client


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(400, 150), (150, 400)])
def test_tasks_keep_dtype_and_tell_their_error(dtype, shape):
    dense = with_spectrum(shape, 0.6 ** np.arange(40), dtype)
    array = da.from_array(dense, (90, 70))
    result, skeleton = (task(array, tol=1e-3, rng=0) for task in (sla.approximate, sla.cur))
    assert result.rank == 14  # 0.6^13 > 1e-3 > 0.6^14
    for found in (result, skeleton):
        assert (found.dtype, found.report.check, found.report.converged) == (dtype, "full", True)
        assert found.report.error == pytest.approx(error_of(found, dense), rel=0.05)
    assert_array_equal(skeleton.C, dense[:, skeleton.cols])
    assert_array_equal(skeleton.R, dense[skeleton.rows])


def test_slow_decay_is_iterated_to_the_optimum():
    values = 1 / np.arange(1, 201)
    dense = with_spectrum((600, 200), values)
    result = sla.approximate(da.from_array(dense, (100, 100)), rank=10, rng=0)
    assert error_of(result, dense) <= 1.01 * np.linalg.norm(values[10:]) / np.linalg.norm(values)


@pytest.mark.parametrize("scale", [2.0**-600, 1, 2.0**600])
def test_an_isolated_entry_is_repaired(scale):
    dense = with_spectrum((2000, 120), VALUES)
    dense[777, 33] += 0.01
    result = sla.approximate(da.from_array(dense * scale, (50, 60)), tol=1e-10, rng=0)
    assert result.rank == 7
    assert_allclose(result.to_dense() / scale, dense, atol=1e-14)
    assert result.report.reads.passes == 3


def test_a_sampled_check_that_objects_leads_to_full_passes():
    dense = with_spectrum((600, 600), VALUES)
    dense[:, 300:] += np.outer(np.arange(600) // 30 == 7, gaussian(300)) / 100
    dense[:, :300] += np.outer(np.arange(600) // 30 == 11, gaussian(300)) / 100
    result = sla.approximate(da.from_array(dense, 30), tol=1e-8, check="sampled", rng=0)
    assert (result.report.check, result.rank) == ("full", 8)
    assert error_of(result, dense) < 1e-13


def test_a_missed_tolerance_warns():
    dense = gaussian((300, 100))
    with pytest.warns(sla.AccuracyWarning, match="memory budget"):
        result = sla.approximate(da.from_array(dense, 100), tol=0.1, memory=200_000, rng=0)
    assert result.report.error == pytest.approx(error_of(result, dense), rel=0.05)


@pytest.mark.parametrize("task", [sla.approximate, sla.cur])
def test_zeros_integers_and_empty_chunks(task):
    zero = task(da.zeros((90, 40), chunks=30), rank=3, rng=0)
    assert (zero.rank, zero.report.error) == (0, 0)
    dense = np.add.outer(np.arange(90), np.arange(40))
    result = task(da.from_array(dense, ((0, 50, 0, 1, 39), (40, 0))), rng=0)
    assert result.rank == 2
    assert error_of(result, dense) < 1e-14


@pytest.mark.parametrize(
    "algorithm",
    [
        "adaptive-cross",
        "subspace-iteration",
        {"name": "two-sided-sketch", "left": "sparse-sign", "right": "srft"},
        {"name": "range-finder", "multiplier": "hadamard"},
    ],
)
@pytest.mark.parametrize("check", ["sampled", "exact"])
def test_named_algorithms_give_what_they_do_in_memory(algorithm, check):
    dense = with_spectrum((128, 96), 0.5 ** np.arange(30), "complex128")
    local, chunked = (
        sla.approximate(A, rank=8, algorithm=algorithm, check=check, rng=1)
        for A in (dense, da.from_array(dense, (50, 40)))
    )
    assert_allclose(chunked.to_dense(), local.to_dense(), atol=1e-12)
    assert chunked.report.error == pytest.approx(local.report.error, rel=1e-6)


def test_blocks_touch_only_their_chunks(log):
    array, u, v = waves((1000, 800), 100, log)
    matrix, dense = sla.as_matrix(array), u * VALUES @ v.T
    assert_allclose(matrix.block([905, 3, 7], slice(150, 250)), dense[[905, 3, 7], 150:250])
    assert log.take()[0] == dict.fromkeys(["(0, 1)", "(0, 2)", "(9, 1)", "(9, 2)"], 1)
    assert matrix.bytes_read == 4 * 100 * 100 * 8
    assert_allclose(matrix.diagonal(), dense.diagonal(), atol=1e-16)
    assert log.take()[0].total() == 8


@pytest.mark.parametrize("wide", [False, True])
def test_neighbours_in_a_store_are_read_together(wide):
    class Store:
        dense = with_spectrum((100, 800) if wide else (800, 100), VALUES)
        shape, dtype, ndim, reads = dense.shape, dense.dtype, 2, Counter()

        def __getitem__(self, where):
            self.reads[self.dense[where].size] += 1
            return self.dense[where]

    array = da.from_array(Store(), (20, 50) if wide else (50, 20), name=False, meta=Store.dense[:0])
    result = sla.approximate(array, tol=1e-10, rng=0)
    assert error_of(result, Store.dense) < 1e-13
    assert Store.reads[2000] == 2 * Store.reads[1000] > 0  # five chunks to a band, in pairs
    assert result.report.bytes_read == 8 * sum(size * n for size, n in Store.reads.items())


def test_hierarchical():
    points = np.linspace(0, 1, 200)
    dense = np.exp(-abs(np.subtract.outer(points, points)))
    result = sla.hierarchical(da.from_array(dense, 100), tol=1e-9, rng=0)
    assert_allclose(result @ points, dense @ points, rtol=1e-8)


@pytest.mark.parametrize(
    ("lazy", "dtypes", "options"),
    [
        ("A", ("float64", "complex128"), {}),
        ("b", ("float64", "complex128"), {}),
        ("Ab", ("float64", "complex128"), {}),
        ("Ab", ("complex128", "float64"), {"ridge": 2.0}),
        ("Ab", ("float64", "float64"), {"solver": "sketch-and-precondition"}),
    ],
)
def test_least_squares(dtypes, options, lazy):
    a, b = gaussian((3000, 9), dtypes[0]), gaussian((3000, 2), dtypes[1], seed=1)
    a[:, 8] = a[:, 0]
    solution = sla.lstsq(
        da.from_array(a, (700, 5)) if "A" in lazy else a,
        da.from_array(b, (1100, 1)) if "b" in lazy else b,
        rng=0,
        **options,
    )
    penalty = options.get("ridge", 0) ** 0.5 * np.eye(9)
    best = np.linalg.lstsq(np.vstack([a, penalty]), np.pad(b, ((0, 9), (0, 0))))[0]
    assert_allclose(solution.x, best, atol=1e-13)
    assert (solution.report.rank, solution.report.converged) == (8, True)
    assert solution.report.residual_norm == pytest.approx(np.linalg.norm(a @ best - b))


def test_a_sampled_regression_skips_chunks():
    a = gaussian((1_200_000, 4))
    b = a @ np.arange(4.0) + gaussian(len(a), seed=1)
    solution = sla.lstsq(da.from_array(a, (1000, 4)), b, tol=0.5, check="sampled", rng=0)
    least = np.linalg.lstsq(a, b)[1][0] ** 0.5
    assert np.linalg.norm(a @ solution.x - b) <= 1.5 * least
    assert solution.report.bytes_read < a.nbytes / 3


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (da.ones((9, 9))[da.arange(9) > 3], "compute_chunk_sizes"),
        (da.ones((0, 3)), "empty"),
        (da.from_array(np.full((3, 3), "a")), "not numeric"),
        (da.ma.masked_greater(da.from_array(hilbert()), 0.9), "masked"),
        (da.ones((30, 30)).map_blocks(lambda x: x[1:], dtype=float), "declared chunks"),
        (da.ones((30, 30)).map_blocks(lambda x: x * 1j, dtype=float), "complex128"),
        (da.full((300, 300), 1e307), "Scale it down"),
    ],
)
def test_bad_arrays(array, complaint):
    with pytest.raises(sla.InputError, match=complaint):
        sla.approximate(array, rank=2, rng=0)


def test_without_a_client_or_dask(run, monkeypatch):
    with pytest.raises(sla.InputError, match="no Dask client"):
        distribute(sla.registry.inputs.create("shaw").generate())
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = run("approximate shaw --scheduler inproc://none")
    assert (status, ".[dask]" in err) == (2, True)


def test_other_runs_do_not_import_dask():
    code = (
        "import sys, sublinalg as sla\n"
        "sla.approximate(sla.registry.inputs.create('shaw', n=50).generate(), rank=3)\n"
        "print('sublinalg_dask' in sys.modules, 'dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True False\n"


def test_an_unreachable_scheduler(run, monkeypatch):
    monkeypatch.setattr("sublinalg_dask._distribute._CONNECTING_SECONDS", 0.3)
    with socket.socket() as closed:  # bound, so that the port stays ours, and not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, _, err = run(f"approximate shaw --scheduler {address}")
    assert (status, f"Cannot reach a Dask scheduler at '{address}'" in err) == (2, True)
    status, _, err = run("approximate shaw --scheduler tcp://127.0.0.1:port")
    assert (status, "Cannot reach" in err) == (2, True)


# On the cluster


def test_a_matrix_larger_than_the_cluster_is_read_once(client, log):
    array, u, v = waves((60_000, 2000), (1500, 500), log)
    assert array.nbytes > 2 * WORKER_BYTES
    workers = worker_ids(client)
    result = sla.approximate(array, tol=1e-10, rng=0)
    assert_is_svd(result, u, v)
    assert (result.report.check, result.report.error < 1e-13) == ("full", True)
    touched, readers = log.take()
    assert Counter(touched.values()) == {1: 37 * 4, 2: 3 * 4}  # three bands were sketched first
    assert result.report.bytes_read == touched.total() * 1500 * 500 * 8
    assert readers == workers == worker_ids(client)


def test_the_sampled_check_reads_few_chunks(client, log):
    array, u, v = waves((5400, 3200), (100, 200), log)
    result = sla.approximate(array, tol=1e-10, check="sampled", rng=0)
    assert_is_svd(result, u, v)
    touched, _ = log.take()
    assert result.report.check == "sampled"
    assert touched.total() * 100 * 200 == result.report.entries_read < array.size / 4


@pytest.mark.parametrize("wide", [False, True])
def test_noisy_data_takes_two_passes_and_leaves_its_factor_on_the_workers(client, wide):
    dense = gaussian((9000, 120)) + 0.1
    array = da.from_array(dense, (1000, 60)).persist()
    result = sla.approximate(array.T if wide else array, rank=6, memory="1MB", rng=0)
    u, s, vh = result.svd()
    assert isinstance(vh if wide else u, da.Array)
    assert (result.report.method, result.report.reads.passes) == ("gram", 2)
    assert_allclose(s, np.linalg.svdvals(dense)[:6], rtol=1e-12)
    local = sla.approximate(dense.T if wide else dense, rank=6, rng=0).svd()
    assert_allclose(u, local[0], atol=1e-9)
    assert_allclose(vh, local[2], atol=1e-9)


def test_regression_on_the_workers(client, log):
    table = waves((40_000, 700), (4000, 350), log)[0][:, :4]
    a = table + da.random.default_rng(0).standard_normal(table.shape, chunks=table.chunks)
    b = da.random.default_rng(1).standard_normal(40_000, chunks=7000).persist()
    solution = sla.lstsq(a, b, rng=0)
    touched, readers = log.take()
    assert touched == {f"({band}, 0)": 2 for band in range(10)}  # to solve, and to check
    assert readers <= worker_ids(client)
    assert_allclose(solution.x, np.linalg.lstsq(a.compute(), b.compute())[0], atol=1e-14)
    assert solution.report.converged


@pytest.mark.parametrize("wide", [False, True])
def test_a_tall_factor_stays_on_the_workers(client, wide, tmp_path):
    dense = with_spectrum((6000, 40), VALUES, "complex128")
    dense, chunks = (dense.T, (40, 2000)) if wide else (dense, (2000, 40))
    array = da.from_array(dense, chunks).persist()
    result = sla.approximate(array, tol=1e-10, memory="1MB", rng=0)
    u, s, vh = result.svd()
    assert isinstance(vh if wide else u, da.Array)
    assert isinstance(u if wide else vh, np.ndarray)
    assert_allclose(s, VALUES)
    assert (result.report.check, result.report.error < 1e-13) == ("full", True)
    x, y = gaussian(dense.shape[1], "complex128"), gaussian((len(dense), 2))
    assert isinstance(result @ x, np.ndarray if wide else da.Array)
    assert_allclose(result @ x, dense @ x, atol=1e-13)
    assert_allclose(result.H @ da.from_array(y), dense.conj().T @ y, atol=1e-13)
    assert_allclose(result.rmatvec(y[:, 0]), dense.conj().T @ y[:, 0], atol=1e-13)
    assert_allclose(result.block([5, 2], slice(3)), dense[[5, 2], :3], atol=1e-15)
    expected = np.linalg.norm(VALUES[2:]) / np.linalg.norm(VALUES)
    assert error_of(result.truncate(rank=2), dense) == pytest.approx(expected)

    skeleton = sla.cur(array, tol=1e-10, memory="1MB", rng=0)
    assert isinstance(skeleton.R if wide else skeleton.C, da.Array)
    assert_array_equal(skeleton.C, dense[:, skeleton.cols])
    assert_allclose(skeleton.svd()[1], VALUES)
    for found in (result, skeleton):
        found.save(tmp_path / "result.npz")
        for local in (sla.load(tmp_path / "result.npz"), found.gather()):
            assert type(local) is (sla.CUR if found is skeleton else sla.LowRank)
            assert local.report == found.report
            assert error_of(local, dense) < 1e-13


@pytest.mark.parametrize("goal", [{"rank": 5, "value_tol": 1e-2}, {"tol": 0.35}], ids=str)
def test_a_seed_gives_one_answer_on_any_workers(cluster, goal):
    array = da.from_array(with_spectrum((900, 400), np.arange(1, 401) ** -0.8), (300, 200))
    alone, other_seed = (sla.approximate(array, **goal, rng=seed) for seed in (3, 4))
    assert abs(alone.to_dense() - other_seed.to_dense()).max() > 1e-9
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as single,
        distributed.Client(single, set_as_default=False) as one_worker,
    ):
        for workers in (one_worker, cluster):
            with workers.as_current():
                result = sla.approximate(array, **goal, rng=3)
            assert_allclose(result.to_dense(), alone.to_dense(), atol=1e-14)
            assert result.report.error == pytest.approx(alone.report.error, rel=1e-10)


def costly(log, seconds, *enclosed):
    write = log.write

    def block(rows, cols):
        write(len(enclosed))
        time.sleep(seconds * len(rows) * len(cols))
        return 1 / (rows[:, None] + cols + 1)

    return sla.Matrix.from_function(block, (300, 200))


def test_a_costly_function_goes_to_the_workers_unasked(client, log):
    matrix = costly(log, 1e-5)
    result = sla.approximate(matrix, rank=4, rng=0)
    assert log.take()[1] == worker_ids(client) | {os.getpid()}
    local = sla.approximate(costly(log, 0), rank=4, rng=0)
    assert_allclose(result.to_dense(), local.to_dense(), atol=1e-14)
    assert matrix.entries_read == result.report.entries_read == local.report.entries_read


def test_a_cheap_function_stays_here(client, log):
    sla.approximate(costly(log, 0), rank=4, check=None, rng=0)
    assert log.take()[1] == {os.getpid()}


def test_distribute(client, log):
    matrix, dense = distribute(costly(log, 0)), hilbert()
    log.take()
    assert_array_equal(matrix.block([9, 2], slice(None)), dense[[9, 2]])
    assert_array_equal(matrix.blocks([[1], [2]], [[3], [4]]).ravel(), dense[[1, 2], [3, 4]])
    assert_allclose(matrix.matmat(dense[0]), dense @ dense[0])
    assert_allclose(matrix.rmatmat(dense[:, 0]), dense.T @ dense[:, 0])
    chunked = distribute(costly(log, 0), chunks=(100, -1))
    log.take()
    result = sla.approximate(chunked, tol=1e-4, memory=70_000, rng=0)
    assert os.getpid() not in log.take()[1]
    assert isinstance(result.svd()[0], da.Array)
    assert error_of(result, dense) <= 1e-4


def test_functions_that_the_workers_cannot_stand_in_for(client, log):
    locked = costly(log, 5e-6, threading.Lock())
    with pytest.raises(sla.InputError, match="cannot be pickled"):
        distribute(locked)
    with pytest.warns(RuntimeWarning, match="evaluated here instead"):
        assert error_of(sla.approximate(locked, tol=1e-6, rng=0), hilbert()) <= 1e-6
    moody = sla.Matrix.from_function(lambda r, c: np.full((len(r), len(c)), os.getpid()), (9, 9))
    with pytest.raises(sla.InputError, match="other entries"):
        distribute(moody)
    with pytest.raises(sla.InputError, match="from_array"):
        distribute(hilbert())


def test_non_finite_entries_are_named(client):
    dense = hilbert(200, 300)
    dense[150, 270] = np.nan
    array = da.from_array(dense, 100)
    function = distribute(sla.Matrix.from_function(lambda r, c: dense[np.ix_(r, c)], dense.shape))
    for matrix in (array, function):
        with pytest.raises(sla.InputError, match=r"Entry \(150, 270\) of the matrix is nan"):
            sla.approximate(matrix, rank=3, rng=0)
    with pytest.raises(sla.InputError, match=r"Entry \(270, 150\) of the matrix is nan"):
        sla.lstsq(array.T, np.ones(300))
    with pytest.raises(sla.InputError, match=r"Entry \(270, 0\) of b is nan"):
        sla.lstsq(array.T[:, :5], array[150])


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.zarr"])
def test_commands_read_files_on_the_workers(cluster, run, name, monkeypatch):
    monkeypatch.setattr("sublinalg_dask._distribute._SMALL_FILE", 1000)
    monkeypatch.setattr("sublinalg_dask._distribute._CHUNK_BYTES", 20_000)
    dense = gaussian((900, 8))
    np.save("a.npy", dense)
    zarr.create_array("a.zarr", data=dense, chunks=(100, 8))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("A", data=dense, chunks=(100, 8))
    option = f"--scheduler {cluster.scheduler.address} --json --seed 0"
    with distributed.get_task_stream(cluster) as stream:
        status, out, _ = run(f"lstsq {name} --target 2 {option}")
    assert any("sublinalg_call" in str(task["key"]) for task in stream.data)
    best = np.linalg.lstsq(np.delete(dense, 2, axis=1), dense[:, 2])[0]
    assert (status, json.loads(out)["x"]) == (0, pytest.approx(best))
    assert json.loads(out)["bytes_read"] == 2 * dense.nbytes
    if name == "a.zarr":
        status, out, _ = run(f"approximate {name} --rank 8 --memory 10kB --output r.npz {option}")
        assert json.loads(out)["singular_values"] == pytest.approx(np.linalg.svdvals(dense))
        assert error_of(sla.load("r.npz"), dense) < 1e-14


def test_every_command_takes_a_scheduler(cluster, run):
    Path("stack.toml").write_text('input = "shaw"\nrank = 3\n')
    for line in ("cur shaw --rank 3", "hierarchical cauchy-like:n=100", "run stack.toml"):
        assert run(f"{line} --scheduler {cluster.scheduler.address}")[0] == 0


def test_an_interrupt_cancels_the_work(client, log):
    array = waves((8000, 12), (50, 12), log, pause=0.2)[0]

    def interrupt():
        until(log.path.read_text)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    thread = threading.Thread(target=interrupt)
    try:
        thread.start()
        with pytest.raises(KeyboardInterrupt) as interrupted:  # its traceback keeps the futures
            sla.approximate(array, rank=3)
    finally:
        thread.join()
        signal.signal(signal.SIGINT, handler)
    until(lambda: not any(client.processing().values()))
    assert interrupted.traceback
    assert log.take()[0].total() < array.npartitions / 4


def test_a_worker_is_killed_mid_run(client, log):
    array, u, v = waves((6000, 1000), (300, 500), log, pause=0.01)
    ids, killed = client.run(os.getpid), []

    class Killer:
        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            if event.stage == "projecting" and (event.fraction or 0) > 0.5 and not killed:
                held = client.has_what()
                killed.append(ids[max(ids, key=lambda worker: len(held[worker]))])
                os.kill(killed[0], signal.SIGKILL)

    with sla.hooks.using(Killer()):
        result = sla.approximate(array, tol=1e-10, rng=0)
    assert_is_svd(result, u, v)
    assert killed[0] not in worker_ids(client)
    assert log.take()[0].total() * 300 * 500 > result.report.entries_read  # some were made again


def test_a_field_with_gaps_is_read_as_its_first_axis_by_the_rest():
    field = np.arange(48.0).reshape(4, 3, 4)
    field[:, 0, 0] = field[1, 2, 2] = np.nan
    matrix = sla.as_matrix(da.from_array(field, chunks=2), missing="drop")
    assert matrix.reading.shape == (4, 3, 4)
    assert np.array_equal(matrix.to_dense(), field.reshape(4, 12)[[0, 2, 3], 1:])
